"""What is to be designed: the user's limits, weights and windows, and the bounds on robustness."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from agents.analysis.frequency_response import FrequencyResponses
from agents.analysis.requirements import Requirements, with_set_point
from agents.identification.plant_models import IdentifiedPlant
from agents.models.innovation import InnovationModel
from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym import Task
from ddpc_gym.checks import Array

# A set-point step and a load step are each taken to come once in so many time scales, in which a
# loop settles well. It sets how much the steps count against the noise.
STEP_INTERVAL = 24
# Of an actuator's range: about the size of a signal that sweeps most of it.
_TYPICAL_MOVE = 0.2
# The range of `past` and `future` in steps: enough for a preview, and few enough to solve quickly.
_WINDOW_RANGE = (20, 40)


class ResponseSettings(NamedTuple):
    """What a `--response` allows.

    Attributes:
        peak: Of the sensitivity. 1.4 to 2 is the usual range for a PID.
        noise: The share of an input's size in the log that noise may freely move it by; and the
            share of its range that noise may at most, where that pays.
        effort: An input's travel counts like an error of that size for so many time scales. On
            a log with little noise, nothing else keeps the moves small.
        gain_error, delay_error: The loop must bear this factor on the plant's gain either way,
            and this share more dead time.
        hunting: A loop that can hunt on a poor actuator must be this many times as good as one
            that cannot.
    """

    peak: float
    noise: float
    effort: float
    gain_error: float
    delay_error: float
    hunting: float


RESPONSES = {
    "calm": ResponseSettings(1.5, 0.025, 0.2, 2.0, 0.3, 1.4),
    "normal": ResponseSettings(2.0, 0.05, 0.0007, 1.5, 0.15, 1.4),
    "fast": ResponseSettings(2.5, 0.08, 0.0002, 1.3, 0.08, 1.0),
}


@dataclass(frozen=True)
class Specification:
    """The data, the plants that it allows, and what the user asks for.

    Attributes:
        plant: What was identified from the log.
        task: The user's limits and weights, with stand-ins for the weights that are left open.
        windows: `past` and `future`, if the user gave them.
        free_weight: The weight that is searched for, if any is open.
    """

    plant: IdentifiedPlant
    task: Task
    needs: Requirements
    windows: dict[str, int]
    free_weight: str | None = None
    response: str = "normal"
    adaptive: bool = False
    solver: str = "daqp"

    @property
    def models(self) -> ModelSet:
        return self.plant.models

    @property
    def bounds(self) -> ResponseSettings:
        return RESPONSES[self.response]

    @property
    def time_scale(self) -> float:
        return self.models.step_responses.time_scale

    @cached_property
    def input_scales(self) -> Array:
        """In the user's units: each input's size in the log, which the models scale to 1."""
        inputs = self.task.inputs
        return self.models.scaling.u_scale[:inputs] / self.plant.curves.inputs.typical_slopes(
            inputs
        )

    @property
    def typical_moves(self) -> Array:
        """What an input's travel is measured by. A gentle test says little of that."""
        return np.maximum(self.input_scales, _TYPICAL_MOVE * self._ranges)

    @property
    def input_noise(self) -> tuple[Array, Array]:
        """The standard deviation that is free, and the most, at a typical level.

        The user's own bound is both, and holds at the noisiest level.
        """
        given = self.needs.input_noise_max / self.plant.curves.noise_factors(self.task)[-1]
        fraction = self.bounds.noise
        free, maximum = (
            np.where(np.isfinite(given), given, fraction * size)
            for size in (self.input_scales, np.maximum(self.input_scales, self._ranges))
        )
        return free, maximum

    @property
    def _ranges(self) -> Array:
        """0 for an input that lacks a limit."""
        return np.nan_to_num(self.task.input_max - self.task.input_min, posinf=0.0)

    @cached_property
    def nominal(self) -> InnovationModel:
        return InnovationModel.of(self.models)

    @cached_property
    def settles(self) -> bool:
        """Whether the plant comes to rest by itself between two loads."""
        return self.nominal.settles_within(STEP_INTERVAL * self.time_scale / self.models.stride)

    @cached_property
    def noise_kept(self) -> Array:
        """By output: the share of the models' noise, in amplitude, that is the sensor's.

        The rest is misfit and loads. A Kalman filter that took those for noise would cost
        robustness, and its own load stands for them.
        """
        plants = FrequencyResponses(self.models[:1], self.task.inputs, hold=1, steps=1024)
        sensors, whole = (
            s.mean(axis=0).real.diagonal() for s in (plants.sensor_noise, plants.noise)
        )
        return np.sqrt(sensors / whole).clip(max=1.0)

    def windows_at(self, stride: int) -> dict[str, int]:
        """The user's windows; or else two time scales, as far as the data holds three of both."""
        steps = int(np.clip(math.ceil(2 * self.time_scale / stride), *_WINDOW_RANGE))
        room = max(max(map(len, self.plant.experiments)) // stride // 6, 2)
        return dict.fromkeys(("past", "future"), min(steps, room)) | self.windows

    def weights(self, move_weight: float) -> dict[str, Any]:
        """The free weight, with moves made 10^move_weight times as dear, relative to errors."""
        if self.free_weight is None:
            return {}
        factor = 10 ** (move_weight if self.free_weight == "change_weight" else -move_weight)
        return {self.free_weight: factor * getattr(self.task, self.free_weight)}

    @cached_property
    def linear_task(self) -> Task:
        """The task of the search, which has no limits. One without a set-point is given one."""
        task = self.task
        task = task if task.error_weight.any() else with_set_point(task, self.models.scaling)
        kept = ("error_weight", "input_weight", "change_weight", "disturbances")
        return Task(task.inputs, task.outputs, 1, 1, **{name: getattr(task, name) for name in kept})
