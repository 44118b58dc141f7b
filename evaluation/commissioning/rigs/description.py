"""What is known of a rig before it is touched: its channels, limits and timing."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from agents.channels import Channels
from ddpc_gym import InputError, checks
from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.links.base import BASE_TIMEOUT

MAX_CHANNELS = 16
# A spreadsheet would run another start as a formula, and brackets hold the unit.
_NAME, _UNIT = re.compile(r"[^\W\d_][^\[\]]{0,79}"), re.compile(r"[^\[\]]{0,20}")


@dataclass(frozen=True, kw_only=True)
class Signal:
    """value = scale * raw + offset, where the link carries the raw number."""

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
        return f"{self.name} [{self.unit}]" if self.unit else self.name

    def amount(self, value: float) -> str:
        return f"{value:.5g} {self.unit}".strip()

    def _check_numbers(self, *keys: str, bound: float = 1e100) -> None:
        for key in keys:
            checks.number(f"{key} of {self.name}", getattr(self, key), -bound, bound)


@dataclass(frozen=True, kw_only=True)
class Bounded(Signal):
    min: float
    max: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("min", "max")
        if not self.min < self.max:
            raise InputError(f"The min of {self.name} must be below its max.")

    @property
    def span(self) -> str:
        return f"{self.min:.5g} to {self.amount(self.max)}"


@dataclass(frozen=True, kw_only=True)
class Input(Bounded):
    """`rate_max` is per sample. `start` stands in for the value that the rig holds."""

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
    """A measured disturbance, or an output. A reading beyond its trip limits ends the command."""

    trip_min: float = -math.inf
    trip_max: float = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("trip_min", "trip_max", bound=math.inf)
        if not self.trip_min < self.trip_max:
            raise InputError(f"The trip_min of {self.name} must be below its trip_max.")


@dataclass(frozen=True, kw_only=True)
class Output(Measured, Bounded):
    """`min` and `max` are the band: a test covers it, and set-points lie in it."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.trip_min > self.min or self.trip_max < self.max:
            raise InputError(f"The trip limits of {self.name} must lie outside {self.span}.")


@dataclass(frozen=True)
class Description:
    """Times are in seconds.

    Attributes:
        paced: Whether samples follow the clock. Otherwise each one follows the last at once.
        timeout: A reading that takes longer is lost.
        dead_after: A link that fails for so long is dead.
        safe_timeout: For so long, a safe input that the rig has not confirmed is tried again.
        stops_on_alarm: Whether any alarm of the controller ends a run, as a blind loop does.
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
        return [*self.outputs, *self.disturbances]

    @property
    def channels(self) -> Channels:
        groups = (self.inputs, self.outputs, self.disturbances)
        u, y, d = ([signal.column for signal in group] for group in groups)
        units = {s.column: s.unit for s in self.inputs + self.measured if s.unit}
        return Channels(u, y, d, self.sample_time, "s" if self.sample_time else "", units)

    @property
    def limits(self) -> dict[str, list[float]]:
        """The inputs', named as for `Task`."""
        keys = {"input_min": "min", "input_max": "max", "rate_max": "rate_max"}
        return {name: gathered(self.inputs, key)[0].tolist() for name, key in keys.items()}


def gathered(signals: list, *keys: str) -> Array:
    """A row for each key."""
    return np.array([[getattr(signal, key) for signal in signals] for key in keys], dtype=float)


def listed(signals: list, values: Iterable[float]) -> str:
    """As in "power 40 %, fan 3 V"."""
    return ", ".join(f"{s.name} {s.amount(v)}" for s, v in zip(signals, values, strict=False))
