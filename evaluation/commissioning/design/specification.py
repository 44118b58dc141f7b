"""What is to be designed: the user's limits, weights and windows, and the bounds on robustness."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from agents.curves import Curves
from ddpc_gym import Task, Trajectory
from ddpc_gym.checks import Array
from evaluation.commissioning.design.load_model import InnovationModel
from evaluation.commissioning.modelling.model_set import ModelSet
from evaluation.commissioning.review.verdict import with_set_point

# A set-point step and a load step are each taken to come once in so many time scales, in which a
# loop settles well. It sets how much the steps count against the noise.
BETWEEN_STEPS = 24
# A gentle test says little of how hard an actuator may be used. Its range says more.
_SIZE_OF_RANGE = 0.2


class Bounds(NamedTuple):
    """What a `--response` allows.

    Attributes:
        peak: Of the sensitivity. 1.4 to 2 is the usual range for a PID.
        jitter: The noise on an input, as a share of that input's `input_sizes`.
        effort: An input's travel counts like an error of that size for so many time scales. On
            a log with little noise, nothing else keeps the moves small.
        gain_error, delay_error: The loop must bear this factor on the plant's gain either way,
            and this share more dead time.
    """

    peak: float
    jitter: float
    effort: float
    gain_error: float
    delay_error: float


RESPONSES = {
    "calm": Bounds(1.5, 0.025, 0.2, 2.0, 0.3),
    "normal": Bounds(2.0, 0.05, 0.01, 1.5, 0.15),
    "fast": Bounds(2.5, 0.08, 0.002, 1.3, 0.08),
}


@dataclass(frozen=True)
class Specification:
    """The data, the plants that it allows, and what the user asks for.

    Attributes:
        task: The user's limits and weights, with stand-ins for the weights that are left open.
        free_weight: The weight that is searched for, if any is open.
        windows: `past` and `future`, if the user gave them.
    """

    experiments: Sequence[Trajectory]
    models: ModelSet
    task: Task
    free_weight: str | None
    windows: dict[str, int]
    response: str
    curves: Curves
    input_noise_max: Array | None
    adaptive: bool
    solver: str

    @property
    def bounds(self) -> Bounds:
        return RESPONSES[self.response]

    @property
    def time_scale(self) -> float:
        return self.models.step_responses.time_scale

    @cached_property
    def input_units(self) -> Array:
        """What a scaled and straightened input of 1 is in the user's units."""
        inputs = self.task.inputs
        return self.models.coordinates.u_scale[:inputs] / self.curves.inputs.typical_slopes(inputs)

    @cached_property
    def input_sizes(self) -> Array:
        """In the user's units: each input's size in the log, but a share of its range at least."""
        span = self.task.input_max - self.task.input_min
        return np.maximum(self.input_units, _SIZE_OF_RANGE * np.where(np.isfinite(span), span, 0))

    @cached_property
    def most_noise(self) -> Array:
        """The standard deviation that each input may have, in the user's units."""
        given = self.input_noise_max
        return self.bounds.jitter * self.input_sizes if given is None else given

    @cached_property
    def nominal(self) -> InnovationModel:
        return InnovationModel.of(self.models)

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
        task = task if task.error_weight.any() else with_set_point(task, self.models.coordinates)
        kept = ("error_weight", "input_weight", "change_weight", "disturbances")
        return Task(task.inputs, task.outputs, 1, 1, **{name: getattr(task, name) for name in kept})
