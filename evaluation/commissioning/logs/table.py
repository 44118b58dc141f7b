"""`Table` and `Column`: the common form into which every log format is parsed.

The readers in `formats` produce a table; the rest of `logs` selects signals and a time base from
it. Values are floats, with NaN for a missing one. A "clock" is a column that holds time stamps.
This module also resolves the column names and numbers that users give, and holds the size limits
and the error handling that all readers share.
"""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from agents.channels import seconds_in
from ddpc_gym import InputError
from ddpc_gym.checks import Array
from ddpc_gym.storage import MAX_FILE_BYTES
from ddpc_gym.trajectory import MAX_SAMPLES
from evaluation.commissioning.logs import units

# A table may have at most this many columns, and this many values in all, so that a huge or damaged
# file cannot exhaust the memory.
MAX_COLUMNS = 1000
MAX_VALUES = 100_000_000
# A pattern holds for a log if more than this fraction of its lines or values follow it. The rest
# may be banners, truncated lines or error codes.
MAJORITY = 0.8


@dataclass
class Column:
    """One column of a log, with all that the file states about it.

    Attributes:
        values: The samples, shape (rows,), with NaN where one is missing.
        names: The names that the file gives the column, the main name first.
        stamped: Whether the values are dates, clock times or durations, converted to seconds.
        fault: Why the values cannot be trusted. This is an error only if the column is used.
        unit: The unit, if the file states one apart from the name.
        times: The column's own time stamps, if it need not share the table's rows.
        labels: The distinct texts of a column of text, and each row's index into them.
        group: The struct, channel group or run that holds the column, as a prefix of its name.
        sample_time: The (sample time, unit) that the file states for the column.
        note: A caveat that is worded to follow the column's name. It is shown only if the column is
            used.
        as_minutes: The values if stamps such as 05:30 mean minutes and seconds, for as long as that
            is undecided. `values` reads them as hours and minutes.
        role: The role, such as "input" or "output", that a log from `record` or `run` states.
        limits: The input's limits by name, as a log from `record` or `run` states them.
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
        """The unit: seconds for stamps, else `unit`, else the one in brackets after the name."""
        return "s" if self.stamped else self.unit or units.in_name(next(iter(self.names), ""))

    @property
    def time_unit(self) -> str:
        """The unit if the column is used as the time. A name such as time_min counts too."""
        stated = self.stated_unit
        heading = " ".join([*self.names[:1], self.unit])
        return stated if seconds_in(stated) else units.of_time(heading) or stated


@dataclass
class Table:
    """The columns of one file, with the details of its layout that matter later.

    Attributes:
        columns: The columns, in the order in which users number them. Their lengths may differ.
        lines: Each row's line number, if the file has lines.
        blank_before: The indices of the rows that follow a blank line.
        empty: The indices of the rows that hold separators and nothing else.
        clock: Time stamps that are not a numbered column, such as a serial monitor's.
        title: The text above the data.
        notes: Warnings about what could not be read, or is ambiguous.
        hides_errors: Whether the reader turns spreadsheet errors, such as #DIV/0!, to empty cells.
        aborted: Why the step test was aborted, if a log from `record` states that.
    """

    columns: list[Column]
    lines: NDArray[np.int64] | None = None
    blank_before: list[int] = field(default_factory=list)
    empty: list[int] = field(default_factory=list)
    clock: Column | None = None
    title: str = ""
    notes: list[str] = field(default_factory=list)
    hides_errors: bool = False
    aborted: str | None = None

    def label(self, index: int) -> str:
        """A column's name for messages: its main name, or "column 3" if it has none."""
        return next(iter(self.columns[index].names), f"column {index + 1}")

    def place(self, row: int) -> str:
        """A row's name for messages: "line 12", or "row 12" if the file has no lines."""
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def find(self, wanted: Sequence[str | int]) -> list[int]:
        """The indices of the columns that are given by name or by number from 1.

        A name is matched exactly, then regardless of case and spacing, and then without its unit.
        The name of a matrix gives all of its columns.

        Raises:
            InputError: A name is unknown or ambiguous.
        """
        return [index for item in wanted for index in self._find(str(item).strip())]

    def has(self, name: str | int) -> bool:
        """Whether `find` accepts this name or number."""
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
    """Make signals with equal time stamps share one `times` object.

    Later stages compare clocks by identity, and resample only if they differ.
    """
    clocks: dict[bytes, Column] = {}
    for column in columns:
        if column.times:
            column.times = clocks.setdefault(column.times.values.tobytes(), column.times)


def check_size(rows: int, columns: int) -> None:
    """Raise InputError if a table of this shape exceeds the size limits."""
    if rows > MAX_SAMPLES or columns > MAX_COLUMNS or rows * columns > MAX_VALUES:
        raise InputError(
            f"The table is beyond the limit of {MAX_SAMPLES:,} rows, {MAX_COLUMNS:,} columns and "
            f"{MAX_VALUES:,} values. Keep the part that matters."
        )


def check_bytes(size: float) -> None:
    """Raise InputError if `size`, in bytes, exceeds `MAX_FILE_BYTES`."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            "It is, or unpacks to, more than the limit of 2 GiB. Keep the part that matters."
        )


@contextmanager
def translate_errors(form: str) -> Iterator[None]:
    """Turn a parsing library's exceptions into an InputError that names the file format `form`.

    The libraries fail on a damaged file in many ways, so all but MemoryError are caught. A missing
    library is reported with the command that installs it.
    """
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
