"""Parsing of a log's text cells into columns of numbers or times.

The readers of text files, spreadsheets and DataFrames share these parsers. The main difficulty is
that "1,234" is 1.234 in one locale and 1234 in another. The decimal mark is therefore inferred from
cells that can be read in only one way, such as "0,5". A column that stays ambiguous is not guessed
at: it gets a `fault`, which becomes an error if the user selects that column.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ddpc_gym.checks import Array
from evaluation.commissioning.logs.formats.stamps import seconds, stamped_column
from evaluation.commissioning.logs.table import MAX_COLUMNS, Column

# Typographic minus signs and Fortran's exponent letter D are mapped to what `float` accepts.
_TO_PYTHON_NOTATION = str.maketrans({"\u2212": "-", "\u2013": "-", "D": "e", "d": "e"})
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][+-]?\d+)?")
# A number with thousands separators. The groups are: integer part, separator, mark and decimals.
_GROUPED = re.compile(
    r"([+-]?[1-9]\d{0,2}([.,'\u2019\xa0\u202f ])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d+))?"
)
_MISSING = re.compile(r"|[+-]?(?:nan|inf|infinity)|n/?a|null|none|[-?.]+|#[A-Z/0]+[!?]?", re.I)
# Boolean cells are read as these numbers, so that an on/off signal can be used.
_BOOLEANS = {"true": 1.0, "false": 0.0}
# A status text is a missing value: "Bad" and "[-11059] No Good Data" match, but "12 V" does not.
_STATUS = re.compile(r"(?![+-]?[.,]?\d).*[^\W\d]{3}")
_DECIMAL_MARK_ADVICE = "Give the decimal mark with --decimal, or save without thousands separators."


def kind_of(cell: str) -> str:
    """Classify a cell as "number", "time", "missing" or "text"."""
    text = clean_cell(cell)
    if (
        _NUMBER.fullmatch(text.translate(_TO_PYTHON_NOTATION))
        or _GROUPED.fullmatch(text)
        or text.lower() in _BOOLEANS
    ):
        return "number"
    if _MISSING.fullmatch(text):
        return "missing"
    return "text" if math.isnan(seconds(text)[0]) else "time"


class NumberReader:
    """A parser for one column of numbers, which is fed in chunks and infers the decimal mark.

    Attributes:
        decimal_marks: The marks seen so far that can only be decimal, each with an example.
        ambiguous_marks: The marks that might separate thousands, as in 1,234, each with an example.
    """

    def __init__(self, decimal: str | None) -> None:
        self._decimal = decimal
        self._chunks: list[Array] = []
        self._fault = ""
        self.decimal_marks: dict[str, str] = {}
        self.ambiguous_marks: dict[str, str] = {}

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        """Parse the next chunk of cells. `lines` are their line numbers, for messages."""
        text = "\n".join(cells)
        mark = self._decimal or next(iter(self.decimal_marks), ".")
        # Fast path: NumPy parses the whole chunk if that holds no mark but a known decimal one.
        if (mark in self.decimal_marks or mark not in text) and not set(
            "_.,".replace(mark, "")
        ) & set(text):
            try:
                values = np.array(text.replace(",", ".").split("\n"), dtype=np.float64)
                self._chunks.append(values.reshape(len(cells)))
                return
            except ValueError:
                pass
        self._chunks.append(np.array(list(map(self._number, cells, lines)), dtype=np.float64))

    def column(self, usual_marks: set[str], advice: str = _DECIMAL_MARK_ADVICE) -> Column:
        """Return the finished column, with a `fault` if a cell is invalid or the mark ambiguous.

        Args:
            usual_marks: The marks that the rest of the file shows to be decimal.
            advice: What the fault tells the user to do about an ambiguous mark.
        """
        marks = self.ambiguous_marks | self.decimal_marks
        if len(marks) > 1:
            self._fault = self._fault or f"it has both {marks['.']} and {marks[',']}. {advice}"
        elif not self.decimal_marks and set(marks) - usual_marks:
            example = next(iter(marks.values()))
            self._fault = self._fault or f"{example} could be a decimal or thousands. {advice}"
        return Column(np.concatenate(self._chunks), fault=self._fault)

    def _number(self, cell: str, line: int) -> float:
        """Parse one cell, and record its mark. A missing or invalid cell gives NaN."""
        text = clean_cell(cell)
        if not any(map(str.isdigit, text)) or _MISSING.fullmatch(text) or _STATUS.match(text):
            return _BOOLEANS.get(text.lower(), math.nan)
        text = text.translate(_TO_PYTHON_NOTATION)
        grouped, plain = _GROUPED.fullmatch(text), _NUMBER.fullmatch(text)
        mark = "," if "," in text else "." if "." in text else None
        if plain and (mark is None or self._decimal in (None, mark)):
            if mark:
                seen = self.ambiguous_marks if grouped and not self._decimal else self.decimal_marks
                if mark not in seen:
                    seen[mark] = f"{cell.strip()!r} on line {line}"
            return float(text.replace(",", "."))
        if grouped and grouped[2] != self._decimal:
            if grouped[3]:
                self.decimal_marks.setdefault(grouped[3], f"{cell.strip()!r} on line {line}")
            return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}")
        if not self._fault:
            self._fault = (
                f"{cell.strip()[:40]!r} on line {line} is no number. Correct or empty that cell."
            )
        return math.nan


class TextReader(NumberReader):
    """A parser for a column of mostly text, which also keeps its distinct texts if they are few.

    They may be the tags of a long table, which name the signal of each row.
    """

    def __init__(self, decimal: str | None) -> None:
        super().__init__(decimal)
        self._labels: dict[str, int] = {}
        self._codes: list[int] = []

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        super().add(cells, lines)
        if len(self._labels) <= MAX_COLUMNS:
            self._codes += [self._labels.setdefault(c.strip(), len(self._labels)) for c in cells]

    def column(self, usual_marks: set[str], advice: str = _DECIMAL_MARK_ADVICE) -> Column:
        column = super().column(usual_marks, advice)
        if len(self._labels) <= MAX_COLUMNS:
            column.labels = (list(self._labels), np.array(self._codes, dtype=np.intp))
        return column


class TimeReader:
    """A parser for one column of dates, clock times or durations, which gives seconds."""

    def __init__(self) -> None:
        self._chunks: list[Array] = []

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        self._chunks.append(np.array([seconds(clean_cell(cell)) for cell in cells]).reshape(-1, 3))

    def column(self, usual_marks: set[str]) -> Column:
        return stamped_column(np.concatenate(self._chunks))


def text_column(cells: Sequence[str], decimal: str | None = None) -> Column:
    """Parse a whole column as the kind of cell that is commonest among its first 100."""
    kind = usual_kind(map(kind_of, cells[:100]))
    reader = reader_for(kind, decimal)
    reader.add(cells, range(1, len(cells) + 1))
    return reader.column({"."})


def reader_for(kind: str, decimal: str | None) -> NumberReader | TimeReader:
    """Create the parser for a column whose cells are mostly of the given `kind_of`."""
    if kind == "time":
        return TimeReader()
    return TextReader(decimal) if kind == "text" else NumberReader(decimal)


def usual_kind(kinds: Iterable[str]) -> str:
    """The commonest kind of cell other than "missing", or "missing" if there is no other."""
    common = Counter(kind for kind in kinds if kind != "missing").most_common(1)
    return common[0][0] if common else "missing"


def clean_cell(cell: str) -> str:
    """Strip a cell of padding, quotes, a spreadsheet's text marker and a trailing # comment."""
    text = cell.strip().strip("'\"\u200b\ufeff")
    return text[0] + text[1:].partition("#")[0].rstrip() if "#" in text[1:] else text
