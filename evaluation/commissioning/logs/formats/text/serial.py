"""What serial monitors write: stamps before each line, `name: value` pairs, units after numbers."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from evaluation.commissioning.logs.formats.cells import text_column
from evaluation.commissioning.logs.formats.text.rows import HEAD_ROWS, Row, read_rows
from evaluation.commissioning.logs.table import Column, Table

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
# Only where blanks alone separate a unit from the next name does it have to be known.
_KNOWN_UNIT = re.compile(
    r"[%\xb0*\ufffd]\S*|\S+/\S+|deg\w*|[mkMu\xb5hc]?(?:[CFKVAWNgsm]|Pa|Hz|bar|psi)|rpm|RPM|ppm|lux|rad"
)
_MAJORITY = 0.8


def has_stamps(lines: list[str]) -> bool:
    return sum(bool(STAMP.match(line)) for line in lines) > _MAJORITY * len(lines)


def has_pairs(lines: list[str]) -> bool:
    """Whether nearly every line holds pairs, and no numbers besides."""
    bare = [STAMP.sub("", line, count=1) for line in lines]
    return sum(
        bool(_pairs(line)) and not re.match(r"\W*\d", line) for line in bare
    ) > _MAJORITY * len(lines)


class LineStamps:
    """Takes the stamps off lines, and gives them back as the clock of a table."""

    def __init__(self) -> None:
        self._texts: list[str] = []

    def strip_from(self, lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            stamp = STAMP.match(line)
            self._texts.append(stamp[1] or stamp[2] if stamp else "")
            yield line[stamp.end() :] if stamp else line

    def attach_to(self, table: Table) -> None:
        assert table.lines is not None
        if any(self._texts):
            table.clock = text_column([self._texts[line - 1] for line in table.lines])
            table.clock.names = ["the monitor's stamps"]


def read_pairs(lines: Iterable[str], sample: list[str], decimal: str | None) -> Table:
    """A row ends with its line, or where a name comes again if each line holds only some."""
    parsed = [_pairs(STAMP.sub("", line, count=1)) for line in sample]
    counts = Counter(name for pairs in parsed for name, _, _ in pairs)
    fullest = max(reversed(parsed), key=len)
    whole_lines = sum(len(pairs) == len(fullest) > 1 for pairs in parsed) > _MAJORITY * len(parsed)
    names = [n for n, _, _ in fullest] if whole_lines else [n for n in counts if counts[n] > 1]
    units = {name: unit for pairs in parsed for name, _, unit in pairs}

    def rows(bare: Iterable[str]) -> Iterator[Row]:
        row: dict[str, str] = {}
        start, begun = 0, False
        for number, line in enumerate(itertools.chain(bare, ["end"]), start=1):
            values = {n: v for n, v, unit in _pairs(line) if n in names and unit == units[n]}
            if start and line.strip() and (whole_lines or not values or values.keys() & row.keys()):
                # Banners and a cut line may come first. Later on, either is a break in the log.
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
    """Strips the unit that most numbers of a column have, and notes it in `units`."""
    head = list(itertools.islice(rows, HEAD_ROWS))
    sample = [cells for _, cells in head if cells][-60:]
    found = Counter(
        (i, match[2])
        for cells in sample
        for i, cell in enumerate(cells[:100])
        if (match := _WITH_UNIT.fullmatch(cell))
    )
    units |= {i: unit for (i, unit), count in found.items() if count > _MAJORITY * len(sample)}

    def stripped(row: Row) -> Row:
        line, cells = row
        return line, [
            c.rstrip().removesuffix(units[i]) if i in units and _WITH_UNIT.fullmatch(c) else c
            for i, c in enumerate(cells)
        ]

    everything = itertools.chain(head, rows)
    return map(stripped, everything) if units else everything


def _pairs(line: str) -> list[tuple[str, str, str]]:
    """(name, value, unit) of each pair."""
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
    """Where blanks set every value apart, a column's number is that of its word in the line."""
    words, columns = line.split(), list[Column]()
    for column, (_, value, _) in zip(table.columns, pairs, strict=False):
        if value not in words[len(columns) :]:
            return
        skipped = words.index(value, len(columns)) - len(columns)
        columns += [Column(np.full(len(column.values), np.nan))] * skipped + [column]
    table.columns = columns
