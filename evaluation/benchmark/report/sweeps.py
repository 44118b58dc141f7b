"""Report figures of a parameter sweep: each agent's scores against a swept setting.

A line is the median over seeds, and its band spans the 10th to 90th percentile. The first swept
setting is the x axis. If further settings vary independently, `slices` splits the sweep so that
each of their combinations gets a figure in the benchmark's report.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddpc_gym.numerics import DIVERGENCE_LIMIT
from evaluation.benchmark.ranking.entries import Entry
from evaluation.benchmark.ranking.leaderboard import group_by
from evaluation.benchmark.report import returns
from evaluation.report import style
from evaluation.report.style import Looks

# The two panels' scores and axis labels. The paper is van Wingerden et al. (2022).
_MEASURES = {"error": "error", "paper_error": "the paper's measure"}
_RETURN_MEASURES = {"return": "return", "error": "error"}


def slices(entries: list[Entry]) -> dict[str, list[Entry]]:
    """Group the entries by the settings that vary independently of the first one.

    Each key is a caption such as "past = 20", or "" if there are no such settings.
    """
    first, *others = entries[0].point
    along = group_by(entries, lambda entry: repr(entry.point[first])).values()
    crossed = [
        name for name in others if any(len({repr(e.point[name]) for e in at}) > 1 for at in along)
    ]
    return group_by(entries, lambda entry: ", ".join(f"{n} = {entry.point[n]}" for n in crossed))


def bands(entries: list[Entry], looks: Looks, title: str) -> Figure:
    """Plot two scores against the first swept setting, as medians with percentile bands."""
    figure = Figure(figsize=(11.0, 3.9), layout="constrained")
    name = next(iter(entries[0].point))
    by_agent = group_by(entries, lambda entry: entry.agent)
    measures = _RETURN_MEASURES if "return" in entries[0].scores else _MEASURES
    for axes, (measure, meaning) in zip(figure.subplots(1, 2), measures.items(), strict=True):
        positions = _x_positions(axes, [entry.point[name] for entry in entries])
        # Clip the errors: a logarithmic axis can show neither zero nor a failed episode's infinity.
        bounds = 1 / DIVERGENCE_LIMIT, DIVERGENCE_LIMIT
        if measure == "return":
            bounds = returns.finite_range(entries)
        else:
            style.log_axis(axes.yaxis)
        for agent, series in by_agent.items():
            series = sorted(series, key=lambda entry: positions[repr(entry.point[name])])
            x = [positions[repr(entry.point[name])] for entry in series]
            scores = np.clip([entry.scores[measure] for entry in series], *bounds)
            low, middle, high = np.quantile(scores, [0.1, 0.5, 0.9], axis=1)
            axes.fill_between(x, low, high, color=looks[agent].color, alpha=0.18, linewidth=0)
            axes.plot(x, middle, markersize=4, linewidth=1.3, **looks[agent]._asdict())
        axes.set(xlabel=style.label(name), ylabel=meaning)
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                style.finer_log_ticks(axis)
    figure.suptitle(title[:120], x=0.01, ha="left", size=10)
    style.add_legend(figure, by_agent, looks, loc="outside right center")
    return figure


def _x_positions(axes: Axes, values: list[Any]) -> dict[str, float]:
    """Set up the x axis, and return the position of each swept value, keyed by its `repr`.

    Numbers lie at their values, on a logarithmic axis if they are positive and span a wide range.
    Other values are evenly spaced categories, as are numbers that suit neither kind of axis.
    """
    distinct = {repr(value): value for value in values}
    if all(type(value) in (int, float) for value in values):
        positive = [value for value in values if value > 0]
        if len(positive) == len(values) and max(values) > 20 * min(values):
            style.log_axis(axes.xaxis)
            return distinct
        if not positive or max(positive) <= 100 * min(positive):
            return distinct
    axes.set_xticks(range(len(distinct)), [style.label(str(value)) for value in distinct.values()])
    return {key: float(place) for place, key in enumerate(distinct)}
