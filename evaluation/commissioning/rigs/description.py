"""The static description of a live plant (a rig): its channels, their limits, and its timing.

These frozen dataclasses validate themselves, so a bad setting is refused before the plant is
touched. `read_rig` builds them from a TOML rig file, whose channel keys are the field names of
`Input`, `Output` and `Measured`. `record_log` builds them from its arguments. The sample loop, the
interlocks and the step test all read them.

A link (the driver for Modbus, OPC UA and so on) carries raw numbers. All limits are in the user's
units, which follow from the affine map

    value = scale * raw + offset
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from agents.channels import Channels
from ddpc_gym import InputError, checks
from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.links.base import BASE_TIMEOUT

# A rig may have at most this many inputs, and at most this many outputs.
MAX_CHANNELS = 16
# A name starts with a letter, since a spreadsheet might run anything else in the log's header as a
# formula. Square brackets are reserved for the unit.
_NAME, _UNIT = re.compile(r"[^\W\d_][^\[\]]{0,79}"), re.compile(r"[^\[\]]{0,20}")


@dataclass(frozen=True, kw_only=True)
class Signal:
    """A named channel, whose value is `scale * raw + offset` for the link's raw number."""

    name: str
    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        for text, pattern in ((self.name, _NAME), (self.unit, _UNIT)):
            if not (isinstance(text, str) and pattern.fullmatch(text) and text.isprintable()):
                raise InputError(
                    f"{text!r} is no usable name or unit. A name starts with a letter and has up "
                    "to 80 characters, a unit has up to 20, and neither has square brackets."
                )
            if "\ufffd" in text:
                raise InputError(f"{text!r} is unreadable. Save the file as UTF-8.")
        self._check_numbers("scale", "offset")
        if not self.scale:
            raise InputError(f"The scale of {self.name} must not be 0.")

    @property
    def column(self) -> str:
        """The channel's heading in a log, as in "temp [C]"."""
        return f"{self.name} [{self.unit}]" if self.unit else self.name

    def amount(self, value: float) -> str:
        """Format a value with the channel's unit, as in "40 %"."""
        return f"{value:.5g} {self.unit}".strip()

    def _check_numbers(self, *keys: str, bound: float = 1e100) -> None:
        for key in keys:
            checks.number(f"{key} of {self.name}", getattr(self, key), -bound, bound)


@dataclass(frozen=True, kw_only=True)
class Bounded(Signal):
    """A channel with a range from `min` to `max`, in the user's units."""

    min: float
    max: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("min", "max")
        if not self.min < self.max:
            raise InputError(f"The min of {self.name} must be below its max.")

    @property
    def span(self) -> str:
        """The range as text, as in "0 to 100 %"."""
        return f"{self.min:.5g} to {self.amount(self.max)}"


@dataclass(frozen=True, kw_only=True)
class Input(Bounded):
    """A manipulated input, whose `min` and `max` are hard limits.

    Attributes:
        safe: The value at which the input is left when a command ends.
        start: The initial value, used in place of the one that is read from the rig.
        rate_max: The largest change in one sample.
    """

    safe: float
    start: float | None = None
    rate_max: float = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        for key, value in {"safe": self.safe, "start": self.start}.items():
            if value is not None:
                checks.number(f"{key} of {self.name}", value, self.min, self.max)
        if not checks.number(f"rate_max of {self.name}", self.rate_max):
            raise InputError(f"rate_max of {self.name} must be above 0.")


@dataclass(frozen=True, kw_only=True)
class Measured(Signal):
    """A measured disturbance, or the measured part of an `Output`.

    A single reading below `trip_min` or above `trip_max` causes an emergency stop.
    """

    trip_min: float = -math.inf
    trip_max: float = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("trip_min", "trip_max", bound=math.inf)
        if not self.trip_min < self.trip_max:
            raise InputError(f"The trip_min of {self.name} must be below its trip_max.")


@dataclass(frozen=True, kw_only=True)
class Output(Measured, Bounded):
    """A controlled output.

    `min` and `max` are its operating band: a step test covers the band, and set-points must lie
    within it.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.trip_min > self.min or self.trip_max < self.max:
            raise InputError(f"The trip limits of {self.name} must lie outside {self.span}.")


@dataclass(frozen=True)
class Description:
    """The channels and the timing of a rig. All times are in seconds.

    Attributes:
        sample_time: The time between samples, or None if time is counted in samples.
        paced: Whether samples follow the real-time clock. Otherwise each one starts as soon as the
            last has ended, as suits a simulation.
        timeout: A read or a write that takes longer than this counts as lost.
        dead_after: A link that keeps failing for this long is declared dead.
        safe_timeout: How long a safe input that the rig has not confirmed is tried again.
        stops_on_alarm: Whether any alarm of the controller ends a run. A loop that has lost its
            feedback (a blind loop) ends it in any case.
    """

    inputs: list[Input]
    outputs: list[Output]
    disturbances: list[Measured] = field(default_factory=list)
    sample_time: float | None = None
    paced: bool = False
    timeout: float = math.inf
    dead_after: float = 0.0
    safe_timeout: float = BASE_TIMEOUT
    stops_on_alarm: bool = False

    def __post_init__(self) -> None:
        if not (0 < len(self.inputs) <= MAX_CHANNELS and 0 < len(self.outputs) <= MAX_CHANNELS):
            raise InputError(f"A rig needs 1 to {MAX_CHANNELS} inputs, and as many outputs.")
        names = ["time", *(signal.name.casefold() for signal in self.inputs + self.measured)]
        if len(set(names)) < len(names):
            raise InputError("Give each channel a name of its own, and call none of them time.")

    @property
    def step(self) -> float:
        """The sample time, or 1 where time counts in samples."""
        return self.sample_time or 1.0

    @property
    def measured(self) -> list[Measured]:
        """The outputs followed by the disturbances, which is the order of every reading."""
        return [*self.outputs, *self.disturbances]

    @property
    def channels(self) -> Channels:
        """The names, units and sample time, in the form that logs and controllers store."""
        groups = (self.inputs, self.outputs, self.disturbances)
        u, y, d = ([signal.column for signal in group] for group in groups)
        units = {s.column: s.unit for s in self.inputs + self.measured if s.unit}
        return Channels(u, y, d, self.sample_time, "s" if self.sample_time else "", units)

    @property
    def limits(self) -> dict[str, list[float]]:
        """The inputs' limits and rate limits, under the names of `Task`'s arguments."""
        keys = {"input_min": "min", "input_max": "max", "rate_max": "rate_max"}
        return {name: attribute_rows(self.inputs, key)[0].tolist() for name, key in keys.items()}


def attribute_rows(signals: list, *keys: str) -> Array:
    """Collect numeric attributes of the signals in an array of shape (keys, signals)."""
    return np.array([[getattr(signal, key) for signal in signals] for key in keys], dtype=float)


def format_channel_values(signals: list, values: Iterable[float]) -> str:
    """Format one value for each signal, as in "power 40 %, fan 3 V". Extra values are ignored."""
    return ", ".join(f"{s.name} {s.amount(v)}" for s, v in zip(signals, values, strict=False))
