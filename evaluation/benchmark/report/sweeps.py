"""Report figures of a parameter sweep: each agent's scores against a swept setting.

A line is the statistic that the table shows, the median over seeds or the mean return. Its band
spans the 10th to 90th percentile. The first swept setting is the x axis. If further settings vary
independently, `slices` splits the sweep so that each of their combinations gets its own figures.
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

# The axis label of each score that gets a figure. The paper is van Wingerden et al. (2022).
_LABELS = {
    "return": "mean return",
    "error": "median error",
    "paper_error": "median paper error",
    "prediction": "median prediction / oracle's",
}
# About this many letters fit side by side under a panel.
_LETTERS_ACROSS = 40


def measures(entries: list[Entry]) -> list[str]:
    """Return the scores that get a figure, with the one that ranks first."""
    known = [name for name in _LABELS if any(name in entry.scores for entry in entries)]
    return [name for name in known if not (name == "paper_error" and "return" in known)]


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


def bands(entries: list[Entry], measure: str, looks: Looks, title: str) -> Figure:
    """Plot one score against the first swept setting, as a line and a band per agent."""
    name = next(iter(entries[0].point))
    by_agent = group_by([e for e in entries if measure in e.scores], lambda entry: entry.agent)
    figure, axes = style.column_figure(by_agent, looks)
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
        scores = np.array([entry.scores[measure] for entry in series])
        low, middle, high = np.quantile(scores.clip(*bounds), [0.1, 0.5, 0.9], axis=1)
        if measure == "return":  # a failed episode leaves no mean, and so no point
            middle = scores.mean(axis=1)
        axes.fill_between(x, low, high, color=looks[agent].color, alpha=0.18, linewidth=0)
        axes.plot(x, middle, markersize=3.5, linewidth=1.1, **looks[agent]._asdict())
    axes.set(xlabel=style.label(name), ylabel=_LABELS[measure])
    axes.set_title(style.label(title, max_length=46))
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            style.finer_log_ticks(axis)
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
    labels = [style.label(str(value)) for value in distinct.values()]
    axes.set_xticks(range(len(labels)), labels)
    if len(labels) * max(map(len, labels)) > _LETTERS_ACROSS:
        axes.set_xticklabels(labels, rotation=25, ha="right")
    return {key: float(place) for place, key in enumerate(distinct)}
