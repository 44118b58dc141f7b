"""The table and the plot of `ddpc-gym inspect`, which give a first look at a plant's log.

`inspect_log` has read the file already, and this module only presents the result. The table gives
each column's number, name, unit and range, from which the user chooses `--inputs` and `--outputs`
for a design. The plot shows each numeric column over time.
"""

from pathlib import Path

import numpy as np

from ddpc_gym import InputError
from evaluation.benchmark.ranking.tables import Cell, Table, table_as_text
from evaluation.commissioning.logs.inspection import ColumnSummary, Inspection
from evaluation.text import printable


def as_text(found: Inspection, title: str) -> str:
    """Format the table of columns, a line on the sample time, and the reader's notes."""
    header = ["number", "name", "unit", "rows", "least", "largest", ""]
    lines = [
        table_as_text(Table(title, header, [_row(column) for column in found.columns]), title),
        "",
    ]
    if sampling := found.sampling:
        step = f"{sampling.sample_time:.6g} {sampling.unit}".strip()
        lines.append(
            f"Time: every {step} by {sampling.column}; jitter {sampling.jitter:.1%}; "
            f"{sampling.gaps} gaps"
        )
    elif not found.is_timed:
        lines.append("Time: none found, so the rows are taken to be evenly spaced")
    return "\n".join([lines[0], *map(printable, lines[1:] + found.notes)])


def save_plot(found: Inspection, path: Path) -> None:
    """Plot the numeric columns into a file, against time if all have one, or else the row number.

    Raises:
        InputError: The file's suffix is not supported, or no column holds numbers.
    """
    from evaluation.report import design_figures, style

    style.check_suffix(path)
    signals = [
        c
        for c in found.columns
        if np.isfinite(c.values).any() and not (c.is_stamped or c.remark == "the time")
    ]
    if not signals:
        raise InputError("The log has no column of numbers to draw. Leave --plot out.")
    timed = all(column.times is not None for column in signals)
    start = min(np.nanmin(c.times) for c in signals if c.times is not None) if timed else 0.0
    traces = []
    for column in signals:
        times = (
            column.times - start
            if timed and column.times is not None
            else np.arange(1.0, len(column.values) + 1)
        )
        known = np.isfinite(column.values)
        # Join the points of a sparse column, since its empty cells are not gaps in the data.
        shown = known if known.mean() < 0.7 else slice(None)
        title = f"{column.number or ''} {column.name}".strip()
        traces.append(design_figures.Trace(title, times[shown], column.values[shown]))
    with style.drawing():
        style.save(
            design_figures.traces(traces, "time from the start" if timed else "row", width=9), path
        )


def _row(column: ColumnSummary) -> list[Cell]:
    known = column.values[np.isfinite(column.values)]
    shown = len(known) and not column.is_stamped
    ends = [f"{end:.6g}" for end in (known.min(), known.max())] if shown else ["", ""]
    counts = [Cell(text, 0.0) for text in (f"{len(column.values):,}", *ends)]
    return [
        Cell(str(column.number or ""), 0.0),
        Cell(column.name),
        Cell(column.unit),
        *counts,
        Cell(column.remark),
    ]
