"""What a rig's samples show by themselves: a trip, a dead link, a signal that does not arrive."""

import math

import numpy as np

from agents.loop.blindness import LONG_LOST
from ddpc_gym import DDPCError
from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.description import Description
from evaluation.commissioning.rigs.links.base import Reading, Uncertain
from evaluation.commissioning.rigs.scaling import to_user_units

# However slow the beat, a link is not dead before so many samples in a row have failed.
LEAST_FAILURES = 5


class Stopped(DDPCError):
    """An emergency stop: the safe input is written at once, whatever the rate limits."""


class Ended(Stopped):
    """The work cannot be finished, but the rig is sound: the rate limits hold to the end."""


class Interlocks:
    """Follows the samples, and says why the rig must be stopped.

    Attributes:
        tripped, failure: A reading beyond a trip limit; and a dead link or a missing signal. Each
            is a sentence, or empty.
        patience: The link is dead after so many failed samples in a row.
    """

    def __init__(self, rig: Description) -> None:
        self._rig, self.tripped, self.failure = rig, "", ""
        self.max_failures = max(LEAST_FAILURES, math.ceil(rig.paced * rig.dead_after / rig.step))
        self._failures, self._missing = 0, [0] * len(rig.disturbances)
        self._has_arrived = [False] * len(rig.disturbances)

    def update(self, readings: list[Reading], fault: str) -> Array:
        """A sample's readings in the user's units. `trouble` is what went wrong with its write."""
        rig, outputs = self._rig, len(self._rig.outputs)
        values = to_user_units(rig.measured, readings)[0]
        self.check_trips(readings)
        if np.isnan(values[:outputs]).any() and not fault:
            fault = to_user_units(rig.outputs, readings[:outputs])[1]
        self._failures = self._failures + 1 if fault else 0
        if self._failures >= self.max_failures:
            self.failure = f"The link is dead: {self._failures} samples failed ({fault})."
        for i, signal in enumerate(rig.disturbances if not fault else ()):
            is_missing = np.isnan(values[outputs + i])
            self._missing[i] = self._missing[i] + 1 if is_missing else 0
            self._has_arrived[i] |= not is_missing
            # Once the loop is closed, a disturbance can be held at its last value for a while.
            if self._missing[i] >= max(self.max_failures, LONG_LOST * self._has_arrived[i]):
                self.failure = (
                    f"The measured disturbance {signal.name} has not arrived for "
                    f"{self._missing[i]} samples "
                    f"({to_user_units([signal], [readings[outputs + i]])[1]}). "
                    "Check its sensor and its address."
                )
        return values

    def check_trips(self, readings: list[Reading]) -> bool:
        """Whether a reading is beyond a trip limit. One that is flagged as uncertain counts too."""
        for signal, reading in zip(self._rig.measured, readings, strict=True):
            raw = reading.value if isinstance(reading, Uncertain) else reading
            value = math.nan if isinstance(raw, str) else raw * signal.scale + signal.offset
            if math.isfinite(value) and not signal.trip_min <= value <= signal.trip_max:
                limit = signal.trip_min if value < signal.trip_min else signal.trip_max
                flag = f" ({reading})" * isinstance(reading, Uncertain)
                self.tripped = (
                    f"{signal.name} is {signal.amount(value)}{flag}, beyond its trip limit of "
                    f"{signal.amount(limit)}."
                )
        return bool(self.tripped)
