"""A summary of a log file's columns and sampling, for `ddpc-gym inspect`.

The command serves a user who has yet to choose inputs and outputs. The file is parsed and its time
column is found as in `read_log`, but every column is listed, with a remark on missing values,
wrapping or its own sample time. `evaluation.cli.inspecting` prints and plots the result.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.commissioning.logs.angles import likely_period
from evaluation.commissioning.logs.opening import read_table
from evaluation.commissioning.logs.selection import Selection
from evaluation.commissioning.logs.table import Column, Table
from evaluation.commissioning.logs.time_base import set_time_base
from evaluation.commissioning.logs.timing import own_stamps, short_stamps
from evaluation.commissioning.logs.timing.clocks import find_clock
from evaluation.commissioning.logs.timing.sampling import Sampling, is_named_like_time

_OWN_STAMPS_NOTE = (
    "The signals have stamps of their own. Those that you choose are put on one grid."
)


class ColumnSummary(NamedTuple):
    """The summary of one column.

    Attributes:
        number: The column's number from 1. None for a tag of a long (tag, time, value) table.
        name: The column's main name, or "".
        unit: The column's unit, or "".
        values: The samples, with NaN where one is missing.
        times: The time of each sample, if known.
        remark: A short note for the user, such as "text" or "12 missing".
        is_stamped: Whether the values are dates or clock times, in seconds.
    """

    number: int | None
    name: str
    unit: str
    values: Array
    times: Array | None
    remark: str
    is_stamped: bool


@dataclass(frozen=True)
class Inspection:
    """The summary of a whole file.

    Attributes:
        columns: The columns that have a name or any content.
        sampling: The common sampling, or None if it is unknown or the signals have separate stamps.
        notes: What was guessed, and what reading the log would do to its rows.
        is_timed: Whether the file has time stamps.
    """

    columns: list[ColumnSummary]
    sampling: Sampling | None
    notes: list[str]
    is_timed: bool = True


def inspect_log(
    source: Any, time: str | None, sheet: str | None, decimal: str | None
) -> Inspection:
    """Read a log and summarise all of its columns. The arguments are those of `read_log`."""
    try:
        table = read_table(source, [], sheet, decimal)
        short_stamps.resolve_ambiguous_stamps(table, None)
        if (tags := own_stamps.pivot_long_table(table)) is not None:
            listed = [
                _summarise_column(None, column, column.times, True) for column in tags.columns
            ]
            return Inspection(
                listed,
                None,
                ["It is a long table. Give its tags by name; each has stamps of its own."],
            )
        has_rates = time is None and len({id(c.times) for c in table.columns if c.times}) > 1
        clock, sampling, notes = (
            (None, None, [_OWN_STAMPS_NOTE]) if has_rates else _inspect_time_base(table, time)
        )
    except InputError as error:
        raise InputError(f"Cannot use {source}: {error}") from None
    listed = []
    for number, column in enumerate(table.columns, start=1):
        if column.names or column.labels or np.isfinite(column.values).any():
            shared = clock if clock and len(clock.values) == len(column.values) else None
            entry = _summarise_column(number, column, column.times or shared, has_rates)
            if _is_clock(column, table, clock):
                entry = entry._replace(unit=column.time_unit, remark="the time")
            listed.append(entry)
    return Inspection(listed, sampling, table.notes + notes, is_timed=bool(clock) or has_rates)


def _inspect_time_base(
    table: Table, time: str | None
) -> tuple[Column | None, Sampling | None, list[str]]:
    """The time column, the sampling and the notes of a table whose signals are not yet selected."""
    longest = max(table.columns, key=lambda column: len(column.values))
    rows = len(longest.values)
    chosen = Selection.blank(table, [], {}, rows)
    stamped = [i for i, c in enumerate(table.columns) if c.times and len(c.values) == rows]
    clock = find_clock(table, stamped, rows, time, chosen.notes)
    if clock and clock.fault:
        return clock, None, [f"In {clock.names[0]}, {clock.fault}"]
    others = {
        index: column.values
        for index, column in enumerate(table.columns)
        if len(column.values) == rows and not column.stamped and not _is_clock(column, table, clock)
    }
    signals = [values for values in others.values() if np.isfinite(values).mean() > 0.01]
    # Flags and remarks are often empty. Ignore such columns if two signals fill the rows.
    dense = [signal for signal in signals if np.isfinite(signal).mean() > 0.9]
    chosen.values = np.column_stack((dense if len(dense) > 1 else signals) or [np.zeros(rows)])
    set_time_base(chosen, table, clock, longest, slice(None), None)
    incomplete = [
        table.label(i) for i, values in others.items() if 0 < np.isfinite(values).sum() < rows
    ]
    if incomplete and chosen.noun != "grid row":
        chosen.notes.append(
            f"Some rows have no number for {', '.join(incomplete[:10])}"
            f"{', ...' * (len(incomplete) > 10)}. "
            "That matters only for the columns that you choose."
        )
    return clock, chosen.sampling, chosen.notes


def _is_clock(column: Column, table: Table, clock: Column | None) -> bool:
    """Whether a column is the table's time column, or holds the time stamps of other columns."""
    serves_others = not column.times and any(other.times for other in table.columns)
    return bool(clock and clock.values is column.values) or (
        serves_others and is_named_like_time(column)
    )


def _summarise_column(
    number: int | None, column: Column, clock: Column | None, has_rate: bool
) -> ColumnSummary:
    """Summarise a column. `has_rate` says that it has time stamps of its own in `clock`."""
    values, times = column.values, clock.values if clock else None
    if has_rate and times is not None:
        values, times = values[np.isfinite(times)], times[np.isfinite(times)]
    known = np.count_nonzero(np.isfinite(values))
    if column.labels and not known:
        remark = "text"
    elif column.fault or column.stamped:
        remark = "dates or times" if column.stamped else column.fault
    elif period := likely_period([values[np.isfinite(values)]]):
        remark = f"wraps: try --output-period {period}"
    elif has_rate and clock and times is not None and len(times) > 1:
        remark = f"every {np.median(np.diff(times)):.4g} {clock.time_unit}".strip()
    else:
        remark = f"{len(values) - known:,} missing" if known < len(values) else ""
    name = column.names[0] if column.names else ""
    return ColumnSummary(number, name, column.stated_unit, values, times, remark, column.stamped)
