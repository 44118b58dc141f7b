"""Which of the rows above the data holds the names, and which the units."""

import re

from evaluation.logs.formats.cells import kind_of
from evaluation.logs.table import Column

_TIME = re.compile(r"t|.*time.*|date|x_value", re.I)


def name_columns(
    columns: list[Column], headers: list[list[str]], comments: list[list[str]]
) -> None:
    """Of the last two rows the upper holds the names, unless the lower looks more like them.

    The texts of all other rows name their columns too, so that any of them can be asked for.
    """
    last = sorted(headers[-2:], key=lambda row: _likeness(row, len(columns)), reverse=True)
    for header in last + headers[:-2] + comments:
        for column, name in zip(columns, header, strict=False):
            column.names += [name.strip()] if name.strip() else []
    if len(last) == 2 and last[1] is headers[-1]:
        for column, unit in zip(columns, last[1], strict=False):
            column.unit = unit.strip(" ()[]") if kind_of(unit) == "text" else ""


def _likeness(row: list[str], width: int) -> tuple[int, bool]:
    """Names are many, distinct and no numbers, and one of them is often that of the time."""
    texts = {cell.strip() for cell in row[:width] if kind_of(cell) == "text"}
    values = sum(kind_of(cell) in ("number", "time") for cell in row[:width])
    return len(texts) - values, any(map(_TIME.fullmatch, texts))
