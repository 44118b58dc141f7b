"""Back-to-back tests of the exported C against the Python controller.

`export_c` runs both on the host, before it writes to the user's folder:

- The self-test replays a closed-loop run recorded in Python, and compares the inputs of the C at
  every sample. It is exported too, so that users can run it on their own target.
- The single-precision check runs the float32 C and the float64 Python in separate simulated closed
  loops, so that round-off can build up through the feedback.

Both measure the difference as max |u_C - u_Python| / span, with u an input and span its range.
"""

import subprocess
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from agents.analysis.nominal_loop import CONSTRAINED_STEPS
from agents.base import PredictiveAgent
from agents.control.terminal import input_span
from agents.export.compiled import CompiledLoop, Library, compiler
from agents.export.rehearsal import simulate_loop
from ddpc_gym import InputError
from ddpc_gym.checks import Array

# The self-test allows round-off of this fraction of an input's range, in each precision.
_SELF_TEST_TOLERANCE = {np.float64: 1e-8, np.float32: 1e-3}
# Single precision earns a warning beyond this fraction of an input's range. That is tighter than
# the self-test, since the real plant may amplify round-off more than the simulated one does.
_MAX_FLOAT32_ERROR = 2e-4
# The self-test holds each set-point for at most this many controller steps and this many samples,
# because its record has to fit in the target's flash.
_TEST_STEPS, _MAX_TEST_SAMPLES = 20, 500
_FLOAT32_WARNING = "Single precision is in doubt"
_REMEDY = "Export without --float32, or raise change_weight."


def self_test_tables(agent: PredictiveAgent, dtype: Any) -> dict[str, Array]:
    """Record a run in Python, and return the self-test's arrays by their names in C.

    U, Y, R and D hold the inputs, outputs, set-points and disturbances by sample. TOLERANCE holds
    the allowed error of each input, in its own unit.
    """
    steps = min(_TEST_STEPS, max(_MAX_TEST_SAMPLES // agent.stride, 1))
    tolerance = _SELF_TEST_TOLERANCE[dtype] * input_span(agent.task, agent.controller.scaling)
    return simulate_loop(agent, steps, dtype) | {"TOLERANCE": tolerance}


def passes_self_test(folder: Path, name: str, path: str) -> bool | None:
    """Compile and run the self-test at `path` in a scratch `folder`, and return whether it passes.

    Returns None if there is no compiler whose programs run on this machine.

    Raises:
        InputError: If the compiler works, but the exported C does not compile.
    """

    def build(*sources: str) -> subprocess.CompletedProcess[bytes]:
        command = [*compiler(), "-std=c99", *sources, "-o", str(folder / "program.exe")]
        return subprocess.run(command, capture_output=True, check=False)

    def succeeds() -> bool:
        return not subprocess.run([folder / "program.exe"], capture_output=True).returncode

    # An empty program tells a missing compiler or a cross-compiler from a fault in the export.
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


def check_float32_error(
    agent: PredictiveAgent, folder: Path, name: str, passed: bool | None
) -> tuple[float | None, str | None]:
    """Check whether single precision is enough for the controller exported to `folder`.

    A task with output limits is run a second time against tight limits, which is the harder case.
    `passed` is the result of the self-test.

    Returns:
        The largest difference from Python as a fraction of an input's range, or None if the C could
            not be compiled; and a warning, or None if single precision is enough.
    """
    try:
        compiled = partial(CompiledLoop, Library(folder, name))
    except InputError as failure:
        return (
            None,
            f"{_FLOAT32_WARNING}, since it could not be checked: {failure}. Run the self-test.",
        )
    # Each set-point is held until round-off has built up, but for fewer steps if they are long.
    task, steps = agent.task, max(CONSTRAINED_STEPS // max(agent.stride // 10, 1), 10)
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
