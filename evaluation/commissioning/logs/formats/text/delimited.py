"""Reader for logs in text files: CSV and its variants, in any common encoding.

`read_text` is the entry point for every text file. It detects the encoding, hands Klipper logs and
a serial monitor's `name: value` pairs to their own readers, and splits all other lines into cells
for `rows` or `strict`. The delimiter is found by a heuristic: each candidate splits a sample of
lines, and the one that gives the most values and the most consistent row width wins.
"""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

from ddpc_gym import InputError
from evaluation.commissioning.logs.formats.cells import kind_of
from evaluation.commissioning.logs.formats.text import klipper, recorded, serial, strict
from evaluation.commissioning.logs.formats.text.rows import (
    COMMENT,
    HEAD_ROWS,
    Row,
    read_rows,
    sample_rows,
    used_width,
)
from evaluation.commissioning.logs.table import Table
from evaluation.text import encoding_of

_DELIMITERS = (";", "\t", ",", "|", " ")
_DATE_THEN_CLOCK = re.compile(r"(?<!\S)(\d{1,4}[-./]\w+[-./]\d+ \d+:\S+(?: [AP]M)?)")
# A line of this many characters is refused, so that a file without line ends is not read whole.
_MAX_LINE_CHARACTERS = 2**20
# A quoted cell may continue for this many lines. A quote that stays open longer is a stray one.
_MAX_QUOTED_LINES = 50
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_JSON = re.compile(r'\s*(?:\{\s*"|\[\s*[\[{"])')


def read_text(
    path: Path, start: bytes, names: Sequence[str], decimal: str | None, is_strict: bool
) -> Table:
    """Read a text file whose first bytes are `start`.

    `names`, `decimal` and `is_strict` are as for `opening.read_table`.

    Raises:
        InputError: The file is binary or JSON, or holds no table that can be read.
    """
    encoding = encoding_of(start, names)
    opening = start.decode(encoding, "replace").replace("\0", "")
    if len(_CONTROL.findall(opening)) > len(opening) / 20:
        raise InputError("It is of no kind that can be read. Save it as CSV.")
    if _JSON.match(opening) and not is_strict:
        raise InputError(
            "It is JSON, which has no fixed layout for a log. Load it in Python, and pass a "
            "DataFrame or a mapping of arrays to evaluation.design_controller or fit_log."
        )
    notes: list[str] = []
    with path.open(encoding=encoding, errors="replace") as file:
        lines = itertools.chain.from_iterable(_chunks(file, recorded.is_as_written(opening), notes))
        if klipper.has_statistics(opening) and not is_strict:
            return klipper.read_statistics(lines)
        head = list(itertools.islice(lines, HEAD_ROWS))
        sample = [line for line in head if line.strip() and not COMMENT.match(line)][-60:]
        lines = itertools.chain(head, lines)
        try:
            if is_strict:
                table = _read_strictly(lines, head, names)
            elif serial.has_pairs(sample):
                table = serial.read_pairs(lines, sample, decimal)
            else:
                table = _read_delimited(lines, sample, decimal)
        except csv.Error as error:
            raise InputError(f"It is not delimited text: {error}.") from None
    table.notes += notes
    return table


def _chunks(file: TextIO, ends_every_line: bool, notes: list[str]) -> Iterator[list[str]]:
    """Yield a file's lines in chunks, without the NUL bytes that terminals and power cuts leave.

    If the file's writer `ends_every_line`, a last line without a line end was truncated. That line
    is left out, and a warning is appended to `notes`.
    """
    rest, count = "", 0
    while text := file.read(_MAX_LINE_CHARACTERS):
        *lines, rest = (rest + text.replace("\0", "").replace("\x1a", "")).split("\n")
        if len(rest) >= _MAX_LINE_CHARACTERS:
            raise InputError("A line is longer than 1 MiB. Put each row on a line of its own.")
        count += len(lines)
        yield lines
    if ends_every_line and rest.strip():
        notes.append(
            f"Line {count + 1} has no line end, as when a disk fills in the middle of a row, and "
            "is left out. If it is whole, add the line end."
        )
    elif rest:
        yield [rest]


