"""`read_log` and `Log`: measured plant data as uniformly sampled experiments.

This is the entry point through which fitting, design and review get their data. Reading has four
stages: parse the source into a table (`opening`), select the signals and put them on a uniform time
base (`choosing`), split them at missing values and time gaps (`selection`), and unwrap angles
(`angles`). Every change to the rows is reported in a warning.
"""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agents.channels import checked_periods, is_same_rate
from agents.identification.dataset import stretches
from ddpc_gym import DDPCWarning, InputError, Trajectory
from evaluation.commissioning.logs import angles
from evaluation.commissioning.logs.choosing import select_runs
from evaluation.commissioning.logs.faults import Fault, find_faults
from evaluation.commissioning.logs.opening import read_table
from evaluation.commissioning.logs.selection import Selection
from evaluation.commissioning.logs.timing.sampling import Sampling

Columns = str | int | Sequence[str | int]


class Origin(NamedTuple):
    """The place of one experiment's rows in its source, for messages such as "line 7 of a.csv".

    Attributes:
        noun: What a row is called: "line", "row" or "grid row".
        numbers: The number of each row in the source, shape (samples,).
        source: A suffix such as " of a.csv" if there are several sources or runs, and else "".
    """

    noun: str
    numbers: NDArray[np.intp]
    source: str


@dataclass(frozen=True)
class Log:
    """Measured inputs and outputs, split into experiments wherever a value or sample is missing.

    `read_log` and `record_log` return one. `fit_log` and `design_controller` accept one as data.

    Attributes:
        experiments: The unbroken parts, in order; pass them to an agent's `fit`. Each has `u`, `y`
            and `d` of shape (samples, channels), in the log's own units.
        inputs: The names of the manipulated inputs, in the order of the columns of `u`.
        outputs: The names of the outputs, in the order of the columns of `y`.
        sampling: The sample time with its unit, jitter and gaps, as the time column shows or the
            file or the caller states. None if the sample time is unknown.
        disturbances: The names of the measured disturbances, in the order of the columns of `d`.
        units: The unit of each signal by name, where the file states one.
        notes: What was done to the rows, or guessed. `read_log` issues each as a warning too.
        origins: The line or row numbers of each experiment in its source, used to locate faults.
        output_period: The period of each output in its own unit, with 0 for one that does not wrap;
            None if none does. Outputs with a period are unwrapped in `experiments`.
        limits: The input limits that a log from `record` or `run` states, under the keys
            "input_min", "input_max" and "rate_max", with a value per input. A design keeps to them
            by default.
        aborted: None, or why the step test of `record` or `record_log` did not come to its own end,
            as a sentence. With several sources, it is the first reason that any of them gives.
    """

    experiments: list[Trajectory]
    inputs: list[str]
    outputs: list[str]
    sampling: Sampling | None
    disturbances: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list, compare=False)
    origins: list[Origin] = field(default_factory=list, compare=False, repr=False)
    output_period: list[float] | None = None
    limits: dict[str, list[float]] = field(default_factory=dict)
    aborted: str | None = None

    @cached_property
    def faults(self) -> list[Fault]:
        """The sensor faults found in the log: spikes, sentinel values and frozen stretches.

        Each gives its channel, its experiment and its rows `start` up to `stop`. The faulty rows
        are still in `experiments`; `without_faults` leaves them out.
        """
        found = find_faults(self.experiments, [*self.inputs, *self.outputs, *self.disturbances])
        return [replace(fault, where=self._locate(fault)) for fault in found]

    def without_faults(self) -> list[Trajectory]:
        """Return the experiments with the faulty rows removed, and split where those were."""
        fault_free = [np.ones(len(run), dtype=bool) for run in self.experiments]
        for fault in self.faults:
            fault_free[fault.experiment][fault.start : fault.stop] = False
        runs = zip(self.experiments, fault_free, strict=True)
        return [run[start:stop] for run, rows in runs for start, stop in stretches(rows)]

    def unwrapped(self, output_period: ArrayLike | None) -> "Log":
        """Unwrap the outputs that are angles, or warn of outputs that seem to wrap.

        Args:
            output_period: The period of each output in its own unit, such as 360, with 0 for one
                that does not wrap. With None, nothing is unwrapped, but an output that jumps by 2
                pi or 360 causes a `DDPCWarning` and a note.

        Returns:
            The resulting log. This one is not modified.

        Raises:
            InputError: A period is negative or out of range, or their number is wrong.
        """
        if output_period is not None:
            periods = checked_periods(output_period, len(self.outputs))
            runs = angles.unwrapped(self.experiments, periods)
            return replace(self, experiments=runs, output_period=periods)
        columns = ([run.y[:, i] for run in self.experiments] for i in range(len(self.outputs)))
        likely = [angles.likely_period(parts) for parts in columns]
        if not any(likely):
            return self
        found = zip(self.outputs, likely, strict=True)
        note = (
            f"{' and '.join(f'{name} jumps by {p}' for name, p in found if p)}, as an angle does "
            f"that wraps. If it is one, give --output-period {','.join(p or '0' for p in likely)}, "
            "or output_period in Python."
        )
        warnings.warn(note, DDPCWarning, stacklevel=3)
        return replace(self, notes=[*self.notes, note])

    def warn_of_faults(self, consequence: str) -> None:
        """Issue one `DDPCWarning` that lists the first five `faults`, if there are any.

        Args:
            consequence: A closing sentence that tells the user how the faults are treated.
        """
        if self.faults:
            more = f"; and {len(self.faults) - 5:,} more" if len(self.faults) > 5 else ""
            listed = "; ".join(map(str, self.faults[:5]))
            warnings.warn(f"{listed}{more}. {consequence}", DDPCWarning, stacklevel=4)

    def _locate(self, fault: Fault) -> str:
        """A fault's rows in the source's own numbering, such as "lines 40 to 42 of a.csv"."""
        if self.origins:
            noun, numbers, source = self.origins[fault.experiment]
            first, last = sorted(numbers[[fault.start, fault.stop - 1]])
        else:
            noun, first, last = "row", fault.start + 1, fault.stop
            source = f" of experiment {fault.experiment + 1}" if len(self.experiments) > 1 else ""
        return f"{noun} {first}{source}" if first == last else f"{noun}s {first} to {last}{source}"


