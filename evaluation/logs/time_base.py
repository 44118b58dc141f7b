"""Put a selection's rows on an even time base, and say what that took."""

import contextlib
from dataclasses import replace

import numpy as np

from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.logs import own_stamps, timing
from evaluation.logs.formats import metadata
from evaluation.logs.selection import Selection
from evaluation.logs.table import Column, Table
from evaluation.logs.timing import Sampling


def time_base(
    table: Table, time: str | int | None
) -> tuple[Column | None, Sampling | None, list[str]]:
    """The time column of a table from which nothing is chosen yet, its sampling, and notes."""
    longest = max(table.columns, key=lambda column: len(column.values))
    rows, clock = len(longest.values), find_clock(table, [], len(longest.values), time)
    others = [
        c
        for c in table.columns
        if len(c.values) == rows and not (clock and clock.values is c.values)
    ]
    signals = [c.values for c in others if np.isfinite(c.values).mean() > 0.01]
    chosen = Selection.blank(table, [], {}, rows)
    chosen.values = np.column_stack(signals or [np.zeros(rows)])
    set_time_base(chosen, table, clock, longest, slice(None), None)
    with contextlib.suppress(InputError):  # other columns may yet be fine
        chosen.parts()
    return clock, chosen.sampling, chosen.notes


def set_time_base(
    chosen: Selection,
    table: Table,
    clock: Column | None,
    signal: Column,
    outputs: slice,
    sample_time: float | None,
) -> None:
    stated = _stated_sample_time(table, signal)
    if clock is None:
        _without_clock(chosen, table)
    else:
        _by_clock(chosen, table, clock, outputs, sample_time)
    # A stated sample time also tells what the steps of a row counter stand for.
    counts_rows = clock is None or (
        chosen.sampling
        and chosen.sampling.sample_time == 1
        and not timing.is_named_like_time(clock)
    )
    if sample_time and clock is None:
        chosen.sampling = Sampling.even("the given sample time", sample_time)
    elif stated and counts_rows and not sample_time:
        gaps = int(chosen.gap_before.sum())
        chosen.sampling = replace(Sampling.even("the stored sample time", *stated), gaps=gaps)


def find_clock(table: Table, used: list[int], rows: int, time: str | int | None) -> Column | None:
    if time is None:
        return timing.time_column(table, used, rows)
    if time == "none":
        return None
    if table.clock and time in table.clock.names:
        return table.clock
    index = table.find([time])[0]
    if len(table.columns[index].values) != rows:
        raise InputError(
            f"{table.label(index)} has not as many samples as the first input, {rows}."
        )
    return replace(table.columns[index], names=[table.label(index)])


def _stated_sample_time(table: Table, signal: Column) -> tuple[float, str] | None:
    """In the header or the struct, or as the only value of a column."""
    for column in table.columns:
        if column.names and metadata.stated(column.names[0], "1"):
            values = np.unique(column.values[np.isfinite(column.values)])
            if len(values) == 1:
                return metadata.stated(column.names[0], repr(float(values[0])))
    return signal.sample_time


def _without_clock(chosen: Selection, table: Table) -> None:
    if table.empty:
        chosen.keep(slice(max(set(range(len(chosen.values))) - set(table.empty)) + 1))
    blank = sorted({row for row in table.blank_before if 0 < row < len(chosen.values)})
    if 0 < len(blank) < len(chosen.values) - 1:
        chosen.notes.append(
            f"Blank lines above {chosen.places(np.array(blank))} are read as layout, not as gaps. "
            "To split the log there, write NaN on them."
        )


def _by_clock(
    chosen: Selection, table: Table, clock: Column, outputs: slice, sample_time: float | None
) -> None:
    name = clock.names[0]
    # The times tell whether an empty row stands for a lost sample.
    kept = np.delete(np.arange(len(chosen.values)), table.empty)
    times = usable_values(clock, name, False)
    steps = np.diff(times[np.isfinite(times)])
    if not steps.any():
        raise InputError(f"The time in {name} stands still. Use --time none.")
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        chosen.notes.append(f"The time in {name} runs backwards, so the rows are reversed.")
        kept = kept[::-1]
    chosen.keep(kept)
    times = times[kept]
    if clock.stamped:
        times, changes = timing.without_daylight_saving(times)
        if len(changes):
            chosen.notes.append(
                f"The clocks changed for daylight saving at {chosen.places(changes)}; "
                "the log goes on there."
            )
    if own_stamps.is_sparse(chosen.values):
        series = [
            (times[np.isfinite(signal)], signal[np.isfinite(signal)]) for signal in chosen.values.T
        ]
        return regrid(chosen, clock, series, outputs, sample_time)
    if (events := timing.event_rows(times, chosen.values[:, outputs])).any():
        chosen.notes.append(
            f"Stamps repeat at {chosen.places(events)}, as at a simulator's events; "
            "the last row of each counts."
        )
        chosen.keep(np.flatnonzero(~events))
        times = times[~events]
    chosen.sampling, chosen.gap_before = timing.examine(name, clock.stated_unit, times)
    if sample_time and abs(sample_time / chosen.sampling.sample_time - 1) > 1e-3:
        return regrid(
            chosen, clock, [(times, signal) for signal in chosen.values.T], outputs, sample_time
        )
    if chosen.gap_before.any():
        chosen.notes.append(
            f"The time jumps at {chosen.places(chosen.gap_before)}; the log is split there."
        )
    return None


def regrid(
    chosen: Selection,
    clock: Column,
    series: list[tuple[Array, Array]],
    outputs: slice,
    sample_time: float | None,
) -> None:
    times, chosen.values = own_stamps.on_one_grid(series, outputs, sample_time)
    if len(times) < 2:
        raise InputError("The sample time is longer than the log. Give a shorter one.")
    chosen.numbers, chosen.noun = np.arange(1, len(times) + 1), "grid row"
    name = clock.names[0] if clock.names else "the time"
    chosen.sampling, chosen.gap_before = timing.examine(name, clock.stated_unit, times)
    step = f"{chosen.sampling.sample_time:.6g} {chosen.sampling.unit}".strip()
    chosen.notes.append(
        f"The signals were put on one grid of {len(times):,} rows, every {step}, each holding its "
        "last value. --sample-time sets another."
    )
    if chosen.gap_before.any():
        chosen.notes.append(
            f"The time jumps at {chosen.places(chosen.gap_before)}; the log is split there."
        )


def usable_values(column: Column, label: str, is_signal: bool) -> Array:
    if column.fault:
        raise InputError(f"In {label}, {column.fault}")
    if np.count_nonzero(np.isfinite(column.values)) < 2 or (is_signal and column.stamped):
        held = "times" if column.stamped else "next to no numbers"
        raise InputError(f"{label} holds {held}. Choose another column; they count from 1.")
    return np.where(np.isfinite(column.values), column.values, np.nan)
