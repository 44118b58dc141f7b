"""The selected signals of one recording (a run), and their division into unbroken experiments.

A `Selection` is the working state between a file's `Table` and the final `Log`. `choosing` fills
it, `time_base` drops or resamples its rows, and `Selection.parts` splits it at missing values and
time gaps. In logs from `record` or `run`, short dropouts of a measurement are first filled by
linear interpolation.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from agents.identification.dataset import stretches
from agents.identification.diagnostics.spikes import MAX_SPIKE_LENGTH
from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.commissioning.logs.table import Table
from evaluation.commissioning.logs.timing.sampling import Sampling

# A log that splits into more parts than this is refused: its channels share no time grid.
MAX_EXPERIMENTS = 100_000


@dataclass
class Selection:
    """The inputs, outputs and disturbances of one run, as the columns of one matrix.

    Attributes:
        names: Three lists of names: the inputs, the outputs and the disturbances.
        units: The unit of each signal by name, where the file states one.
        values: The signals in that order, shape (rows, channels), with NaN where one is missing.
        numbers: The number of each row in the source, for messages.
        noun: What a row is called in messages: "line", "row" or "grid row".
        gap_before: Whether each row follows a jump in time.
        sampling: The sample time and its statistics, once they are known.
        notes: What was done to the rows, for the user to read.
        limits: The input limits that the file states, named as for `Task`.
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
        """Create a selection of `rows` rows, numbered as in `table`, with no values yet."""
        numbers, noun = (
            (np.arange(1, rows + 1), "row") if table.lines is None else (table.lines, "line")
        )
        return cls(names, units, np.zeros((rows, 0)), numbers, noun, np.zeros(rows, dtype=bool))

    def keep(self, rows: NDArray[np.intp] | slice) -> None:
        """Keep only the given rows, in the given order."""
        self.values = self.values[rows]
        self.numbers = self.numbers[rows]
        self.gap_before = self.gap_before[rows]

    def places(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> str:
        """Name the first three of the given rows for a message, and count the others."""
        numbers = self.numbers[rows]
        more = f" and {len(numbers) - 3:,} more" if len(numbers) > 3 else ""
        return ", ".join(f"{self.noun} {number}" for number in numbers[:3]) + more

    def interpolate_dropouts(self) -> None:
        """Interpolate linearly, in place, across short dropouts of outputs and disturbances.

        A missing input stays missing.
        """
        filled, rows = np.zeros(len(self.values), dtype=bool), np.arange(len(self.values))
        for signal in self.values.T[len(self.names[0]) :]:
            for start, stop in stretches(np.isnan(signal)):
                # A gap no longer than a spike is bridged: a split would harm a design more.
                if start and stop < len(rows) and stop - start <= MAX_SPIKE_LENGTH:
                    ends, filled[start:stop] = [start - 1, stop], True
                    signal[start:stop] = np.interp(rows[start:stop], ends, signal[ends])
        if filled.any():
            self.notes.append(f"Lost readings at {self.places(filled)} are interpolated.")

    def parts(self) -> list[slice]:
        """The row ranges that contain neither a missing value nor a jump in time.

        Missing values are reported in `notes`.

        Raises:
            InputError: No row is complete, or there are more than `MAX_EXPERIMENTS` ranges.
        """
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
