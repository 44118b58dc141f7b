"""Software interlocks, which decide from its readings when a live plant (a rig) must stop.

`Rig` passes every sample to `Interlocks`, and raises `Stopped` once that reports a fault. The
checks use no model, only limits and counters of consecutive failures:

- Trip: one reading of an output or a disturbance is beyond its trip limits.
- Dead link: a write failed or an output was lost in N samples in a row, with N =
  max(`CONFIRMING_SAMPLES`, ceil(dead_after / sample time)). The second term applies only to a rig
  that runs in real time.
- Missing disturbance: a measured disturbance is absent from N otherwise good samples in a row. If
  it has arrived before, the count must reach `LOST_SENSOR_STEPS` too.
"""

import math

import numpy as np

from agents.loop.blindness import LOST_SENSOR_STEPS
from agents.loop.readings import CONFIRMING_SAMPLES
from ddpc_gym import DDPCError
from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.description import Description
from evaluation.commissioning.rigs.links.base import Reading, Uncertain
from evaluation.commissioning.rigs.scaling import to_user_units


class Stopped(DDPCError):
    """An emergency stop: the safe input is written at once, whatever the rate limits."""


class OrderlyStop(Stopped):
    """An orderly stop: the work cannot be finished, but the rig is healthy.

    The inputs keep to their rate limits on the way to the safe input.
    """


class Interlocks:
    """A monitor that checks each sample of a rig, and latches the reason for a stop.

    Attributes:
        tripped: A sentence on the reading that went beyond a trip limit, or "".
        failure: A sentence on a dead link or a missing signal, or "".
        max_failures: The number of failed samples in a row at which the link is dead.
    """

    def __init__(self, rig: Description) -> None:
        self._rig, self.tripped, self.failure = rig, "", ""
        self.max_failures = max(
            CONFIRMING_SAMPLES, math.ceil(rig.paced * rig.dead_after / rig.step)
        )
        self._failures, self._missing = 0, [0] * len(rig.disturbances)
        self._has_arrived = [False] * len(rig.disturbances)

    def update(self, readings: list[Reading], fault: str) -> Array:
        """Check one sample, and return its readings in the user's units, with NaN where lost.

        Args:
            readings: The raw outputs, followed by the raw disturbances.
            fault: What went wrong with the sample's write, or "".
        """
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
            if self._missing[i] >= max(self.max_failures, LOST_SENSOR_STEPS * self._has_arrived[i]):
                self.failure = (
                    f"The measured disturbance {signal.name} has not arrived for "
                    f"{self._missing[i]} samples "
                    f"({to_user_units([signal], [readings[outputs + i]])[1]}). "
                    "Check its sensor and its address."
                )
        return values

    def check_trips(self, readings: list[Reading]) -> bool:
        """Return whether these raw readings, or earlier ones, have gone beyond a trip limit.

        A reading that the link flags as uncertain counts too.
        """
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
