"""A sample time that a file states, in its header or beside its signals."""

import itertools
import re
from collections.abc import Sequence

_PERIOD = (
    r"sampl(?:e|ing)[ _]?(?:time|interval|period)|(?:x[ _]?)?increment|delta[ _]?[xt]"
    r"|interval|dt|t_?s"
)
_RATE = r"(?:sampl(?:e|ing)|scan)[ _]?(?:rate|freq(?:uency)?)|f_?s"
_KEY = re.compile(
    rf"\W*(?:({_PERIOD})|{_RATE})(?![^\W\d]|_)\s*(?:[(\[](\S+)[)\]])?[\s:=]*(.*)", re.I
)
_VALUE = re.compile(r"(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?)\s*(?!\d)(\S*)", re.I)
_HERTZ = {
    "": 1.0,
    "hz": 1.0,
    "khz": 1e3,
    "mhz": 1e6,
    "sa/s": 1.0,
    "ksa/s": 1e3,
    "msa/s": 1e6,
    "s/s": 1.0,
}


def parse_sample_time(key: str, value: str = "") -> tuple[float, str] | None:
    """(sample time, unit), if `key` names a period or a rate. It may hold the value as well."""
    named = _KEY.fullmatch(key.strip())
    given = named and _VALUE.fullmatch((named[3] or value).strip())
    if not (named and given):
        return None
    number, unit = float(given[1].replace(",", ".")), given[2] or named[2] or ""
    if not 0 < number < 1e100:
        return None
    if named[1]:
        return number, unit or "s"
    return (1 / (number * _HERTZ[unit.lower()]), "s") if unit.lower() in _HERTZ else None


def find_sample_time(rows: Sequence[list[str]]) -> tuple[float, str] | None:
    """The first that is stated in a line, in a cell, or to the right of or below a cell."""
    for cells, below in itertools.pairwise([*rows, []]):
        pairs = [
            (" ".join(cells), ""),
            *itertools.pairwise([*cells, ""]),
            *zip(cells, below, strict=False),
        ]
        if found := next(filter(None, itertools.starmap(parse_sample_time, pairs)), None):
            return found
    return None
