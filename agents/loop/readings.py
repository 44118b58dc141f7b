"""Tell a reading from a sensor's fault. With y' the last reading that was believed, y is too if

    |y - y'| <= jump + 2 |recent moves| + 2 |prediction - y'|.

Any other is lost, unless the one before it lay beyond the same end: then it has lasted. A reading
far from both y' and the data is never believed. One that lasts is still implausible if it has
jumped across the data's whole range, away from its centre, as from a sensor that has come loose.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agents.base import PredictiveAgent
from agents.control.optimisers.program import NO_LIMIT
from agents.models.hammerstein_wiener import StaticNonlinearity
from ddpc_gym import Task
from ddpc_gym.checks import Array

# A jump exceeds so many prediction errors, and this share of the output's size in the data.
_JUMP_NOISE_FACTOR, _MIN_JUMP = 10.0, 0.5
# In its sizes in the data. A measured load may step as it did there, with no warning.
_DISTURBANCE_JUMP = 10.0
# The plant may move this many times as far as it has lately, or as its model says.
MOVE_MARGIN = 2.0
# Of a move, per sample: it is recent for about five.
FORGETTING_FACTOR = 0.8
# In a signal's sizes in the data. An estimate recovers from less within nine of its time constants.
MAX_DISTANCE = 1e4
# In jumps. With the first, that is three times an output's size, about its range in the data; and
# sixty times a disturbance's.
IMPLAUSIBLE_JUMP = 5.0
# In samples. A burst of interference is over sooner.
IMPLAUSIBLE_SAMPLES = 5
# In periods. An angle beyond this has lost its digits.
MOST_TURNS = 1e9


class ReadingBounds(NamedTuple):
    """By channel of [u, y, d], in straightened signals. An input has no `jump`."""

    centre: Array
    jump: Array
    max_distance: Array

    @classmethod
    def of(cls, agent: PredictiveAgent | None, task: Task) -> "ReadingBounds":
        """Without an agent's data, only numbers that no signal has are refused."""
        if agent is None:
            channels = task.inputs + task.outputs + task.disturbances
            return cls(np.zeros(channels), *np.full((2, channels), NO_LIMIT))
        scales, baseline = agent._any_controller.scaling, agent._metadata.baseline
        # The fit's errors are those of means. Where they are unknown, all may be noise.
        noise = baseline.error * math.sqrt(scales.stride) if baseline else scales.y_scale
        jump = np.maximum(_JUMP_NOISE_FACTOR * noise, _MIN_JUMP * scales.y_scale)
        jumps = np.where(
            np.arange(len(scales.u_scale)) < task.inputs, MAX_DISTANCE, _DISTURBANCE_JUMP
        )
        return cls(
            np.insert(scales.u_centre, task.inputs, scales.y_centre),
            np.insert(jumps * scales.u_scale, task.inputs, jump),
            MAX_DISTANCE * np.insert(scales.u_scale, task.inputs, scales.y_scale),
        )

    def validate_applied(self, reported: list[float], sent: list[float]) -> list[float]:
        """The inputs that the rig is said to have got, unless they are far from all that it may."""
        channels = zip(
            reported, sent, self.centre.tolist(), self.max_distance.tolist(), strict=False
        )
        return [
            u if min(abs(u - v), abs(u - usual)) < max_distance else v
            for u, v, usual, max_distance in channels
        ]


def max_start_distance(max_distance: float) -> float:
    """A controller with integral action may be started far from its data."""
    return min(MAX_DISTANCE * max_distance, NO_LIMIT)


def nearest_turn(angle: float, level: float, period: float) -> float:
    """The same angle, within half a period of `level`."""
    return angle - period * math.floor((angle - level) / period + 0.5)


