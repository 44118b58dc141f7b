"""Readers for logs and set-point schedules in spreadsheets.

An xlsx file is streamed row by row with openpyxl; xls, xlsb and ods need the optional calamine.
Every cell is converted to text, so that the layout detection for text files (`text.rows` and
`text.strict`) serves spreadsheets too. A `Reader` chooses the sheet and parses it into a `Table`.
"""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from ddpc_gym import InputError
from evaluation.commissioning.logs.formats.cells import kind_of
from evaluation.commissioning.logs.formats.text import strict
from evaluation.commissioning.logs.formats.text.rows import HEAD_ROWS, Row, read_rows, sample_rows
from evaluation.commissioning.logs.table import Table, translate_errors

# A sheet is a function that returns its rows, so that it can be read more than once.
Sheet = Callable[[], Iterable[Iterable[Any]]]
Reader = Callable[[Mapping[str, Sheet]], Table]  # the keys are the sheets' titles


def read_xlsx(path: Path, read: Reader) -> Table:
    """Open an xlsx file, and pass its sheets to `read`. A formula gives its stored value."""
    from openpyxl import load_workbook

    def values(sheet: Any) -> Iterable[Iterable[Any]]:
        sheet.reset_dimensions()  # some programs store a wrong size
        return sheet.iter_rows(values_only=True)

    # openpyxl's warnings are about styles and extensions, not values.
    with (
        translate_errors("xlsx"),
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        return read({sheet.title: partial(values, sheet) for sheet in book.worksheets})


def read_other_workbook(path: Path, read: Reader) -> Table:
    """Open an xls, xlsb or ods file, and pass its sheets to `read`. Error cells read as empty."""
    with translate_errors("spreadsheet"), path.open("rb") as file:
        from python_calamine import CalamineWorkbook

        book = CalamineWorkbook.from_filelike(file)
        sheets = {
            n: partial(book.get_sheet_by_name(n).to_python, skip_empty_area=False)
            for n in book.sheet_names
        }
        return replace(read(sheets), hides_errors=True)


def read_log_sheet(name: str | None, decimal: str | None, sheets: Mapping[str, Sheet]) -> Table:
    """Read the sheet called `name`, or else the only one that holds a log.

    If none holds a log the first is read, and if several do the user must choose.
    """
    chosen = [name] if name else [title for title in sheets if _holds_log(sheets[title])]
    if len(chosen) > 1 or (name and name not in sheets):
        listed = ", ".join(map(repr, sheets if name else chosen))
        raise InputError(f"Choose one of its sheets with --sheet: {listed}.")
    return read_rows(_rows(sheets[next(iter(chosen or sheets))]), decimal)


def read_strict_sheet(names: Sequence[str], sheets: Mapping[str, Sheet]) -> Table:
    """Read, in strict mode, the sheet whose header best matches the `names`.

    If several match equally, the one with enough rows for a log is taken, or the first if none has.
    Several with enough rows are refused.
    """
    scores = {
        title: strict.best_score(itertools.islice(_rows(sheet), HEAD_ROWS), names)
        for title, sheet in sheets.items()
    }
    headed = [title for title in sheets if scores[title] == max(scores.values())]
    long = [title for title in headed if _holds_log(sheets[title])]
    if len(long) > 1:
        raise InputError(f"Its sheets {', '.join(map(repr, long))} all fit. Keep only one.")
    return strict.read_rows(_rows(sheets[(long or headed)[0]]), names)


def _holds_log(sheet: Sheet) -> bool:
    """Whether at least ten of a sheet's first rows look like samples."""
    rows = itertools.islice(_rows(sheet), HEAD_ROWS)
    return len(sample_rows([[*map(kind_of, cells)] for _, cells in rows])) >= 10


def _rows(sheet: Sheet) -> Iterator[Row]:
    for line, row in enumerate(sheet(), start=1):
        # Pad to two cells: unlike a line of text, a spreadsheet's row is never truncated.
        cells = [_text(value) for value in row]
        yield line, cells + [""] * (2 - len(cells))


def _text(value: Any) -> str:
    """Format a cell's value as text that the cell parsers read back."""
    if isinstance(value, float):
        return f"{value:.17e}"  # exact, and never mistaken for a number with thousands
    if isinstance(value, datetime) and value < datetime(1900, 3, 1):
        value -= datetime(1899, 12, 31)  # a duration past a day, formatted as a time of day
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
