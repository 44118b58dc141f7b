"""Strict reader for a table that a person wrote, such as a rig's set-point schedule.

The reader for logs (`rows`) finds the data by what most rows look like, and takes a word for a lost
sample. A schedule may have very few rows, and none may be dropped silently. Here the header is
therefore found by the expected column names, and every cell below it must be a value or empty. Any
other cell gives its column a `fault`, which the caller reports if it uses that column.
"""

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np

from agents.channels import seconds_in
from ddpc_gym import InputError
from evaluation.commissioning.logs.formats.cells import NumberReader, clean_cell, kind_of
from evaluation.commissioning.logs.formats.stamps import seconds
from evaluation.commissioning.logs.formats.text import serial
from evaluation.commissioning.logs.formats.text.headers import unit_in
from evaluation.commissioning.logs.formats.text.rows import COMMENT, HEAD_ROWS, Row, used_width
from evaluation.commissioning.logs.table import Column, Table, check_size
from evaluation.commissioning.logs.timing.sampling import may_be_time
from evaluation.commissioning.logs.units import is_unit

# A spreadsheet's error in any language, as #DIV/0! or #NV, and the #### of a narrow column.
_ERROR = re.compile(r"#[^\sa-z\d][^\sa-z]*")
_DURATION = re.compile(r"(?:\d+(?:\.| ?d(?:ays?)?,? ?))?\d+:[0-5]\d(?::[0-5]\d)?(?:[.,]\d+)?")
_THOUSANDS_ADVICE = (
    "Write it without a thousands separator, or with more or fewer than three decimals."
)


def header_score(cells: list[str], names: Sequence[str]) -> int:
    """Score a row as the header: a point for each of the `names` in it, and one for a time."""
    columns = _header_columns(cells)
    if sum(bool(column.names) for column in columns) < 2:
        return 0
    table = Table(columns)
    return sum(map(table.mentions, names)) + any(map(may_be_time, columns))


def best_score(head: Iterable[Row], names: Sequence[str]) -> int:
    """The `header_score` of the likeliest header among a table's first rows."""
    return max((header_score(cells, names) for _, cells in head), default=0)


def read_rows(rows: Iterable[Row], names: Sequence[str], delimiter: str = "") -> Table:
    """Parse the rows below the header that holds the `names` into a table.

    Units may stand in the names, in a row below or above the header, or after the numbers.
    `delimiter` is the one at which the rows were split, or "" for a spreadsheet.

    Raises:
        InputError: There is no header or no row below it, or a row does not fit the header.
    """
    rows = (row for row in rows if used_width(row[1]))
    head = list(itertools.islice(rows, HEAD_ROWS))
    at = _header_row(head, names)
    columns, body = _header_columns(head[at][1]), list[Row]()
    for line, cells in itertools.chain(head[at + 1 :], rows):
        if cells := _without_comment(cells):
            body.append((line, _fit_to_width(line, cells, len(columns), delimiter)))
            check_size(len(body), len(columns))
    if body and _holds_units(body[0][1]):
        stated = body.pop(0)[1]
    else:
        above = head[at - 1][1] if at else []
        over_times = (cell for cell, c in zip(above, columns, strict=False) if may_be_time(c))
        stated = above if any(seconds_in(unit_in(cell)) for cell in over_times) else []
    if not body:
        raise InputError(f"It has no rows below its header on line {head[at][0]}. Add one.")
    after_numbers: dict[int, str] = {}
    body = list(serial.strip_units(iter(body), after_numbers))
    table = _build_table(body, columns, names, delimiter)
    for column, cell in zip(table.columns, stated, strict=False):
        column.unit = unit_in(cell)
    for index, unit in after_numbers.items():
        table.columns[index].unit = unit
    return table


def _header_columns(cells: list[str]) -> list[Column]:
    """Create empty columns named by a row's cells. The row may be a comment, as NumPy writes it."""
    names = [cell.strip().strip("'\u200b\ufeff") for cell in cells[: used_width(cells)]]
    if names and COMMENT.match(names[0]):
        names[:1] = filter(None, [COMMENT.sub("", names[0], count=1)])
    return [Column(np.empty(0), [name] if name else []) for name in names]


