"""Adapters that let the closed-loop analysis treat a PID as it does a predictive controller.

`ddpc-gym design` tunes and reviews a PI and a PID beside its own controller. `PidController` gives
their gains the attributes that the analysis reads from an `MPC`, and converts them from
scaled signals to the user's units. `PidBatch` runs the control law of `agents.control.pid` in
simulations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.control.mpc import MPC, task_per_step
from agents.control.pid import Gains, PidLaw
from agents.models.hammerstein_wiener import HammersteinWiener
from agents.models.scaling import SignalScaling
from ddpc_gym import Task
from ddpc_gym.checks import Array


@dataclass(frozen=True)
class PidController:
    """A PID with its task and signal scaling. It runs at the sample time of the plant's models.

    Attributes:
        task: The limits and weights, with a past of 2 and a future of 1.
        scaling: The signal scaling of the models.
        curves: The plant's static nonlinearities. A PID cannot invert them, so it is tuned for
            the part where the plant's gain is highest.
        scaled_gains: The gains as the models see them at that part, in scaled signals.
        set_point_weights: Each output's weight b in the proportional term P (b r - y), or None
            for 1. Simulations have them. Margins do not depend on them.
    """

    task: Task
    scaling: SignalScaling
    curves: HammersteinWiener
    scaled_gains: Gains
    set_point_weights: Array | None = None
    terminal = False

    @cached_property
    def step_task(self) -> Task:
        """The task per controller step, with its input limits in the linearised signals."""
        task = task_per_step(self.task, self.scaling.stride)
        limits = {name: getattr(task, name) for name in ("input_min", "input_max")}
        return (
            task.replace(**self.curves.linearised_limits(limits), joint_limits=None)
            if self.curves
            else task
        )

    @property
    def gains(self) -> Gains:
        """The gains in the user's units."""
        (m, p), scales = self.scaled_gains.P.shape, self.scaling
        f, g = (
            side.relative_slope_range(channels, linearised=True) * side.typical_slopes(channels)
            for side, channels in ((self.curves.inputs, m), (self.curves.outputs, p))
        )
        return self.scaled_gains.scaled(np.outer(scales.u_scale[:m] / f[-1], g[0] / scales.y_scale))


AnyController = MPC | PidController


class PidBatch:
    """A batch of PID loops, one per row of `obs`, each starting from that row's last input.

    Attributes:
        limited: Whether a limit held the input back, by (step, loop), as in `ControllerBatch`.
    """

    def __init__(self, controller: PidController, obs: Array) -> None:
        self._task = task = task_per_step(controller.task, controller.scaling.stride)
        start = task.split(obs)[0][:, -1]
        self._law = PidLaw(controller.gains, task, start, controller.set_point_weights)
        self.limited: list[np.ndarray] = []

    def act(self, obs: Array) -> Array:
        """Return the inputs in shape (batch, inputs), for one observation per loop."""
        u, y, r = self._task.split(obs)
        applied = self._law.step(r[:, 0] - y[:, -1], y[:, -1] - y[:, 0], u[:, -1])
        self.limited.append(self._law.is_limited)
        return applied
