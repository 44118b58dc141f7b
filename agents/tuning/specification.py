"""The specification of a controller design: the plant, the user's task and the robustness bounds.

`ddpc-gym design` and the Kalman MPC agent build one `Specification`, which the MPC and PID tuners
read. It derives what they share: signal scales, bounds on input noise, window lengths and a task
without limits. `RESPONSES` holds the presets that trade speed against robustness. They and
the window lengths are rules of thumb, not the result of any optimisation.

The plant's time scale is roughly the time in which a step response gets half-way, dead time
included. A stride is the number of samples of the log in one controller step.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.analysis.frequency_response import FrequencyResponses
from agents.analysis.requirements import Requirements, with_tracking_weights
from agents.identification.plant_models import IdentifiedPlant
from agents.models.innovation import InnovationModel
from agents.models.uncertainty.model_set import ModelSet
from agents.models.uncertainty.varying_set import Region, VaryingModelSet
from ddpc_gym import Task
from ddpc_gym.checks import Array

# A set-point step and a load step are each assumed to come once in this many time scales, in which
# a loop settles well. This sets how much the steps count against the noise in the tuning cost.
STEP_INTERVAL = 24
# A typical move is at least this fraction of an actuator's range, which is about the standard
# deviation of a signal that sweeps most of the range.
_TYPICAL_MOVE = 0.2
# The default `past` and `future` lie in this range of steps: enough for a preview, and few enough
# to solve quickly.
_WINDOW_RANGE = (20, 40)
# Where inputs rest on their limits, each swing of the loop is paid for twice, as by heating and
# then cooling. Travel then has at least this weight, the geometric mean of "normal" and "calm".
_RESTING_EFFORT = 0.01


class ResponseSettings(NamedTuple):
    """The bounds and weights that one value of the `--response` option stands for.

    Attributes:
        peak: The bound on the sensitivity peak. 1.4 to 2 is the usual range for a PID.
        noise: Input noise below this fraction of the input's standard deviation in the log is not
            penalised. At a price in the cost, it may rise to this fraction of the input's range.
        effort: The weight of the total variation sum |u_k - u_{k-1}| in the cost, times the time
            scale, relative to the integral of |error|. On a log with little noise, nothing else
            keeps the moves small.
        gain_error: The loop must stay stable with the plant's gain multiplied or divided by this.
        delay_error: The loop must stay stable with the dead time longer by this fraction.
        hunting: The factor on the cost of a controller that can hunt (enter a limit cycle) on a
            poor actuator. It must be this many times as good as one that cannot.
    """

    peak: float
    noise: float
    effort: float
    gain_error: float
    delay_error: float
    hunting: float


# These presets run from the most robust loop to the fastest.
RESPONSES = {
    "calm": ResponseSettings(1.5, 0.025, 0.2, 2.0, 0.3, 1.4),
    "normal": ResponseSettings(2.0, 0.05, 0.0007, 1.5, 0.15, 1.4),
    "fast": ResponseSettings(2.5, 0.08, 0.0002, 1.3, 0.08, 1.0),
}


@dataclass(frozen=True)
class Specification:
    """The identified plant, and what the user asks of its controller.

    Attributes:
        plant: The models and static nonlinearities that were identified from the log.
        task: The user's limits and weights, with placeholders for the weights that are left open.
        needs: The required range of set-points, and the bound on input noise.
        windows: `past` and `future`, if the user gave them.
        free_weight: The name of the weight that is tuned, or None if there is none.
        response: The key of a preset in `RESPONSES`.
        adaptive: Whether the controller is to keep learning while it runs.
        solver: The name of the controller's QP solver.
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
    def regions(self) -> list[Region]:
        """The regions of the controller's gain schedule, or none if it is not to have one."""
        models = self.models
        return models.regions if isinstance(models, VaryingModelSet) and not self.adaptive else []

    def in_region(self, region: Region | None) -> "Specification":
        """Return the specification for the models of one region, or this one for None."""
        if region is None or not isinstance(self.models, VaryingModelSet):
            return self
        return replace(self, plant=self.plant._replace(models=self.models.within(region)))

    @property
    def bounds(self) -> ResponseSettings:
        """The preset that `response` names, with more weight on travel where that is needed.

        A gain schedule has the weight of "calm". Between two logged levels its model is only an
        interpolation, and quick moves would make the true plant ring.
        """
        preset = RESPONSES[self.response]
        if self.regions:
            return preset._replace(effort=RESPONSES["calm"].effort)
        if self._rests_on_limit.any():
            return preset._replace(effort=max(preset.effort, _RESTING_EFFORT))
        return preset

    @property
    def time_scale(self) -> float:
        """The plant's time scale, in samples of the log."""
        return self.models.step_responses.time_scale

    @cached_property
    def input_scales(self) -> Array:
        """Each input's standard deviation in the log, in the user's units."""
        inputs = self.task.inputs
        return self.models.scaling.u_scale[:inputs] / self.plant.curves.inputs.typical_slopes(
            inputs
        )

    @property
    def typical_moves(self) -> Array:
        """The unit in which the cost measures each input's total variation.

        It is the input's standard deviation in the log, or a fraction of its range if that is more.
        """
        return np.maximum(self.input_scales, _TYPICAL_MOVE * self._ranges)

    @property
    def input_noise(self) -> tuple[Array, Array]:
        """The input noise that is not penalised, and the maximum, at a typical operating level.

        Both are standard deviations per input, in the user's units. A bound that the user gave
        replaces both, and is scaled so that it holds at the noisiest level. An input that rests on
        a limit gets no more than the first, since the limit rectifies its noise into effort. Nor
        does a loop that `is_cautious`, since more noise means gain at frequencies the log barely
        shows.
        """
        given = self.needs.input_noise_max / self.plant.curves.noise_factors(self.task)[-1]
        fraction, ranges = (
            self.bounds.noise,
            self._ranges * ~(self._rests_on_limit | self.is_cautious),
        )
        free, maximum = (
            np.where(np.isfinite(given), given, fraction * size)
            for size in (self.input_scales, np.maximum(self.input_scales, ranges))
        )
        return free, maximum

    @property
    def is_cautious(self) -> bool:
        """Whether the weights are tuned for an unstable plant, which may not survive a mistake."""
        return self.free_weight is not None and self.models.is_unstable

    @property
    def _rests_on_limit(self) -> NDArray[np.bool_]:
        """Which inputs the cost pulls to one of their limits, as it does a heater and a cooler."""
        task = self.task
        if task.input_level is None or not task.input_weight.any():
            return np.zeros(task.inputs, dtype=bool)
        return (task.input_level <= task.input_min) | (task.input_level >= task.input_max)

    @property
    def _ranges(self) -> Array:
        """The width of each input's range, or 0 for an input that lacks a limit."""
        return np.nan_to_num(self.task.input_max - self.task.input_min, posinf=0.0)

    @cached_property
    def nominal(self) -> InnovationModel:
        """The nominal model, as a state-space model in innovation form."""
        return InnovationModel.of(self.models)

    @cached_property
    def lifted(self) -> InnovationModel:
        """The nominal model from which those of all `regions` follow; without any, `nominal`."""
        if self.regions and isinstance(self.models, VaryingModelSet):
            return InnovationModel.of(self.models.lifted)
        return self.nominal

    @cached_property
    def settles(self) -> bool:
        """Whether the plant comes to rest in open loop between two load steps."""
        return self.nominal.settles_within(STEP_INTERVAL * self.time_scale / self.models.stride)

    @cached_property
    def sensor_noise_fraction(self) -> Array:
        """The fraction of each output's noise amplitude that is sensor noise.

        It is the root of the ratio of two variances, each the mean of a spectral density. The rest
        is model misfit and loads. A Kalman filter that took those for noise would be less robust,
        and its own load state already accounts for them.
        """
        plants = FrequencyResponses(self.models[:1], self.task.inputs, hold=1, steps=1024)
        sensors, whole = (
            s.mean(axis=0).real.diagonal() for s in (plants.sensor_noise, plants.noise)
        )
        return np.sqrt(sensors / whole).clip(max=1.0)

    def windows_at(self, stride: int) -> dict[str, int]:
        """Return `past` and `future`, in controller steps of `stride` samples.

        The user's values come first. The default spans two time scales, within a fixed range, and
        is shortened until the longest experiment holds past + future three times.
        """
        steps = int(np.clip(math.ceil(2 * self.time_scale / stride), *_WINDOW_RANGE))
        room = max(max(map(len, self.plant.experiments)) // stride // 6, 2)
        return dict.fromkeys(("past", "future"), min(steps, room)) | self.windows

    def weights(self, move_weight: float) -> dict[str, Any]:
        """Return the free weight by name, scaled to make input moves more expensive.

        Their cost relative to that of errors is multiplied by 10^move_weight.
        """
        if self.free_weight is None:
            return {}
        factor = 10 ** (move_weight if self.free_weight == "change_weight" else -move_weight)
        return {self.free_weight: factor * getattr(self.task, self.free_weight)}

    @cached_property
    def linear_task(self) -> Task:
        """The task without limits, for linear analysis. A task without a set-point is given one."""
        task = self.task
        task = task if task.error_weight.any() else with_tracking_weights(task, self.models.scaling)
        kept = ("error_weight", "input_weight", "change_weight", "disturbances")
        return Task(task.inputs, task.outputs, 1, 1, **{name: getattr(task, name) for name in kept})
