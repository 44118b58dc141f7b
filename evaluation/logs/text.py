"""Read delimited text, whatever its encoding and separator."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ddpc_gym import InputError
from evaluation.logs.cells import kind_of
from evaluation.logs.columns import Sheet
from evaluation.logs.rows import COMMENT, HEAD_ROWS, Row, filled, read_rows

_DELIMITERS = (";", "\t", ",", "|", " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gbk")
_DATE_THEN_CLOCK = re.compile(r"(?<!\S)(\d{1,4}[-./]\w+[-./]\d+ \d+:\S+(?: [AP]M)?)")
_LONGEST_LINE = 2**20


def encoding_of(start: bytes, names: Sequence[str] = ()) -> str:
    """The encoding that a file's start marks or fits.

    Numbers are the same in every code page, so the one that spells the wanted `names` is taken.
    """
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return max(
            _CODE_PAGES, key=lambda page: sum(n in start.decode(page, "replace") for n in names)
        )
    return "utf-8"


def read_text(path: Path, start: bytes, names: Sequence[str], decimal: str | None) -> Sheet:
    encoding = encoding_of(start, names)
    if "\0" in start.decode(encoding, "replace").rstrip("\0"):
        raise InputError("It is no text, xlsx, MATLAB or npz file. Save the log as one of these.")
    with path.open(encoding=encoding, errors="replace") as file:
        lines = iter(lambda: file.readline(_LONGEST_LINE), "")
        head = list(itertools.islice(lines, HEAD_ROWS))
        sample = [line for line in head if line.strip() and not COMMENT.match(line)][-60:]
        try:
            delimiter = max(_DELIMITERS, key=lambda candidate: _plausibility(sample, candidate))
            return read_rows(_split(itertools.chain(head, lines), delimiter), decimal, delimiter)
        except csv.Error as error:
            raise InputError(f"It is not delimited text: {error}.") from None


def _plausibility(lines: list[str], delimiter: str) -> float:
    """The share of cells that are values, times the share of rows with the usual width."""
    rows = [cells for _, cells in _split(lines, delimiter)]
    kinds = [[kind_of(cell) for cell in cells[:100]] for cells in rows]
    widths = Counter(len(cells) if delimiter == " " else filled(cells) for cells in rows)
    if not any(row.count("number") >= 2 for row in kinds):
        return 0.0
    count = Counter(itertools.chain(*kinds))
    values = count["number"] + count["time"]
    return values / (values + count["text"]) * max(widths.values()) / len(rows)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Each line is a row. A stray quote therefore cannot swallow the lines after it."""
    for number, line in enumerate(lines, start=1):
        if len(line) >= _LONGEST_LINE:
            raise InputError(f"Line {number} is longer than 1 MiB. A log has one sample per line.")
        line = line.rstrip("\n\0\x1a")
        if delimiter == " " and ":" in line and '"' not in line:
            line = _DATE_THEN_CLOCK.sub(r'"\1"', line)
        if '"' in line:
            line = " ".join(line.split()) if delimiter == " " else line
            yield number, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        else:
            yield number, line.split(None if delimiter == " " else delimiter)
