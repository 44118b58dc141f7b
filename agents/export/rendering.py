"""C code generation: filling the Jinja templates in templates/ for one controller.

`template_context` gathers what the templates need: the controller's matrices as C literals, the
solver's tolerances, the channels' names and limits, and the self-test's record. `render_files`
turns that into the texts of all files of an export. `export_c` calls both, and `folder.py` writes
the result to disk.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

import ddpc_gym
from agents.base import PredictiveAgent
from agents.channels import Range, seconds_in
from agents.export import c_text
from agents.export.daqp_source import amalgamate
from agents.export.folder import Files
from agents.export.tables import Tables
from agents.export.watching import CONSTANTS
from ddpc_gym.checks import Array
from ddpc_gym.numerics import ROUND_OFF
from ddpc_gym.problem.limits import JOINT_MARGIN

# Each setting of the QP solver DAQP has a value for double and one for single precision, because
# DAQP's own defaults do not depend on the precision.
_DAQP_TOLERANCES = {
    "primal_tol": (1e-10, 1e-5),
    "dual_tol": (1e-12, 1e-8),
    "zero_tol": (1e-11, 1e-6),
    "pivot_tol": (1e-8, 1e-4),
    "progress_tol": (1e-14, 1e-10),
    "sing_tol": (3.7e-11, 1e-7),
    "refactor_tol": (1e-9, 1e-5),
}
_INPUT_LIMITS = ("at least", "at most", "change per sample at most")
_OUTPUT_LIMITS = ("at least", "at most", "wraps every")
_SCAFFOLDING = ["CMakeLists.txt", "example/main.c"]
_SCAFFOLDING += [f"selftest/cortex-m4/{file}" for file in ("startup.c", "count.c", "memory.ld")]


def render_files(name: str, context: dict[str, Any], daqp: dict[str, str]) -> Files:
    """Return the texts of all files that export the controller `name`.

    Args:
        name: The prefix of the files and of the C identifiers.
        context: The result of `template_context`, with the header's "notices" and the path of the
            "self_test" added.
        daqp: The source files of DAQP, by name.
    """
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    loader = FileSystemLoader(Path(__file__).with_name("templates"))
    jinja = Environment(loader=loader, undefined=StrictUndefined, keep_trailing_newline=True)
    jinja.trim_blocks = jinja.lstrip_blocks = True

    def render(template: str) -> str:
        return jinja.get_template(template).render(context, name=name)

    unknowns = context["sizes"]["CORRECTIONS"]
    core = {
        f"{name}.h": render("controller.h"),
        f"{name}.c": render("controller.c"),
        f"{name}_data.h": render("data.h"),
        f"{name}_daqp.h": amalgamate(daqp, name, context["real"] == "float", unknowns),
    }
    # The Arduino tools compile only a sketch's own folder, so it needs copies.
    sketch = f"arduino/{name}_sketch"
    copies = {f"{sketch}/{path}": text for path, text in core.items()}
    scaffolding = {path: render(Path(path).name) for path in _SCAFFOLDING}
    scaffolding[f"{sketch}/{name}_sketch.ino"] = render("sketch.ino")
    scaffolding["LICENSE.daqp"] = daqp["LICENSE"]
    return Files(core | copies | {context["self_test"]: render("selftest.c")}, scaffolding)


def template_context(
    agent: PredictiveAgent, tables: Tables, self_test: dict[str, Array], float32: bool
) -> dict[str, Any]:
    """Return the templates' variables for one controller.

    Args:
        agent: The source of the task, and of the channels' names and units.
        tables: The controller's sizes and matrices.
        self_test: The recorded run that the self-test replays, by the arrays' names in C.
        float32: Whether the C uses single precision.
    """
    task, channels, scales = agent.task, agent.channels, agent.controller.scaling

    def group(title: str, symbol: str, names: list[str], *limits: Array) -> dict[str, Any]:
        described, words = [], _INPUT_LIMITS if symbol == "u" else _OUTPUT_LIMITS
        for name, identifier, *values in zip(
            names, c_text.identifiers(names), *limits, strict=True
        ):
            unit = channels.units.get(name, "")
            parts = [c_text.comment(name if unit in name else f"{name} [{unit}]")]
            parts += [f"{w} {v:g}" for w, v in zip(words, values, strict=False) if math.isfinite(v)]
            described.append({"identifier": identifier, "description": ", ".join(parts)})
        return {"title": title, "symbol": symbol, "channels": described}

    def c_literals(values: Any) -> str:
        return ", ".join(c_text.literal(value, float32) for value in values)

    def stated_range(title: str, channel: str, ends: Range, spans: list[str]) -> dict[str, Any]:
        return {
            "title": title,
            "macro": title.upper().replace("-", "_"),
            "channel": channel,
            "low": c_literals(ends.low),
            "high": c_literals(ends.high),
            "spans": [*map(c_text.comment, spans)],
        }

    seconds = (channels.sample_time or 0) * (seconds_in(channels.time_unit) or 0)
    periods = np.array([p or math.inf for p in agent.output_period or [0] * task.outputs])
    hard = (task.input_min, task.input_max, task.rate_max)
    soft = (task.output_min, task.output_max, periods)
    joint: Any = [] if task.joint_limits is None else task.joint_limits
    schedule = agent.controller.schedule
    rates: Any = [] if task.set_point_rate is None else task.set_point_rate
    ranges = []
    if ends := agent.set_point_range:
        ranges.append(stated_range("set-point", "output", ends, channels.spans(ends, task)))
    if ends := agent.disturbance_range:
        spans = channels.disturbance_spans(ends)
        ranges.append(stated_range("disturbance", "disturbance", ends, spans))
    return {
        "version": ddpc_gym.__version__,
        "real": "float" if float32 else "double",
        "sizes": tables.sizes,
        "fields": tables.fields,
        "tables": [c_text.table(n, v, float32) for n, v in (tables.indices | tables.reals).items()],
        "daqp_tolerances": {name: pair[float32] for name, pair in _DAQP_TOLERANCES.items()},
        "constants": {
            "LEEWAY": 1e-4 if float32 else ROUND_OFF,  # relative margin on a relaxed rate limit
            "JOINT_MARGIN": 1e-6 if float32 else JOINT_MARGIN,  # relative margin inside a u <= b
            **CONSTANTS,
        },
        "avr": dict(zip(("flash", "ram"), tables.avr_footprint, strict=True)),
        "joint_slack": 4e-6 if float32 else 1000 * JOINT_MARGIN,  # tolerated excess over a u <= b
        "history": (task.past + 1) * scales.stride - 1,
        "groups": [
            group("Inputs, with hard limits", "u", channels.inputs, *hard),
            group("Outputs, with soft limits", "y", channels.outputs, *soft),
            group("Measured disturbances", "d", channels.disturbances),
        ],
        "joint_limits": [
            " + ".join(f"{a:g} u[{i}]" for i, a in enumerate(row[:-1]) if a) + f" <= {row[-1]:g}"
            for row in joint
        ],
        "ranges": ranges,
        "schedule": schedule
        and {
            "channel": schedule.channel,
            "edges": ", ".join(f"{edge:g}" for edge in schedule.edges),
            "hysteresis": f"{schedule.hysteresis:g}",
        },
        "ramps": [{"output": i, "rate": f"{v:g}"} for i, v in enumerate(rates) if v < math.inf],
        "sample_time": channels.sample_time and c_text.comment(channels.duration(1)),
        "sample_time_value": repr(channels.sample_time),
        "time_unit": c_text.comment(channels.time_unit),
        "period_us": round(1e6 * seconds) if 1e-6 <= seconds < 2000 else None,  # fits 32 bits
        "rest": {
            "u": c_literals(self_test["U"][0]),
            "y": c_literals(agent.controller.to_plant("output", scales.y_centre)),
        },
        "recorded": [c_text.table(n, v, float32) for n, v in self_test.items()],
        "recorded_steps": len(self_test["Y"]),
    }
