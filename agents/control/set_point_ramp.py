"""A rate limiter on the set-point, which turns a large step into a ramp.

An MPC answers a set-point step as fast as its input limits allow, which can take the plant far
beyond the data behind its model. With the task's `set_point_rate` it tracks the ramp

    s_k = s_{k-1} + clip(r_k - s_{k-1}, -rate, rate)

in place of the set-point r. The ramp is continued over the horizon, so the plan sees where it ends.
It lies outside the feedback loop, and leaves the margins and the rejection of loads as they are.
"""

import numpy as np

from agents.control.window import Window
from ddpc_gym import Task
from ddpc_gym.checks import Array


class SetPointRamp:
    """Replaces the set-points of consecutive observations by the ramp s.

    The ramp starts at the newest measured output, at first and whenever an observation does not
    follow the previous one.

    Args:
        task: The layout of the observation, and the `set_point_rate` per controller step.
    """

    def __init__(self, task: Task) -> None:
        assert task.set_point_rate is not None
        self._task, self._rates = task, task.set_point_rate.tolist()
        self.restart()

    def restart(self) -> None:
        """Treat the next observation as the start of a new run."""
        self._window = Window.before_any(self._task)
        # These are s before and after the last step. A repeated observation starts from the first.
        self._before = self._after = np.zeros(self._task.outputs)

    def take_over(self, other: "SetPointRamp") -> None:
        """Continue another controller's ramp."""
        self._window.values = other._window.values
        self._before, self._after = other._before, other._after

    def shift(self, output: int, by: float) -> None:
        """Continue as if an output had always been higher by `by`, as when unwrapping an angle."""
        self._window.shift(output, by)
        self._after = self._after + by * np.eye(self._task.outputs)[output]

    def apply(self, obs: Array) -> Array:
        """Return a copy of the observation, with the ramp as its set-points."""
        obs = obs.copy()
        _, y, reference = self._task.split(obs)
        is_repeated = self._window.equals(obs)
        if self._window.advance(obs):
            self._before = self._after
        elif not is_repeated:
            self._before = y[-1].copy()
        for output, (level, rate) in enumerate(
            zip(self._before.tolist(), self._rates, strict=True)
        ):
            wanted = reference[:, output].tolist()
            reference[:, output] = [
                level := min(max(r, level - rate), level + rate) for r in wanted
            ]
        self._after = reference[0].copy()
        return obs
