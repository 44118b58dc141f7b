"""Model-based detection of a frozen sensor, from the residuals of the one-step predictor.

A constant reading may come from a failed sensor, or from a plant at rest behind a coarsely
quantised one. This heuristic test tells them apart by what the inputs should have done. While a
reading stands still, the one-step prediction errors e add up to the move that the predictor would
have forecast from the last change, with the inputs that were really applied:

    expected move after n steps = -(psi_0 e_n + psi_1 e_(n-1) + ... + psi_(n-1) e_1).

psi is the predictor's impulse response to one error: the weights of its moving-average form. The
sensor is frozen if the expected move exceeds what stiction could hide (`CLEAR_MOVE` standard
deviations of the output), plus what a quantisation error of the sensor's resolution q can do to
that forecast, 7 q max|psi|. At rest the errors vanish, and so does the move.

`Loop.blind` reports a frozen sensor. The exported C has the test in export/templates/blindness.c.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from agents.analysis.nominal_loop import nominal_model
from agents.base import PredictiveAgent
from agents.control.mpc import MPC
from agents.control.window import ObservationIndices
from agents.loop.readings import FORGETTING_FACTOR, MAX_DISTANCE, MOVE_MARGIN, Sensor, slope_ratios
from agents.significance import CLEAR_MOVE
from ddpc_gym.checks import Array
from ddpc_gym.numerics import SOLVER_TOLERANCE

# A noisy sensor raises the alarm after standing still for this many steps. psi has as many terms.
STANDSTILL_STEPS = 60
# The threshold rises by this multiple of q max|psi|, since a predictor fitted to a finer sensor
# amplifies quantisation errors. With q at 2% of the output's operating range, healthy loops on the
# benchmark's plants reach 4.5 q max|psi|.
QUANTISATION_MARGIN = 7.0
# Until a sensor's resolution has been observed, it is taken as this fraction of the move threshold.
# That is about 1.5% of the data's range.
ASSUMED_RESOLUTION = 0.1
# A reading has settled without noise if its last move was below this fraction of the RMS fit error.
SETTLED_MOVE = 0.01
# A sensor must miss this many of its usual updates before it can count as frozen, because it may
# update more slowly than it is read.
MIN_MISSED_UPDATES = 4


class StandstillParameters(NamedTuple):
    """The parameters of the frozen-sensor test, with one entry per output.

    Attributes:
        psi: The impulse response to a prediction error, of shape (outputs, STANDSTILL_STEPS).
        is_integral: Whether the predictor has integral action, so that an error counts for ever.
            Otherwise errors fade with psi, and the constant error that a load disturbance leaves
            does not count.
        move_threshold: The expected move that marks a frozen sensor, in linearised units: after the
            output's static nonlinearity, if it has one.
        min_steps: The shortest standstill that can count as frozen, in steps.
        slope_ratio: The largest slope of that nonlinearity over its smallest. The linearised
            resolution of the sensor varies by this factor over its range.
    """

    psi: Array
    is_integral: Array
    move_threshold: Array
    min_steps: Array
    slope_ratio: Array

    @classmethod
    def of(cls, agent: PredictiveAgent) -> "StandstillParameters":
        """Derive the parameters from a fitted agent's present predictor and its data."""
        controller, baseline = agent._any_controller, agent._metadata.baseline
        outputs = agent.task.outputs
        if controller.is_linear:
            psi, is_integral = _error_response(controller), _has_integral_action(controller)
        else:  # a nonlinear predictor has no single psi, so sum its errors over its horizon
            psi = np.tile(np.arange(STANDSTILL_STEPS) < agent.task.future, (outputs, 1)).astype(
                float
            )
            is_integral = np.zeros(outputs, dtype=bool)
        updates = 1 - baseline.repeats if baseline else np.ones(outputs)
        steps = np.round(
            MIN_MISSED_UPDATES / updates.clip(min=MIN_MISSED_UPDATES / STANDSTILL_STEPS)
        ).astype(int)
        ratios = slope_ratios(agent)
        return cls(psi, is_integral, CLEAR_MOVE * controller.scaling.y_scale, steps, ratios)


