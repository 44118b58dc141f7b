"""The chosen signals of one run, row by row, and where they break."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.commissioning.logs.faults import stretches
from evaluation.commissioning.logs.table import Table
from evaluation.commissioning.logs.timing.sampling import Sampling

MAX_EXPERIMENTS = 100_000
# A straight line across so many lost readings costs a design less than a split would.
_MAX_INTERPOLATED_ROWS = 3


@dataclass
class Selection:
    """One run's inputs, outputs and disturbances, side by side.

    Attributes:
        numbers: What the file calls each row, and `noun` what it calls them all: "line" or "row".
        gap_before: The rows that follow a jump in time.
        notes: What was done to the rows, for the user to read.
        limits: Those of the inputs that the file states, named as for `Task`.
    """

    names: list[list[str]]
    units: dict[str, str]
    values: Array
    numbers: NDArray[np.intp]
    noun: str
    gap_before: NDArray[np.bool_]
    sampling: Sampling | None = None
    notes: list[str] = field(default_factory=list)
    limits: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def blank(
        cls, table: Table, names: list[list[str]], units: dict[str, str], rows: int
    ) -> "Selection":
        numbers, noun = (
            (np.arange(1, rows + 1), "row") if table.lines is None else (table.lines, "line")
        )
        return cls(names, units, np.zeros((rows, 0)), numbers, noun, np.zeros(rows, dtype=bool))

    def keep(self, rows: NDArray[np.intp] | slice) -> None:
        self.values = self.values[rows]
        self.numbers = self.numbers[rows]
        self.gap_before = self.gap_before[rows]

    def places(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> str:
        numbers = self.numbers[rows]
        more = f" and {len(numbers) - 3:,} more" if len(numbers) > 3 else ""
        return ", ".join(f"{self.noun} {number}" for number in numbers[:3]) + more

    def bridge(self) -> None:
        """Fill in readings that a link lost. An input that is unknown stays so."""
        filled, rows = np.zeros(len(self.values), dtype=bool), np.arange(len(self.values))
        for signal in self.values.T[len(self.names[0]) :]:
            for start, stop in stretches(np.isnan(signal)):
                if start and stop < len(rows) and stop - start <= _MAX_INTERPOLATED_ROWS:
                    ends, filled[start:stop] = [start - 1, stop], True
                    signal[start:stop] = np.interp(rows[start:stop], ends, signal[ends])
        if filled.any():
            self.notes.append(f"Lost readings at {self.places(filled)} are interpolated.")

    def parts(self) -> list[slice]:
        """The unbroken stretches."""
        complete = np.asarray(np.isfinite(self.values).all(axis=1))
        if not complete.all():
            self.notes.append(
                f"Values are missing at {self.places(~complete)}; the log is split there."
            )
        continues = np.append(False, complete[:-1]) & complete & ~self.gap_before
        starts = np.flatnonzero(complete & ~continues)
        ends = np.flatnonzero(complete & ~np.append(continues[1:], False)) + 1
        if not 0 < len(starts) <= MAX_EXPERIMENTS:
            raise InputError(
                f"Its gaps leave {len(starts):,} unbroken parts; from 1 to {MAX_EXPERIMENTS:,} "
                "would do. Put all channels on one even time grid, as --sample-time does."
            )
        return list(map(slice, starts, ends))
