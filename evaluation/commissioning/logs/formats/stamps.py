"""Parsing of a log's dates, clock times and durations into seconds.

Only differences of stamps are ever used, so the origin is arbitrary, and a stamp without a time
zone is read as UTC. Text such as 03/04/2024 or 05:30 is ambiguous, so `seconds` parses each cell in
three ways, and `stamped_column` decides for the whole column by a heuristic: the reading with the
smallest total variation wins. Stamps that wrap at the hour, at midnight or at the new year are
unwrapped. The choice between hh:mm and mm:ss is left to `timing.short_stamps`.
"""

import functools
import math
import re
from datetime import UTC, datetime

import numpy as np

from ddpc_gym.checks import Array
from evaluation.commissioning.logs.table import Column
from evaluation.commissioning.logs.units import DAY, HOUR

_CLOCK = re.compile(
    r"(.*?)[T ,_]*(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?([AP]M)?(?: ?[A-Z]{1,4})?", re.I
)
_DATE = re.compile(r"\d{1,4}([-./ ])\w{1,9}\1\d{2,4}|[^\W\d]{3,9} \d\d?,? \d{4}")
_YEARLESS = re.compile(r"\d\d?[-./]\d\d?\.?|[^\W\d]{3,9} +\d\d?|\d\d?[- ][^\W\d]{3,9}")
_DAYS = re.compile(r"(\d+)(?:\.| ?d(?:ays?)?)", re.I)
# Dates without a year are put into this one. It has a 29 February, and no real log is from it.
_PLACEHOLDER_YEAR = datetime(2400, 1, 1, tzinfo=UTC)


def seconds(text: str) -> tuple[float, float, float]:
    """Parse one stamp into seconds in three ways, all NaN if the text is not a stamp.

    Returns:
        The time if dates are day first, the time if they are month first, and the time if a stamp
        such as 05:30 means minutes and seconds. The other two read that as hh:mm.
    """
    if text[4:5] == "-":
        try:
            moment = datetime.fromisoformat(text)
            return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp(),) * 3
        except ValueError:
            pass
    if len(text) > 60 or not (clock := _CLOCK.fullmatch(text)):
        day_first, month_first = _midnights(text) if _DATE.fullmatch(text) else (math.nan,) * 2
        return day_first, month_first, day_first
    date, hours, minutes, whole_seconds, fraction, am_pm = clock.groups()
    if whole_seconds is None and fraction:
        hours, minutes, whole_seconds = "0", hours, minutes  # minutes and seconds, as in 05:30.2
    hour = int(hours) % 12 + 12 * (am_pm.upper() == "PM") if am_pm else int(hours)
    time = 3600 * hour + 60 * int(minutes) + float(f"{whole_seconds or 0}.{fraction or 0}")
    day_first, month_first = _midnights(date) if date else (0.0, 0.0)
    is_short = whole_seconds is None and not (date or am_pm)
    return day_first + time, month_first + time, time / 60 if is_short else day_first + time


def stamped_column(readings: Array) -> Column:
    """Build a time column from the results of `seconds`, shape (samples, 3).

    If most stamps may be either hh:mm or mm:ss, the column keeps both readings.
    """
    day_first, month_first, as_minutes = readings.T
    if np.count_nonzero(day_first > as_minutes) > np.count_nonzero(as_minutes > 0) / 2:
        return Column(
            _unwrap_days_or_years(day_first), stamped=True, as_minutes=_unwrap_hours(as_minutes)
        )
    # A wrong reading jumps, as when the date changes, so take the smallest total variation.
    each = map(_unwrap_days_or_years, (day_first, month_first, as_minutes))
    times = min(each, key=lambda times: np.nansum(np.abs(np.diff(times))))
    return Column(_unwrap_hours(times), stamped=True)


def _unwrap_hours(reading: Array) -> Array:
    """Unwrap stamps of minutes and seconds, which wrap from 59:59 to 00:00."""
    times, known = reading.copy(), np.isfinite(reading)
    if known.any() and times[known].max() < HOUR:
        steps = np.diff(times[known], prepend=times[known][0])
        times[known] += HOUR * np.cumsum(steps + HOUR < 1.5 * np.median(steps))
    return times


def _unwrap_days_or_years(reading: Array) -> Array:
    """Unwrap times without a date at midnight, and dates without a year at the new year."""
    times, known = reading.copy(), np.isfinite(reading)
    if known.any() and times[known].max() < DAY:
        times[known] = np.unwrap(times[known], period=DAY)
    elif known.any() and times[known].min() >= _PLACEHOLDER_YEAR.timestamp():
        day = (times[known] - _PLACEHOLDER_YEAR.timestamp()) / DAY
        # Day 59 is 29 February. Without a stamp on it, the year is taken to have 365 days.
        is_leap = ((day > 59) & (day < 60)).any()
        day -= 0 if is_leap else day >= 60
        times[known] = np.unwrap(day * DAY, period=(365 + is_leap) * DAY).round(6)
    return times


@functools.lru_cache(maxsize=1024)
def _midnights(date: str) -> tuple[float, float]:
    """The start of a date in seconds, read day first and month first; NaN if it is invalid.

    The days of a duration, as in "2 days", are accepted too.
    """
    if days := _DAYS.fullmatch(date):
        return (int(days[1]) * DAY,) * 2
    if not (_DATE.fullmatch(date) or _YEARLESS.fullmatch(date)):
        return math.nan, math.nan
    from dateutil.parser import parse

    if not _DATE.fullmatch(date):
        date = f"{date.rstrip('.').replace('.', '/')}/{_PLACEHOLDER_YEAR.year}"
    try:
        first, second = (parse(date, dayfirst=order).replace(tzinfo=UTC) for order in (True, False))
    except (ValueError, OverflowError):
        return math.nan, math.nan
    return first.timestamp(), second.timestamp()
