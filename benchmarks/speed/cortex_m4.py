"""Instructions, flash and RAM of a step on a Cortex-M4F, which QEMU emulates."""

import copy
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.speed.embedded import Step, exported
from benchmarks.speed.tiny_mpc import PERIOD, TinyMPC
from benchmarks.timing import Replay, print_table
from ddpc_gym.checks import Array

_FLAGS = ["-O2", "-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-nostartfiles"]
_FLAGS += ["-ffunction-sections", "-Wl,--gc-sections", "--specs=nano.specs", "--specs=nosys.specs"]
# Each instruction then takes a nanosecond, and a tick of the timer 40.
_QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-nographic", "-semihosting", "-icount", "shift=0"]
_PER_TICK = 40
# TinyMPC's default. In single precision it seldom reaches the one that it has on this machine.
_TOLERANCE = 1e-3
# What C++ adds to the export's own memory map.
_CONSTRUCTORS = "*(.rodata*) . = ALIGN(4); init_start = .; KEEP(*(.init_array*)) init_end = .;"
_HEAP = "end = ALIGN(8); stack_top ="
_DRIVER = """
#include <stdint.h>
#include <stdio.h>
#ifdef __cplusplus
extern "C" {{
#endif
extern void (*init_start[])(void), (*init_end[])(void);
extern char end[], stack_top[];
void *_sbrk(int), *__dso_handle;
#ifdef __cplusplus
}}
#endif
#define TIMER ((volatile uint32_t *)0x40000000)
enum {{ PAINTED = 20000, PAINT = 0x5A5A5A5A }};
static void say(uint32_t number) {{
    char text[10] = {{0}};
    for (int i = 0; i < 8; i++) text[i] = "0123456789abcdef"[number >> (28 - 4 * i) & 15];
    text[8] = ' ';
    register uint32_t r0 __asm__("r0") = 4;
    register char *r1 __asm__("r1") = text;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}}
int main(void) {{
    volatile uint32_t *stack = (uint32_t *)stack_top - PAINTED;
    for (int i = 0; i < PAINTED - 256; i++) stack[i] = PAINT;
    for (void (**init)(void) = init_start; init < init_end; init++) (*init)();
    TIMER[2] = TIMER[1] = UINT32_MAX;
    TIMER[0] = 1;
    start(TOLERANCE[0]);
    for (int k = 0; k < {steps}; k++) {{
        const uint32_t before = TIMER[1];
        union {{ float value; uint32_t bits; }} u = {{(float)step(OBS + k * {size})}};
        say(before - TIMER[1]);
        say(u.bits);
    }}
    while (*stack == PAINT) stack++;
    say((uint32_t)(stack_top - (char *)stack + (char *)_sbrk(0) - end));
    return 0;
}}
"""
_NOTHING = """
static void start(scalar tolerance) {{}}
static scalar step(const scalar *obs) {{ return *(const volatile scalar *)obs; }}
"""


class Emulated(NamedTuple):
    """`ram` counts the stack and the heap at their largest."""

    instructions: Array
    inputs: Array
    flash: int
    ram: int


def emulated(spc: Replay, step: Step, folder: Path) -> Emulated:
    """Its flash is what the step adds to a program that only reads the observations."""
    whole = _run(spc, step, folder)
    empty = _run(spc, Step("nothing", _NOTHING, float32=step.float32), folder)
    return whole._replace(flash=whole.flash - empty.flash, ram=whole.ram)


def _run(spc: Replay, step: Step, folder: Path) -> Emulated:
    board, program = folder / "ours/selftest/cortex-m4", folder / f"{step.name}.elf"
    memory = (board / "memory.ld").read_text().replace("*(.rodata*)", _CONSTRUCTORS)
    (folder / "memory.ld").write_text(memory.replace("stack_top =", _HEAP))
    step = replace(step, tables=step.tables | {"TOLERANCE": np.array([_TOLERANCE])})
    (source := program.with_suffix(".c")).write_text(step.source(spc, _DRIVER))
    startup = ["-x", "c", board / "startup.c", "-T", folder / "memory.ld"]
    command = [f"arm-none-eabi-{step.compiler}", *_FLAGS, source, *step.arguments, *startup]
    subprocess.run([*command, "-o", program], check=True)
    done = subprocess.run(
        [*_QEMU, "-kernel", program], stdin=subprocess.DEVNULL, capture_output=True, check=True
    )
    said = done.stderr.split()[: 2 * len(spc.observations) + 1]
    numbers = np.array([int(word, 16) for word in said], np.uint32)
    code, data, zeroed = map(
        int, subprocess.check_output(["arm-none-eabi-size", program]).split()[6:9]
    )
    instructions, inputs = _PER_TICK * numbers[:-1:2].astype(int), numbers[1::2].view(np.float32)
    return Emulated(instructions, inputs, code + data, data + zeroed + int(numbers[-1]))


def main(spc: Replay, tiny: TinyMPC, folder: Path) -> None:
    """After `tiny.trial()`."""
    if not (shutil.which("arm-none-eabi-g++") and shutil.which(_QEMU[0])):
        print("\nThe Cortex-M4 is left out: it needs arm-none-eabi-g++ and qemu-system-arm.")
        return
    period, rows = copy.copy(spc), []
    period.observations = spc.observations[:PERIOD]  # TinyMPC takes minutes to emulate for more
    for name, replay, step, optimum in [
        ("ours, double", spc, exported(spc, folder), spc.inputs[:, 0]),
        ("ours, float", spc, exported(spc, folder, float32=True), spc.inputs[:, 0]),
        ("TinyMPC, float", period, tiny.step(float32=True), tiny.optimum[:PERIOD]),
    ]:
        counts, inputs, flash, ram = emulated(replay, step, folder)
        error = f"{np.abs(inputs - optimum).max():.0e}"
        rows.append((name, np.median(counts), counts.mean(), counts.max(), flash, ram, error))
    header = ["instructions", "median", "mean", "worst", "flash, B", "RAM, B", "input error"]
    print_table("On a Cortex-M4F", header, rows)
