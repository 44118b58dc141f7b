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
from agents.loop.readings import FORGETTING_FACTOR, MAX_DISTANCE, MOVE_MARGIN, Sensor
from ddpc_gym.checks import Array

# In steps: the length of psi, and the standstill of a noisy sensor that raises the alarm.
STANDSTILL_STEPS = 60
# Of the output's size in the data. Stiction or a dead zone hides a smaller move.
_MOVE_THRESHOLD = 0.5
# A predictor that was fitted to a finer sensor amplifies quantisation errors. Behind a step of 2%
# of the band, sound loops on the benchmark's plants reach 4.5 q max|psi|.
QUANTISATION_MARGIN = 7.0
# Of that clear move: a sensor's resolution until it has been seen, about 1.5% of the data's range.
ASSUMED_RESOLUTION = 0.1
# Of the fit's error. A reading whose last move was smaller has come to rest without noise.
SETTLED_MOVE = 0.01
# A sensor may update more slowly than it is read. It must miss so many of its usual updates.
UPDATES = 4
# A predictor has integral action if a constant offset leaves less than this share as its error.
_INTEGRAL_TOLERANCE = 1e-6


class StandstillParameters(NamedTuple):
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
    move_threshold: Array
    min_steps: Array
    slope_ratio: Array

    @classmethod
    def of(cls, agent: PredictiveAgent) -> "StandstillParameters":
        controller, baseline = agent._any_controller, agent._metadata.baseline
        outputs = agent.task.outputs
        if isinstance(controller, Controller):
            psi, is_integral = _error_response(controller), _has_integral_action(controller)
        else:  # a nonlinear predictor has no one response, so its errors add up over its horizon
            psi = np.tile(np.arange(STANDSTILL_STEPS) < agent.task.future, (outputs, 1)).astype(
                float
            )
            is_integral = np.zeros(outputs, dtype=bool)
        updates = 1 - baseline.repeats if baseline else np.ones(outputs)
        steps = np.round(UPDATES / updates.clip(min=UPDATES / STANDSTILL_STEPS)).astype(int)
        curves = map(controller.curves.outputs.get, range(outputs))
        ratios = np.array([c.slopes.max() / c.slopes.min() if c else 1.0 for c in curves])
        return cls(psi, is_integral, _MOVE_THRESHOLD * controller.scaling.y_scale, steps, ratios)


class StandstillTest:
    """The test for one output.

    Args:
        noise, surprise: As in the alarm's `Thresholds`.

    Attributes:
        steps: Those with a reading, since it last changed.
        is_suspect: A noisy reading has stood still for `STANDSTILL` steps.
        is_frozen: The inputs should have moved it.
    """

    def __init__(self, sensor: Sensor, noise: float, large_error: float) -> None:
        self.sensor, self._noise, self._large_error = sensor, noise, large_error
        self.steps, self.is_suspect, self.is_frozen = 0, False, False
        self._mean = self._bias = math.nan

    def update(
        self,
        error: float,
        has_changed: bool,
        is_lost: bool,
        parameters: StandstillParameters,
        output: int,
    ) -> None:
        """Take in a step's prediction error. A lost step is no evidence, and is not judged."""
        sensor, psi = self.sensor, parameters.psi[output]
        resolution = ASSUMED_RESOLUTION * parameters.move_threshold[output]
        if sensor.resolution:
            resolution = min(sensor.last_move, sensor.resolution * parameters.slope_ratio[output])
        if math.isnan(self._mean):  # the loop starts from rest, where any error is a load's
            self._mean, has_changed = error, True
            self._bias = error
        elif has_changed:  # of the last change, only what quantisation explains is no fault
            self._bias = FORGETTING_FACTOR * self._mean + (1 - FORGETTING_FACTOR) * _clip(
                error, -resolution, resolution
            )
        self._mean = FORGETTING_FACTOR * self._mean + (1 - FORGETTING_FACTOR) * error
        if has_changed:
            self.steps, self.is_suspect, self.is_frozen = 0, False, False
            return
        if not self.steps:
            self._moves, self._gain = np.zeros(STANDSTILL_STEPS), 0.0
        self._moves[:-1] = self._moves[1:]
        if not parameters.is_integral[output]:  # errors fade, and a load's does not count
            self._moves[-1] = 0.0
            error -= _clip(error, *sorted((0.0, MOVE_MARGIN * self._bias)))
        self._moves -= psi * error
        self._gain = max(self._gain, abs(psi[min(self.steps, STANDSTILL_STEPS - 1)]))
        if is_lost:
            return
        self.steps += 1
        was_noisy = SETTLED_MOVE * self._noise < sensor.last_move and resolution < self._noise
        self.is_suspect = was_noisy and self.steps >= STANDSTILL_STEPS
        threshold = parameters.move_threshold[output]
        threshold = min(threshold, self._large_error) if self.is_suspect else threshold
        is_clear = abs(self._moves[0]) > threshold + QUANTISATION_MARGIN * resolution * self._gain
        self.is_frozen = bool(is_clear and self.steps >= parameters.min_steps[output])


