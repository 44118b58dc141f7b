"""How well a linear loop does."""

import math
from typing import NamedTuple

import numpy as np

from agents.control.controller import Controller
from agents.linalg import root
from evaluation.commissioning.design.specification import Specification
from evaluation.commissioning.review.linear_loop import FrequencyResponses, LinearLoop

# A set-point step and a load step are each taken to come once in so many time scales.
_BETWEEN_STEPS = 24
_MODELS = 9


class Performance(NamedTuple):
    """Of one loop. `error` is a mean absolute error, and `failing` a share of the test plants."""

    error: float
    peak: float
    jitter: float
    failing: float


class Scoring:
    """Measures loops at one rate."""

    def __init__(self, spec: Specification, stride: int) -> None:
        task, models, bounds = spec.linear_task, spec.models[:_MODELS], spec.bounds
        self._stride, self._effort, hold = stride, bounds.effort, stride // models.stride
        # Three steps at least: no loop is quicker, however fast the plant.
        self._scale = max(spec.time_scale / stride, 3.0)
        steps = hold * max(_BETWEEN_STEPS * self._scale, 256)
        self._plants = FrequencyResponses.of(models, task.inputs, hold, steps)
        delay = bounds.delay_error * spec.models.step_responses.dead_time / models.stride
        gains = [bounds.gain_error, 1 / bounds.gain_error, 1.0]
        self._variations = self._plants.varied(gains, [0.0, 0.0, delay])
        # Steps as large as the data's, or as large as an input of the data's size can hold.
        u, y = models.set_point_steps(task.inputs)
        self._set_points = y / np.abs(u).max(axis=1, keepdims=True).clip(min=1.0)
        # Whoever sets both weights has tuned for set-points, so these then count more.
        self._sizes = np.repeat(
            [1.0 if spec.free_weight else 4.0, 1.0], [task.outputs, task.inputs]
        )
        weight = root(task.error_weight) * models.coordinates.y_scale
        self._weight = weight / np.linalg.norm(weight, 2)

    def __call__(self, controller: Controller) -> Performance:
        loop = LinearLoop(controller, self._plants)
        stable = loop.stable()
        if not stable[0]:
            return Performance(math.inf, math.inf, math.inf, 1.0)
        errors, moves = (signal[stable] for signal in loop.responses(self._set_points))
        distances = np.linalg.norm(self._weight @ errors, axis=2)
        area = (distances.sum(axis=1) * self._sizes).mean()
        # A new set-point waits for the end of the step in which it comes.
        area += (1 - 1 / self._stride) / 4
        area += self._effort * self._scale * np.linalg.norm(moves, axis=2).sum(axis=1).mean()
        input_noise, output_noise = loop.noise(window=2 * self._scale)
        error = 2 * area / (_BETWEEN_STEPS * self._scale)
        error += math.sqrt(2 / math.pi) * np.linalg.norm(self._weight * output_noise)
        failing = 1 - np.concatenate([stable, loop.stable(self._variations)]).mean()
        return Performance(
            float(error), loop.sensitivity_peak(), float(input_noise.max()), float(failing)
        )
