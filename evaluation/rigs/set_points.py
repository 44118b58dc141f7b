"""Where the outputs should be: at one set-point, on a schedule, or at what was typed last."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agents.channels import seconds_in
from ddpc_gym import InputError, checks
from ddpc_gym.checks import Array
from ddpc_gym.storage import FilePath
from evaluation.logs.opening import read_table
from evaluation.logs.table import Table
from evaluation.logs.time_base import usable_values
from evaluation.logs.timing import is_named_like_time
from evaluation.rigs.description import Output


class Schedule:
    """Each row of `values` holds from its time, in seconds from the start. NaN keeps the last."""

    def __init__(self, outputs: list[Output], times: ArrayLike, values: ArrayLike) -> None:
        self._times, self._values = np.array(times, dtype=float), np.array(values, dtype=float)
        for output, column in zip(outputs, self._values.T, strict=True):
            if (outside := column[(column < output.min) | (column > output.max)]).size:
                raise InputError(
                    f"A set-point of {output.amount(outside[0])} lies outside the band of "
                    f"{output.name}, {output.span}. Choose another, or widen the band."
                )

    @classmethod
    def constant(cls, outputs: list[Output], values: ArrayLike | None) -> "Schedule":
        if values is None:
            return cls(outputs, [0.0], [[np.nan] * len(outputs)])
        return cls(outputs, [0.0], [checks.per_channel("The set-point", values, len(outputs))])

    @classmethod
    def typed(cls, outputs: list[Output], line: str) -> "Schedule":
        """From "50", "50, 40" or "temp = 50"."""
        name, equals, numbers = line.rpartition("=")
        chosen = [o for o in outputs if not equals or o.name.casefold() == name.strip().casefold()]
        try:
            values = dict(zip(chosen, map(float, numbers.replace(",", " ").split()), strict=True))
        except ValueError:
            values = {}
        if not values or np.isnan([*values.values()]).any():
            raise InputError(
                f"Type a number for {' and one for '.join(o.name for o in outputs)}, or as "
                f"{outputs[0].name} = {outputs[0].max:g}; q ends the run."
            )
        return cls(outputs, [0.0], [[values.get(output, np.nan) for output in outputs]])

    @classmethod
    def read(cls, outputs: list[Output], path: FilePath) -> "Schedule":
        """From a table of any kind that a log may have. Nothing in it is guessed."""
        try:
            table = read_table(path, [output.name for output in outputs], None, None)
            places = table.find([output.name for output in outputs])
            columns = [table.columns[place] for place in places]
            doubts = [*table.notes]
            for output, column in zip(outputs, columns, strict=True):
                if doubt := column.fault or column.note or "it holds text." * bool(column.labels):
                    doubts.append(f"In {output.name}: {doubt}")
                if len({column.stated_unit, output.unit} - {""}) > 1:
                    doubts.append(f"{output.name} is in {column.stated_unit}, not {output.unit}.")
            if doubts:
                raise InputError(" ".join(doubts))
            rows = np.delete(np.arange(len(columns[0].values)), table.empty)
            values = np.transpose([column.values[rows] for column in columns])
            return cls(outputs, _seconds(table, places, rows), values)
        except InputError as error:
            raise InputError(f"Cannot use the schedule {path}: {error}") from None

    def start_from(self, present: Array) -> None:
        """`present` holds until the first row, and wherever that leaves an output open."""
        values = np.vstack([present, self._values])
        rows = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
        self._values = np.take_along_axis(values, np.maximum.accumulate(rows), axis=0)
        self._times = np.append(-np.inf, self._times)

    def at(self, times: Array) -> Array:
        return self._values[self._times.searchsorted(times + 1e-9, "right") - 1]


def _seconds(table: Table, taken: list[int], rows: NDArray[np.intp]) -> Array:
    others = (column for i, column in enumerate(table.columns) if i not in taken)
    clock = next(filter(is_named_like_time, others), None)
    if not (clock and (unit := seconds_in(clock.stated_unit or "s"))):
        raise InputError("It needs a column named time: in seconds, or headed as time [min].")
    times = usable_values(clock, "The time column", True)[rows] * unit
    for row in rows[~(np.diff(times, prepend=-1e-9) > 0)]:
        raise InputError(
            f"The time must count from 0 and rise, which it does not on {table.place(row)}."
        )
    return times
