"""The benchmark report's figure of closed-loop runs over time.

A grid of panels shows each output against its reference or scheduled limits, and each input against
its limits. The signals are the time series (traces) that a study keeps for its first seeds. A run
that diverged is cut off at a vertical bar, so that it does not flatten the plot.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evaluation.benchmark.ranking.entries import Entry
from evaluation.metrics import DIVERGED
from evaluation.report import style
from evaluation.report.style import Looks

# At most this many outputs, and as many inputs, get a column, so that the panels stay legible.
MAX_CHANNELS = 3
# The figure's width, a row's height and the top margin are in inches.
_WIDTH, _ROW_HEIGHT, _TOP = style.PAGE_WIDTH, 0.55, 0.45


def tracking(entries: list[Entry], seeds: list[int], looks: Looks) -> Figure:
    """Plot the stored traces of one scenario, with a column per signal.

    With one trace per agent, each agent has a row. With several, each seed has a row in which the
    agents are overlaid.
    """
    runs = len(entries[0].traces)
    if runs == 1:
        rows = [(style.label(entry.agent), [entry], 0) for entry in entries]
    else:
        rows = [(f"seed {seeds[run]}", entries[::-1], run) for run in range(runs)]
    limits = entries[0].limits
    channels = [(name, i) for name in "yu" for i in range(min(len(limits[name]), MAX_CHANNELS))]
    height = _TOP + style.AXIS_MARGIN + len(rows) * _ROW_HEIGHT * (1 if len(rows) > 3 else 2)
    figure = Figure(figsize=(_WIDTH, height))
    # Fixed margins, since a layout engine would take seconds. A label takes 0.062 inch per letter.
    left = (0.5 + 0.062 * max(10, *(len(title) for title, _, _ in rows))) / _WIDTH
    margins = {
        "left": left,
        "right": 0.975,
        "top": 1 - _TOP / height,
        "bottom": style.AXIS_MARGIN / height,
    }
    grid = figure.subplots(
        len(rows),
        len(channels),
        squeeze=False,
        gridspec_kw=margins | {"wspace": 0.08 * len(channels)},
    )
    longest = max((entry.traces[0] for entry in entries), key=lambda trace: len(trace["r"][0]))
    for panels, (title, drawn, run) in zip(grid, rows, strict=True):
        ends = [_divergence_step(entry, run) for entry in drawn]
        remark = "\n(ran away)" if runs == 1 and ends[0] else ""
        panels[0].set_ylabel(title + remark, rotation=0, ha="right", va="center")
        for axes, (name, channel) in zip(panels, channels, strict=True):
            for entry, end in zip(drawn, ends, strict=True):
                signal = entry.traces[run][name][channel][:end]
                axes.plot(signal, color=looks[entry.agent].color, linewidth=0.6)
                if end:
                    axes.axvline(end, color=looks[entry.agent].color, linewidth=2)
            guides = ["lower", "upper"] if "lower" in longest else ["r"]
            references = [longest[guide][channel] for guide in guides] if name == "y" else []
            _draw_guides(axes, references, limits[name][channel], len(longest["r"][0]))
            low, high = axes.get_ylim()
            if len(drawn) == 1 and signal and not low < np.median(signal) < high:
                axes.autoscale(axis="y")  # or the panel would be empty
            axes.tick_params(labelsize=7, labelbottom=axes in grid[-1])
    for top, bottom, (name, channel) in zip(grid[0], grid[-1], channels, strict=True):
        top.set_title(f"{'output' if name == 'y' else 'input'} {channel + 1}")
        bottom.set_xlabel("control step")
    heading = f"{style.label(entries[0].scenario)}: tracking"
    figure.text(0.01, 1 - 0.06 / height, heading, va="top", size=8)
    if runs > 1:
        style.add_legend(figure, [e.agent for e in entries], looks, loc="upper right", ncols=4)
    return figure


def _divergence_step(entry: Entry, run: int) -> int | None:
    """The step at which a diverged run is cut off, or None for any other run.

    The cut is where an output first exceeds `DIVERGED` times the larger of the initial output and
    the largest set-point, in magnitude.
    """
    y, r = (np.abs(entry.traces[run][name]).max(axis=0) for name in "yr")
    if not (entry.scores["error"][run] > DIVERGED and r.any()):
        return None
    return int((y > DIVERGED * max(r.max(), y[0])).argmax()) or None


def _draw_guides(
    axes: Axes, references: list[list[float]], limits: list[float], steps: int
) -> None:
    """Draw the references and limits, and fit the view to them so that all rows share a scale."""
    bounds = [limit for limit in limits if np.isfinite(limit)]
    for bound in bounds:
        axes.axhline(bound, color="#555555", linestyle=":", linewidth=0.8)
    for line in references:
        axes.plot(line, color="#555555", linestyle="--", linewidth=0.6)
    reference = [value for line in references for value in line]
    if span := np.ptp([*reference, *bounds] or [0.0]):
        margin = (0.5 if not bounds else 0.1) * span
        axes.set_ylim(min(reference + bounds) - margin, max(reference + bounds) + margin)
    axes.set_xlim(0, max(steps, 1))
    axes.locator_params(axis="y", nbins=3)
    axes.locator_params(axis="x", nbins=4)
    axes.yaxis.set_major_formatter("{x:.6g}")  # a common factor would overlap the row above
    axes.grid(False)