class StandstillTest:
    """The frozen-sensor test of one output.

    Args:
        sensor: The output's sensor, which knows its resolution and its last move.
        noise: The fit's RMS error if the sensor was noisy in the data, or else infinity.
        large_error: The alarm's threshold for a prediction error. It replaces a higher move
            threshold once the sensor is suspect.

    Attributes:
        steps: The number of steps with a reading since the reading last changed.
        is_suspect: Whether a noisy reading has stood still for `STANDSTILL_STEPS` steps.
        is_frozen: Whether the inputs should have moved the reading.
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
        """Add one step's prediction error to the expected move, and update the attributes.

        A step whose reading is lost is no evidence, so it leaves the attributes as they are.
        """
        sensor, psi = self.sensor, parameters.psi[output]
        resolution = ASSUMED_RESOLUTION * parameters.move_threshold[output]
        if sensor.resolution:
            resolution = min(sensor.last_move, sensor.resolution * parameters.slope_ratio[output])
        if math.isnan(self._mean):  # the loop starts at rest, where any error is due to a load
            self._mean, has_changed = error, True
            self._bias = error
        elif has_changed:  # the last change may be the fault, so count at most one resolution
            self._bias = FORGETTING_FACTOR * self._mean + (1 - FORGETTING_FACTOR) * _clip(
                error, -resolution, resolution
            )
        self._mean = FORGETTING_FACTOR * self._mean + (1 - FORGETTING_FACTOR) * error
        if has_changed:
            self.steps, self.is_suspect, self.is_frozen = 0, False, False
            return
        if not self.steps:
            # _moves[j] is the part of the expected move j steps ahead that is due to past errors.
            self._moves, self._gain = np.zeros(STANDSTILL_STEPS), 0.0
        self._moves[:-1] = self._moves[1:]
        if not parameters.is_integral[output]:  # errors fade, and a load's bias is removed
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
    """Runs the `StandstillTest` of every output.

    To keep a step cheap, prediction errors are computed only once some reading stands still. Until
    then the steps wait in a queue.
    """

    def __init__(self, agent: PredictiveAgent, standstills: list[StandstillTest]) -> None:
        self._agent, self.standstills, task = agent, standstills, agent.task
        self._sensors = [standstill.sensor for standstill in standstills]
        u, self._y, d = np.split(
            ObservationIndices(task).past[-1], [task.inputs, task.inputs + task.outputs]
        )
        self._driving = np.r_[u, d]
        # Older steps can be dropped, since they have faded from the running mean of the error.
        self._pending: deque[tuple[Array, Array]] = deque(maxlen=STANDSTILL_STEPS)
        self._parameters: StandstillParameters | None = None
        self._model: object = None

    def after_step(self, before: Array, theta: Array, lost: Array | None) -> bool:
        """Record one step, and return whether any reading stands still.

        Args:
            before: The controller's vector [observation, 1, state] at the previous step.
            theta: The same vector at this step.
            lost: A mask of this step's lost values among [u, y, d], or None if there are none.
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
        """Compute the prediction errors of all queued steps, and pass them to the tests."""
        # An agent that learns online replaces its predictor, and so its psi.
        controller = self._agent._any_controller
        if self._parameters is None or controller.model is not self._model:
            self._parameters, self._model = StandstillParameters.of(self._agent), controller.model
        parameters = self._parameters
        before, after = map(np.array, zip(*self._pending, strict=True))
        self._pending.clear()
        with np.errstate(all="ignore"):
            regressors = np.concatenate((before, after.take(self._driving, axis=1)), axis=1)
            errors = after.take(self._y, axis=1) - controller.estimator.expected(regressors)
            for output, (*earlier, last) in enumerate(np.nan_to_num(errors).T.tolist()):
                standstill = self.standstills[output]
                for error in earlier:
                    standstill.update(error, True, False, parameters, output)
                is_lost = lost is not None and bool(lost[self._agent.task.inputs + output])
                standstill.update(last, standstill.sensor.has_changed, is_lost, parameters, output)


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def _error_response(controller: MPC) -> Array:
    """Return psi_0 = 1 and psi_j = C A^(j-1) K, from each output's error to that same output.

    A, C and K are the matrices of the one-step predictor in innovation form.
    """
    model = nominal_model(controller)
    psi, state = [np.ones(controller.task.outputs)], model.K
    with np.errstate(all="ignore"):
        for _ in range(STANDSTILL_STEPS - 1):
            psi.append(np.einsum("ij,ji->i", model.C, state))
            state = model.A @ state
    # The response of an unstable predictor overflows.
    return np.nan_to_num(np.transpose(psi), nan=MAX_DISTANCE).clip(-MAX_DISTANCE, MAX_DISTANCE)


def _has_integral_action(controller: MPC) -> Array:
    """Whether the predictor has a static gain of 1, to round-off, from each output to itself."""
    task, one_step = controller.task, controller.linear_estimator.one_step
    y_past = ObservationIndices(task).past[:, task.inputs : task.inputs + task.outputs]
    gains = one_step[:, y_past].sum(axis=1)
    if observer := controller.observer:
        first = task.observation_size + 1
        gains = gains + one_step[:, first : first + len(observer.state)] @ observer.level_effects()
    return np.abs(gains.diagonal() - 1) < SOLVER_TOLERANCE
