"""Resolution of time stamps such as 05:30, which may mean hh:mm or mm:ss.

The wrong reading puts a log's sample time out by a factor of 60. The parser therefore keeps both,
in `Column.values` (hh:mm) and `Column.as_minutes` (mm:ss), and this heuristic chooses before the
time base is set. It looks first for evidence: the heading, the title, a known sample time, a pass
through midnight or a column of dates. Failing that, it guesses from the range of the stamps.
"""

import re

import numpy as np

from agents.channels import is_same_rate, seconds_in
from evaluation.commissioning.logs.table import Column, Table
from evaluation.commissioning.logs.units import DAY

_MINUTES = re.compile(r"(?<![a-z:])(mm?|min\w*) ?: ?(ss?|sec\w*)(?![a-z])", re.I)
_HOURS = re.compile(r"(?<![a-z])(hh?|hours?)\]? ?: ?(mm|min\w*)(?![a-z:])", re.I)
# This marks a log of the coffee-roasting program Artisan, whose times are always mm:ss.
_ARTISAN_TITLE = re.compile(r"\bCHARGE:")


def resolve_ambiguous_stamps(table: Table, sample_time: float | None) -> None:
    """Choose between hh:mm and mm:ss for each ambiguous column of the table, in place.

    A guess sets the column's `note`. If there is no ground even for a guess, its `fault` is set.
    `sample_time` is the one that the user gives, in seconds, or None.
    """
    for column in filter(None, [*table.columns, table.clock]):
        if column.as_minutes is not None:
            _resolve_column(column, table, sample_time)
            column.as_minutes = None


def headed_as_minutes(column: Column) -> bool | None:
    """True if a column's heading says [mm:ss], False if [hh:mm], and None if it says neither."""
    heading = " ".join([*column.names, column.unit])
    return False if _HOURS.search(heading) else True if _MINUTES.search(heading) else None


def _resolve_column(column: Column, table: Table, sample_time: float | None) -> None:
    assert column.as_minutes is not None
    minutes = column.as_minutes[np.isfinite(column.as_minutes)]
    steps = np.abs(np.diff(minutes))
    if not steps.any():
        return
    # Stamps that are coarser than the sampling repeat, so their median step may be 0.
    mm_ss_step = float(np.median(steps) or steps.mean())
    is_minutes = _infer_is_minutes(column, table, mm_ss_step, sample_time)
    advice = (
        f"--sample-time {mm_ss_step:g} if they are minutes and seconds, or "
        f"{60 * mm_ss_step:g} if hours and minutes; or end the column's name with [mm:ss] or "
        "[hh:mm]."
    )
    if is_minutes is None:
        # A time of day never exceeds 24:00. A start near 0 fits a stopwatch as well as midnight.
        is_minutes = bool(np.abs(minutes).max() > DAY / 60)
        fills_day = minutes.max() + mm_ss_step >= DAY / 60
        if not (is_minutes or fills_day) and min(minutes[0], minutes[-1]) <= 2 * mm_ss_step:
            column.fault = f"nothing tells what the stamps count. Give {advice}"
            return
        reading = "minutes and seconds" if is_minutes else "hours and minutes"
        column.note = f"is read as {reading}, which is a guess. To be sure, give {advice}"
    if is_minutes:
        column.values = column.as_minutes


def _infer_is_minutes(
    column: Column, table: Table, mm_ss_step: float, sample_time: float | None
) -> bool | None:
    """True if the evidence shows mm:ss, False if it shows hh:mm, and None if there is none.

    `mm_ss_step` is the typical step, in seconds, if the stamps are read as mm:ss.
    """
    if (is_minutes := headed_as_minutes(column)) is not None:
        return is_minutes
    if _ARTISAN_TITLE.search(table.title):
        return True
    stated, unit = column.sample_time or (0.0, "")
    for step in filter(None, (sample_time, stated * (seconds_in(unit) or 0.0))):
        if is_same_rate(step, "", 60 * mm_ss_step, ""):
            return False
        if step < 60 * mm_ss_step:
            return True
    # Only a time of day wraps from 23:59 to 00:00.
    hours, minutes = column.values, column.as_minutes
    assert minutes is not None
    passes_midnight = (np.abs(np.diff(hours)) <= 90 * mm_ss_step) & (
        np.abs(np.diff(minutes)) > 2 * mm_ss_step
    )
    return False if passes_midnight.any() or any(map(_holds_dates, table.columns)) else None


def _holds_dates(column: Column) -> bool:
    """Whether a column holds calendar dates without a time of day."""
    known = column.values[np.isfinite(column.values)]
    return bool(column.stamped and len(known) and known.min() > DAY and not (known % DAY).any())