class FrozenSensors:
    """The tests of all outputs. While every reading changes, no error is worked out."""

    def __init__(self, agent: PredictiveAgent, standstills: list[StandstillTest]) -> None:
        self._agent, self.standstills, task = agent, standstills, agent.task
        self._sensors = [standstill.sensor for standstill in standstills]
        u, self._y, d = np.split(Places(task).past[-1], [task.inputs, task.inputs + task.outputs])
        self._driving = np.r_[u, d]
        # Older steps have faded from the mean error.
        self._pending: deque[tuple[Array, Array]] = deque(maxlen=STANDSTILL_STEPS)
        self._parameters: StandstillParameters | None = None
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
            self._process_pending(lost)
        for sensor in self._sensors:
            sensor.has_changed = False
        return is_still

    def _process_pending(self, lost: Array | None) -> None:
        # An agent that learns online replaces its predictor, and so its psi.
        predictor = getattr(self._agent._any_controller, "predictor", None)
        if self._parameters is None or predictor is not self._predictor:
            self._parameters, self._predictor = StandstillParameters.of(self._agent), predictor
        parameters = self._parameters
        before, after = map(np.array, zip(*self._pending, strict=True))
        self._pending.clear()
        with np.errstate(all="ignore"):
            regressors = np.concatenate((before, after.take(self._driving, axis=1)), axis=1)
            errors = after.take(self._y, axis=1) - self._agent._any_controller.expected(regressors)
            for output, (*earlier, last) in enumerate(np.nan_to_num(errors).T.tolist()):
                standstill = self.standstills[output]
                for error in earlier:
                    standstill.update(error, True, False, parameters, output)
                is_lost = lost is not None and bool(lost[self._agent.task.inputs + output])
                standstill.update(last, standstill.sensor.has_changed, is_lost, parameters, output)


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def _error_response(controller: Controller) -> Array:
    """psi_0 = 1 and psi_j = C A^(j-1) K, from each output's error to that output."""
    model = own_model(controller)
    psi, state = [np.ones(controller.task.outputs)], model.K
    with np.errstate(all="ignore"):
        for _ in range(STANDSTILL_STEPS - 1):
            psi.append(np.einsum("ij,ji->i", model.C, state))
            state = model.A @ state
    return np.nan_to_num(np.transpose(psi), nan=MAX_DISTANCE).clip(
        -MAX_DISTANCE, MAX_DISTANCE
    )  # an unstable one overflows


def _has_integral_action(controller: Controller) -> Array:
    """Whether the predictor has a static gain of 1 from each output's past to that output."""
    task, one_step = controller.task, controller.one_step
    y_past = Places(task).past[:, task.inputs : task.inputs + task.outputs]
    gains = one_step[:, y_past].sum(axis=1)
    if observer := controller.observer:
        first = task.observation_size + 1
        gains = gains + one_step[:, first : first + len(observer.state)] @ observer.level_effects()
    return np.abs(gains.diagonal() - 1) < _INTEGRAL_TOLERANCE
