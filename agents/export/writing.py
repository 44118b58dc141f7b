"""Write a controller as a folder of C."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ddpc_gym
from agents.base import PredictiveAgent
from agents.control.controller import Controller
from agents.control.limits import LEEWAY
from agents.control.terminal import input_span
from agents.export import c_text
from agents.export.daqp_source import amalgamated, read_daqp
from agents.export.rehearsal import python_loop, rehearse
from agents.export.tables import Tables, tables_of
from agents.linalg import one_thread
from ddpc_gym import DDPCWarning, InputError, checks
from ddpc_gym.checks import Array
from ddpc_gym.limits import JOINT_MARGIN
from ddpc_gym.storage import FilePath, write_text

MAX_VALUES = 5_000_000
# Of the input's range: what the self-test allows, and beyond what single precision is in doubt.
# The real plant may amplify round-off more than the controller's own predictor does.
_AGREEMENT, _DOUBT = {False: 1e-8, True: 1e-3}, 2e-4
_TEST_STEPS, _CHECK_STEPS, _MOST_TEST_SAMPLES = 20, 150, 3000
# Of the code at -O2 on a Cortex-M4F, and of the stack besides the vectors of a step.
_CODE_BYTES, _FRAME_BYTES = {False: 24_000, True: 17_000}, 1024
# DAQP's tolerances do not follow the precision, so single precision has its own.
_TOLERANCES: dict[bool, dict[str, Any]] = {
    False: {
        "daqp": {
            "primal_tol": 1e-10,
            "dual_tol": 1e-12,
            "zero_tol": 1e-11,
            "pivot_tol": 1e-8,
            "progress_tol": 1e-14,
            "sing_tol": 3.7e-11,
            "refactor_tol": 1e-9,
        },
        "leeway": LEEWAY,
        "joint_margin": JOINT_MARGIN,
        "joint_slack": 1000 * JOINT_MARGIN,
    },
    True: {
        "daqp": {
            "primal_tol": 1e-5,
            "dual_tol": 1e-8,
            "zero_tol": 1e-6,
            "pivot_tol": 1e-4,
            "progress_tol": 1e-10,
            "sing_tol": 1e-7,
            "refactor_tol": 1e-5,
        },
        "leeway": 1e-4,
        "joint_margin": 1e-6,
        "joint_slack": 4e-6,
    },
}
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0}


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
    notice = (
        "It holds what the agent had learnt when it was exported, and learns no more."
        if agent.learns_online
        else ""
    )
    with one_thread():
        tables = tables_of(controller, dtype)
        if (values := sum(table.size for table in tables.reals.values())) > MAX_VALUES:
            raise InputError(
                f"Its matrices hold {values:,} values, beyond the limit of {MAX_VALUES:,}. "
                "Shorten the windows."
            )
        noise = agent._baseline.error if agent._baseline else controller.coordinates.y_scale / 100
        context = _interface(agent, tables, float32) | _self_test(controller, noise, float32)
        files = _rendered(name, context | {"notice": notice}, read_daqp(daqp), float32)
        for path, text in files.items():
            write_text(folder / path, text)
        error, doubt = _float32_check(controller, folder, name, noise) if float32 else (None, None)
    for message in filter(None, (notice and f"{name} is a fixed controller. {notice}", doubt)):
        warnings.warn(message, DDPCWarning, stacklevel=2)
    return Exported(name, folder, *_footprint(tables, float32), error, doubt)


def _exportable(agent: Any) -> Controller:
    if not isinstance(agent, PredictiveAgent):
        raise InputError(
            f"A {type(agent).__name__} cannot be exported: only a predictive controller has the "
            "problem that the C step solves, and an RL policy is a network. Use design or fit."
        )
    kind, controller = type(agent), agent._controller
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


def _interface(agent: PredictiveAgent, tables: Tables, float32: bool) -> dict[str, Any]:
    """What the templates say of the controller."""
    task, channels, scales = agent.task, agent.channels, agent._controller.coordinates

    def group(title: str, symbol: str, names: list[str], **limits: Array) -> dict[str, Any]:
        described = []
        for i, (name, identifier) in enumerate(zip(names, c_text.identifiers(names), strict=True)):
            unit = channels.units.get(name, "")
            parts = [c_text.comment(name if unit in name else f"{name} [{unit}]")]
            parts += [
                f"{what.replace('_', ' ')} {v[i]:g}"
                for what, v in limits.items()
                if math.isfinite(v[i])
            ]
            described.append({"identifier": identifier, "description": ", ".join(parts)})
        return {"title": title, "symbol": symbol, "channels": described}

    def listed(values: Any) -> str:
        return ", ".join(c_text.literal(value, float32) for value in values)

    seconds = (channels.sample_time or 0) * _SECONDS.get(channels.time_unit.lower(), 0)
    period_known = 1e-6 <= seconds < 2000
    joint: Any = [] if task.joint_limits is None else task.joint_limits
    return {
        "version": ddpc_gym.__version__,
        "real": "float" if float32 else "double",
        "sizes": tables.sizes,
        "fields": tables.fields,
        "tables": [c_text.table(n, v, float32) for n, v in (tables.indices | tables.reals).items()],
        "tolerances": _TOLERANCES[float32],
        "history": (task.past + 1) * scales.stride - 1,
        "groups": [
            group(
                "Inputs, with hard limits",
                "u",
                channels.inputs,
                at_least=task.input_min,
                at_most=task.input_max,
                change_per_sample_at_most=task.rate_max,
            ),
            group(
                "Outputs, with soft limits",
                "y",
                channels.outputs,
                at_least=task.output_min,
                at_most=task.output_max,
            ),
            group("Measured disturbances", "d", channels.disturbances),
        ],
        "joint_limits": [
            " + ".join(f"{a:g} u[{i}]" for i, a in enumerate(row[:-1]) if a) + f" <= {row[-1]:g}"
            for row in joint
        ],
        "sample_time": channels.sample_time and c_text.comment(channels.duration(1)),
        "sample_time_value": repr(channels.sample_time),
        "time_unit": c_text.comment(channels.time_unit),
        "period_known": period_known,
        "period_us": round(1e6 * seconds) if period_known else 1_000_000,
        "rest": {
            "u": listed(task.limit(*[scales.u_centre[: task.inputs].tolist()] * 2)),
            "y": listed(scales.y_centre),
        },
    }


def _self_test(controller: Controller, noise: Array, float32: bool) -> dict[str, Any]:
    steps = min(_TEST_STEPS, max(_MOST_TEST_SAMPLES // (6 * controller.coordinates.stride), 1))
    run = rehearse(
        controller, python_loop(controller), noise, steps, np.float32 if float32 else float
    )
    tolerance = _AGREEMENT[float32] * input_span(controller.task, controller.coordinates)
    arrays = {"U": run.u, "Y": run.y, "R": run.r, "D": run.d, "TOLERANCE": tolerance}
    return {
        "recorded": [c_text.table(n, v, float32) for n, v in arrays.items()],
        "recorded_steps": len(run.y),
    }


def _rendered(
    name: str, context: dict[str, Any], daqp: dict[str, str], float32: bool
) -> dict[str, str]:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    loader = FileSystemLoader(Path(__file__).with_name("templates"))
    jinja = Environment(
        loader=loader,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )

    def filled(templates: dict[str, str]) -> dict[str, str]:
        return {
            path: jinja.get_template(t).render(context, name=name) for path, t in templates.items()
        }

    core = filled(
        {f"{name}.h": "controller.h", f"{name}.c": "controller.c", f"{name}_data.h": "data.h"}
    )
    core[f"{name}_daqp.h"] = amalgamated(daqp, name, float32)
    # The Arduino tools compile a sketch's own folder alone.
    sketch = f"arduino/{name}_sketch"
    others = {
        "CMakeLists.txt": "CMakeLists.txt",
        "example/main.c": "main.c",
        "selftest/selftest.c": "selftest.c",
        "selftest/cortex-m4/startup.c": "startup.c",
        "selftest/cortex-m4/memory.ld": "memory.ld",
        f"{sketch}/{name}_sketch.ino": "sketch.ino",
    }
    copies = {f"{sketch}/{path}": text for path, text in core.items()}
    return core | {"LICENSE.daqp": daqp["LICENSE"]} | filled(others) | copies


def _float32_check(
    controller: Controller, folder: Path, name: str, noise: Array
) -> tuple[float | None, str | None]:
    """Python in double and the C itself, each in a closed loop of its own."""
    from agents.export.compiled import CompiledLoop, Library

    try:
        library = Library(folder, name)
    except InputError as failure:
        return (
            None,
            f"Single precision is in doubt, since it could not be checked: {failure}. "
            "Run the self-test.",
        )
    steps = max(_CHECK_STEPS // max(controller.coordinates.stride // 10, 1), 10)
    span, worst = input_span(controller.task, controller.coordinates), 0.0
    for squeezed, runs in ((False, "simulated runs"), (True, "runs against tight output limits")):
        exact = rehearse(controller, python_loop(controller), noise, steps, float, squeezed)
        single = rehearse(
            controller, partial(CompiledLoop, library), noise, steps, np.float32, squeezed
        )
        worst = max(worst, float((np.abs(single.u - exact.u) / span).max()))
        if worst > _DOUBT:
            return worst, (
                f"Single precision is in doubt: in {runs} it strays by {worst:.1e} of the input's "
                "range. Export without --float32, or raise change_weight."
            )
    return worst, None


def _footprint(tables: Tables, float32: bool) -> tuple[int, int]:
    """Bytes of flash and RAM."""
    real, sizes = 4 if float32 else 8, tables.sizes
    constants = sum(real * t.size for t in tables.reals.values()) + sum(
        2 * t.size for t in tables.indices.values()
    )
    state = sum(
        max(length, 1) * (real if kind == "real" else 4) for kind, _, length in tables.fields
    )
    stack = _FRAME_BYTES + real * (3 * sizes["ROWS"] + sizes["CORRECTIONS"] + sizes["STATES"])
    return constants + _CODE_BYTES[float32], state + stack
