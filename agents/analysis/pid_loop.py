"""A PID in the form in which a review takes a controller."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.control.controller import Controller
from agents.control.pid import Gains, PidLaw
from agents.control.receding import task_per_step
from agents.models.hammerstein_wiener import HammersteinWiener
from agents.models.scaling import SignalScaling
from ddpc_gym import Task
from ddpc_gym.checks import Array


@dataclass(frozen=True)
class PidController:
    """It runs at the models' rate.

    Attributes:
        task: With a past of 2 and a future of 1.
        coordinates: The models' own.
        curves: The plant's. A PID cannot undo them, so it is tuned for their steepest part.
        scaled_gains: Those that the models see there.
    """

    task: Task
    scaling: SignalScaling
    curves: HammersteinWiener
    scaled_gains: Gains
    terminal = False

    @cached_property
    def step_task(self) -> Task:
        task = task_per_step(self.task, self.scaling.stride)
        limits = {name: getattr(task, name) for name in ("input_min", "input_max")}
        return (
            task.replace(**self.curves.linearised_limits(limits), joint_limits=None)
            if self.curves
            else task
        )

    @property
    def gains(self) -> Gains:
        """In the user's units."""
        (m, p), scales = self.scaled_gains.P.shape, self.scaling
        f, g = (
            side.relative_slope_range(channels, linearised=True) * side.typical_slopes(channels)
            for side, channels in ((self.curves.inputs, m), (self.curves.outputs, p))
        )
        return self.scaled_gains.scaled(np.outer(scales.u_scale[:m] / f[-1], g[0] / scales.y_scale))


AnyController = Controller | PidController


class PidBatch:
    """As `ControllerBatch`, for lanes that start at the inputs of `obs`."""

    def __init__(self, controller: PidController, obs: Array) -> None:
        self._task = task = task_per_step(controller.task, controller.scaling.stride)
        self._law = PidLaw(controller.gains, task, task.split(obs)[0][:, -1])
        self.limited: list[np.ndarray] = []

    def act(self, obs: Array) -> Array:
        u, y, r = self._task.split(obs)
        applied = self._law.step(r[:, 0] - y[:, -1], y[:, -1] - y[:, 0], u[:, -1])
        self.limited.append(self._law.is_limited)
        return applied
