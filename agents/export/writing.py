"""`export_c`: code generation of a fitted linear predictive controller as embedded C99.

The generated step is that of `Loop`, with its sensor checks and alarm, and needs no heap. It solves
the controller's condensed quadratic program with an embedded copy of the active-set solver DAQP.
Users call `export_c` directly or through `ddpc-gym export`.

This module runs the stages in order. It builds the matrices (`tables.py`), fills the templates
(`rendering.py`), tests the C against Python in a scratch folder (`agreement.py`), and only then
writes the user's folder (`folder.py`).
"""

import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agents.base import PredictiveAgent
from agents.export import agreement, c_text
from agents.export.daqp_source import is_tested_version, read_daqp
from agents.export.folder import self_test_path, write
from agents.export.rehearsal import fixed_copy
from agents.export.rendering import render_files, template_context
from agents.export.tables import build_tables
from agents.linalg import one_thread
from ddpc_gym import Constraint, DDPCWarning, InputError, checks
from ddpc_gym.storage import FilePath

# An export is refused if its tables hold more real numbers than this, which bounds the size of the
# generated source.
MAX_VALUES = 5_000_000
_NOTICE = "It holds what the agent had learnt when it was exported, and learns no more."
_STOP = 'The verdict on this controller is "stop": its loop may not hold.'
_WRONG_SOLVER = "With that --daqp, the C fails its self-test. Nothing was written. Leave it out."
_DISAGREES = (
    "The C does not give Python's inputs to 1e-8 of their range. A loop that is unstable on its "
    "own predictor amplifies round-off that far: review this controller before you use it."
)
_SELF_TEST = {
    True: "It passes its self-test on this machine.",
    False: "It fails its self-test on this machine.",
    None: "There is no C compiler for this machine, so run the self-test on your target.",
}


@dataclass(frozen=True)
class Exported:
    """The result of `export_c`. Printing it gives a summary.

    Attributes:
        name: The controller's name, with which its files and C identifiers start.
        folder: The folder that was written.
        flash: The bytes of flash needed on a 32-bit target. The tables are counted, and the code is
            an estimate.
        ram: The bytes of RAM needed there. The state is counted, and the stack is an estimate.
        float32_error: The largest difference between the single-precision C and Python in simulated
            runs, as a fraction of the input's range. None if single precision was not asked for, or
            could not be checked.
        doubt: A warning that the precision may not be enough, or None.
        self_test_passed: Whether the self-test passed on this machine; None without a compiler.
        kept: The paths of scaffolding files that were there already, and differ from what a new
            folder would get.
    """

    name: str
    folder: Path
    flash: int
    ram: int
    float32_error: float | None = None
    doubt: str | None = None
    self_test_passed: bool | None = None
    kept: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [
            f"Wrote {self.name}.h and {self.name}.c to {self.folder}, with an example, an "
            "Arduino sketch and a self-test.",
            f"It needs about {self.flash / 1000:.1f} kB of flash and "
            f"{self.ram / 1000:.1f} kB of RAM.",
            _SELF_TEST[self.self_test_passed],
        ]
        if self.kept:
            lines.append(f"These were there already, and were kept: {', '.join(self.kept)}.")
        if self.doubt:
            lines.append(self.doubt)
        elif self.float32_error is not None:
            lines.append(
                f"Single precision is enough: in simulated runs it strays by "
                f"{self.float32_error:.1e} of the input's range."
            )
        return "\n".join(lines)


