"""Text and JSON for a designed controller's gain schedule.

They name the scheduling variable and its regions, and give the gain, dead time and speed of the
plant's strongest path at both ends of that variable's logged range.
"""

import math
from typing import Any

import numpy as np

from agents import PredictiveAgent
from agents.channels import Channels
from agents.models.uncertainty.varying_set import Region, VaryingModelSet
from agents.tuning.specification import Specification
from evaluation.commissioning.design.channel_text import quotient_unit
from evaluation.commissioning.design.explanation import Facts


def schedule_figures(agent: PredictiveAgent) -> dict[str, Any] | None:
    """Return the scheduling variable, the edges between its regions and their hysteresis."""
    if not (schedule := agent.controller.schedule):
        return None
    name = agent.channels.disturbances[schedule.channel]
    return {"disturbance": name, "edges": schedule.edges, "hysteresis": schedule.hysteresis}


def schedule_facts(agent: PredictiveAgent, spec: Specification) -> Facts:
    """Return the table rows on the gain schedule, or none if the agent has no schedule."""
    models, channels = spec.models, agent.channels
    if not (spec.regions and isinstance(models, VaryingModelSet)):
        return []
    name = channels.disturbances[models.lifting.channel]
    bare = channels.name_without_unit(name)
    why = (
        f"The plant's dynamics follow {bare}. Each region has its own model, and all share one "
        "estimate of the state. The other figures are those of the middle region."
    )
    rows = [("Gain schedule", f"on {bare}, in {len(spec.regions)} regions", why)]
    for region in (spec.regions[0], spec.regions[-1]):
        where = f"at {channels.amount(name, float(f'{region.level:.3g}'), 6)}"
        rows.append(("", f"{where}, {_strongest_path(spec, models, region, channels)}", ""))
    return rows


def _strongest_path(
    spec: Specification, models: VaryingModelSet, region: Region, channels: Channels
) -> str:
    """Describe, in one region, the path that is strongest in the middle one."""
    gains = np.abs(models.low_frequency_gain[:, : spec.task.inputs])
    output, channel = map(int, np.unravel_index(gains.argmax(), gains.shape))
    local, scaling, curves = models.within(region), models.scaling, spec.plant.curves
    u, y = channels.inputs[channel], channels.outputs[output]
    text = f"{channels.name_without_unit(u)} to {channels.name_without_unit(y)}: "
    u_scale = spec.input_scales[channel]
    y_scale = (scaling.y_scale / curves.outputs.typical_slopes(len(gains)))[output]
    dead_time = channels.duration(local.step_responses.dead_times[output, channel])
    if np.isfinite(t_63 := local.time_to(1 - 1 / math.e)[output, channel]):
        gain = local.low_frequency_gain[output, channel] * y_scale / u_scale
        size = f"gain {gain:.2g} {quotient_unit(channels, y, u)}".strip()
        return f"{text}{size}, dead time {dead_time}, 63% after {channels.duration(t_63)}"
    rise = np.diff(local.step_responses.y[0, :, output, channel])
    per_time = y_scale / u_scale / models.stride / (channels.sample_time or 1.0)
    slope = f"{rise[np.abs(rise).argmax()] * per_time:.2g} {quotient_unit(channels, y, u, -1)}"
    return f"{text}slope {slope}, dead time {dead_time}"
