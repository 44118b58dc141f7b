"""Spreadsheets: xlsx row by row with openpyxl; xls, xlsb and ods with calamine."""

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

Sheet = Callable[[], Iterable[Iterable[Any]]]
Reader = Callable[[Mapping[str, Sheet]], Table]  # it gets the sheets by their titles


def read_xlsx(path: Path, read: Reader) -> Table:
    from openpyxl import load_workbook

    def values(sheet: Any) -> Iterable[Iterable[Any]]:
        sheet.reset_dimensions()  # some programs store a wrong size
        return sheet.iter_rows(values_only=True)

    # Its warnings are about styles and extensions, not values.
    with (
        translate_errors("xlsx"),
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        return read({sheet.title: partial(values, sheet) for sheet in book.worksheets})


def read_other_workbook(path: Path, read: Reader) -> Table:
    with translate_errors("spreadsheet"), path.open("rb") as file:
        from python_calamine import CalamineWorkbook

        book = CalamineWorkbook.from_filelike(file)
        sheets = {
            n: partial(book.get_sheet_by_name(n).to_python, skip_empty_area=False)
            for n in book.sheet_names
        }
        return replace(read(sheets), hides_errors=True)


def read_log_sheet(name: str | None, decimal: str | None, sheets: Mapping[str, Sheet]) -> Table:
    """The sheet of that name, or else the one that holds a log."""
    chosen = [name] if name else [title for title in sheets if _holds_log(sheets[title])]
    if len(chosen) > 1 or (name and name not in sheets):
        listed = ", ".join(map(repr, sheets if name else chosen))
        raise InputError(f"Choose one of its sheets with --sheet: {listed}.")
    return read_rows(_rows(sheets[next(iter(chosen or sheets))]), decimal)


def read_strict_sheet(names: Sequence[str], sheets: Mapping[str, Sheet]) -> Table:
    """The sheet whose header holds the `names`: of several, the only long one, or the first."""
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
    rows = itertools.islice(_rows(sheet), HEAD_ROWS)
    return len(sample_rows([[*map(kind_of, cells)] for _, cells in rows])) >= 10


def _rows(sheet: Sheet) -> Iterator[Row]:
    for line, row in enumerate(sheet(), start=1):
        # Padded: unlike a line of text, a spreadsheet's row is never cut short.
        cells = [_text(value) for value in row]
        yield line, cells + [""] * (2 - len(cells))


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # exact, and never mistaken for a number with thousands
    if isinstance(value, datetime) and value < datetime(1900, 3, 1):
        value -= datetime(1899, 12, 31)  # a duration past a day, formatted as a time of day
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
