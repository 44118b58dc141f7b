"""Which column is the time. Where another answer could be right, a note says so."""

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

# Unlike "cycle time", these can mean nothing else.
_CERTAIN_TIME = re.compile(r"(date ?_?)?time(_?stamp)?( ?[(\[].*)?", re.I)
# Between a second and a minute, an hour or a day; powers of ten aside.
_UNIT_RATIOS = (1, 60, 3600, 1440, 86400, 24)


class _Candidate(NamedTuple):
    """The largest wins. A row counter is even too, but blind to gaps."""

    named_like_time: bool
    even: bool
    is_not_counter: bool
    names_unit: bool
    earliness: int
    step: float


def find_clock(
    table: Table, used: Collection[int], rows: int, time: str | int | None, notes: list[str]
) -> Column | None:
    """The one that `time` names, or else the unused one that is most like a time."""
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
    # A column "hour" that mostly stands still is a part of a date.
    names_unit = (
        not named_like_time and median_step != 0 and any(map(units.of_time, column.names[:1]))
    )
    fit = _Candidate(
        named_like_time, even, bool((steps != 1).any()), names_unit, -index, abs(median_step)
    )
    return fit if named_like_time or even or names_unit else None


def _steps_differ(one: _Candidate, other: _Candidate) -> bool:
    """Whether no change of unit makes their steps agree within 5%."""
    apart = abs(math.log10(one.step) - math.log10(other.step))
    decades = (abs(apart - sign * math.log10(r)) for r in _UNIT_RATIOS for sign in (1, -1))
    return all(abs(d - round(d)) > 0.02 for d in decades)
