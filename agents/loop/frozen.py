"""Tell a frozen sensor from a plant at rest behind a coarse one, by what the inputs should do.

While a reading stands still, the predictor's one-step errors e add up to the move that it would
have forecast from the last change, with the inputs that were really applied:

    expected move after n steps = -(psi_0 e_n + psi_1 e_(n-1) + ... + psi_(n-1) e_1).

psi is the predictor's response to one error: the weights of its moving-average form. The sensor is
frozen if the expected move exceeds a threshold, plus what a quantisation error of the sensor's
resolution q can do to that forecast, 7 q max|psi|. At rest the errors vanish, and so does the move.

agents/export/templates/blindness.c makes the same test.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from agents.analysis.nominal_loop import own_model
from agents.base import PredictiveAgent
from agents.control.controller import Controller
from agents.control.window import Places
from agents.loop.readings import FADING, FAR, LEEWAY, Sensor
from ddpc_gym.checks import Array

# In steps: the length of psi, and the standstill of a noisy sensor that raises the alarm.
STANDSTILL = 60
# Of the output's size in the data. Stiction or a dead zone hides a smaller move.
_CLEAR_MOVE = 0.5
# A predictor that was fitted to a finer sensor amplifies quantisation errors. Behind a step of 2%
# of the band, sound loops on the benchmark's plants reach 4.5 q max|psi|.
SENSOR_STEPS = 7.0
# Of that clear move: a sensor's resolution until it has been seen, about 1.5% of the data's range.
ASSUMED_STEP = 0.1
# Of the fit's error. A reading whose last move was smaller has come to rest without noise.
SETTLED = 0.01
# A sensor may update more slowly than it is read. It must miss so many of its usual updates.
UPDATES = 4
# A predictor has integral action if a constant offset leaves less than this share as its error.
_EXACT = 1e-6


class Forecast(NamedTuple):
    """The constants of the test, by output.

    Attributes:
        psi: By (output, step).
        is_integral: Whether the predictor has integral action. Its errors then count for good.
            Otherwise they fade with psi, and a load leaves a constant error, which does not count.
        clear_move: The threshold, in straightened signals.
        least_steps: No shorter standstill is judged.
        slope_ratio: The largest slope of the output's curve over its least. A sensor's step differs
            so much between levels, once it is straightened.
    """

    psi: Array
    is_integral: Array
    clear_move: Array
    least_steps: Array
    slope_ratio: Array

    @classmethod
    def of(cls, agent: PredictiveAgent) -> "Forecast":
        controller, baseline = agent._any_controller, agent._metadata.baseline
        outputs = agent.task.outputs
        if isinstance(controller, Controller):
            psi, is_integral = _error_response(controller), _has_integral_action(controller)
        else:  # a nonlinear predictor has no one response, so its errors add up over its horizon
            psi = np.tile(np.arange(STANDSTILL) < agent.task.future, (outputs, 1)).astype(float)
            is_integral = np.zeros(outputs, dtype=bool)
        updates = 1 - baseline.repeats if baseline else np.ones(outputs)
        steps = np.round(UPDATES / updates.clip(min=UPDATES / STANDSTILL)).astype(int)
        curves = map(controller.curves.outputs.get, range(outputs))
        ratios = np.array([c.slopes.max() / c.slopes.min() if c else 1.0 for c in curves])
        return cls(psi, is_integral, _CLEAR_MOVE * controller.scaling.y_scale, steps, ratios)


class Standstill:
    """The test for one output.

    Args:
        noise, surprise: As in the alarm's `Thresholds`.

    Attributes:
        steps: Those with a reading, since it last changed.
        is_suspect: A noisy reading has stood still for `STANDSTILL` steps.
        is_frozen: The inputs should have moved it.
    """

    def __init__(self, sensor: Sensor, noise: float, surprise: float) -> None:
        self.sensor, self._noise, self._surprise = sensor, noise, surprise
        self.steps, self.is_suspect, self.is_frozen = 0, False, False
        self._mean = self._bias = math.nan

    def follow(
        self, error: float, has_changed: bool, is_lost: bool, forecast: Forecast, output: int
    ) -> None:
        """Take in a step's prediction error. A lost step is no evidence, and is not judged."""
        sensor, psi = self.sensor, forecast.psi[output]
        resolution = ASSUMED_STEP * forecast.clear_move[output]
        if sensor.resolution:
            resolution = min(sensor.last_move, sensor.resolution * forecast.slope_ratio[output])
        if math.isnan(self._mean):  # the loop starts from rest, where any error is a load's
            self._mean, has_changed = error, True
            self._bias = error
        elif has_changed:  # of the last change, only what quantisation explains is no fault
            self._bias = FADING * self._mean + (1 - FADING) * _clip(error, -resolution, resolution)
        self._mean = FADING * self._mean + (1 - FADING) * error
        if has_changed:
            self.steps, self.is_suspect, self.is_frozen = 0, False, False
            return
        if not self.steps:
            self._moves, self._gain = np.zeros(STANDSTILL), 0.0
        self._moves[:-1] = self._moves[1:]
        if not forecast.is_integral[output]:  # errors fade, and a load's does not count
            self._moves[-1] = 0.0
            error -= _clip(error, *sorted((0.0, LEEWAY * self._bias)))
        self._moves -= psi * error
        self._gain = max(self._gain, abs(psi[min(self.steps, STANDSTILL - 1)]))
        if is_lost:
            return
        self.steps += 1
        was_noisy = SETTLED * self._noise < sensor.last_move and resolution < self._noise
        self.is_suspect = was_noisy and self.steps >= STANDSTILL
        threshold = forecast.clear_move[output]
        threshold = min(threshold, self._surprise) if self.is_suspect else threshold
        is_clear = abs(self._moves[0]) > threshold + SENSOR_STEPS * resolution * self._gain
        self.is_frozen = bool(is_clear and self.steps >= forecast.least_steps[output])


