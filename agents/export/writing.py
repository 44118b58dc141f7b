"""Write a controller as a folder of C."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agents.base import PredictiveAgent
from agents.control.controller import Controller
from agents.export import agreement, c_text
from agents.export.daqp_source import read_daqp
from agents.export.rendering import context_of, rendered
from agents.export.tables import tables_of
from agents.linalg import one_thread
from ddpc_gym import DDPCWarning, InputError, checks
from ddpc_gym.storage import FilePath, write_text

MAX_VALUES = 5_000_000
_NOTICE = "It holds what the agent had learnt when it was exported, and learns no more."


@dataclass(frozen=True)
class Exported:
    """What `export_c` wrote. Printing it says so.

    Attributes:
        flash, ram: Bytes on a 32-bit target. The tables and the state are counted; the code and
            the stack are estimates.
        float32_error: How far single precision strayed in simulated runs, as a share of the
            input's range; None if it was not asked for, or could not be checked.
        doubt: Why single precision may not be enough, if so.
    """

    name: str
    folder: Path
    flash: int
    ram: int
    float32_error: float | None = None
    doubt: str | None = None

    def __str__(self) -> str:
        lines = [
            f"Wrote {self.name}.h and {self.name}.c to {self.folder}, with an example, an "
            "Arduino sketch and a self-test.",
            f"It needs about {self.flash / 1000:.1f} kB of flash and "
            f"{self.ram / 1000:.1f} kB of RAM.",
        ]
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

    Args:
        name: A C identifier, with which all files and names start.
        float32: Single precision. It is checked in simulated runs, and warns if it is in doubt.
        daqp: The folder of DAQP's unpacked source. By default it is fetched once with pip.
    """
    name, folder, float32 = c_text.checked_name(name), Path(out), checks.flag("float32", float32)
    controller, dtype = _exportable(agent), np.float32 if float32 else np.float64
    notice = _NOTICE if agent.learns_online else ""
    with one_thread():
        tables = tables_of(controller, dtype)
        if (values := sum(table.size for table in tables.reals.values())) > MAX_VALUES:
            raise InputError(
                f"Its matrices hold {values:,} values, beyond the limit of {MAX_VALUES:,}. "
                "Shorten the windows."
            )
        noise = agent._baseline.error if agent._baseline else controller.coordinates.y_scale / 100
        context = context_of(agent, tables, agreement.self_test(controller, noise, dtype), float32)
        for path, text in rendered(name, context | {"notice": notice}, read_daqp(daqp)).items():
            write_text(folder / path, text)
        checked = agreement.in_float32(controller, folder, name, noise) if float32 else (None, None)
    exported = Exported(name, folder, *tables.footprint(float32), *checked)
    if notice:
        warnings.warn(f"{name} is a fixed controller. {notice}", DDPCWarning, stacklevel=2)
    if exported.doubt:
        warnings.warn(exported.doubt, DDPCWarning, stacklevel=2)
    return exported


def _exportable(agent: Any) -> Controller:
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
    controller = controller.twin()
    controller.make_movable("input")
    return controller
