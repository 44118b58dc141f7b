"""Parsing of logs that were captured from a serial monitor, such as the Arduino IDE's.

A typical line is

    12:00:01.123 -> pwm: 40 temp: 21.5 C

Its three features may also occur apart: a time stamp before the line, `name: value` pairs, and
units after the numbers. Each is detected by a heuristic majority vote over a sample of lines, and
removed, so that `rows.read_rows` gets plain cells. `delimited` calls this for text logs.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from evaluation.commissioning.logs.formats.cells import text_column
from evaluation.commissioning.logs.formats.text.rows import HEAD_ROWS, Row, read_rows
from evaluation.commissioning.logs.table import MAJORITY, Column, Table

_CLOCK = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?"
STAMP = re.compile(rf"\s*(?:({_CLOCK}) ?-?> ?|\[({_CLOCK})\] ?)")
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_PAIR = re.compile(
    r"(?<=[^\s:=])(?<!\d:\d\d)\s*[:=]\s*"  # the seconds of a clock are no value
    rf"({_NUMBER}(?:,\d+(?![\w.:=]))?|nan|-?inf|ovf)(?![\d:])",
    re.I,
)
_WITH_UNIT = re.compile(
    rf"\s*({_NUMBER}(?:,\d+)?) ?((?![eE][+-]?\d)(?:[^\W\d_]|[%\xb0*\ufffd])\S{{0,7}})\s*"
)
# A unit has to be a known one only where nothing but spaces separates it from the next name.
_KNOWN_UNIT = re.compile(
    r"[%\xb0*\ufffd]\S*|\S+/\S+|deg\w*|[mkMu\xb5hc]?(?:[CFKVAWNgsm]|Pa|Hz|bar|psi)|rpm|RPM|ppm|lux|rad"
)


def has_stamps(lines: list[str]) -> bool:
    """Whether a `MAJORITY` of the lines start with a serial monitor's time stamp."""
    return sum(bool(STAMP.match(line)) for line in lines) > MAJORITY * len(lines)


def has_pairs(lines: list[str]) -> bool:
    """Whether a `MAJORITY` of the lines hold `name: value` pairs, and start with no number."""
    bare = [STAMP.sub("", line, count=1) for line in lines]
    return sum(
        bool(_pairs(line)) and not re.match(r"\W*\d", line) for line in bare
    ) > MAJORITY * len(lines)


class LineStamps:
    """The time stamps that are stripped from a file's lines, kept to become its table's clock."""

    def __init__(self) -> None:
        self._texts: list[str] = []

    def strip_from(self, lines: Iterable[str]) -> Iterator[str]:
        """Yield each line without its stamp, and remember the stamp."""
        for line in lines:
            stamp = STAMP.match(line)
            self._texts.append(stamp[1] or stamp[2] if stamp else "")
            yield line[stamp.end() :] if stamp else line

    def attach_to(self, table: Table) -> None:
        """Set `table.clock` to the stamps of the table's lines, if any line had one."""
        assert table.lines is not None
        if any(self._texts):
            table.clock = text_column([self._texts[line - 1] for line in table.lines])
            table.clock.names = ["the monitor's stamps"]


def read_pairs(lines: Iterable[str], sample: list[str], decimal: str | None) -> Table:
    """Read lines of `name: value` pairs into a table with one column per name.

    The lines in `sample` determine the names and units. Each line is one row if it holds all the
    names. If a sample spreads over several lines, its row ends where a name recurs.
    """
    parsed = [_pairs(STAMP.sub("", line, count=1)) for line in sample]
    counts = Counter(name for pairs in parsed for name, _, _ in pairs)
    fullest = max(reversed(parsed), key=len)
    whole_lines = sum(len(pairs) == len(fullest) > 1 for pairs in parsed) > MAJORITY * len(parsed)
    names = [n for n, _, _ in fullest] if whole_lines else [n for n in counts if counts[n] > 1]
    units = {name: unit for pairs in parsed for name, _, unit in pairs}

    def rows(bare: Iterable[str]) -> Iterator[Row]:
        row: dict[str, str] = {}
        start, begun = 0, False
        for number, line in enumerate(itertools.chain(bare, ["end"]), start=1):
            values = {n: v for n, v, unit in _pairs(line) if n in names and unit == units[n]}
            if start and line.strip() and (whole_lines or not values or values.keys() & row.keys()):
                # Skip banners and truncated lines at the start. Later on, they mark a gap.
                if begun := begun or len(row) == len(names):
                    yield start, [row.get(name, "") for name in names]
                row, start = {}, 0
            if line.strip():
                row, start = row | values, start or number

    stamps = LineStamps()
    table = read_rows(rows(stamps.strip_from(lines)), decimal)
    for column, name in zip(table.columns, names, strict=False):
        column.names, column.unit = [name], units[name]
    stamps.attach_to(table)
    if whole_lines:
        _number_by_word(table, sample[len(parsed) - 1 - parsed[::-1].index(fullest)], fullest)
    return table


def strip_units(rows: Iterator[Row], units: dict[int, str]) -> Iterator[Row]:
    """Strip the unit from each column in which most numbers have the same one, as in "21.5C".

    The units are stored in `units` by column index, before this function returns.
    """
    head = list(itertools.islice(rows, HEAD_ROWS))
    sample = [cells for _, cells in head if cells][-60:]
    found = Counter(
        (i, match[2])
        for cells in sample
        for i, cell in enumerate(cells[:100])
        if (match := _WITH_UNIT.fullmatch(cell))
    )
    units |= {i: unit for (i, unit), count in found.items() if count > MAJORITY * len(sample)}

    def stripped(row: Row) -> Row:
        line, cells = row
        return line, [
            c.rstrip().removesuffix(units[i]) if i in units and _WITH_UNIT.fullmatch(c) else c
            for i, c in enumerate(cells)
        ]

    everything = itertools.chain(head, rows)
    return map(stripped, everything) if units else everything


def _pairs(line: str) -> list[tuple[str, str, str]]:
    """The (name, value, unit) of each pair in a line, or [] if it is not a line of pairs."""
    name, *parts = _PAIR.split(line.strip())
    pairs = []
    for index, (value, after) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
        if 2 * index + 2 == len(parts):
            unit, following = after, ""
        elif separated := re.fullmatch(r"(.*?)[,;|\t](.*)", after):
            unit, following = separated.groups()
        else:
            unit, _, following = after.strip().partition(" ")
            if not (following and (not after[0].isspace() or _KNOWN_UNIT.fullmatch(unit))):
                unit, following = "", after
        pairs.append((name.strip(" \t,;|>"), value, unit.strip(" \t,;|")))
        name = following
    # A name has a letter; one with a separator in it is the start of a delimited row.
    return pairs if all(re.fullmatch(r"[^,;\t]*[^\W\d][^,;\t]*", n) for n, _, _ in pairs) else []


def _number_by_word(table: Table, line: str, pairs: list[tuple[str, str, str]]) -> None:
    """Insert empty columns, so that each value's column number is that of its word in `line`.

    The table is left unchanged unless spaces set every value apart as a word.
    """
    words, columns = line.split(), list[Column]()
    for column, (_, value, _) in zip(table.columns, pairs, strict=False):
        if value not in words[len(columns) :]:
            return
        skipped = words.index(value, len(columns)) - len(columns)
        columns += [Column(np.full(len(column.values), np.nan))] * skipped + [column]
    table.columns = columns
