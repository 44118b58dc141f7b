"""Text and JSON for the low-order process models that `design` reports.

A path leads from one input or measured disturbance to one output. Each is summarised by a transfer
function such as first order plus dead time, K e^(-L s) / (T s + 1), with gain K, dead time L and
time constant T. `agents.identification.process.summaries` fits these. This module only formats
them, in the log's units and with 95% intervals.
"""

import math
from typing import Any

from agents.channels import Channels
from agents.identification.process.summaries import ChannelSummary
from evaluation.commissioning.design.explanation import Facts

# The indices are the output and then the input or disturbance. A string says why a path has no
# model.
Paths = list[list[ChannelSummary | str]]
_FORMS = {
    "lag": "K e^(-L s) / (T s + 1)",
    "two lags": "K e^(-L s) / ((T s + 1) (T2 s + 1))",
    "resonance": "K e^(-L s) / (T^2 s^2 + 2 damping T s + 1)",
    "integrator": "K e^(-L s) / (s (T s + 1))",
}


def path_figures(paths: Paths, channels: Channels) -> dict[str, dict[str, Any]]:
    """Return each path's parameters for JSON, by output and input name; None if it has no model."""
    causes = [*channels.inputs, *channels.disturbances]
    return {
        y: {
            w: None if isinstance(p, str) else p.figures() for w, p in zip(causes, row, strict=True)
        }
        for y, row in zip(channels.outputs, paths, strict=True)
    }


def path_facts(paths: Paths, channels: Channels) -> Facts:
    """Return a table row for each path, with its parameters and its transfer function."""
    rows = []
    for y, row in zip(channels.outputs, paths, strict=True):
        for w, path in zip([*channels.inputs, *channels.disturbances], row, strict=True):
            text = path if isinstance(path, str) else _summary(path, w, y, channels)
            form = "" if isinstance(path, str) else f"{_FORMS[path.form]}, with 95% intervals."
            rows.append(
                (
                    "Path",
                    f"{channels.name_without_unit(w)} to {channels.name_without_unit(y)}: {text}",
                    form,
                )
            )
    return rows


def time_unit(channels: Channels, amount: float = 0.0) -> str:
    """Return the log's time unit, or else "time unit" or "sample", plural unless `amount` is 1."""
    unit = channels.time_unit or ("time unit" if channels.sample_time else "sample")
    return unit + "s" * (not channels.time_unit and amount != 1)


def quotient_unit(channels: Channels, above: str, below: str, time: int = 0) -> str:
    """Return the unit of the signal `above` divided by that of `below`, such as "%/(C s)".

    It is multiplied by the time unit to the power `time`, which is -1, 0 or 1.
    """
    tick = time_unit(channels, 1)
    if not any(channels.units.get(name) for name in (above, below)):
        return {0: "", 1: time_unit(channels), -1: f"per {tick}"}[time]
    top, bottom = (channels.units.get(name) or "unit" for name in (above, below))
    top, bottom = (f"({unit})" if "/" in unit else unit for unit in (top, bottom))
    return {0: f"{top}/{bottom}", 1: f"{top} {tick}/{bottom}", -1: f"{top}/({bottom} {tick})"}[time]


def _summary(path: ChannelSummary, w: str, y: str, channels: Channels) -> str:
    integrates = path.form == "integrator"
    units = {"gain": quotient_unit(channels, y, w, time=-integrates), "damping": ""}
    order = ("gain", "time_constant", "second_lag", "damping", "dead_time")
    text = [
        f"{name.replace('_', ' ')} {_with_interval(path.values[name], path.uncertainty[name])} "
        f"{units.get(name, time_unit(channels))}".strip()
        for name in order
        if name in path.values
    ]
    if path.gain_range:
        text[0] += " ({:.3g} to {:.3g}, by level)".format(*path.gain_range)
    if path.form == "resonance":
        period = 2 * math.pi * path.values["time_constant"]
        text.insert(0, f"a resonance with a period of {period:.3g} {time_unit(channels)}")
    return ", ".join(["an integrator"] * integrates + text)


def _with_interval(value: float, half_width: float) -> str:
    """Format "value +- half-width", rounded to the half-width's leading digit or two.

    The half-width is shown as at least 0.1% of the value, which leaves about four digits at most.
    """
    half_width = max(half_width, 1e-3 * abs(value))
    if not 0 < half_width < math.inf:
        return f"{value:.3g}"
    places = -math.floor(math.log10(half_width / 2))
    return f"{round(value, places):g} +- {round(half_width, places):g}"