def read_log(
    path: Any,
    inputs: Columns | None = None,
    outputs: Columns | None = None,
    *,
    time: str | int | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    disturbances: Columns = (),
    sample_time: float | None = None,
    output_period: ArrayLike | None = None,
) -> Log:
    """Read measured inputs and outputs from a file or a table, as uniformly sampled experiments.

    The format is detected from the content; docs/log-files.md lists the formats. The log is split
    at missing values and at jumps in time. Every change to the rows, and every guess, is reported
    as a `DDPCWarning` and kept in `Log.notes`.

    Args:
        path: A file, a pandas or Polars DataFrame, or a mapping from names to arrays; or a list of
            these, as several experiments.
        inputs: The columns of the manipulated inputs: one or several, by name or by number from 1.
            A log from `record` or `run` states its own, so it needs none.
        outputs: The columns of the outputs, given like `inputs`.
        time: The time column, or "none". By default it is looked for among the other columns.
        sheet: The sheet of a workbook, or the file in a zip, where several hold data.
        decimal: "." or ",", for a file whose decimal mark is ambiguous.
        disturbances: The columns of measured disturbances, given like `inputs`. If neither they
            nor `inputs` are given, a log from `record` or `run` supplies its own.
        sample_time: The step of a grid onto which the signals are resampled by zero-order hold, in
            the time column's unit. Without a time column, it says how far apart the rows are.
        output_period: The period of each output that wraps, in its own unit, such as 360; one per
            output, with 0 for the others.

    Returns:
        The log, with the experiments of all sources in order, and the names and units of the first.

    Raises:
        InputError: A source is unreadable, ambiguous or too large; a column is missing or holds no
            numbers; the sources differ in their numbers of channels or in their sample time; or an
            argument is invalid.
    """
    if sample_time is not None:
        # Called only to validate the value before any file is read.
        Sampling.even("", sample_time)
    sources = list(path) if isinstance(path, list | tuple) and path else [path]
    wanted = [_as_list(columns) for columns in (inputs, outputs, disturbances)]
    if inputs is None and not wanted[2]:
        wanted[2] = None
    names = [str(column) for group in wanted for column in group or ()]
    runs: list[Selection] = []
    experiments, origins, notes, aborted = [], [], [], None
    for number, source in enumerate(sources, start=1):
        is_file = isinstance(source, str | os.PathLike)
        name = str(source) if is_file else f"table {number}" if len(sources) > 1 else "the table"
        try:
            table = read_table(source, names, sheet, decimal)
            aborted = aborted or table.aborted
            found = list(select_runs(table, wanted, time, sample_time))
            for count, run in enumerate(found, start=1):
                runs.append(run)
                _check_compatible(runs[0], run)
                place = (f" of run {count}" if len(found) > 1 else "") + (
                    f" of {name}" if len(sources) > 1 else ""
                )
                ends = np.cumsum([len(group) for group in run.names[:2]])
                for part in run.parts():
                    experiments.append(Trajectory(*np.hsplit(run.values[part], ends)))
                    origins.append(Origin(run.noun, run.numbers[part], place))
                notes += [f"In{place[3:]}: {note}" if place else note for note in run.notes]
        except InputError as error:
            raise InputError(f"Cannot use {name}: {error}") from None
    for note in notes:
        warnings.warn(note, DDPCWarning, stacklevel=2)
    (u, y, d), sampling = runs[0].names, next((run.sampling for run in runs if run.sampling), None)
    log = Log(experiments, u, y, sampling, d, runs[0].units, notes, origins, limits=runs[0].limits)
    return replace(log, aborted=aborted).unwrapped(output_period)


def _as_list(columns: Columns | None) -> list[str | int] | None:
    if columns is None:
        return None
    return [columns] if isinstance(columns, str | int) else list(columns)


def _check_compatible(first: Selection, run: Selection) -> None:
    """Raise InputError unless a run has the first run's channel counts and sample time."""
    if [*map(len, first.names)] != [*map(len, run.names)]:
        raise InputError("It has other numbers of channels than the first log. Choose the same.")
    one, other = first.sampling, run.sampling
    if one and other and not is_same_rate(other.sample_time, other.unit, one.sample_time, one.unit):
        now, then = (f"{s.sample_time:g} {s.unit}".strip() for s in (other, one))
        first_step = "Put" if one.unit == other.unit else "Give both one unit of time, and put"
        raise InputError(
            f"It is sampled every {now}, but the first log every {then}. {first_step} them on "
            "one grid with --sample-time."
        )
