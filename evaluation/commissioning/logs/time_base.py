"""The uniform time base of a log's selected signals.

Identification assumes one constant sample time, which raw logs often lack. For `read_log` and
`ddpc-gym inspect`, this module reverses a log that runs backwards, undoes daylight-saving shifts,
drops a simulator's extra rows at events, and marks the gaps in time. Sparse signals, and logs for
which another sample time is requested, are resampled by zero-order hold. Each change adds a note
for the user. A "clock" is a column of time stamps; the estimators are in `timing`.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from agents.channels import is_same_rate, seconds_in
from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.commissioning.logs.formats import metadata
from evaluation.commissioning.logs.selection import Selection
from evaluation.commissioning.logs.table import Column, Table
from evaluation.commissioning.logs.timing import own_stamps, sampling
from evaluation.commissioning.logs.timing.sampling import Sampling


def set_time_base(
    chosen: Selection,
    table: Table,
    clock: Column | None,
    signal: Column,
    outputs: slice,
    sample_time: float | None,
) -> None:
    """Set the selection's `sampling` and `gap_before`, and drop or resample its rows as needed.

    A sample time that the file states is used if no clock gives one. If both do, the clock takes
    precedence, and a contradiction is noted.

    Args:
        chosen: The selection, which is modified in place.
        table: The table from which the signals were selected.
        clock: The time column, or None if there is none.
        signal: A selected column, which may carry a stated sample time or stamps of its own.
        outputs: The outputs' columns in `chosen.values`.
        sample_time: The sample time that the user gives, in the clock's unit, or None.
    """
    stated = _stated_sample_time(table, signal)
    if clock is None:
        _set_without_clock(chosen, table)
    else:
        _set_from_clock(chosen, table, clock, outputs, sample_time)
    # A stated sample time also tells what the steps of a row counter stand for.
    counts_rows = clock is None or (
        chosen.sampling
        and chosen.sampling.sample_time == 1
        and not (sampling.is_named_like_time(clock) or seconds_in(clock.time_unit))
    )
    if sample_time and clock is None:
        chosen.sampling = Sampling.even("the given sample time", sample_time)
    elif stated and counts_rows and not sample_time:
        gaps = int(chosen.gap_before.sum())
        chosen.sampling = replace(Sampling.even("the stored sample time", *stated), gaps=gaps)
    elif stated and clock and (found := chosen.sampling) and not sample_time:
        agrees = (is_same_rate(found.sample_time, unit, *stated) for unit in (found.unit, ""))
        # A stated unit of seconds may be only the parser's default, so it is not adopted.
        if not found.unit and stated[1] != "s" and any(agrees):
            chosen.sampling = replace(found, unit=stated[1])
        elif seconds_in(found.unit) and not any(agrees) and not signal.times:
            chosen.notes.append(
                f"The file states a sample time of {stated[0]:g} {stated[1]}, but {found.column} "
                f"has steps of {found.sample_time:g} {found.unit}. Those count."
            )


def _stated_sample_time(table: Table, signal: Column) -> tuple[float, str] | None:
    """The (sample time, unit) from a constant column such as "dt", or else the header or struct."""
    for column in table.columns:
        if column.names and metadata.parse_sample_time(column.names[0], "1"):
            values = np.unique(column.values[np.isfinite(column.values)])
            if len(values) == 1:
                return metadata.parse_sample_time(column.names[0], repr(float(values[0])))
    return signal.sample_time


def _set_without_clock(chosen: Selection, table: Table) -> None:
    """Drop the trailing empty rows of a log without a clock, and note any blank lines within it."""
    if table.empty:
        chosen.keep(slice(max(set(range(len(chosen.values))) - set(table.empty)) + 1))
    blank = sorted({row for row in table.blank_before if 0 < row < len(chosen.values)})
    if 0 < len(blank) < len(chosen.values) - 1:
        chosen.notes.append(
            f"Blank lines above {chosen.places(np.array(blank))} are read as layout, not as gaps. "
            "To split the log there, write NaN on them."
        )


def _set_from_clock(
    chosen: Selection, table: Table, clock: Column, outputs: slice, sample_time: float | None
) -> None:
    """Clean up the rows by their time stamps, then estimate the sampling or resample."""
    name = clock.names[0]
    times = usable_values(clock, name, False)
    # Empty rows can go, because the time stamps show whether a sample was lost there.
    kept = np.delete(np.arange(len(chosen.values)), table.empty)
    # The rows below the end of a slow signal may belong only to faster signals.
    used = np.isfinite(times) | np.isfinite(chosen.values).any(axis=1)
    if any(column.times for column in table.columns):
        kept = kept[kept <= np.flatnonzero(used)[-1]]
    steps = np.diff(times[np.isfinite(times)])
    if not steps.any():
        raise InputError(f"The time in {name} stands still. Use --time none.")
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        chosen.notes.append(f"The time in {name} runs backwards, so the rows are reversed.")
        kept = kept[::-1]
    chosen.keep(kept)
    times = times[kept]
    if clock.stamped:
        times, changes = sampling.undo_daylight_saving(times)
        if len(changes):
            chosen.notes.append(
                f"The clocks changed for daylight saving at {chosen.places(changes)}; "
                "the log goes on there."
            )
    if own_stamps.is_sparse(chosen.values):
        series = [
            (times[np.isfinite(signal)], signal[np.isfinite(signal)]) for signal in chosen.values.T
        ]
        return regrid(chosen, [clock], series, outputs, sample_time)
    events = sampling.event_rows(times, chosen.values[:, outputs])
    if events[0]:
        _keep_initial_rest(chosen, times, events, outputs)
    if events.any():
        chosen.notes.append(
            f"Stamps repeat at {chosen.places(events)}, as at a simulator's events; "
            "the last row of each counts."
        )
        chosen.keep(np.flatnonzero(~events))
        times = times[~events]
    chosen.sampling, chosen.gap_before = sampling.estimate_sampling(name, clock.time_unit, times)
    if sample_time and abs(sample_time / chosen.sampling.sample_time - 1) > 1e-3:
        series = [(times, signal) for signal in chosen.values.T]
        return regrid(chosen, [clock], series, outputs, sample_time)
    chosen.notes += _clock_notes([clock])
    if chosen.gap_before.any():
        chosen.notes.append(
            f"The time jumps at {chosen.places(chosen.gap_before)}; the log is split there."
        )
    return None


def _keep_initial_rest(
    chosen: Selection, times: Array, events: NDArray[np.bool_], outputs: slice
) -> None:
    """Keep the first row if an input steps at the first stamp, and move it one sample earlier.

    That row is the only record of the level before the step. `times` and `events` are modified.
    """
    first, after = (chosen.values[row, : outputs.start] for row in (0, int(events.argmin())))
    steps = np.diff(times[~events])
    if (first != after).any() and (steps > 0).any():
        events[0], times[0] = False, times[0] - np.median(steps[steps > 0])
        chosen.notes.append(
            f"An input steps at the first stamp; {chosen.places(np.array([0]))} is taken for the "
            "rest before it."
        )


def _clock_notes(clocks: list[Column]) -> list[str]:
    """The distinct caveats of the given time columns, each as a full sentence."""
    told = (f"{next(iter(c.names), 'The time')} {c.note}" for c in clocks if c.note)
    return list(dict.fromkeys(told))


def regrid(
    chosen: Selection,
    clocks: list[Column],
    series: list[tuple[Array, Array]],
    outputs: slice,
    sample_time: float | None,
) -> None:
    """Replace the selection's rows by its signals on one time grid, with a zero-order hold.

    Args:
        chosen: The selection, which is modified in place.
        clocks: The signals' time columns. The first gives the grid its name and unit.
        series: The (times, values) of each signal, with all times in that unit.
        outputs: The outputs' places in `series`.
        sample_time: The grid's step, or None for that of the slowest output.
    """
    times, chosen.values = own_stamps.resample_to_common_grid(series, outputs, sample_time)
    if len(times) < 2:
        raise InputError("The sample time is longer than the log. Give a shorter one.")
    chosen.numbers, chosen.noun = np.arange(1, len(times) + 1), "grid row"
    clock = clocks[0]
    name = clock.names[0] if clock.names else "the time"
    chosen.sampling, chosen.gap_before = sampling.estimate_sampling(name, clock.time_unit, times)
    step = f"{chosen.sampling.sample_time:.6g} {chosen.sampling.unit}".strip()
    span = "" if clock.stamped else f" from {times[0]:,.12g} to {times[-1]:,.12g}"
    chosen.notes += _clock_notes(clocks)
    chosen.notes.append(
        f"The signals were put on one grid of {len(times):,} rows, every {step}{span}, each "
        "holding its last value. --sample-time sets another."
    )
    if chosen.gap_before.any():
        chosen.notes.append(
            f"The time jumps at {chosen.places(chosen.gap_before)}; the log is split there."
        )


def usable_values(column: Column, label: str, is_signal: bool) -> Array:
    """A column's values, with NaN in place of infinities. `label` names the column in errors.

    Raises:
        InputError: The column has a fault or fewer than two numbers, or it holds dates or clock
            times although it is to serve as a signal (`is_signal`).
    """
    if column.fault:
        raise InputError(f"In {label}, {column.fault}")
    if np.count_nonzero(np.isfinite(column.values)) < 2 or (is_signal and column.stamped):
        held = "times" if column.stamped else "next to no numbers"
        raise InputError(f"{label} holds {held}. Choose another column; they count from 1.")
    return np.where(np.isfinite(column.values), column.values, np.nan)
