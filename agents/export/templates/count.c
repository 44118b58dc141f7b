/* Counts the instructions of each {{ name }}_step_with on an emulated Cortex-M with the SysTick timer,
 * and reports their mean and maximum when main returns. Add to the compiler's command in startup.c
 *
 *     selftest/cortex-m4/count.c -Wl,--wrap=main,--wrap={{ name }}_step_with
 *
 * and give QEMU `-icount shift=0`, with which its clock counts instructions, 40 to a tick.
 */
#include <stdint.h>

#include "../../{{ name }}.h"

typedef {{ name }}_real real;
int __real_main(void);
int __real_{{ name }}_step_with({{ name }}_state *, const real *, const real *, const real *, const {{ name }}_extras *, real *);

/* SysTick counts down, in 24 bits. */
#define SYSTICK ((volatile uint32_t *)0xE000E010)
enum { CONTROL, RELOAD, NOW, ON_THE_CORE_CLOCK = 5, TOP = 0xFFFFFF, PER_TICK = 40, ROUNDS = 100000 };

static uint64_t total;
static uint32_t worst, steps;

static uint32_t since(uint32_t start) { return (start - SYSTICK[NOW]) & TOP; }

static void say(const char *text) {
    register uint32_t r0 __asm__("r0") = 0x04; /* semihosting's "write" */
    register const char *r1 __asm__("r1") = text;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void say_number(const char *before, uint32_t number) {
    char digits[11] = {0}, *first = digits + 10;
    do *--first = (char)('0' + number % 10);
    while (number /= 10);
    say(before);
    say(first);
}

/* Calibration: whether a loop of two instructions takes the expected number of ticks. */
static int counts_instructions(void) {
    uint32_t left = ROUNDS;
    const uint32_t start = SYSTICK[NOW];
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(left) : : "cc");
    return since(start) - (2 * ROUNDS / PER_TICK - 1) <= 2;
}

int __wrap_{{ name }}_step_with({{ name }}_state *s, const real *y, const real *r, const real *d, const {{ name }}_extras *x, real *u) {
    const uint32_t start = SYSTICK[NOW];
    const int status = __real_{{ name }}_step_with(s, y, r, d, x, u);
    const uint32_t ticks = since(start);
    total += ticks;
    worst = ticks > worst ? ticks : worst;
    steps++;
    return status;
}

int __wrap_main(void) {
    int failed;
    SYSTICK[RELOAD] = TOP;
    SYSTICK[NOW] = 0;
    SYSTICK[CONTROL] = ON_THE_CORE_CLOCK;
    failed = __real_main();
    if (!counts_instructions() || !steps) {
        say("{{ name }}: nothing was counted. Run QEMU's mps2-an386 with -icount shift=0.\n");
        return failed;
    }
    say_number("{{ name }}: a step takes ", (uint32_t)(PER_TICK * total / steps));
    say_number(" instructions on average, and at worst ", PER_TICK * worst);
    say(".\n");
    return failed;
}