def _header_row(head: list[Row], names: Sequence[str]) -> int:
    """The index of the row with the best `header_score`.

    If two rows tie with no data between them, the upper is a title and the lower is the header.
    """
    scores = [header_score(cells, names) for _, cells in head]
    if not any(scores):
        raise InputError(
            "It has no header. Put a row above the values that names the columns: time, "
            f"{', '.join(names)}."
        )
    at = scores.index(max(scores))
    for index, (_, cells) in enumerate(head[at + 1 :], start=at + 1):
        if not (kept := _without_comment(cells)):
            continue
        if scores[index] == scores[at]:
            at = index
        elif {"number", "time"} & set(map(kind_of, kept)):
            break
    return at


def _without_comment(cells: list[str]) -> list[str]:
    """A row's cells up to any comment, or [] if only empty cells precede the comment."""
    if used_width(cells) > 1 and all(is_unit(cell) for cell in cells if cell.strip(" -")):
        return cells  # in a row of units, % is a unit and starts no comment
    for index, cell in enumerate(cells):
        if COMMENT.match(cell) and not (used_width(cells) > 1 and _ERROR.fullmatch(cell.strip())):
            return cells[:index] if used_width(cells[:index]) else []
    return cells


def _fit_to_width(line: int, cells: list[str], width: int, delimiter: str) -> list[str]:
    """Pad or cut a row to the header's width. Remarks may follow the last column, but no number."""
    # With spaces as delimiter, nothing shows which cell of a short row is the empty one.
    is_short = len(cells) < (width if delimiter == " " else 2)
    if is_short or (len(cells) > width and kind_of(cells[width]) == "number"):
        raise InputError(
            f"Line {line} does not fit the header's {width} columns. Look there for a stray or "
            "missing separator, or a decimal comma; or give every column a name."
        )
    return (cells + [""] * width)[:width]


def _holds_units(cells: list[str]) -> bool:
    """Whether a row holds only words, and no value such as "20 C". A dash stands for no unit."""
    texts = [cell for cell in cells if cell.strip(" -[]()")]
    return all(kind_of(text) == "text" and not re.match(r"\W*\d(?!/)", text) for text in texts)


def _build_table(
    body: list[Row], headed: list[Column], names: Sequence[str], delimiter: str
) -> Table:
    """Parse the body into the columns that `headed` names. The wanted `names` must hold numbers."""
    lines = [line for line, _ in body]
    texts = list(zip(*(cells for _, cells in body), strict=True))
    readers = [NumberReader(None) for _ in texts]
    for reader, cells in zip(readers, texts, strict=True):
        reader.add(cells, lines)
    marks = {mark for reader in readers for mark in reader.decimal_marks}
    usual = marks or {".", "," if delimiter == ";" else "."}
    table = Table([], np.array(lines))
    for reader, cells, own in zip(readers, texts, headed, strict=True):
        is_wanted = any(map(Table([own]).mentions, names))
        if not is_wanted and may_be_time(own) and "time" in map(kind_of, cells):
            column = _durations(cells, lines)
        else:
            column = reader.column(usual, _THOUSANDS_ADVICE)
            column.fault = _non_numeric_fault(cells, lines) or column.fault
        column.names = own.names
        table.columns.append(column)
    return table


def _non_numeric_fault(cells: Sequence[str], lines: list[int]) -> str:
    """A message about the first cell that is neither empty nor a number, or "" if there is none."""
    for cell, line in zip(cells, lines, strict=True):
        if (text := clean_cell(cell)) and not (
            kind_of(text) == "number" and re.search(r"\d", text)
        ):
            shown = cell.strip()[:40]
            return f"{shown!r} on line {line} is no number. Correct or empty that cell."
    return ""


def _durations(cells: Sequence[str], lines: list[int]) -> Column:
    """Parse durations such as 0:05:00 into seconds. Unlike times of day, they are not unwrapped."""
    column, readings = Column(np.empty(0), stamped=True), []
    for text, line in zip(map(clean_cell, cells), lines, strict=True):
        if text not in ("", "0") and not _DURATION.fullmatch(text) and not column.fault:
            column.fault = (
                f"{text[:40]!r} on line {line} is no duration. Write the time since the start "
                "in one way throughout: as numbers, or as in 0:05:00."
            )
        readings.append((0.0,) * 3 if text == "0" else seconds(text))
    column.values, _, as_minutes = np.transpose(readings)
    if not np.array_equal(column.values, as_minutes, equal_nan=True):
        column.as_minutes = as_minutes
    return column
