"""How well a linear loop does. With T the time scale, and averages over the models and the steps,

    error  = 2 (sum |e| + effort T sum |du|) / (BETWEEN_STEPS T)  +  E |e from noise|
    peak   = max |sensitivity| at the inputs
    jitter = the inputs' standard deviation from noise, within 2 T

where the sums follow a unit step of a set-point or a load. Signals are in their sizes in the log.
"""

import math
from typing import NamedTuple

import numpy as np

from agents.control.controller import Controller
from agents.linalg import root
from evaluation.commissioning.design.specification import BETWEEN_STEPS, Specification
from evaluation.commissioning.review.linear_loop import FrequencyResponses, LinearLoop

# The nominal model and four pairs of draws: enough to shun a loop that the data leaves in doubt.
_MODELS = 9
# However fast the plant, a slow loop must be followed until it has settled.
_FEWEST_STEPS = 256


class Performance(NamedTuple):
    """`failing` is the unstable share of the models and of the gain and delay errors."""

    error: float
    peak: float
    jitter: float
    failing: float


_UNSTABLE = Performance(math.inf, math.inf, math.inf, 1.0)


class Scoring:
    """Measures loops at one rate."""

    def __init__(self, spec: Specification, stride: int) -> None:
        task, models, bounds = spec.linear_task, spec.models[:_MODELS], spec.bounds
        self._stride, self._effort, hold = stride, bounds.effort, stride // models.stride
        self._scale = spec.time_scale / stride
        steps = hold * max(BETWEEN_STEPS * self._scale, _FEWEST_STEPS)
        self._plants = FrequencyResponses(models, task.inputs, hold, steps)
        delay = bounds.delay_error * spec.models.step_responses.dead_time / models.stride
        gains = [bounds.gain_error, 1 / bounds.gain_error, 1.0]
        self._variations = self._plants.varied(gains, [0.0, 0.0, delay])
        self._most_noise = spec.most_noise / spec.input_units
        self._sizes = (spec.input_sizes / spec.input_units)[:, None]
        self._set_points = models.set_point_steps(task.inputs)[1]
        weight = root(task.error_weight) * models.coordinates.y_scale
        self._weight = weight / np.linalg.norm(weight, 2)

    def __call__(self, controller: Controller) -> Performance:
        loop = LinearLoop(controller, self._plants)
        stable = loop.stable()
        if not stable[0]:
            return _UNSTABLE
        errors, moves = (signal[stable] for signal in loop.responses(self._set_points))
        area = np.linalg.norm(self._weight @ errors, axis=2).sum(axis=1).mean()
        # Half the steps are set-points, which wait half a step for the next input.
        area += (1 - 1 / self._stride) / 4
        area += self._effort * self._scale * np.linalg.norm(moves / self._sizes, axis=2).sum(axis=1).mean()
        input_noise, output_noise = loop.noise(window=2 * self._scale)
        error = 2 * area / (BETWEEN_STEPS * self._scale)
        error += math.sqrt(2 / math.pi) * np.linalg.norm(self._weight * output_noise)
        failing = 1 - np.concatenate([stable, loop.stable(self._variations)]).mean()
        found = Performance(error, loop.sensitivity_peak(), (input_noise / self._most_noise).max(), failing)
        return found if math.isfinite(sum(found)) else _UNSTABLE
