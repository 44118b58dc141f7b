"""Set-point schedules for a live plant: a constant, a line typed by the operator, or a table.

`ddpc-gym run` builds a `Schedule`, and the controller evaluates it over its prediction horizon,
which gives it a preview of coming changes. Each output has knots (t_i, r_i) of time and set-point.
Between two knots the set-point is either held (zero-order hold) or ramped:

    r(t) = r_i + (r_{i+1} - r_i) (t - t_i) / (t_{i+1} - t_i)

The private functions read a schedule from a text file or a workbook. They find the time column and
its unit by heuristics on the headings, and refuse whatever is ambiguous.
"""

import warnings

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agents.channels import seconds_in
from ddpc_gym import DDPCWarning, InputError, checks
from ddpc_gym.checks import Array
from ddpc_gym.numerics import ROUND_OFF
from ddpc_gym.storage import FilePath
from evaluation.commissioning.logs import units
from evaluation.commissioning.logs.opening import read_table
from evaluation.commissioning.logs.table import Column, Table
from evaluation.commissioning.logs.timing import short_stamps
from evaluation.commissioning.logs.timing.sampling import may_be_time
from evaluation.commissioning.logs.units import HOUR
from evaluation.commissioning.rigs.description import Output

_HEADINGS = "Head it time, for seconds, or as in time [min]; the units are ms, s, min, h and d."


class Schedule:
    """The set-points of a rig's outputs as a function of time.

    Args:
        outputs: The outputs, between whose `min` and `max` (the band) the set-points must lie.
        times: Each row's time, in seconds from the start, in non-decreasing order.
        values: The set-points, of shape (rows, outputs). NaN leaves an output out of that row.
        ramp: Interpolate each set-point linearly between its rows; two rows with the same time then
            make a step. Otherwise it holds until its next row. It always holds after the last.
    """

    def __init__(
        self, outputs: list[Output], times: ArrayLike, values: ArrayLike, ramp: bool = False
    ) -> None:
        # The first row is where the outputs start, which `start_from` fills in.
        self._times = np.append(0.0, np.array(times, dtype=float))
        self._values = np.vstack([np.full(len(outputs), np.nan), np.array(values, dtype=float)])
        self._ramp = ramp
        for output, column in zip(outputs, self._values.T, strict=True):
            if (outside := column[(column < output.min) | (column > output.max)]).size:
                raise InputError(
                    f"A set-point of {output.amount(outside[0])} lies outside the band of "
                    f"{output.name}, {output.span}. Choose another, or widen the band."
                )

    @classmethod
    def constant(cls, outputs: list[Output], values: ArrayLike | None) -> "Schedule":
        """Return a constant schedule. If `values` is None, the outputs stay where they start."""
        if values is None:
            return cls(outputs, [0.0], [[np.nan] * len(outputs)])
        return cls(outputs, [0.0], [checks.per_channel("The set-point", values, len(outputs))])

    @classmethod
    def typed(cls, outputs: list[Output], line: str) -> "Schedule":
        """Parse an operator's line, such as "50", "50, 40" or "temp = 50", as new set-points."""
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
    def read(cls, outputs: list[Output], path: FilePath, ramp: bool = False) -> "Schedule":
        """Read a schedule from a file with a column for the time and one for each output.

        An empty cell leaves that output out of its row. Any other non-numeric cell is refused.
        """
        try:
            table = read_table(path, [o.name for o in outputs], None, None, is_strict=True)
            if table.notes:
                raise InputError(" ".join(table.notes))
            columns = [_set_point_column(table, output) for output in outputs]
            times = _read_times(table, columns)
            if any(len(column.values) != len(times) for column in columns):
                raise InputError("Its columns differ in length. Give each a value for every time.")
            values = np.transpose([column.values for column in columns])
            if np.isnan(values).all():
                raise InputError("It holds no set-point. Write one beside each time.")
            rows = np.flatnonzero(~(np.isnan(times) & np.isnan(values).all(axis=1)))
            _check_order(table, rows, times[rows], ramp)
            if table.hides_errors and (empty := rows[np.isnan(values[rows]).any(axis=1)]).size:
                warnings.warn(
                    f"A set-point on {table.place(empty[0])} of {path} is read as empty. In this "
                    "kind of workbook, so is an error such as #DIV/0!. Save it as xlsx or "
                    "CSV to have that checked.",
                    DDPCWarning,
                    stacklevel=2,
                )
            return cls(outputs, times[rows], values[rows], ramp)
        except InputError as error:
            raise InputError(f"Cannot use the schedule {path}: {error}") from None

    def start_from(self, present: Array) -> None:
        """Set the initial set-points, from which each output holds or ramps until its first row."""
        self._values[0] = present

    def at(self, times: Array) -> Array:
        """Return the set-points, of shape (times, outputs), at times in seconds from the start."""
        return np.stack([self._profile(values, times) for values in self._values.T], axis=-1)

    def _profile(self, values: Array, times: Array) -> Array:
        """Evaluate one output's set-point at `times`, given its column of the schedule."""
        has_row = np.append(True, ~np.isnan(values[1:]))
        knots, values = self._times[has_row], values[has_row]
        # A row takes effect a little early, so that round-off cannot delay it by a sample.
        last = (knots.searchsorted(times + ROUND_OFF, "right") - 1).clip(min=0)
        if not self._ramp:
            return values[last]
        following = (last + 1).clip(max=len(knots) - 1)
        span = knots[following] - knots[last]
        fraction = ((times - knots[last]) / np.where(span > 0, span, np.inf)).clip(0, 1)
        return values[last] + fraction * (values[following] - values[last])


