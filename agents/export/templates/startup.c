/* Runs the self-test on a Cortex-M4F, and reports through semihosting. From the export's folder:
 *
 *     arm-none-eabi-gcc -std=c99 -O2 -mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16 -DNO_STDIO \
 *         -nostartfiles -T selftest/cortex-m4/memory.ld selftest/cortex-m4/startup.c \
 *         {{ self_test }} {{ name }}.c -o selftest.elf
 *     qemu-system-arm -M mps2-an386 -nographic -semihosting -kernel selftest.elf
 */
#include <stdint.h>
#include <string.h>

extern char stack_top[], data_load[], data_start[], data_end[], bss_start[], bss_end[];
int main(void);

static void semihost(uint32_t operation, uintptr_t argument) {
    register uint32_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void finish(int failed) {
    enum { WRITE = 0x04, EXIT = 0x18, SUCCESS = 0x20026, ERROR = 0x20023 };
    semihost(WRITE, (uintptr_t)(failed ? "{{ name }}: the self-test failed.\n" : "{{ name }}: all steps agree.\n"));
    for (;;) semihost(EXIT, failed ? ERROR : SUCCESS);
}

static void fault(void) { finish(1); }

void reset(void) {
    *(volatile uint32_t *)0xE000ED88 |= 0xFu << 20; /* switch the floating-point unit on */
    __asm__ volatile("dsb\n isb");
    memcpy(data_start, data_load, (size_t)(data_end - data_start));
    memset(bss_start, 0, (size_t)(bss_end - bss_start));
    finish(main());
}

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
