"""Dates, clock times and durations, as seconds. Only their differences are ever used."""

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
# Dates without a year are put into this leap year, which no log is from.
_PLACEHOLDER_YEAR = datetime(2400, 1, 1, tzinfo=UTC)


def seconds(text: str) -> tuple[float, float, float]:
    """The time if dates are day first; month first; and if 05:30 is in minutes. Or else NaN."""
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
    """From a row of `seconds` per sample."""
    day_first, month_first, as_minutes = readings.T
    if np.count_nonzero(day_first > as_minutes) > np.count_nonzero(as_minutes > 0) / 2:
        return Column(
            _unwrap_days_or_years(day_first), stamped=True, as_minutes=_unwrap_hours(as_minutes)
        )
    # The wrong reading jumps about, as when the date changes.
    each = map(_unwrap_days_or_years, (day_first, month_first, as_minutes))
    times = min(each, key=lambda times: np.nansum(np.abs(np.diff(times))))
    return Column(_unwrap_hours(times), stamped=True)


def _unwrap_hours(reading: Array) -> Array:
    """Minutes and seconds without their hour go on from 59:59 to 00:00."""
    times, known = reading.copy(), np.isfinite(reading)
    if known.any() and times[known].max() < HOUR:
        steps = np.diff(times[known], prepend=times[known][0])
        times[known] += HOUR * np.cumsum(steps + HOUR < 1.5 * np.median(steps))
    return times


def _unwrap_days_or_years(reading: Array) -> Array:
    """Across the midnight of a clock without a date, or the new year of a date without a year."""
    times, known = reading.copy(), np.isfinite(reading)
    if known.any() and times[known].max() < DAY:
        times[known] = np.unwrap(times[known], period=DAY)
    elif known.any() and times[known].min() >= _PLACEHOLDER_YEAR.timestamp():
        day = (times[known] - _PLACEHOLDER_YEAR.timestamp()) / DAY
        is_leap = ((day > 59) & (day < 60)).any()
        day -= 0 if is_leap else day >= 60
        times[known] = np.unwrap(day * DAY, period=(365 + is_leap) * DAY).round(6)
    return times


@functools.lru_cache(maxsize=1024)
def _midnights(date: str) -> tuple[float, float]:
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
