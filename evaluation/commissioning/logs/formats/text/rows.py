"""Layout detection for tabular logs: from rows of text cells to a `Table` of named columns.

Text files and spreadsheets both arrive here as rows of cells. A heuristic majority vote over the
first rows finds each column's kind of cell, the first row of data, and the titles, headers and
comments above it. The data is then parsed in chunks. A truncated or commented-out sample stays as a
row of missing values, so that the log is split there and its time axis is not shortened.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from ddpc_gym import InputError
from evaluation.commissioning.logs import units
from evaluation.commissioning.logs.formats import metadata
from evaluation.commissioning.logs.formats.cells import (
    NumberReader,
    kind_of,
    reader_for,
    usual_kind,
)
from evaluation.commissioning.logs.formats.text import recorded
from evaluation.commissioning.logs.formats.text.headers import name_columns, per_signal_time_columns
from evaluation.commissioning.logs.table import Table, check_size

Row = tuple[int, list[str]]  # the line number, and the cells
# The layout is inferred from this many rows at the top of a file, so the data must start there.
HEAD_ROWS = 500
# A comment starts with #, % or //. A spreadsheet's error, such as #DIV/0! or #N/A, is not one.
COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A|NV\b)+|%+|//)[#\s]*")
_VALUE_KINDS = ("number", "time")
# About this many cells are parsed at a time, which bounds the memory that their text takes.
_CHUNK_CELLS = 100_000
# A pattern that this many rows show is no chance match. The data starts at so many data rows in
# succession, since a header row may hold numbers too.
MIN_MATCHING_ROWS = 5


def used_width(cells: list[str]) -> int:
    """The number of cells up to and including the last one that is not empty."""
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1].strip()), 0)


def is_comment(cells: list[str]) -> bool:
    return bool(cells and COMMENT.match(cells[0]))


def sample_rows(kinds: list[list[str]]) -> list[int]:
    """The indices of the rows that look like samples, given the `kind_of` each cell.

    A sample has two numbers or, in a long or sparse table, a number and a time.
    """
    wide = [i for i, row in enumerate(kinds) if row.count("number") >= 2]
    long = [i for i, row in enumerate(kinds) if "number" in row and "time" in row]
    return long if len(long) > 2 * len(wide) else wide


def read_rows(rows: Iterator[Row], decimal: str | None, delimiter: str = "") -> Table:
    """Parse the rows of a log, with any titles and headers, into a table.

    Args:
        rows: The line number and the cells of each row.
        decimal: The decimal mark, or None to infer it.
        delimiter: The delimiter at which the rows were split, or "" for a spreadsheet.

    Raises:
        InputError: No data is found, a row has too many cells, or the table is too large.
    """
    head = list(itertools.islice(rows, HEAD_ROWS))
    layout = _Layout(head, delimiter)
    readers = [reader_for(kind, decimal) for kind in layout.kinds]
    table = Table([], notes=[*layout.ambiguity_notes(head)])
    body = _data_rows(itertools.chain(head[layout.start :], rows), layout, table)
    lines, count = [], 0
    # The first chunk is read cell by cell until the decimal mark is known, so it is short.
    for size in itertools.chain([100], itertools.repeat(_CHUNK_CELLS // len(readers))):
        if not (chunk := list(itertools.islice(body, size))):
            break
        count += len(chunk)
        check_size(count, len(readers))
        numbers, cells = zip(*chunk, strict=True)
        lines.append(np.array(numbers))
        for reader, texts in zip(readers, zip(*cells, strict=True), strict=True):
            reader.add(texts, numbers)
    marks = {
        mark
        for reader in readers
        if isinstance(reader, NumberReader)
        for mark in reader.decimal_marks
    }
    usual = marks or {".", "," if delimiter == ";" else "."}
    table.columns, table.lines = [reader.column(usual) for reader in readers], np.concatenate(lines)
    sample_time = metadata.find_sample_time([cells for _, cells in head[: layout.start]])
    table.title = " ".join(cell for _, cells in head[: layout.start] for cell in cells)
    for column in table.columns:
        column.sample_time = sample_time
    is_ours = recorded.describe(table, [cells for _, cells in head[: layout.start]])
    name_columns(table.columns, layout.headers, [] if is_ours else layout.comments)
    while not (
        table.columns[-1].names
        or layout.kinds[len(table.columns) - 1] == "text"
        or np.isfinite(table.columns[-1].values).any()
    ):
        table.columns.pop()  # a trailing separator leaves an empty, unnamed column
    return table


class _Layout:
    """The layout of a table, as inferred from its first rows.

    Attributes:
        kinds: Each column's commonest kind of cell.
        min_cells: The number of cells that a row needs in order to count as complete.
        start: The index of the first row of data.
        headers: The rows of names or units above the data.
        comments: The commented rows above the data that span its columns, nearest first.
    """

    def __init__(self, head: list[Row], delimiter: str) -> None:
        self._delimiter = delimiter
        check_size(0, max((used_width(cells) for _, cells in head), default=0))
        self._rows = [[] if is_comment(cells) else list(map(kind_of, cells)) for _, cells in head]
        sample = sample_rows(self._rows)[-100:]
        if not sample:
            raise InputError(
                f"Found no row with two numbers in the first {HEAD_ROWS} lines. A log has a row "
                "per sample, and a column per input and output."
            )
        # Where the last signals are often empty, a row may well end before them.
        lengths = Counter(used_width(head[i][1]) for i in sample)
        self.min_cells = min(
            [lengths.most_common(1)[0][0], *(n for n in lengths if lengths[n] > len(sample) / 4)]
        )
        by_column = itertools.zip_longest(*(self._rows[i] for i in sample), fillvalue="missing")
        self.kinds = [usual_kind(kinds) for kinds in by_column]
        self._value_columns = [i for i in range(self.min_cells) if self.kinds[i] in _VALUE_KINDS]
        self.start = self._first_data_row(head, sample[0])
        width = Counter(len(head[i][1]) for i in sample).most_common(1)[0][0]
        width = max(width, used_width(head[self.start][1]))
        self._has_points = any("." in cell for i in sample for cell in head[i][1])
        self.headers, self.comments = self._headers(head[: self.start], width)
        width = max([width, *map(used_width, self.headers + self.comments)])
        self.kinds = (self.kinds + ["number"] * width)[:width]
        if clocks := per_signal_time_columns(self.headers):
            self.min_cells = clocks[0] + 2  # the slower signals end first

    def is_data(self, kinds: list[str]) -> bool:
        """Whether a row has a number or a time in more than half of the columns that hold such."""
        values = sum(kinds[i] in _VALUE_KINDS for i in self._value_columns if i < len(kinds))
        return 2 * values > len(self._value_columns)

    def ambiguity_notes(self, head: list[Row]) -> Iterator[str]:
        """Yield a warning if the last header row or the first data row mixes words and numbers."""
        above = [row for row in head[: self.start] if used_width(row[1])][1:][-1:]
        for line, cells in (
            () if per_signal_time_columns(self.headers) else (*above, head[self.start])
        ):
            if len(cells) < self.min_cells or is_comment(cells) or self._is_keyed(cells):
                continue
            if {"text", "number"} <= {
                kind_of(cells[i]) for i in self._value_columns if i < len(cells)
            }:
                part = "data" if line == head[self.start][0] else "a header"
                yield f"Line {line} has both words and numbers, and is taken for {part}."

    def _first_data_row(self, head: list[Row], otherwise: int) -> int:
        """The start of the first run of data rows, including incomplete rows just above it."""
        used = [
            i for i, (_, cells) in enumerate(head) if used_width(cells) and not is_comment(cells)
        ]
        data = [self.is_data(self._rows[i]) and not self._is_keyed(head[i][1]) for i in used]
        runs = (at for at in range(len(used)) if all(data[at : at + MIN_MATCHING_ROWS]))
        at = next(runs, used.index(otherwise))
        while at and (data[at - 1] or self._is_incomplete(head[used[at - 1]][1])):
            at -= 1
        # pandas numbers the columns of a table that has no names.
        first = [cell.strip() for cell in head[used[at]][1] if cell.strip()]
        numbered = first == [str(i) for i in range(len(first))] and at + 1 < len(used)
        if numbered and not any(
            cell.strip().isdecimal() for cell in head[used[at + 1]][1][-len(first) :]
        ):
            at += 1
        return used[at]

    def _is_keyed(self, cells: list[str]) -> bool:
        """Whether a row starts with a word where data has a value, as "Offset, 0, 0" does."""
        is_word = kind_of(cells[0]) == "text" and not any(map(str.isdigit, cells[0]))
        return is_word and self.kinds[0] in _VALUE_KINDS

    def _is_incomplete(self, cells: list[str]) -> bool:
        """Whether a row is a sample with missing values, or with one corrupt cell among several."""
        if len(cells) < self.min_cells or self._is_keyed(cells):
            return False
        if not "".join(cells).strip(" -"):  # a row of units for signals that have none
            return False
        kinds = Counter(kind_of(cells[i]) for i in self._value_columns)
        return kinds["text"] <= (kinds["number"] + kinds["time"] > 1)

    def _headers(self, above: list[Row], width: int) -> tuple[list[list[str]], list[list[str]]]:
        """The rows above the data that span its columns: (plain rows, comments nearest first)."""
        headers: list[list[str]] = []
        comments: list[list[str]] = []
        narrow = None
        for line, cells in above:
            commented = is_comment(cells)
            if commented:
                cells = [COMMENT.sub("", cells[0], count=1), *cells[1:]]
                cells = cells[self._delimiter == " " and not cells[0] :]
            names = sum(bool(cell.strip()) for cell in cells)
            if self._delimiter == " ":
                spans = names in (self.min_cells, width)
            else:
                spans = (
                    names >= max(2, len(self._value_columns) - 1) and len(cells) >= self.min_cells
                )
                # A row of units may leave most columns without one.
                if headers and names and not commented and len(cells) >= self.min_cells:
                    spans = spans or all(units.is_unit(cell) for cell in cells if cell.strip())
            if spans:
                (comments if commented else headers).append(cells)
            elif names >= 2 and not commented and "text" in map(kind_of, cells):
                narrow = (line, names)
        if narrow and not headers and self._delimiter == "," and not self._has_points:
            raise InputError(
                f"The header on line {narrow[0]} has {narrow[1]} names, but the rows have "
                f"{self.min_cells} cells. If commas are decimal marks too, save the file with "
                "semicolons; otherwise give every column a name."
            )
        return headers, comments[::-1]


def _data_rows(rows: Iterable[Row], layout: _Layout, table: Table) -> Iterator[Row]:
    """Yield the data rows at full width, and record blank and empty rows in `table`.

    Comments are skipped. A row that is not a whole sample is kept, with all its values missing.
    """
    width, count = len(layout.kinds), 0
    empty_row, labelled = [""] * width, layout.kinds[0] not in _VALUE_KINDS
    for line, cells in rows:
        if not (len(cells) == width and cells[0].lstrip(" +-")[:1].isdecimal()):
            if is_comment(cells):
                bare = [COMMENT.sub("", cells[0], count=1), *cells[1:]]
                if not layout.is_data([kind_of(cell) for cell in bare[not bare[0] :]]):
                    continue
                cells = empty_row  # a sample that was commented out leaves a gap
            elif cells[:1] == ["EOF"]:
                continue
            elif not used_width(cells):
                if len(cells) < 2:
                    table.blank_before.append(count)
                    continue
                table.empty.append(count)
            cells = list(itertools.takewhile(lambda cell: not COMMENT.match(cell), cells))
            if len(cells) < layout.min_cells or (not labelled and kind_of(cells[0]) == "text"):
                cells = empty_row  # a truncated row, a repeated header, or a total
            elif used_width(cells) > width:
                raise InputError(
                    f"Line {line} has {used_width(cells)} cells where the others have {width}. "
                    "Look there for a stray separator or a decimal comma."
                )
            cells = (cells + empty_row)[:width]
        count += 1
        yield line, cells
