"""The names, units and sample time of a controller's signals, and their ranges.

A controller that is made from a log keeps these, so that reviews, alarms and exported code can
speak in the plant's own terms, and so that it can be checked against a rig before it runs. The
module also converts units of time, for the readers of logs. None of it enters the control problem.
"""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

from numpy.typing import ArrayLike

from ddpc_gym import InputError, Task, checks

# The seconds in each unit of time, under the English and German names that logs use.
_UNIT_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nsec nanosecond",
        1e-6: "us \u03bcs usec \u03bcsec microsecond micros",
        1e-3: "ms msec millisecond millis",
        1.0: "s sec second sek sekunden",
        60.0: "min minute minuten",
        3600.0: "h hr hour std stunden",
        86400.0: "d day",
    }.items()
    for name in names.split()
}
# Two sample times that differ by less than this fraction count as the same.
SAMPLE_TIME_TOLERANCE = 0.05


def seconds_in(unit: str) -> float | None:
    """Return the seconds in a unit of time such as "min", or None if the unit is unknown."""
    name = unit.casefold().strip(" .")
    # A symbol has no plural: ds is a tenth of a second, not days.
    singular = name.removesuffix("s") if len(name) > 2 else name
    return _UNIT_SECONDS.get(name) or _UNIT_SECONDS.get(singular)


def is_same_rate(one: float, unit: str, other: float, other_unit: str) -> bool:
    """Whether two sample times, each with its unit, agree within 5%.

    If either unit is unknown, the bare numbers are compared.
    """
    first, second = seconds_in(unit), seconds_in(other_unit)
    ratio = one / other * (first / second if first and second else 1)
    return abs(ratio - 1) <= SAMPLE_TIME_TOLERANCE


def checked_periods(periods: ArrayLike | None, outputs: int) -> list[float] | None:
    """Validate the periods at which outputs wrap, such as 360 for an angle in degrees.

    Returns one period per output, with 0 for an output that does not wrap, or None if none wraps.
    """
    if periods is None:
        return None
    given = [p or 0 for p in periods] if isinstance(periods, list | tuple) else periods
    values = checks.per_channel("output_period", given, outputs)
    if not ((values == 0) | ((values > 1e-30) & (values < 1e30))).all():
        raise InputError(
            "output_period must be above 0, such as 360, or 0 for an output that does not wrap; "
            f"got {values.tolist()}."
        )
    return values.tolist() if values.any() else None


class Range(NamedTuple):
    """The lowest and the highest value of each set-point or disturbance, in the plant's units."""

    low: list[float]
    high: list[float]

    @classmethod
    def checked(cls, ends: ArrayLike, task: Task) -> "Range":
        """Validate (low, high), in shape (2, outputs), and return it as a `Range`."""
        return cls._checked("set_point_range", ends, task.outputs, "output")

    @classmethod
    def checked_disturbances(cls, ends: ArrayLike, task: Task) -> "Range":
        """Validate (low, high), in shape (2, disturbances), and return it as a `Range`."""
        if not task.disturbances:
            raise InputError("This task has no disturbances, so disturbance_range must be None.")
        return cls._checked("disturbance_range", ends, task.disturbances, "disturbance")

    @classmethod
    def _checked(cls, name: str, ends: ArrayLike, count: int, kind: str) -> "Range":
        low, high = checks.exact(name, ends, (2, count))
        if (low > high).any():
            raise InputError(f"{name} must be (low, high), each with a value per {kind}.")
        return cls(low.tolist(), high.tolist())


@dataclass(frozen=True)
class Channels:
    """The names and units of a controller's signals, and its sample time, as a log gave them.

    Attributes:
        inputs: The name of each input.
        outputs: The name of each output.
        disturbances: The name of each measured disturbance.
        sample_time: The time between samples in `time_unit`, or None if it is not known.
        time_unit: The unit of `sample_time`, or "" if it is not known.
        units: The unit of each signal that has one, by the signal's name.
    """

    inputs: list[str]
    outputs: list[str]
    disturbances: list[str] = field(default_factory=list)
    sample_time: float | None = None
    time_unit: str = ""
    units: dict[str, str] = field(default_factory=dict)

    @classmethod
    def numbered(cls, task: Task) -> "Channels":
        """Return placeholder names for the task's signals: "input 1", "output 1" and so on."""
        counts = {"input": task.inputs, "output": task.outputs, "disturbance": task.disturbances}
        u, y, d = ([f"{kind} {i + 1}" for i in range(count)] for kind, count in counts.items())
        return cls(u, y, d)

    def checked(self, task: Task) -> "Channels":
        """Return these channels, or raise `InputError` if they do not match the task."""
        groups = (self.inputs, self.outputs, self.disturbances)
        texts = [*itertools.chain(*groups), self.time_unit, *self.units.values()]
        if self.sample_time is not None:
            checks.number("sample_time", self.sample_time, most=1e100)
        counts = [task.inputs, task.outputs, task.disturbances]
        if list(map(len, groups)) != counts or not all(isinstance(text, str) for text in texts):
            raise InputError("the channels' names do not match the task")
        return self

    def amount(self, name: str, value: float, digits: int = 3) -> str:
        """Format a value of the named signal with its unit, to `digits` significant digits."""
        return f"{value:.{digits}g} {self.units.get(name, '')}".strip()

    def name_without_unit(self, name: str) -> str:
        """Return a signal's name without the unit in brackets: "temp" for "temp [C]"."""
        return name.removesuffix(f"[{self.units.get(name)}]").strip() or name

    def span(self, name: str, low: float, high: float) -> str:
        """Format a range of the named signal, as in "temp from 41 to 49 C"."""
        return f"{self.name_without_unit(name)} from {low:.10g} to {self.amount(name, high, 10)}"

    def spans(self, supported: Range, task: Task) -> list[str]:
        """Format the set-point range of each output that has a non-zero error weight."""
        outputs = zip(self.outputs, *supported, task.error_weight.diagonal(), strict=True)
        return [self.span(name, low, high) for name, low, high, weight in outputs if weight]

    def disturbance_spans(self, visited: Range) -> list[str]:
        """Format the range of each measured disturbance, as in "flow from 1 to 3 l/s"."""
        return [self.span(*entry) for entry in zip(self.disturbances, *visited, strict=True)]

    def duration(self, samples: float) -> str:
        """Format a number of samples as a time, or as a count if the sample time is not known."""
        if self.sample_time is None:
            count = f"{samples:,.0f}" if samples >= 10 else f"{samples:.2g}"
            return f"{count} sample" if count == "1" else f"{count} samples"
        time = samples * self.sample_time
        unit = self.time_unit or ("time unit" if time == 1 else "time units")
        return f"{float(f'{time:.3g}'):,g} {unit}"
