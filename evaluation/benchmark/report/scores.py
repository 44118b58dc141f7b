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
    medians = [min(statistics.median(entry.ratios()), MAX_RATIO) for entry in entries]
    figure, axes = dot_rows(entries, ratios, medians, looks)
    style.ratio_axis(axes.xaxis, ratios, "error / oracle's error (tick: median)", room=7)
    axes.set_xlabel(axes.get_xlabel(), loc="right")  # long names may leave the panel too narrow
    axes.set_title(style.label(entries[0].scenario))
    return figure


def dot_rows(
    entries: list[Entry], scores: Array, middles: list[float], looks: Looks
) -> tuple[Figure, Axes]:
    """Draw a strip plot of `scores`, shape (agents, seeds), with a row of dots per agent.

    A tick marks each agent's value of `middles`, and a line spans the 10th to 90th percentile of
    all seeds. Only the first `style.MAX_POINTS` get a dot.
    """
    height = max(1.4, 0.7 + 0.17 * len(entries))
    figure = Figure(figsize=(style.COLUMN_WIDTH, height), layout="constrained")
    axes = figure.subplots()
    for row, (entry, values, middle) in enumerate(zip(entries, scores, middles, strict=True)):
        dots = values[: style.MAX_POINTS]
        heights = row + np.linspace(-0.25, 0.25, len(dots))
        axes.plot(dots, heights, ".", color=looks[entry.agent].color, alpha=0.6, markersize=3)
        low, high = np.quantile(values, [0.1, 0.9])
        axes.plot([low, high], [row, row], "k", linewidth=0.8)
        axes.plot(middle, row, "k|", markersize=8, markeredgewidth=1.2)
    axes.set_yticks(range(len(entries)), [style.label(entry.agent) for entry in entries], size=7)
    axes.set_ylim(len(entries) - 0.5, -0.5)
    return figure, axes


def against_samples(entries: list[Entry], looks: Looks) -> Figure:
    """Plot the median ratio against the samples used to learn, with policies' learning curves."""
    figure, axes = _new_figure(entries, looks, "plant samples used to learn")
    learners = [entry for entry in entries if entry.samples]
    shown = [_plot_median(axes, entry.samples, entry, looks) for entry in learners]
    for entry in learners:
        if entry.curve:
            steps, ratios = np.minimum(entry.curve, [np.inf, MAX_RATIO]).T
            axes.plot(steps, ratios, color=looks[entry.agent].color, linewidth=1.2)
            shown += ratios.clip(max=_MAX_CURVE_RATIO).tolist()
    return _finish(figure, axes, shown)


def against_time(entries: list[Entry], looks: Looks) -> Figure:
    """Plot the median ratio against the computing time per control step."""
    figure, axes = _new_figure(entries, looks, "microseconds per step")
    times = [1e6 * statistics.median(entry.scores["step_seconds"]) for entry in entries]
    shown = [
        _plot_median(axes, time, entry, looks)
        for time, entry in zip(times, entries, strict=True)
        if 0 < time < np.inf
    ]
    return _finish(figure, axes, shown)


def _new_figure(entries: list[Entry], looks: Looks, quantity: str) -> tuple[Figure, Axes]:
    figure, axes = style.column_figure([entry.agent for entry in entries], looks)
    style.log_axis(axes.xaxis)
    axes.set_xlabel(quantity)
    axes.set_title(style.label(entries[0].scenario))
    axes.axhline(1.0, color="k", linewidth=0.8)
    return figure, axes


def _plot_median(axes: Axes, x: float, entry: Entry, looks: Looks) -> float:
    """Mark an agent's median ratio at `x`, and return the ratio as drawn."""
    ratio = min(statistics.median(entry.ratios()), MAX_RATIO)
    look = looks[entry.agent]._asdict()
    axes.plot(x, ratio, markersize=7, markeredgecolor="w", markeredgewidth=0.5, zorder=3, **look)
    return ratio


def _finish(figure: Figure, axes: Axes, shown: list[float]) -> Figure:
    """Fit the axes to the plotted ratios `shown`."""
    if shown:
        low, high = axes.get_xlim()
        axes.set_xlim(low / 1.5, high * 1.5)
    else:
        axes.set_xlim(1, 1000)
    style.finer_log_ticks(axes.xaxis)
    style.ratio_axis(axes.yaxis, shown, "median error / oracle's")
    return figure
