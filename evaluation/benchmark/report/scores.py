"""Report figures of one scenario's tracking errors, relative to the oracle's.

The oracle is the baseline, an MPC with the true model, so a ratio of 1 matches it and lower is
better. The figures show the ratio's distribution over seeds as a strip plot, and its median against
the data and the computing time that each agent needs. `sections` puts them in the benchmark's
report. In each function, `entries` holds the agents' scores and `looks` their colours and markers.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddpc_gym.checks import Array
from evaluation.benchmark.ranking import statistics
from evaluation.benchmark.ranking.entries import Entry
from evaluation.report import style
from evaluation.report.style import MAX_RATIO, Looks

# A learning curve extends the axis to this ratio at most. An untrained policy scores in the
# thousands, which would squeeze all agents into one spot.
_MAX_CURVE_RATIO = 20.0


def distributions(entries: list[Entry], looks: Looks) -> Figure:
    """Plot each agent's error ratio on every seed, clipped to `MAX_RATIO`."""
    ratios = np.minimum([entry.ratios() for entry in entries], MAX_RATIO)
    figure, axes = dot_rows(entries, ratios, looks)
    style.ratio_axis(axes.xaxis, ratios)
    axes.set_title(f"{style.label(entries[0].scenario)}: error by seed")
    return figure


def dot_rows(entries: list[Entry], scores: Array, looks: Looks) -> tuple[Figure, Axes]:
    """Draw a strip plot of `scores`, shape (agents, seeds), with a row of dots per agent.

    A tick marks the median, and a line spans the 10th to 90th percentile. Both count all seeds,
    though only the first `style.MAX_POINTS` get a dot.
    """
    figure = Figure(figsize=(6.4, max(2.2, 0.9 + 0.3 * len(entries))), layout="constrained")
    axes = figure.subplots()
    for row, (entry, values) in enumerate(zip(entries, scores, strict=True)):
        dots = values[: style.MAX_POINTS]
        heights = row + np.linspace(-0.25, 0.25, len(dots))
        axes.plot(dots, heights, ".", color=looks[entry.agent].color, alpha=0.6, markersize=5)
        low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
        axes.plot([low, high], [row, row], "k", linewidth=0.8)
        axes.plot(middle, row, "k|", markersize=12, markeredgewidth=1.5)
    axes.set_yticks(range(len(entries)), [style.label(entry.agent) for entry in entries])
    axes.set_ylim(len(entries) - 0.5, -0.5)
    return figure, axes


def against_samples(entries: list[Entry], looks: Looks) -> Figure:
    """Plot the median ratio against the samples used to learn, with policies' learning curves."""
    figure, axes = _new_figure(entries, "plant samples used to learn")
    learners = [entry for entry in entries if entry.samples]
    shown = [_plot_median(axes, entry.samples, entry, looks) for entry in learners]
    for entry in learners:
        if entry.curve:
            steps, ratios = np.minimum(entry.curve, [np.inf, MAX_RATIO]).T
            axes.plot(steps, ratios, color=looks[entry.agent].color, linewidth=1.2)
            shown += ratios.clip(max=_MAX_CURVE_RATIO).tolist()
    return _finish(figure, axes, entries, looks, shown)


def against_time(entries: list[Entry], looks: Looks) -> Figure:
    """Plot the median ratio against the computing time per control step."""
    figure, axes = _new_figure(entries, "microseconds per step")
    times = [1e6 * statistics.median(entry.scores["step_seconds"]) for entry in entries]
    shown = [
        _plot_median(axes, time, entry, looks)
        for time, entry in zip(times, entries, strict=True)
        if 0 < time < np.inf
    ]
    return _finish(figure, axes, entries, looks, shown)


def _new_figure(entries: list[Entry], quantity: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, max(3.9, 0.22 * len(entries))), layout="constrained")
    axes = figure.subplots()
    style.log_axis(axes.xaxis)
    axes.set_xlabel(quantity)
    axes.set_title(f"{style.label(entries[0].scenario)}: error against {quantity}")
    axes.axhline(1.0, color="k", linewidth=0.8)
    return figure, axes


def _plot_median(axes: Axes, x: float, entry: Entry, looks: Looks) -> float:
    """Mark an agent's median ratio at `x`, and return the ratio as drawn."""
    ratio = min(statistics.median(entry.ratios()), MAX_RATIO)
    look = looks[entry.agent]._asdict()
    axes.plot(x, ratio, markersize=9, markeredgecolor="w", markeredgewidth=0.5, zorder=3, **look)
    return ratio


def _finish(
    figure: Figure, axes: Axes, entries: list[Entry], looks: Looks, shown: list[float]
) -> Figure:
    """Fit the axes to the plotted ratios `shown`, and add the legend."""
    if shown:
        low, high = axes.get_xlim()
        axes.set_xlim(low / 1.5, high * 1.5)
    else:
        axes.set_xlim(1, 1000)
    style.finer_log_ticks(axes.xaxis)
    style.ratio_axis(axes.yaxis, shown)
    style.add_legend(figure, [entry.agent for entry in entries], looks, loc="outside right center")
    return figure