def export_c(
    agent: PredictiveAgent,
    name: str,
    out: FilePath,
    *,
    float32: bool = False,
    daqp: FilePath | None = None,
) -> Exported:
    """Write a controller as C99, whose function `NAME_step` does what `Loop.step` does.

    The folder gets NAME.h, NAME.c, the matrices, the solver, a self-test, an example, a CMake file
    and an Arduino sketch; docs/export.md describes them. No file of the user's is overwritten. If
    this machine has a C compiler, the self-test is run first.

    Args:
        agent: A fitted predictive agent with a linear predictor, with or without static
            nonlinearities. An adaptive agent is exported with what it has learnt so far.
        name: The prefix of the controller's files and C identifiers: up to 40 ASCII letters, digits
            and underscores, starting with a letter.
        out: The folder to write to. It is created if necessary.
        float32: Whether to use single precision, which is then checked in simulated runs.
        daqp: The folder of the unpacked source of the solver DAQP. By default the source is
            downloaded once with pip, verified and cached.

    Returns:
        An `Exported`, with the `flash` and `ram` needed in bytes and the results of the checks.

    Raises:
        InputError: If the agent cannot be exported (it is not predictive, has a nonlinear
            predictor, a 1-norm regulariser or an `act` of its own, or needs over 5 million values);
            if the name is unusable; if DAQP's source is unavailable or wrong; if the C does not
            compile; or if the folder cannot be written without overwriting a file of the user's.
        NotReadyError: If the agent has not been fitted.

    Warns:
        DDPCWarning: If the self-test fails, single precision may not be enough, the agent is
            adaptive, its verdict is "stop", or `daqp` is not the tested source.
    """
    name, folder, float32 = c_text.checked_name(name), Path(out), checks.flag("float32", float32)
    fixed, dtype = _exportable(agent), np.float32 if float32 else np.float64
    notice, self_test = _NOTICE if agent.learns_online else "", self_test_path(folder, name)
    with one_thread(), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        tables = build_tables(fixed, dtype)
        if (values := sum(table.size for table in tables.reals.values())) > MAX_VALUES:
            raise InputError(
                f"Its matrices hold {values:,} values, beyond the limit of {MAX_VALUES:,}. "
                "Shorten the windows."
            )
        context = template_context(fixed, tables, agreement.self_test_tables(fixed, dtype), float32)
        solver = read_daqp(daqp)
        notices = list(filter(None, [notice, _STOP * (agent.verdict == "stop")]))
        files = render_files(name, context | {"notices": notices, "self_test": self_test}, solver)
        write(trial := Path(scratch), files)
        passed = agreement.passes_self_test(trial, name, self_test)
        if passed is False and not is_tested_version(solver):
            raise InputError(_WRONG_SOLVER)
        error, doubt = None, _DISAGREES if passed is False else None
        if float32:
            error, doubt = agreement.check_float32_error(fixed, trial, name, passed)
    kept = tuple(write(folder, files))
    exported = Exported(name, folder, *tables.footprint(float32), error, doubt, passed, kept)
    if notice:
        warnings.warn(f"{name} is a fixed controller. {notice}", DDPCWarning, stacklevel=2)
    if _STOP in notices:
        warnings.warn(
            f"{_STOP} `ddpc-gym review` with its log says why.", DDPCWarning, stacklevel=2
        )
    if exported.doubt:
        warnings.warn(exported.doubt, DDPCWarning, stacklevel=2)
    return exported


def _exportable(agent: Any) -> PredictiveAgent:
    """Return a non-adaptive copy of the agent for `build_tables`, or raise `InputError`."""
    if not isinstance(agent, PredictiveAgent):
        raise InputError(
            f"A {type(agent).__name__} cannot be exported: only a predictive controller of a "
            "set-point has the problem that the C step solves, and an RL policy does not. Use "
            "design or fit."
        )
    kind, controller = type(agent), agent.controller
    if controller.predictor.sparse:
        raise InputError(
            "A 1-norm problem cannot be exported: it grows with the data, and DAQP does not solve "
            "it. Use a quadratic regulariser, such as DeePC's default."
        )
    task = controller.task
    if task.input_values or any(isinstance(term, Constraint) for term in task.terms or ()):
        raise InputError(
            "The C step has no input_values, and no Constraint in its terms. Run this controller "
            "in Python, with act or a Loop, or retune it without them."
        )
    if kind.act is not PredictiveAgent.act and not kind.__module__.startswith("agents."):
        raise InputError(f"{kind.__name__} has an act of its own, which cannot be exported.")
    fixed = fixed_copy(agent)
    fixed.controller.qp.add_rows_for(["input"])
    return fixed
