"""Learning curves as a figure: the return against the steps learnt from, on a logarithmic axis."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evaluation.benchmark.learning.runs import CurveRecord
from evaluation.benchmark.learning.summary import curve_of, target_of
from evaluation.report import style

# A figure has at most this many panels side by side, so that each keeps a column's width.
_MAX_COLUMNS = 2
# These are the heights, in inches, of a row of panels and of a row of the legend.
_PANEL_HEIGHT, _LEGEND_HEIGHT = 2.3, 0.2


def draw_curves(axes: Axes, record: CurveRecord, env: str) -> None:
    """Draw each agent's IQM with its 95% band, and the target as a dashed line."""
    looks = style.looks_of(run.agent for run in record.runs)
    style.log_axis(axes.xaxis)
    for agent, runs in record.by_agent(env).items():
        curve, look = curve_of(runs), looks[agent]
        if not len(curve.steps):
            continue
        axes.fill_between(curve.steps, curve.low, curve.high, color=look.color, alpha=0.18, lw=0)
        (line,) = axes.plot(curve.steps, curve.iqm, linewidth=1.3, **look._asdict())
        line.set(label=style.label(agent), markersize=4, markevery=[-1])
    if (target := target_of(record, env)) is not None:
        axes.axhline(target, color="#555555", linewidth=0.7, linestyle="--", zorder=1)
    style.finer_log_ticks(axes.xaxis)
    axes.set(xlabel="environment steps", ylabel="return", title=style.label(env))


def curves_figure(record: CurveRecord) -> Figure:
    """A figure with a panel per environment, and one legend. Call it within `style.drawing`."""
    envs, looks = record.envs, style.looks_of(run.agent for run in record.runs)
    if len(envs) == 1:
        figure, axes = style.column_figure(looks, looks)
        draw_curves(axes, record, envs[0])
        return figure
    rows, legend_columns = math.ceil(len(envs) / _MAX_COLUMNS), 2 * _MAX_COLUMNS
    height = _PANEL_HEIGHT * rows + _LEGEND_HEIGHT * math.ceil(len(looks) / legend_columns)
    figure = Figure(figsize=(style.PAGE_WIDTH, height), layout="constrained")
    for index, env in enumerate(envs, start=1):
        draw_curves(figure.add_subplot(rows, _MAX_COLUMNS, index), record, env)
    style.add_legend(figure, looks, looks, loc="outside lower center", ncols=legend_columns)
    return figure
