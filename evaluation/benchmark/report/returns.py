"""Report figures for a scenario that ranks agents by return.

The return is the sum of a Gymnasium environment's native rewards over an episode; higher is better,
and a failed episode has minus infinity. The figures show its distribution over seeds and each
agent's sample efficiency. `scores` has their counterparts for the tracking error.
"""

from statistics import fmean

import numpy as np
from matplotlib.figure import Figure

from evaluation.benchmark.ranking.entries import Entry
from evaluation.benchmark.report.scores import dot_rows
from evaluation.report import style
from evaluation.report.style import Looks


def finite_range(entries: list[Entry]) -> tuple[float, float]:
    """The minimum and maximum return of the episodes that did not fail, or zeros if all did."""
    known = [value for entry in entries for value in entry.scores["return"] if np.isfinite(value)]
    return min(known, default=0.0), max(known, default=0.0)


def distributions(entries: list[Entry], looks: Looks) -> Figure:
    """Plot a dot per seed and agent. A failed episode is drawn at the worst finite return."""
    returns = np.clip([entry.scores["return"] for entry in entries], *finite_range(entries))
    means = [fmean(entry.scores["return"]) for entry in entries]
    figure, axes = dot_rows(entries, returns, means, looks)
    axes.set_xlabel("return (tick: mean)", loc="right")
    axes.set_title(style.label(entries[0].scenario))
    return figure


def against_samples(entries: list[Entry], looks: Looks) -> Figure:
    """Plot the mean return against the samples used to learn, with policies' learning curves.

    An agent that needs no samples, such as MPC with the true model, is a horizontal line.
    """
    figure, axes = style.column_figure([entry.agent for entry in entries], looks)
    style.log_axis(axes.xaxis)
    for entry in entries:
        look, mean = looks[entry.agent], float(np.mean(entry.scores["return"]))
        if np.isfinite(mean) and entry.samples:
            axes.plot(entry.samples, mean, markersize=7, zorder=3, **look._asdict())
        elif np.isfinite(mean):
            axes.axhline(mean, color=look.color, linewidth=0.8)
        if entry.curve:
            axes.plot(*np.transpose(entry.curve), color=look.color, linewidth=1.2)
    samples = [n for e in entries for n in (e.samples, *(point[0] for point in e.curve)) if n]
    axes.set_xlim(min(samples, default=10) / 2, max(samples, default=1000) * 2)
    style.finer_log_ticks(axes.xaxis)
    axes.set(xlabel="plant samples used to learn", ylabel="mean return")
    axes.set_title(style.label(entries[0].scenario))
    return figure
