"""Turn a column's text into numbers or times, without guessing what a comma or point means."""

import functools
import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from ddpc_gym.checks import Array
from evaluation.logs.columns import Column

_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", "D": "e", "d": "e"})
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(
    r"([+-]?[1-9]\d{0,2}([.,'\u2019\xa0\u202f ])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d+))?"
)
_CLOCK = re.compile(
    r"(.*?)[T ,_]*(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?([AP]M)?(?: ?[A-Z]{1,4})?", re.I
)
_DATE = re.compile(r"\d{1,4}([-./ ])\w{1,9}\1\d{2,4}|[^\W\d]{3,9} \d\d?,? \d{4}")
_MISSING = re.compile(r"|[+-]?(?:nan|inf|infinity)|n/?a|null|none|[-?.]+|#[A-Z/0]+[!?]?", re.I)
_TRUTH = {"true": 1.0, "false": 0.0}
_DAY = 86400.0


def kind_of(cell: str) -> str:
    """ "number", "time", "missing" or "text"."""
    text = _cleaned(cell)
    if (
        _NUMBER.fullmatch(text.translate(_SPELLING))
        or _GROUPED.fullmatch(text)
        or text.lower() in _TRUTH
    ):
        return "number"
    if _MISSING.fullmatch(text):
        return "missing"
    return "text" if math.isnan(_seconds(text)[0]) else "time"


class NumberReader:
    """Reads a column in chunks, and keeps track of the decimal marks that it meets.

    Attributes:
        sure: The marks that can only be decimal, each with an example.
        doubtful: The marks that might separate thousands, as in 1,234, each with an example.
    """

    def __init__(self, decimal: str | None) -> None:
        self._decimal = decimal
        self._chunks: list[Array] = []
        self._fault = ""
        self.sure: dict[str, str] = {}
        self.doubtful: dict[str, str] = {}

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        text = "\n".join(cells)
        mark = self._decimal or next(iter(self.sure), ".")
        if (mark in self.sure or mark not in text) and not set("_.,".replace(mark, "")) & set(text):
            try:
                values = np.array(text.replace(",", ".").split("\n"), dtype=np.float64)
                self._chunks.append(values.reshape(len(cells)))
                return
            except ValueError:
                pass
        self._chunks.append(np.array(list(map(self._number, cells, lines)), dtype=np.float64))

    def column(self, usual_marks: set[str]) -> Column:
        """`usual_marks` are those that the rest of the file shows to be decimal."""
        marks = self.doubtful | self.sure
        cure = "Give the decimal mark with --decimal, or save without thousands separators."
        if len(marks) > 1:
            self._fault = self._fault or f"it has both {marks['.']} and {marks[',']}. {cure}"
        elif not self.sure and set(marks) - usual_marks:
            example = next(iter(marks.values()))
            self._fault = self._fault or f"{example} could be a decimal or thousands. {cure}"
        return Column(np.concatenate(self._chunks), fault=self._fault)

    def _number(self, cell: str, line: int) -> float:
        text = _cleaned(cell)
        if not any(map(str.isdigit, text)) or _MISSING.fullmatch(text):
            return _TRUTH.get(text.lower(), math.nan)
        text = text.translate(_SPELLING)
        grouped, plain = _GROUPED.fullmatch(text), _NUMBER.fullmatch(text)
        mark = "," if "," in text else "." if "." in text else None
        if plain and (mark is None or self._decimal in (None, mark)):
            if mark:
                seen = self.doubtful if grouped and not self._decimal else self.sure
                if mark not in seen:
                    seen[mark] = f"{cell.strip()!r} on line {line}"
            return float(text.replace(",", "."))
        if grouped and grouped[2] != self._decimal:
            if grouped[3]:
                self.sure.setdefault(grouped[3], f"{cell.strip()!r} on line {line}")
            return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}")
        if not self._fault:
            self._fault = (
                f"{cell.strip()[:40]!r} on line {line} is no number. Correct or empty that cell."
            )
        return math.nan


class TimeReader:
    """Reads dates and clock times as seconds. Only their differences are ever used."""

    def __init__(self) -> None:
        self._chunks: list[Array] = []

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        self._chunks.append(np.array([_seconds(_cleaned(cell)) for cell in cells]))

    def column(self, usual_marks: set[str]) -> Column:
        # Of day-first and month-first, the wrong one jumps about as the date changes.
        readings = np.concatenate(self._chunks).T
        seconds = min(readings, key=lambda reading: np.nansum(np.abs(np.diff(reading))))
        known = np.isfinite(seconds)
        if known.any() and seconds[known].max() < _DAY:
            seconds[known] = np.unwrap(seconds[known], period=_DAY)  # a clock passes midnight
        return Column(seconds, stamped=True)


def _cleaned(cell: str) -> str:
    """Without padding, a spreadsheet's text marker, or a comment after the value."""
    text = cell.strip().strip("'\"\u200b\ufeff")
    return text[0] + text[1:].partition("#")[0].rstrip() if "#" in text[1:] else text


def _seconds(text: str) -> tuple[float, float]:
    """The time if dates are day first, and if they are month first; NaN if it is none."""
    if text[4:5] == "-":
        try:
            moment = datetime.fromisoformat(text)
            return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp(),) * 2
        except ValueError:
            pass
    if len(text) > 60 or not (clock := _CLOCK.fullmatch(text)):
        return _midnights(text)
    date, hours, minutes, whole, fraction, half = clock.groups()
    if whole is None and fraction:
        hours, minutes, whole = "0", hours, minutes  # minutes and seconds, as in 05:30.2
    hour = int(hours) % 12 + 12 * (half.upper() == "PM") if half else int(hours)
    seconds = 3600 * hour + 60 * int(minutes) + float(f"{whole or 0}.{fraction or 0}")
    day_first, month_first = _midnights(date) if date else (0.0, 0.0)
    return day_first + seconds, month_first + seconds


@functools.lru_cache(maxsize=1024)
def _midnights(date: str) -> tuple[float, float]:
    if not _DATE.fullmatch(date):
        return math.nan, math.nan
    from dateutil.parser import parse

    try:
        first, second = (parse(date, dayfirst=order).replace(tzinfo=UTC) for order in (True, False))
    except (ValueError, OverflowError):
        return math.nan, math.nan
    return first.timestamp(), second.timestamp()
