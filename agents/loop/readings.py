"""Outlier rejection for the measurements of a running loop, by a rate-of-change check.

`Loop` passes every measured output and disturbance through a `Sensor` before the controller sees
it. The check is a heuristic. With y' the last accepted reading, a new reading y is accepted if

    |y - y'| <= jump + 2 |recent move| + 2 |prediction - y'|.

`jump` is a threshold from the agent's data, the recent move is the largest past change under
exponential forgetting, and the prediction is the model's for this sample. Any other reading counts
as lost, unless the previous one was rejected on the same side: the jump has then lasted, and is
accepted. A reading very far from both y' and the data is never accepted. A lasting jump across the
data's whole range and away from its centre is accepted but marked implausible, as from a sensor
that has come loose.

Readings are compared as levels: unwrapped if the output is an angle, and linearised by the model's
static nonlinearity if it has one. The exported C does the same in export/templates/readings.c.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from agents.base import PredictiveAgent
from agents.models.hammerstein_wiener import StaticNonlinearity
from agents.significance import CLEAR_MOVE, EXTREME_MOVE
from ddpc_gym import InputError, Task
from ddpc_gym.checks import Array
from ddpc_gym.numerics import NO_LIMIT

# An output's jump threshold is at least this many RMS prediction errors, so that noise passes.
_JUMP_NOISE_FACTOR = 10.0
# The plant may move this many times as far as it has recently, or as its model predicts.
MOVE_MARGIN = 2.0
# A past move is multiplied by this factor at each sample, so it counts for about five samples.
FORGETTING_FACTOR = 0.8
# A value this many standard deviations from both the last one and the data is never accepted. In a
# state estimate, a smaller outlier decays to one standard deviation in ln(1e4) = 9 time constants.
MAX_DISTANCE = 1e4
# A jump is implausible if it exceeds the accepted move by this many jump thresholds. It then spans
# at least three standard deviations of an output, which is about its range in the data.
IMPLAUSIBLE_JUMP = 5.0
# A fault of a sensor or its link is confirmed once it has lasted for this many samples. A burst of
# interference is over sooner.
CONFIRMING_SAMPLES = 5
# A value beyond this many periods is not taken as an angle, since it has lost its precision.
MAX_TURNS = 1e9


class ReadingBounds(NamedTuple):
    """The thresholds of the check, for each channel of [u, y, d], in linearised units.

    Attributes:
        centre: The centre of the agent's data.
        jump: The change in one sample that is always accepted. It is not used for inputs.
        max_distance: The distance from both the last value and `centre` beyond which a value is
            never accepted.
    """

    centre: Array
    jump: Array
    max_distance: Array

    @classmethod
    def of(cls, agent: PredictiveAgent | None, task: Task) -> "ReadingBounds":
        """Derive the bounds from an agent's data. Without an agent, all are `NO_LIMIT`."""
        if agent is None:
            channels = task.inputs + task.outputs + task.disturbances
            return cls(np.zeros(channels), *np.full((2, channels), NO_LIMIT))
        scales, baseline = agent._any_controller.scaling, agent._metadata.baseline
        # The fit saw the mean of each step's `stride` samples, which is less noisy than one sample.
        # If the fit's errors were not stored, the noise is taken to be as large as the signal.
        noise = baseline.error * math.sqrt(scales.stride) if baseline else scales.y_scale
        # The fit may have been nearly exact, so the noise alone cannot set an output's threshold.
        jump = np.maximum(_JUMP_NOISE_FACTOR * noise, CLEAR_MOVE * scales.y_scale)
        # A measured disturbance may step without warning, so only an extreme step is suspect.
        jumps = np.where(np.arange(len(scales.u_scale)) < task.inputs, MAX_DISTANCE, EXTREME_MOVE)
        return cls(
            np.insert(scales.u_centre, task.inputs, scales.y_centre),
            np.insert(jumps * scales.u_scale, task.inputs, jump),
            MAX_DISTANCE * np.insert(scales.u_scale, task.inputs, scales.y_scale),
        )

    def validate_applied(self, reported: list[float], sent: list[float]) -> list[float]:
        """Return the inputs that the plant is `reported` to have received, without gross errors.

        A value beyond `max_distance` from both the data and the input `sent` is replaced by that.
        """
        channels = zip(
            reported, sent, self.centre.tolist(), self.max_distance.tolist(), strict=False
        )
        return [
            u if min(abs(u - v), abs(u - usual)) < max_distance else v
            for u, v, usual, max_distance in channels
        ]


