"""The cost and robustness figures by which the MPC tuner and the robust PID tuner score a loop.

The loop is linear, and is analysed in the frequency domain on a few models that the data allows.
The cost is an integral of absolute error (IAE), with heuristic terms for input travel and noise:

    error  = 2 (sum |e| + effort T sum |du|) / (STEP_INTERVAL T)  +  E |e from noise|
    cost   = error max(1, noise / the noise that is not penalised)^0.3
    peak   = max |sensitivity| at the inputs
    noise  = the inputs' standard deviation from sensor noise, within a window of 2 T

Here e is the weighted tracking error, du the input's change, T the plant's time scale (the time to
half of its step response), and `effort` a weight from `ResponseSettings`. The sums run over time
after a unit step of a set-point or a load, and are averaged over the models and those steps.
Signals are divided by their standard deviations in the log.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agents.analysis.frequency_response import FrequencyResponses
from agents.analysis.linear_loop import LinearLoop
from agents.analysis.pid_loop import AnyController
from agents.analysis.requirements import ACTUATOR_ERROR, MODEL_COUNT, tracked_outputs
from agents.linalg import square_root
from agents.models.uncertainty.varying_set import Region
from agents.tuning.specification import STEP_INTERVAL, Specification
from ddpc_gym.checks import Array

# Responses are resolved over at least this many controller steps. However fast the plant is, a slow
# loop must be followed until it has settled.
_MIN_STEPS = 256
# The cost grows with the input noise to this power, so twice the noise must lower the error by 19%.
# Where a dead time limits the loop, more noise gains far less than that.
_NOISE_EXPONENT = 0.3
# Exceeding a bound by 1% adds this many per cent to the cost. The error falls by far less in
# return, so the optimum keeps the bound.
_PENALTY_WEIGHT = 4


class Performance(NamedTuple):
    """The closed-loop figures of one controller. Lower is better for all of them.

    Attributes:
        error: The mean absolute error from steps and noise, plus the cost of actuator travel.
        cost: The error, times the penalty on input noise.
        peak: The peak of the nominal input sensitivity.
        noise: The input noise as a fraction of its bound, on the input where that is largest.
        unstable_fraction: The fraction of the test plants on which the loop is unstable. Those are
            the models, and the nominal one with gain and delay errors.
    """

    error: float
    cost: float
    peak: float
    noise: float
    unstable_fraction: float


# A loop that is unstable on the nominal model gets the worst value of every figure.
_UNSTABLE = Performance(math.inf, math.inf, math.inf, math.inf, 1.0)


class RobustnessBounds(NamedTuple):
    """Upper bounds on the `peak` and the `noise` of a `Performance`."""

    peak: float
    noise: float

    def excess(self, found: Performance) -> float:
        """Return the largest factor by which `found` exceeds a bound, or 1 if it keeps both."""
        return max(found.peak / self.peak, found.noise / self.noise, 1.0)


def penalised_objective(unstable_fraction: float, excess: float, cost: float) -> float:
    """Combine the unstable fraction, the excess over the bounds and the cost into one objective.

    They matter in that order. The penalty on the excess is continuous, so that a Nelder-Mead
    simplex can follow a bound.
    """
    return 100 * unstable_fraction + min(math.log(cost) + _PENALTY_WEIGHT * math.log(excess), 100)


def _integrated_norm(weight: Array, signals: Array) -> float:
    """Return the sum over time of |weight signal|, as a mean over the models and the steps."""
    weighted = np.tensordot(weight, signals, (1, 2))
    return float(np.sqrt(np.square(weighted).sum(axis=0)).mean()) * signals.shape[1]


class PerformanceEvaluator:
    """A callable that gives the `Performance` of any controller at one rate.

    The test plants' frequency responses are computed once, and shared by all calls.

    Args:
        spec: The models, the task and the response settings.
        stride: The number of samples of the log in one controller step.
    """

    def __init__(self, spec: Specification, stride: int) -> None:
        task, bounds = spec.linear_task, spec.bounds
        # Separate gain errors on several inputs penalise a controller that inverts the plant.
        gain_error = bounds.gain_error if spec.is_cautious else ACTUATOR_ERROR
        models = spec.models[:MODEL_COUNT].with_gain_errors(task.inputs, gain_error)
        self._stride, self._scale, hold = stride, spec.time_scale / stride, stride // models.stride
        steps = hold * max(STEP_INTERVAL * self._scale, _MIN_STEPS)
        self._plants = FrequencyResponses(models, task.inputs, hold, steps)
        delay = bounds.delay_error * spec.models.step_responses.dead_time / models.stride
        gains = [bounds.gain_error, 1 / bounds.gain_error, 1.0]
        self._variations = self._plants.perturbed(gains, [0.0, 0.0, delay])
        self._set_points = models.set_point_steps(task.inputs, tracked_outputs(task))[1]
        weight = square_root(task.error_weight) * models.scaling.y_scale
        self._weight = weight / np.linalg.norm(weight, 2)
        self._effort = np.diag(bounds.effort * spec.input_scales / spec.typical_moves)
        self._free_noise, self._max_noise = (n / spec.input_scales for n in spec.input_noise)

    def undershoot(self, controller: AnyController) -> float:
        """Return the largest fraction by which the nominal error grows after a set-point step."""
        errors = LinearLoop(controller, self._plants).responses(self._set_points)[0][0]
        sizes = np.linalg.norm(self._weight @ errors[..., : len(self._set_points)], axis=1)
        return float((sizes / np.linalg.norm(self._weight @ self._set_points.T, axis=0)).max()) - 1

    def unstable_fraction(self, controller: AnyController) -> float:
        """Return the fraction of the test plants on which the loop is unstable."""
        loop = LinearLoop(controller, self._plants)
        return self._unstable_fraction(loop, loop.stable())

    def _unstable_fraction(self, loop: LinearLoop, stable: np.ndarray) -> float:
        return 1 - np.concatenate([stable, loop.stable(self._variations)]).mean()

    def __call__(self, controller: AnyController) -> Performance:
        loop = LinearLoop(controller, self._plants)
        stable = loop.stable()
        if not stable[0]:
            return _UNSTABLE
        errors, moves = (s if stable.all() else s[stable] for s in loop.responses(self._set_points))
        area = _integrated_norm(self._weight, errors)
        # Half of the test steps are set-point steps, which on average wait half a controller step
        # for the next input.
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
            unstable_fraction=self._unstable_fraction(loop, stable),
        )
        return found if math.isfinite(sum(found)) else _UNSTABLE


class RegionsEvaluator:
    """The `Performance` of a controller that may be gain-scheduled, over its regions.

    The error and the cost are means, and the other figures the worst. The arguments are those of
    `PerformanceEvaluator`.

    Attributes:
        each: The evaluator of each region. Without a schedule, the only key is None.
    """

    def __init__(self, spec: Specification, stride: int) -> None:
        regions: list[Region | None] = [*spec.regions] or [None]
        self.each = {at: PerformanceEvaluator(spec.in_region(at), stride) for at in regions}

    def __call__(self, controller_in: Callable[[Region | None], AnyController]) -> Performance:
        """Evaluate the fixed controller that a function gives for each region."""
        found = np.array([evaluate(controller_in(at)) for at, evaluate in self.each.items()])
        return Performance(*found[:, :2].mean(axis=0).tolist(), *found[:, 2:].max(axis=0).tolist())