class Sensor:
    """One output or measured disturbance.

    Attributes:
        last: The last reading that was believed: straightened, or unwrapped if it has a period.
        has_jumped: Set when a jump is believed only because it has lasted.
        has_changed: Set when a reading that is believed differs from the last.
        last_move, resolution: The size of the last such change; and of the least, jumps aside.
            Both are 0 until there is one.
        implausible: The samples for which it has stayed where an implausible jump took it.
    """

    def __init__(
        self,
        centre: float,
        jump: float,
        max_distance: float,
        curve: StaticNonlinearity | None,
        period: float,
    ):
        self._centre, self._jump, self._max_distance, self._curve = (
            centre,
            jump,
            max_distance,
            curve,
        )
        self.last, self.period, self._recent, self._side = centre, period, 0.0, 0.0
        self.has_jumped = self.has_changed = False
        self.last_move = self.resolution = 0.0
        self.implausible, self._midway, self._away = 0, 0.0, 0.0

    def initialise(self, history: list[float]) -> list[float]:
        """The readings before the loop began, unwrapped. One that no plant has is the last."""
        for k, reading in enumerate(history):
            reading, level = self._unwrap_and_linearise(reading)
            if not abs(level - self._centre) < max_start_distance(self._max_distance):
                reading, level = self._to_plant_units(self.last), self.last
            self._recent = (
                max(FORGETTING_FACTOR * self._recent, MOVE_MARGIN * abs(level - self.last))
                if k
                else 0.0
            )
            history[k], self.last = reading, level
        return history

    def validate(self, reading: float, expected: Callable[[], list[float]], channel: int) -> float:
        """The reading, unwrapped; or NaN. `expected()[channel]` is its straightened prediction."""
        level = reading
        if self.period or self._curve:
            reading, level = self._unwrap_and_linearise(reading)
        distance, recent = abs(level - self.last), self._recent
        if self.implausible and level == level:
            is_away = (level - self._midway) * self._away > 0
            self.implausible = self.implausible + 1 if is_away else 0
        if not distance <= self._jump + recent:
            if not self._accepts_jump(level, expected()[channel]):
                return math.nan
            distance = self._jump + recent  # one jump must not let all others through
        if distance:
            # The first move starts from the history, which may be no reading of this sensor.
            if distance < (self.resolution or self._jump) and self.last_move:
                self.resolution = distance
            self.has_changed, self.last_move = True, distance
        distance, recent = MOVE_MARGIN * distance, FORGETTING_FACTOR * recent
        self.last, self._side, self._recent = level, 0.0, distance if distance > recent else recent
        return reading

    def fill_lost(self, reading: float, expected: float) -> float:
        """The reading, or what was expected if it is lost."""
        return (
            reading if reading == reading else self._to_plant_units(self._clip_prediction(expected))
        )

    def _to_plant_units(self, level: float) -> float:
        return float(self._curve.inverse(np.array(level))) if self._curve else level

    def _clip_prediction(self, prediction: float) -> float:
        """An unstable model would overflow in a long outage."""
        low, high = self.last - self._max_distance, self.last + self._max_distance
        return min(max(prediction, low), high) if prediction == prediction else self.last

    def _unwrap_and_linearise(self, reading: float) -> tuple[float, float]:
        if self.period:
            is_angle = abs(reading) < MOST_TURNS * self.period
            reading = nearest_turn(reading, self.last, self.period) if is_angle else math.nan
        if self._curve and abs(reading) < NO_LIMIT:
            return reading, float(self._curve(np.array(reading)))
        return reading, reading

    def _accepts_jump(self, level: float, expected: float) -> bool:
        move = level - self.last
        usual = (
            self._jump
            + self._recent
            + MOVE_MARGIN * abs(self._clip_prediction(expected) - self.last)
        )
        if not (abs(move) < self._max_distance or abs(level - self._centre) < self._max_distance):
            return False
        has_lasted, self._side = self._side * move > 0, math.copysign(1.0, move)
        self.has_jumped |= has_lasted and abs(move) > usual
        is_outward = abs(level - self._centre) > abs(self.last - self._centre)
        if has_lasted and is_outward and abs(move) > usual + IMPLAUSIBLE_JUMP * self._jump:
            self.implausible, self._midway, self._away = 2, self.last + move / 2, self._side
        return has_lasted or abs(move) <= usual
