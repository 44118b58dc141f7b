"""Detection of a log's time column, its "clock".

`read_log` and `ddpc-gym inspect` use this heuristic when the user names no time column. A candidate
must be nearly monotonic, and must have a time-like name, even steps or a time unit in its name. The
candidates are ranked lexicographically by the fields of `_Candidate`. Where another choice could be
right, a note tells the user.
"""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddpc_gym import InputError
from evaluation.commissioning.logs import units
from evaluation.commissioning.logs.table import Column, Table
from evaluation.commissioning.logs.timing.sampling import is_named_like_time

# These names can only mean the time axis, unlike a name such as "cycle time".
_CERTAIN_TIME = re.compile(r"(date ?_?)?time(_?stamp)?( ?[(\[].*)?", re.I)


class _Candidate(NamedTuple):
    """The evidence that a column is the time, strongest first. The largest tuple wins.

    Attributes:
        named_like_time: The column has a time-like name, or holds dates or clock times.
        even: Over 80% of the steps lie within 30% of the median step.
        is_not_counter: Not all steps are 1. A row counter is even too, but cannot show gaps.
        names_unit: The name gives a unit of time, though it is not otherwise time-like.
        earliness: Minus the column's index, so that the leftmost column wins a tie.
        step: The magnitude of the median step.
    """

    named_like_time: bool
    even: bool
    is_not_counter: bool
    names_unit: bool
    earliness: int
    step: float


def find_clock(
    table: Table, used: Collection[int], rows: int, time: str | int | None, notes: list[str]
) -> Column | None:
    """The time column that `time` names, or else the likeliest one; None if there is none.

    Args:
        table: The parsed log.
        used: The indices of the selected signals, which are not candidates.
        rows: The number of samples that the time column must have.
        time: A column's name or number from 1, "none" for no time column, or None to detect it.
        notes: A list to which warnings about an uncertain choice are appended.
    """
    if time == "none":
        return None
    if time is None:
        return _guess_clock(table, used, rows, notes)
    for clock in filter(None, [table.clock, *(table.columns[i].times for i in used)]):
        if time in clock.names:
            return clock
    index = table.find([time])[0]
    if len(table.columns[index].values) != rows:
        raise InputError(
            f"{table.label(index)} has not as many samples as the first input, {rows}."
        )
    return replace(table.columns[index], names=[table.label(index)])


def _guess_clock(table: Table, used: Collection[int], rows: int, notes: list[str]) -> Column | None:
    """Choose the time column when the user names none.

    A signal's own stamps come first, then a candidate with a time-like name, then `table.clock`,
    and then any other candidate.
    """
    if own := next(filter(None, (table.columns[i].times for i in used)), None):
        return own
    unused = {i: c for i, c in enumerate(table.columns) if i not in used and len(c.values) == rows}
    found = {i: fit for i, column in unused.items() if (fit := _as_candidate(column, i))}
    best = max(found, key=found.__getitem__, default=None)
    if table.clock and (best is None or not found[best].named_like_time):
        return table.clock
    if best is None or not found[best].named_like_time:
        for index in (
            i for i, c in unused.items() if any(map(_CERTAIN_TIME.fullmatch, c.names[:1]))
        ):
            why = unused[index].fault or "It does not keep rising. --time would use it anyway."
            notes.append(f"{table.label(index)} is not used as the time: {why[0].lower()}{why[1:]}")
    if best is None:
        return None
    name, chosen = table.label(best), found[best]
    is_guess = not (chosen.named_like_time or chosen.names_unit)
    if is_guess and chosen.is_not_counter and best and unused[best].names:
        notes.append(
            f"{name} is taken for the time, since it changes evenly. If it is none, give --time."
        )
    rivals = [
        i for i, fit in found.items() if fit[:2] == (True, True) and _steps_differ(fit, chosen)
    ]
    if rivals:
        notes.append(
            f"{name} is taken for the time, though {table.label(rivals[0])} might be it, and has "
            "another pace. --time chooses."
        )
    return replace(unused[best], names=[name])


def _as_candidate(column: Column, index: int) -> _Candidate | None:
    """The evidence that a column is the time, or None if it cannot be."""
    steps = np.diff(column.values[np.isfinite(column.values)])
    if (column.fault and not column.stamped) or len(steps) < len(column.values) / 2:
        return None
    forward, backward = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if not min(forward, backward) < 0.1 * max(forward, backward):
        return None
    named_like_time, median_step = is_named_like_time(column), float(np.median(steps))
    even = median_step != 0 and bool(
        np.mean(np.abs(steps - median_step) < 0.3 * abs(median_step)) > 0.8
    )
    # A column "hour" that is mostly constant is one part of a date, not the time axis.
    names_unit = (
        not named_like_time and median_step != 0 and any(map(units.of_time, column.names[:1]))
    )
    fit = _Candidate(
        named_like_time, even, bool((steps != 1).any()), names_unit, -index, abs(median_step)
    )
    return fit if named_like_time or even or names_unit else None


def _steps_differ(one: _Candidate, other: _Candidate) -> bool:
    """Whether no change of time unit makes the two candidates' steps agree within 5%.

    The units are the second, minute, hour and day, each times any power of ten.
    """
    apart = math.log10(one.step) - math.log10(other.step)
    lengths = [math.log10(seconds) for seconds in (1, 60, units.HOUR, units.DAY)]
    decades = (apart + first - second for first in lengths for second in lengths)
    return all(abs(d - round(d)) > 0.02 for d in decades)
