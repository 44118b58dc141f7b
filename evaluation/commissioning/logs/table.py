"""The table that every kind of file is read into, and how users name its columns."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from agents.channels import seconds_in
from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.commissioning.logs import units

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
        note: What is in doubt about it, to follow its name. That too is told only then.
        as_minutes: The values if stamps such as 05:30 are minutes and seconds, while in doubt.
        unit: Where the file states one.
        times: The stamps that the file gives it, if it may not share the table's rows.
        labels: For a column of text: each distinct text, and each row's index into these.
        group: The struct or run that holds it.
        sample_time: The one that is stored with it.
        role, limits: As a log of `record` or `run` states them.
    """

    values: Array
    names: list[str] = field(default_factory=list)
    stamped: bool = False
    fault: str = ""
    unit: str = ""
    times: "Column | None" = None
    labels: tuple[list[str], NDArray[np.intp]] | None = None
    group: str = ""
    sample_time: tuple[float, str] | None = None
    note: str = ""
    as_minutes: Array | None = None
    role: str = ""
    limits: dict[str, float] = field(default_factory=dict)

    @property
    def stated_unit(self) -> str:
        """Seconds for stamps; else the file's, or the one in brackets at the end of the name."""
        return "s" if self.stamped else self.unit or units.in_name(next(iter(self.names), ""))

    @property
    def time_unit(self) -> str:
        """The unit of a column that serves as the time. Its name may spell it, as time_min does."""
        stated = self.stated_unit
        heading = " ".join([*self.names[:1], self.unit])
        return stated if seconds_in(stated) else units.of_time(heading) or stated


@dataclass
class Table:
    """A file's columns.

    Attributes:
        lines: Each row's line number, if the file has lines.
        blank_before: Rows that follow a blank line.
        empty: Rows that hold separators and nothing else.
        clock: Stamps that are no column of their own, such as a serial monitor's.
        title: The text above the data.
        notes: What could not be read, or is in doubt.
        hides_errors: A spreadsheet's error, such as #DIV/0!, was read as an empty cell.
    """

    columns: list[Column]
    lines: NDArray[np.int64] | None = None
    blank_before: list[int] = field(default_factory=list)
    empty: list[int] = field(default_factory=list)
    clock: Column | None = None
    title: str = ""
    notes: list[str] = field(default_factory=list)
    hides_errors: bool = False

    def label(self, index: int) -> str:
        return next(iter(self.columns[index].names), f"column {index + 1}")

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def find(self, wanted: Sequence[str | int]) -> list[int]:
        """The indices of columns given by name or by number from 1."""
        return [index for item in wanted for index in self._find(str(item).strip())]

    def has(self, name: str | int) -> bool:
        try:
            return bool(self.find([name]))
        except InputError:
            return False

    def mentions(self, name: str) -> bool:
        """Whether one column or more has this name, in any spelling that `find` takes."""
        return any(_without_unit(name) in map(_without_unit, c.names) for c in self.columns)

    def _find(self, name: str) -> list[int]:
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return [int(name) - 1]
        spellings: list[Callable[[str], str]] = [str, _normalise, _without_unit]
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


def share_equal_clocks(columns: Sequence[Column]) -> None:
    """Signals with equal stamps get the very same ones, and so need no new grid."""
    clocks: dict[bytes, Column] = {}
    for column in columns:
        if column.times:
            column.times = clocks.setdefault(column.times.values.tobytes(), column.times)


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_VALUES:
        raise InputError(
            f"The table is beyond the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns and "
            f"{MAX_VALUES:,} values. Keep the part that matters."
        )


def check_bytes(size: float) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            "It is, or unpacks to, more than the limit of 2 GiB. Keep the part that matters."
        )


@contextmanager
def translate_errors(form: str) -> Iterator[None]:
    """Each library fails on a damaged file in many ways."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except ModuleNotFoundError:
        raise InputError(
            f"Reading this {form} file needs the extra `formats`. In the ddpc-gym folder, run: "
            "pip install '.[formats]'"
        ) from None
    except Exception as error:
        raise InputError(
            f"It is no sound {form} file ({error}). Save it again, or as CSV."
        ) from None


def _normalise(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _without_unit(name: str) -> str:
    return units.BRACKETS.sub("", _normalise(name))
