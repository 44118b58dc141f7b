"""The columns that every kind of file is read into, and how users name them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ddpc_gym import InputError
from ddpc_gym.checks import Array

MAX_ROWS = 10_000_000
MAX_COLUMNS = 1000
MAX_VALUES = 100_000_000
MAX_FILE_BYTES = 2**31


@dataclass
class Column:
    """Values, with NaN where one is missing.

    Attributes:
        names: What the file calls it, the main name first.
        stamped: The values are dates or clock times, in seconds.
        fault: Why its values cannot be trusted. That matters only if the column is used.
    """

    values: Array
    names: list[str] = field(default_factory=list)
    stamped: bool = False
    fault: str = ""


@dataclass
class Sheet:
    """A file's columns.

    Attributes:
        lines: Each row's line number, if the file has lines.
        blank_before: Rows that follow a blank line.
        empty: Rows that hold separators and nothing else.
    """

    columns: list[Column]
    lines: NDArray[np.int64] | None = None
    blank_before: list[int] = field(default_factory=list)
    empty: list[int] = field(default_factory=list)

    def label(self, index: int) -> str:
        return next(iter(self.columns[index].names), f"column {index + 1}")

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def find(self, wanted: Sequence[str | int]) -> list[int]:
        """The indices of columns given by name or by number from 1."""
        return [index for item in wanted for index in self._find(str(item).strip())]

    def _find(self, name: str) -> list[int]:
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return [int(name) - 1]
        spellings: list[Callable[[str], str]] = [str, _folded, _without_unit]
        for spell in spellings:
            found = [i for i, c in enumerate(self.columns) if spell(name) in map(spell, c.names)]
            # A matrix in a MATLAB or npz file gives its name to all of its columns.
            if len(found) == 1 or (found and self.lines is None and spell is str):
                return found
            if found:
                numbers = " and ".join(str(index + 1) for index in found)
                raise InputError(f"{name!r} names columns {numbers}; give the number of one.")
        known = [
            f"{i + 1} {c.names[0]!r}" if c.names else str(i + 1) for i, c in enumerate(self.columns)
        ]
        raise InputError(
            f"There is no column {name!r}. Give a name, or a number from 1. The columns are: "
            f"{', '.join(known[:40])}{', ...' * (len(known) > 40)}."
        )


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_VALUES:
        raise InputError(
            f"The log is beyond the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns and "
            f"{MAX_VALUES:,} values. Keep the part that matters."
        )


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _without_unit(name: str) -> str:
    return re.sub(r"\s*[(\[][^\d)\]][^)\]]*[)\]]$", "", _folded(name))
