"""How well a linear loop does. With T the time scale, and averages over the models and the steps,

    error  = 2 (sum |e| + effort T sum |du|) / (BETWEEN_STEPS T)  +  E |e from noise|
    cost   = error max(1, noise / the noise that is free)^0.3
    peak   = max |sensitivity| at the inputs
    noise  = the inputs' standard deviation from the sensors' noise, within 2 T

where the sums follow a unit step of a set-point or a load. Signals are in their sizes in the log.
"""

import math
from typing import NamedTuple

import numpy as np

from agents.analysis.frequency_response import FrequencyResponses
from agents.analysis.linear_loop import LinearLoop
from agents.analysis.pid_loop import AnyController
from agents.analysis.requirements import tracked_outputs
from agents.control.controller import Controller
from agents.linalg import square_root
from agents.tuning.specification import STEP_INTERVAL, Specification
from ddpc_gym.checks import Array

# The nominal model and four pairs of draws: enough to shun a loop that the data leaves in doubt.
_MODEL_COUNT = 9
# No actuator's gain is exact. With several, this error keeps a loop from inverting the plant.
_ACTUATOR_ERROR = 1.2
# However fast the plant, a slow loop must be followed until it has settled.
_MIN_STEPS = 256
# Twice the noise must buy 19% of the error. Where a dead time limits the loop, it buys far less.
_NOISE_EXPONENT = 0.3
# Crossing a bound by 1% gains far less than 4% of error, so this penalty keeps it.
_PENALTY_WEIGHT = 4


class Performance(NamedTuple):
    """`noise` is a share of its bound, on the input where that is largest.

    `failing` is the unstable share of the models and of the gain and delay errors.
    """

    error: float
    cost: float
    peak: float
    noise: float
    failing: float


_UNSTABLE = Performance(math.inf, math.inf, math.inf, math.inf, 1.0)


class RobustnessBounds(NamedTuple):
    """The bounds on a `Performance`."""

    peak: float
    noise: float

    def excess(self, found: Performance) -> float:
        """The factor by which it exceeds a bound, or 1."""
        return max(found.peak / self.peak, found.noise / self.noise, 1.0)


def penalised_objective(failing: float, excess: float, cost: float) -> float:
    """The three, in this order of rank, as one number that a simplex can follow along a bound."""
    return 100 * failing + min(math.log(cost) + _PENALTY_WEIGHT * math.log(excess), 100)


def _integrated_norm(weight: Array, signals: Array) -> float:
    """The sum over time of |weight signal|, as a mean over the models and the steps."""
    weighted = np.tensordot(weight, signals, (1, 2))
    return float(np.sqrt(np.square(weighted).sum(axis=0)).mean()) * signals.shape[1]


class PerformanceEvaluator:
    """Measures loops at one rate."""

    def __init__(self, spec: Specification, stride: int, min_steps: int = _MIN_STEPS) -> None:
        task, bounds = spec.linear_task, spec.bounds
        models = spec.models[:_MODEL_COUNT].widened(task.inputs, _ACTUATOR_ERROR)
        self._stride, self._scale, hold = stride, spec.time_scale / stride, stride // models.stride
        steps = hold * max(STEP_INTERVAL * self._scale, min_steps)
        self._plants = FrequencyResponses(models, task.inputs, hold, steps)
        delay = bounds.delay_error * spec.models.step_responses.dead_time / models.stride
        gains = [bounds.gain_error, 1 / bounds.gain_error, 1.0]
        self._variations = self._plants.perturbed(gains, [0.0, 0.0, delay])
        self._set_points = models.set_point_steps(task.inputs, tracked_outputs(task))[1]
        weight = square_root(task.error_weight) * models.scaling.y_scale
        self._weight = weight / np.linalg.norm(weight, 2)
        self._effort = np.diag(bounds.effort * spec.input_scales / spec.typical_moves)
        self._free_noise, self._max_noise = (n / spec.input_scales for n in spec.input_noise)

    def undershoot(self, controller: Controller) -> float:
        """The share by which the nominal error after a set-point step first grows, at most."""
        errors = LinearLoop(controller, self._plants).responses(self._set_points)[0][0]
        sizes = np.linalg.norm(self._weight @ errors[..., : len(self._set_points)], axis=1)
        return float((sizes / np.linalg.norm(self._weight @ self._set_points.T, axis=0)).max()) - 1

    def failing(self, controller: AnyController) -> float:
        """As in `Performance`, without the rest."""
        loop = LinearLoop(controller, self._plants)
        return self._failing(loop, loop.stable())

    def _failing(self, loop: LinearLoop, stable: np.ndarray) -> float:
        return 1 - np.concatenate([stable, loop.stable(self._variations)]).mean()

    def __call__(self, controller: AnyController) -> Performance:
        loop = LinearLoop(controller, self._plants)
        stable = loop.stable()
        if not stable[0]:
            return _UNSTABLE
        errors, moves = (signal[stable] for signal in loop.responses(self._set_points))
        area = _integrated_norm(self._weight, errors)
        # Half the steps are set-points, which wait half a step for the next input.
        area += (1 - 1 / self._stride) / 4
        area += self._scale * _integrated_norm(self._effort, moves)
        input_noise, output_noise = loop.noise(window=2 * self._scale)
        error = 2 * area / (STEP_INTERVAL * self._scale)
        error += math.sqrt(2 / math.pi) * np.linalg.norm(self._weight * output_noise)
        found = Performance(
            error,
            cost=error * (input_noise / self._free_noise).max(initial=1.0) ** _NOISE_EXPONENT,
            peak=loop.sensitivity_peak(),
            noise=(input_noise / self._max_noise).max(),
            failing=self._failing(loop, stable),
        )
        return found if math.isfinite(sum(found)) else _UNSTABLE
