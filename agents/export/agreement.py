"""Whether the C gives Python's inputs: the self-test, and the check of float32."""

import subprocess
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from agents.base import PredictiveAgent
from agents.control.terminal import input_span
from agents.export.compiled import CompiledLoop, Library, compiler
from agents.export.rehearsal import simulate_loop
from ddpc_gym import InputError
from ddpc_gym.checks import Array

# Of the input's range: what the self-test allows, and beyond what single precision is in doubt.
# The real plant may amplify round-off more than the controller's own predictor does.
_AGREEMENT, _MAX_FLOAT32_ERROR = {np.float64: 1e-8, np.float32: 1e-3}, 2e-4
# For each set-point. The self-test has to fit a target's flash.
_TEST_STEPS, _MAX_TEST_SAMPLES, _CHECK_STEPS = 20, 500, 150
_FLOAT32_WARNING = "Single precision is in doubt"
_REMEDY = "Export without --float32, or raise change_weight."


def self_test_tables(agent: PredictiveAgent, dtype: Any) -> dict[str, Array]:
    """The self-test's tables, by their names in C."""
    steps = min(_TEST_STEPS, max(_MAX_TEST_SAMPLES // agent.stride, 1))
    tolerance = _AGREEMENT[dtype] * input_span(agent.task, agent.controller.scaling)
    return simulate_loop(agent, steps, dtype) | {"TOLERANCE": tolerance}


def passes_self_test(folder: Path, name: str, path: str) -> bool | None:
    """None if no compiler makes programs for this machine. C that does not compile is refused."""

    def build(*sources: str) -> subprocess.CompletedProcess[bytes]:
        command = [*compiler(), "-std=c99", *sources, "-o", str(folder / "program.exe")]
        return subprocess.run(command, capture_output=True, check=False)

    def succeeds() -> bool:
        return not subprocess.run([folder / "program.exe"], capture_output=True).returncode

    (trial := folder / "selftest" / "0.c").write_text("#include <stdio.h>\nint main(void) {}\n")
    try:
        if build(str(trial)).returncode or not succeeds():
            return None
    except OSError:
        return None
    if (done := build(str(folder / path), str(folder / f"{name}.c"))).returncode:
        lines = done.stderr.decode(errors="replace").replace(f"{folder}/", "").splitlines()
        message = next((line for line in lines if "error" in line), "it failed")
        raise InputError(
            f"The C does not compile, so nothing was written. The compiler says: {message}. Try "
            "another --name, and leave out any --daqp."
        )
    return succeeds()


def in_float32(
    agent: PredictiveAgent, folder: Path, name: str, passed: bool | None
) -> tuple[float | None, str | None]:
    """The error and any doubt, from Python in double and the C, each in a loop of its own."""
    try:
        compiled = partial(CompiledLoop, Library(folder, name))
    except InputError as failure:
        return (
            None,
            f"{_FLOAT32_WARNING}, since it could not be checked: {failure}. Run the self-test.",
        )
    task, steps = agent.task, max(_CHECK_STEPS // max(agent.stride // 10, 1), 10)
    span, worst = input_span(task, agent.controller.scaling), 0.0
    is_bounded = np.isfinite([task.output_min, task.output_max]).any()
    for tight_limits in (False, True) if is_bounded else (False,):
        exact = simulate_loop(agent, steps, np.float64, tight_limits)
        single = simulate_loop(agent, steps, np.float32, tight_limits, compiled)
        worst = max(worst, float((np.abs(single["U"] - exact["U"]) / span).max()))
        if worst > _MAX_FLOAT32_ERROR:
            runs = "runs against tight output limits" if tight_limits else "simulated runs"
            strays = f"in {runs} it strays by {worst:.1e} of the input's range"
            return worst, f"{_FLOAT32_WARNING}: {strays}. {_REMEDY}"
    return (
        worst,
        f"{_FLOAT32_WARNING}: it fails its self-test. {_REMEDY}" if passed is False else None,
    )
