"""Time-series figures for the page of `ddpc-gym design`, and for `ddpc-gym inspect`.

The figures show logged signals with their faults, step responses with uncertainty bands, a model's
simulation against the measurements, and static nonlinearities. Each is a stack of panels, one per
signal, in the plant's units. This module only draws what its callers have computed. Call it within
`style.drawing()`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agents.analysis.responses import Response
from ddpc_gym.checks import Array
from evaluation.report import style
from evaluation.text import MAX_LISTED

# These are the colours of outputs, inputs, faulty intervals, and measurements behind a model.
OUTPUT, INPUT, _FAULT, _MEASURED = "#332288", "#117733", "#CC6677", "#DDCC77"
# The figure's width, and a panel's height with its title, in inches. It is narrow to suit a phone.
_WIDTH, _PANEL_HEIGHT = 5.2, 1.35
# The fixed layout reserves this many inches for a title, a further line of text, a side margin, and
# each digit of a tick label.
_TITLE_HEIGHT, _LINE_HEIGHT, _EDGE, _DIGIT_WIDTH = 0.33, 0.18, 0.25, 0.085


class Trace(NamedTuple):
    """A logged signal to plot.

    Attributes:
        name: The panel's title.
        times: Ascending sample times, shape (time,).
        values: The samples, shape (time,).
        color: The line's colour.
        marked: Intervals (start, stop) of time to shade as faulty.
    """

    name: str
    times: Array
    values: Array
    color: str = OUTPUT
    marked: Sequence[tuple[float, float]] = ()


def traces(signals: Sequence[Trace], time_label: str, width: float = _WIDTH) -> Figure:
    """Plot each signal in a panel of its own, in a figure that is `width` inches wide.

    The vertical range fits the unmarked samples, so that a sentinel value such as -9999 does not
    flatten the plot.
    """
    signals = signals[:MAX_LISTED]
    figure, panels = _panels([signal.name for signal in signals], time_label, width)
    for axes, signal in zip(panels, signals, strict=True):
        axes.plot(
            *_decimate_min_max(signal.times, signal.values), color=signal.color, linewidth=0.8
        )
        valid = np.isfinite(signal.values)
        for start, stop in signal.marked[:200]:
            axes.axvspan(start, stop, color=_FAULT, alpha=0.35, linewidth=2)
            first = np.searchsorted(signal.times, start)
            valid[first : np.searchsorted(signal.times, stop, "right")] = False
        if signal.marked and valid.any() and (span := np.ptp(values := signal.values[valid])):
            axes.set_ylim(values.min() - span / 10, values.max() + span / 10)
    return _finish_y_axes(figure)


def response(
    shown: Response, outputs: list[str], inputs: list[str], step: float, time_label: str
) -> Figure:
    """Plot a step response: the most probable model's, in a 10th to 90th percentile band.

    `outputs` and `inputs` name the channels, and `step` is the sample time in the unit of
    `time_label`.
    """
    return side_by_side({"": shown}, outputs, inputs, step, time_label)


def side_by_side(
    shown: dict[str, Response], outputs: list[str], inputs: list[str], step: float, time_label: str
) -> Figure:
    """Plot several step responses as `response` does, in columns that share their scales.

    The keys of `shown` are the columns' headings. Inputs are drawn as zero-order holds, and
    set-points as dashed lines.
    """
    first = next(iter(shown.values()))
    names = [*outputs, *(() if first.u is None else inputs)][:MAX_LISTED]
    titles = [f"change of {name}" for name in names]
    figure, panels = _panels(titles, time_label, _WIDTH, columns=[*shown])
    for column, each in enumerate(shown.values()):
        signals = each.y if each.u is None else np.concatenate([each.y, each.u], axis=-1)
        for row, axes in enumerate(panels[column :: len(shown)]):
            (low, middle, high), times = signals[..., row], each.samples * step
            color = OUTPUT if row < len(outputs) else INPUT
            held: Any = "post" if color == INPUT else None
            axes.plot(
                times, middle, color=color, linewidth=1.3, ds="steps-post" if held else "default"
            )
            if each.target is not None and not held:
                axes.axhline(each.target[row], color="#555555", linestyle="--", linewidth=0.8)
            axes.fill_between(times, low, high, color=color, alpha=0.2, linewidth=0, step=held)
    panels[0].set_xlim(0, step * min(each.samples[-1] for each in shown.values()))
    return _finish_y_axes(figure)


def simulation(
    outputs: list[str], times: Array, measured: Array, simulated: Array, time_label: str
) -> Figure:
    """Plot a model's simulated outputs over the measured ones, both of shape (time, outputs).

    The vertical range fits the measurements, so that a diverging model does not flatten them.
    """
    figure, panels = _panels(outputs[:MAX_LISTED], time_label, _WIDTH, 1.0, has_legend=True)
    for axes, y, model in zip(panels, measured.T, simulated.T, strict=False):
        axes.plot(times, y, color=_MEASURED, linewidth=2, label="measured")
        axes.margins(y=0.2)
        axes.set_ylim(axes.get_ylim())
        axes.plot(times, model, color=OUTPUT, linewidth=0.9, label="model")
    figure.legend(handles=panels[0].get_lines(), loc="upper right", ncols=2)
    return _finish_y_axes(figure)


def curve(name: str, signal: Array, linearised: Array) -> Figure:
    """Plot a static nonlinearity: the linearised signal against the raw one, with its chord."""
    figure, [axes] = _panels([f"{name}, straightened"], style.label(name), _WIDTH, extra=1.0)
    axes.plot(signal[[0, -1]], linearised[[0, -1]], "--", color="#555555", linewidth=0.8)
    axes.plot(signal, linearised, color=INPUT, linewidth=1.5)
    return _finish_y_axes(figure)


def _panels(
    titles: list[str],
    time_label: str,
    width: float,
    extra: float = 0.0,
    columns: Sequence[str] = ("",),
    has_legend: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Create a figure with a row of panels per title, and return it with its axes, row by row.

    The headings in `columns` stand above the first row. `extra` is additional height in inches.
    """
    top = _TITLE_HEIGHT + _LINE_HEIGHT * (any(columns) or has_legend)
    height = top + style.AXIS_MARGIN + extra + _PANEL_HEIGHT * len(titles) - _TITLE_HEIGHT
    figure = Figure(figsize=(width, height))
    # Fixed margins: a layout engine would take twice as long as the drawing.
    margins = {
        "top": 1 - top / height,
        "bottom": style.AXIS_MARGIN / height,
        "right": 1 - _EDGE / width,
    }
    figure.subplots_adjust(
        **margins, hspace=_TITLE_HEIGHT / (_PANEL_HEIGHT + extra / len(titles) - _TITLE_HEIGHT)
    )
    grid = figure.subplots(len(titles), len(columns), squeeze=False, sharex=True, sharey="row")
    for column, heading in zip(grid.T, columns, strict=True):
        for axes, title in zip(column, titles, strict=True):
            above = f"{heading}\n" * bool(heading and axes is column[0])
            axes.set_title(above + style.label(title, max_length=56 // len(columns)), y=1.0)
        column[-1].set_xlabel(time_label)
    return figure, list(grid.flat)


def _finish_y_axes(figure: Figure) -> Figure:
    """Write the y tick labels in full, and widen the left margin to fit them.

    Matplotlib's common factor or offset would overlap the panel's title.
    """
    digits = 1
    for axes in figure.axes:
        low, high = axes.get_ylim()
        ticks = [tick for tick in axes.get_yticks() if low <= tick <= high]
        decimals = 3 - math.floor(math.log10(high - low))
        labels = [f"{round(t, decimals) + 0:.12g}".replace("-", "\u2212") for t in ticks]
        axes.set_yticks(ticks, labels)
        digits = max([digits, *map(len, labels)])
    figure.subplots_adjust(
        left=(_EDGE + _DIGIT_WIDTH * digits) / figure.get_figwidth(), wspace=0.12
    )
    return figure


def _decimate_min_max(times: Array, values: Array) -> tuple[Array, Array]:
    """Reduce a long signal to the minimum and maximum of each bin, so that no spike is lost."""
    if len(values) <= 2 * style.MAX_POINTS:
        return times, values
    starts = np.linspace(0, len(values), style.MAX_POINTS, endpoint=False).astype(int)
    ends = [extreme.reduceat(values, starts) for extreme in (np.fmin, np.fmax)]
    return times[starts].repeat(2), np.column_stack(ends).ravel()
