"""Parsing of a sample time that a log file states in its header or beside its signals.

Instruments write it as a period, such as "dt = 10 ms", or as a rate f, such as "Sample rate: 1
kHz", which gives the sample time 1 / f. Common spellings are matched with regular expressions. The
result gives the time base of a log without a time column, and is a cross-check for one that has it.
"""

import itertools
import re
from collections.abc import Sequence

_PERIOD = (
    r"sampl(?:e|ing)[ _]?(?:time|interval|period)|(?:x[ _]?)?increment|delta[ _]?[xt]"
    r"|interval|dt|t_?s"
)
_RATE = r"(?:sampl(?:e|ing)|scan)[ _]?(?:rate|freq(?:uency)?)|f_?s"
# The groups are: the key if it names a period, a unit in brackets, and the rest of the text.
_KEY = re.compile(
    rf"\W*(?:({_PERIOD})|{_RATE})(?![^\W\d]|_)\s*(?:[(\[](\S+)[)\]])?[\s:=]*(.*)", re.I
)
_VALUE = re.compile(r"(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?)\s*(?!\d)(\S*)", re.I)
# Each unit of a sampling rate is this many hertz, and a bare number is in hertz. Letter case counts
# only in mHz, which is not MHz.
_HERTZ = {
    "": 1.0,
    "hz": 1.0,
    "khz": 1e3,
    "mhz": 1e6,
    "mHz": 1e-3,
    "sa/s": 1.0,
    "ksa/s": 1e3,
    "msa/s": 1e6,
    "s/s": 1.0,
}


def parse_sample_time(key: str, value: str = "") -> tuple[float, str] | None:
    """The (sample time, unit) if `key` names a period or rate with a valid value, and else None.

    The value is taken from the end of `key` if it is there, and else from `value`. The unit is "s"
    for a rate, and for a period that states none.
    """
    named = _KEY.fullmatch(key.strip())
    given = named and _VALUE.fullmatch((named[3] or value).strip())
    if not (named and given):
        return None
    number, unit = float(given[1].replace(",", ".")), given[2] or named[2] or ""
    if not 0 < number < 1e100:
        return None
    if named[1]:
        return number, unit or "s"
    hertz = _HERTZ.get(unit) or _HERTZ.get(unit.lower())
    return (1 / (number * hertz), "s") if hertz else None


def find_sample_time(rows: Sequence[list[str]]) -> tuple[float, str] | None:
    """The first (sample time, unit) that a file's header rows state, or None.

    The value may be in its key's line or cell, or in the cell to the right of the key or below it.
    """
    for cells, below in itertools.pairwise([*rows, []]):
        pairs = [
            (" ".join(cells), ""),
            *itertools.pairwise([*cells, ""]),
            *zip(cells, below, strict=False),
        ]
        if found := next(filter(None, itertools.starmap(parse_sample_time, pairs)), None):
            return found
    return None