def _read_delimited(lines: Iterator[str], sample: list[str], decimal: str | None) -> Table:
    """Read a log's lines, after stripping a serial monitor's stamps and any units after numbers."""
    stamps = serial.LineStamps()
    if serial.has_stamps(sample):
        bare = list(serial.LineStamps().strip_from(sample))
        # With spaces or tabs as delimiter, a stamp and its arrow are two ordinary columns.
        if _detect_delimiter(bare) not in " \t" or "->" not in sample[-1]:
            lines, sample = stamps.strip_from(lines), bare
    delimiter, units = _detect_delimiter(sample), dict[int, str]()
    table = read_rows(serial.strip_units(_split(lines, delimiter), units), decimal, delimiter)
    for index, unit in units.items():
        table.columns[index].unit = unit
    stamps.attach_to(table)
    return table


def _read_strictly(lines: Iterator[str], head: list[str], names: Sequence[str]) -> Table:
    """Read a table that a person wrote, with the delimiter that best reveals its header.

    Such a table may have only one or two rows of values, too few to show the delimiter.
    """
    delimiter = max(_DELIMITERS, key=lambda d: strict.best_score(_split(iter(head), d), names))
    return strict.read_rows(_split(lines, delimiter), names, delimiter)


def _detect_delimiter(sample: list[str]) -> str:
    return max(_DELIMITERS, key=lambda candidate: _plausibility(sample, candidate))


def _plausibility(lines: list[str], delimiter: str) -> float:
    """Score a delimiter from 0 to 1.

    The score is the fraction of the non-missing cells that are numbers or times, multiplied by the
    fraction of the rows that have the commonest width.
    """
    rows = [cells for _, cells in serial.strip_units(_split(iter(lines), delimiter), {})]
    kinds = [[kind_of(cell) for cell in cells[:100]] for cells in rows]
    if not sample_rows(kinds):
        return 0.0
    # Count with and without trailing empty cells: trailing separators and sparse values both vary.
    widths = [Counter(map(len, rows)), Counter(map(len if delimiter == " " else used_width, rows))]
    count = Counter(itertools.chain(*kinds))
    values = count["number"] + count["time"]
    return values / (values + count["text"]) * max(max(w.values()) for w in widths) / len(rows)


def _split(lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    """Yield the line number and the cells of each row."""
    numbered = enumerate(lines, start=1)
    for number, line in numbered:
        if '"' in line and delimiter != " " and line.count('"') % 2:
            yield from _join_quoted_lines(number, line, numbered, delimiter)
        elif '"' in line or delimiter == " ":
            yield number, _cells(line, delimiter)
        else:
            yield number, line.split(delimiter)


def _join_quoted_lines(
    number: int, line: str, numbered: Iterator[tuple[int, str]], delimiter: str
) -> Iterator[Row]:
    """Join a line that has an open quote with the next lines, until the quote closes.

    If one of those looks like a data row, or the quote never closes, the lines stay separate rows.
    A stray quote therefore cannot swallow the samples after it.
    """
    held = [(number, line)]
    width = line[: line.rindex('"')].count(delimiter)
    for number, line in itertools.islice(numbered, _MAX_QUOTED_LINES):
        held.append((number, line))
        if (
            width
            and line.partition('"')[0].count(delimiter) >= width
            and kind_of(line.split(delimiter)[0]) != "text"
        ):
            break
        if (joined := " ".join(text for _, text in held)).count('"') % 2 == 0:
            yield held[0][0], _cells(joined, delimiter)
            return
    yield from ((number, _cells(line, delimiter)) for number, line in held)


def _cells(line: str, delimiter: str) -> list[str]:
    """Split a line, respecting quotes, and keep a date and its clock time in one cell."""
    if delimiter == " " and ":" in line and '"' not in line:
        line = _DATE_THEN_CLOCK.sub(r'"\1"', line)
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    line = " ".join(line.split()) if delimiter == " " else line
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
