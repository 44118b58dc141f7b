"""Signals with time stamps of their own, and their resampling onto a common grid.

Process historians and multi-rate recorders write a long table of (tag, time, value), a time column
per signal, or sparse rows. `read_log` uses this module to recognise such layouts, by heuristics,
and to resample each signal by zero-order hold:

    x_grid[k] = x[j],  with j the last sample for which t[j] <= t_grid[k]

Here t and x are the signal's stamps and values. The hold is causal: no row uses a later sample.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.commissioning.logs.table import Column, Table, check_size
from evaluation.commissioning.logs.timing.sampling import is_named_like_time

_VALUE_NAME = re.compile(r".*(val(ue|eur)?|wert|reading|data)", re.I)
_QUALITY_NAME = re.compile(r".*(quality|status).*", re.I)
_BAD_QUALITY = re.compile(r"bad|uncertain|questionable|invalid", re.I)


def pivot_long_table(table: Table, wanted: Sequence[str | int] = ()) -> Table | None:
    """Pivot a long (tag, time, value) table into one column per tag, each with its own stamps.

    A value becomes NaN if a quality or status column marks it as bad. The result is None if the
    table has another layout, or lacks one of the `wanted` tags.
    """
    numeric = [c for c in table.columns if c.labels is None and np.isfinite(c.values).any()]
    clocks = sorted(filter(is_named_like_time, numeric), key=lambda column: not column.stamped)
    clock = clocks[0] if clocks else table.clock
    values = [column for column in numeric if not is_named_like_time(column)]
    named = [column for column in values if any(map(_VALUE_NAME.fullmatch, column.names))]
    if clock is None or len(named or values) != 1:
        return None
    value, texts = (named or values)[0], [column for column in table.columns if column.labels]
    readings = value.values.copy()
    for column in texts:
        if column.labels and any(map(_QUALITY_NAME.fullmatch, column.names)):
            readings[
                np.array([bool(_BAD_QUALITY.match(text)) for text in column.labels[0]])[
                    column.labels[1]
                ]
            ] = np.nan
    for tags, codes in (column.labels for column in texts if column.labels):
        columns = [
            replace(
                value,
                values=readings[rows],
                names=[tag],
                times=replace(clock, values=clock.values[rows]),
            )
            for code, tag in enumerate(tags)
            if tag and np.count_nonzero(rows := codes == code) > 1
        ]
        if len(columns) > 1 and all(map(Table(columns).has, wanted)):
            return Table(columns)
    return None


def pair_with_time_columns(table: Table, used: list[int], notes: list[str]) -> list[Column]:
    """The columns at the indices `used`, each with its own `times` if their time columns differ.

    A signal takes the nearest time column of its length to its left, or else to its right, and
    prefers one in its own struct. If those columns overlap for no more than half of their total
    span, the signals stay paired row by row, and `notes` gets a warning if the columns all rise.
    """
    signals = [table.columns[index] for index in used]
    if any(signal.times for signal in signals):
        return signals
    clocks = [
        i for i, column in enumerate(table.columns) if i not in used and is_named_like_time(column)
    ]
    own = []
    for index, signal in zip(used, signals, strict=True):
        fitting = [i for i in clocks if len(table.columns[i].values) == len(signal.values)]
        if not fitting:
            return signals
        best = min(
            fitting,
            key=lambda i: (table.columns[i].group != signal.group, i > index, abs(i - index)),
        )
        own.append(table.columns[best])
    spans = np.array(
        [[np.nanmin(c.values, initial=np.inf), np.nanmax(c.values, initial=-np.inf)] for c in own]
    )
    overlap = spans[:, 1].min() - spans[:, 0].max() > (spans[:, 1].max() - spans[:, 0].min()) / 2
    if all(np.array_equal(c.values, own[0].values, equal_nan=True) for c in own):
        return signals
    if not overlap:
        if all(_rises(clock.values) for clock in own):
            names = " and ".join(dict.fromkeys(next(iter(c.names), "the time") for c in own))
            notes.append(
                f"The signals stand beside different times, {names}, which cover different spans. "
                "They are paired row by row. If that is right, name one with --time."
            )
        return signals
    return [replace(signal, times=clock) for signal, clock in zip(signals, own, strict=True)]


def _rises(times: Array) -> bool:
    steps = np.diff(times[np.isfinite(times)])
    return len(steps) > 0 and bool(np.mean(steps > 0) > 0.9)


def is_sparse(values: Array) -> bool:
    """Whether at most half of the complete rows of `values` follow another complete row.

    That is so, for example, if each row holds a sample of just one signal.
    """
    complete = np.asarray(np.isfinite(values).all(axis=1))
    return bool(np.count_nonzero(complete[1:] & complete[:-1]) <= complete.sum() / 2)


def resample_to_common_grid(
    signals: Sequence[tuple[Array, Array]], outputs: slice, sample_time: float | None
) -> tuple[Array, Array]:
    """Resample signals onto one time grid by zero-order hold.

    The grid runs from when all signals have started until the first output ends. A regularly
    sampled signal is held for at most 2.5 of its own steps, and is NaN after that, unless it seems
    to be an input or disturbance that is logged only when it changes.

    Args:
        signals: The (times, values) of each signal, with all times in one unit.
        outputs: The outputs' places in `signals`.
        sample_time: The grid's step. With None, the grid is the slowest output's own stamps if
            those are regular, and else a uniform grid with their median step.

    Returns:
        The grid's times, shape (rows,), and the values, shape (rows, signals).
    """
    series = [_sort_by_time(*signal) for signal in signals]
    slowest = max((times for times, _ in series[outputs]), key=_median_step)
    first, last = max(times[0] for times, _ in series), min(t[-1] for t, _ in series[outputs])
    step = sample_time or _median_step(slowest)
    tolerance = 1e-6 * step + 4 * np.spacing(np.abs(slowest).max())  # round-off in the stamps
    grid = slowest[(slowest >= first - tolerance) & (slowest <= last + tolerance)]
    if len(grid) < 2:
        raise InputError("Its signals were not recorded at the same time. Choose other columns.")
    if sample_time or not _is_regular(slowest):
        rows = int((last - grid[0] + tolerance) / step) + 1
        check_size(rows, len(series))
        grid = grid[0] + step * np.arange(rows)
    columns = []
    for index, (times, values) in enumerate(series):
        latest = np.searchsorted(times, grid + tolerance, side="right") - 1
        # A signal that is logged only on change seldom repeats a value, and its pauses lose
        # nothing.
        is_sampled = index in range(len(series))[outputs] or np.mean(np.diff(values) == 0) > 0.1
        stale = grid - times[latest] > 2.5 * _median_step(times)
        columns.append(np.where(stale & is_sampled & _is_regular(times), np.nan, values[latest]))
    return grid, np.column_stack(columns)


def _sort_by_time(times: Array, values: Array) -> tuple[Array, Array]:
    """Sort the samples by time, and keep the last value of each repeated stamp."""
    order = np.flatnonzero(np.isfinite(times))
    order = order[np.argsort(times[order], kind="stable")]
    if not len(order):
        raise InputError("A signal has no time stamps. Choose other columns.")
    order = order[np.append(np.diff(times[order]) > 0, True)]
    return times[order], values[order]


def _median_step(times: Array) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else np.inf


def _is_regular(times: Array) -> bool:
    """Whether over 90% of the steps lie within 50% of the median step."""
    return len(times) > 2 and bool(
        np.mean(np.abs(np.diff(times) / _median_step(times) - 1) < 0.5) > 0.9
    )