def _set_point_column(table: Table, output: Output) -> Column:
    """Find an output's column, and check that it holds numbers in that output's unit."""
    if not table.mentions(output.name):
        found = ", ".join(repr(column.names[0]) for column in table.columns[:40] if column.names)
        raise InputError(
            f"It needs a column named {output.name}, as the rig's output is. "
            f"Its columns are: {found or 'unnamed'}."
        )
    if not table.has(output.name) or len(places := table.find([output.name])) > 1:
        raise InputError(f"Several of its columns are named {output.name}. Keep one.")
    column = table.columns[places[0]]
    if column.fault or column.note:
        raise InputError(f"In {output.name}, {column.fault or column.note}")
    if column.stamped or column.labels:
        raise InputError(f"{output.name} holds times or text. Write its set-points as numbers.")
    if len({column.stated_unit, output.unit} - {""}) > 1:
        raise InputError(
            f"{output.name} is in {column.stated_unit}, not {output.unit}. Use the rig's unit."
        )
    return column


def _read_times(table: Table, taken: list[Column]) -> Array:
    """Return each row's time in seconds, from the column that is most clearly headed as a time."""
    candidates = [c for c in table.columns if may_be_time(c) and not any(c is t for t in taken)]
    if not candidates:
        raise InputError(f"It needs a column named time. {_HEADINGS}")
    best = max(map(_heading_rank, candidates))
    first, *rivals = (column for column in candidates if _heading_rank(column) == best)
    times = _to_seconds(first)
    for rival in rivals:
        other = _to_seconds(rival)
        # Two time columns may be the same, with one of them rounded in a longer unit.
        if other.shape != times.shape or not np.allclose(other, times, 0.02, equal_nan=True):
            raise InputError(
                f"Both {_heading(first)} and {_heading(rival)} may be the time, and they differ. "
                "Keep one, with the time since the start."
            )
    return times


def _heading_rank(column: Column) -> tuple[bool, bool]:
    """Return a sort key: "time [s]" ranks above T_min or "minutes", and those above "hold time"."""
    is_understood = units.is_plain_time(_heading(column)) or bool(seconds_in(column.time_unit))
    return _heading(column).casefold().startswith("time") or _heading(column) == "t", is_understood


def _heading(column: Column) -> str:
    return next(iter(column.names), "the time")


def _to_seconds(column: Column) -> Array:
    """Convert a time column to seconds. A plain heading such as "time" means seconds."""
    name = _heading(column)
    if column.fault:
        raise InputError(f"In {name}, {column.fault}")
    if column.stamped:
        return _stamps_to_seconds(column)
    is_plain = not column.time_unit and units.is_plain_time(name)
    if not (unit := 1.0 if is_plain else seconds_in(column.time_unit)):
        heading = f"{name} [{column.unit}]" if column.unit else name
        raise InputError(f"The heading {heading!r} gives no known unit of time. {_HEADINGS}")
    if (named := units.of_time(name)) and seconds_in(named) != unit:
        raise InputError(f"{name} is in {named} by its name, but also in {column.unit}. Keep one.")
    return column.values * unit


def _stamps_to_seconds(column: Column) -> Array:
    """Convert stamps such as 0:05:00 to seconds, provided they can only be elapsed times."""
    name, times = _heading(column), column.values
    if column.as_minutes is not None:
        if (is_minutes := short_stamps.headed_as_minutes(column)) is None:
            raise InputError(
                f"In {name}, a time such as 05:30 may count minutes or hours. Write it as "
                "0:05:30 or 5:30:00, or head the column time [mm:ss] or time [hh:mm]."
            )
        times = column.as_minutes if is_minutes else times
    # Stamps that start at one hour or later, such as 08:30:00, may be times of day.
    if next(iter(times[np.isfinite(times)]), 0.0) >= HOUR:
        raise InputError(
            f"{name} seems to hold times of day or dates, but a schedule counts from the start of "
            "the run. Begin it with a row at 0:00:00, whose set-points may be empty."
        )
    return times


def _check_order(table: Table, rows: NDArray[np.intp], times: Array, ramp: bool) -> None:
    """Refuse times that are missing, negative or out of order. A ramp may have one time twice."""
    if not len(rows):
        raise InputError("It has no rows. Add one, with a time and the set-points.")
    if (missing := rows[~np.isfinite(times)]).size:
        raise InputError(f"The time is missing on {table.place(missing[0])}. Give each row one.")
    repeats = np.diff(times, prepend=np.nan) == 0
    is_step = repeats & ~np.append(False, repeats[:-1]) & ramp
    if (wrong := rows[(np.diff(times, prepend=0.0) < 0) | (repeats & ~is_step)]).size:
        raise InputError(
            f"The time must count from 0 and rise, which it does not on {table.place(wrong[0])}. "
            "Only in a schedule that ramps may two rows share a time, to make a step."
        )
