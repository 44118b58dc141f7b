"""Write a controller as a folder of C."""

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
from ddpc_gym import DDPCWarning, InputError, checks
from ddpc_gym.storage import FilePath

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
    """What `export_c` wrote. Printing it says so.

    Attributes:
        flash, ram: Bytes on a 32-bit target. The tables and the state are counted; the code and
            the stack are estimates.
        float32_error: How far single precision strayed in simulated runs, as a share of the
            input's range; None if it was not asked for, or could not be checked.
        doubt: Why the precision may not be enough, if so.
        self_test_passed: On this machine; None if there is no compiler.
        kept: Scaffolding that was there already, and differs from what a new folder would get.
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
    """Write C99 whose `NAME_step` is `Loop.step`. docs/export.md describes the folder.

    No file of the user's is overwritten. With a compiler, the self-test is run first.

    Args:
        name: A C identifier, with which all files and names start.
        float32: Single precision. It is checked in simulated runs, and warns if it is in doubt.
        daqp: The folder of DAQP's unpacked source. By default it is fetched once, and checked.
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
            error, doubt = agreement.in_float32(fixed, trial, name, passed)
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
    if not isinstance(agent, PredictiveAgent):
        raise InputError(
            f"A {type(agent).__name__} cannot be exported: only a predictive controller has the "
            "problem that the C step solves, and an RL policy is a network. Use design or fit."
        )
    kind, controller = type(agent), agent.controller
    if controller.predictor.sparse:
        raise InputError(
            "A 1-norm problem cannot be exported: it grows with the data, and DAQP does not solve "
            "it. Use a quadratic regulariser, such as DeePC's default."
        )
    if kind.act is not PredictiveAgent.act and not kind.__module__.startswith("agents."):
        raise InputError(f"{kind.__name__} has an act of its own, which cannot be exported.")
    fixed = fixed_copy(agent)
    fixed.controller.make_movable("input")
    return fixed