class FrozenSensors:
    """The tests of all outputs. While every reading changes, no error is worked out."""

    def __init__(self, agent: PredictiveAgent, standstills: list[Standstill]) -> None:
        self._agent, self.standstills, task = agent, standstills, agent.task
        self._sensors = [standstill.sensor for standstill in standstills]
        u, self._y, d = np.split(Places(task).past[-1], [task.inputs, task.inputs + task.outputs])
        self._driving = np.r_[u, d]
        # Older steps have faded from the mean error.
        self._pending: deque[tuple[Array, Array]] = deque(maxlen=STANDSTILL)
        self._forecast: Forecast | None = None
        self._predictor: object = None

    def after_step(self, before: Array, theta: Array, lost: Array | None) -> bool:
        """Take the thetas of the last step and of this one. True if any reading stands still.

        `lost` marks the step's lost values among [u, y, d].
        """
        self._pending.append((before, theta))
        is_still = False
        for sensor in self._sensors:
            is_still = is_still or not sensor.has_changed
        if is_still:
            self._catch_up(lost)
        for sensor in self._sensors:
            sensor.has_changed = False
        return is_still

    def _catch_up(self, lost: Array | None) -> None:
        # An agent that learns online replaces its predictor, and so its psi.
        predictor = getattr(self._agent._any_controller, "predictor", None)
        if self._forecast is None or predictor is not self._predictor:
            self._forecast, self._predictor = Forecast.of(self._agent), predictor
        forecast = self._forecast
        before, after = map(np.array, zip(*self._pending, strict=True))
        self._pending.clear()
        with np.errstate(all="ignore"):
            causes = np.concatenate((before, after.take(self._driving, axis=1)), axis=1)
            errors = after.take(self._y, axis=1) - self._agent._any_controller.expected(causes)
            for output, (*earlier, last) in enumerate(np.nan_to_num(errors).T.tolist()):
                standstill = self.standstills[output]
                for error in earlier:
                    standstill.follow(error, True, False, forecast, output)
                is_lost = lost is not None and bool(lost[self._agent.task.inputs + output])
                standstill.follow(last, standstill.sensor.has_changed, is_lost, forecast, output)


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def _error_response(controller: Controller) -> Array:
    """psi_0 = 1 and psi_j = C A^(j-1) K, from each output's error to that output."""
    model = own_model(controller)
    psi, state = [np.ones(controller.task.outputs)], model.K
    with np.errstate(all="ignore"):
        for _ in range(STANDSTILL - 1):
            psi.append(np.einsum("ij,ji->i", model.C, state))
            state = model.A @ state
    return np.nan_to_num(np.transpose(psi), nan=FAR).clip(-FAR, FAR)  # an unstable one overflows


def _has_integral_action(controller: Controller) -> Array:
    """Whether the predictor has a static gain of 1 from each output's past to that output."""
    task, one_step = controller.task, controller.one_step
    y_past = Places(task).past[:, task.inputs : task.inputs + task.outputs]
    gains = one_step[:, y_past].sum(axis=1)
    if observer := controller.observer:
        first = task.observation_size + 1
        gains = gains + one_step[:, first : first + len(observer.state)] @ observer.level_effects()
    return np.abs(gains.diagonal() - 1) < _EXACT