def max_start_distance(max_distance: float) -> float:
    """Return how far from the data's centre a reading in the initial history may lie.

    The bound is wide, because a controller with integral action may be started far from its data.
    """
    return min(MAX_DISTANCE * max_distance, NO_LIMIT)


def nearest_turn(angle: float, level: float, period: float) -> float:
    """Return the equivalent of `angle` that lies within half a period of `level`."""
    return angle - period * math.floor((angle - level) / period + 0.5)


class Sensor:
    """The outlier check of one output or measured disturbance.

    Args:
        centre, jump, max_distance: The channel's entries in `ReadingBounds`.
        curve: The static nonlinearity that linearises the reading, or None.
        period: The period of an angle, or 0.

    Attributes:
        last: The level of the last accepted reading.
        has_jumped: Set when a jump is accepted only because it has lasted. The caller resets it.
        has_changed: Set when an accepted reading differs from the last. The caller resets it.
        last_move: The magnitude of the last such change, or 0 before the first.
        resolution: The smallest such change other than a jump, or 0 until one is seen. It estimates
            the sensor's quantisation step.
        implausible: The number of samples for which the reading has stayed beyond the midpoint of
            an implausible jump.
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
        """Start from the readings before the loop began, and return them unwrapped, in place.

        A reading beyond `max_start_distance` is replaced by the previous one, or by the centre.
        """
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
        """Check a new reading, and return it unwrapped, or NaN if it is rejected.

        `expected()[channel]` is the predicted level. It is evaluated only for a large move, which
        keeps an ordinary sample cheap.
        """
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
            distance = self._jump + recent  # capped, or one jump would admit the next
        if distance:
            # The first move starts from the history, which may be no reading of this sensor.
            if distance < (self.resolution or self._jump) and self.last_move:
                self.resolution = distance
            self.has_changed, self.last_move = True, distance
        distance, recent = MOVE_MARGIN * distance, FORGETTING_FACTOR * recent
        self.last, self._side, self._recent = level, 0.0, distance if distance > recent else recent
        return reading

    def fill_lost(self, reading: float, expected: float) -> float:
        """Return the reading or, if it is NaN, the `expected` level in the plant's units."""
        return (
            reading if reading == reading else self._to_plant_units(self._clip_prediction(expected))
        )

    def _to_plant_units(self, level: float) -> float:
        return float(self._curve.inverse(np.array(level))) if self._curve else level

    def _clip_prediction(self, prediction: float) -> float:
        """Keep a prediction near the last level: an unstable model overflows in a long outage."""
        low, high = self.last - self._max_distance, self.last + self._max_distance
        return min(max(prediction, low), high) if prediction == prediction else self.last

    def _unwrap_and_linearise(self, reading: float) -> tuple[float, float]:
        """Return the unwrapped reading in the plant's units, and its level."""
        if self.period:
            is_angle = abs(reading) < MAX_TURNS * self.period
            reading = nearest_turn(reading, self.last, self.period) if is_angle else math.nan
        if self._curve and abs(reading) < NO_LIMIT:
            return reading, float(self._curve(np.array(reading)))
        return reading, reading

    def _accepts_jump(self, level: float, expected: float) -> bool:
        """Whether a large move is predicted or has lasted. Updates the record of jumps too."""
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
            # The count starts at 2, since the previous sample showed the jump too.
            self.implausible, self._midway, self._away = 2, self.last + move / 2, self._side
        return has_lasted or abs(move) <= usual


def new_sensors(
    agent: PredictiveAgent | None, task: Task, bounds: ReadingBounds, angles: list[Any]
) -> list[Sensor]:
    """Return a `Sensor` for each output and then each disturbance. `angles` is from `angles_of`.

    Raises:
        InputError: If an angle has a static nonlinearity.
    """
    curves, by_output = agent.curves.outputs if agent else {}, {a.output: a for a in angles}
    if both := sorted(by_output.keys() & curves.keys()):
        raise InputError(
            f"Output {both[0] + 1} has a curve, so it cannot have a period. Design the "
            "controller again with output_period."
        )
    sensors = []
    for i, (centre, jump, max_distance) in enumerate(np.transpose(bounds)[task.inputs :].tolist()):
        centre, period = (
            (angle.centre, angle.period) if (angle := by_output.get(i)) else (centre, 0.0)
        )
        sensors.append(Sensor(centre, jump, max_distance, curves.get(i), period))
    return sensors


def slope_ratios(agent: PredictiveAgent) -> Array:
    """Return the factor by which each sensor's resolution varies, in the model's signals."""
    curves = map(agent.curves.outputs.get, range(agent.task.outputs))
    return np.array([c.slopes.max() / c.slopes.min() if c else 1.0 for c in curves])
