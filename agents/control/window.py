"""Tell whether an observation continues the previous one."""

import numpy as np

from ddpc_gym import Task, Trajectory
from ddpc_gym.checks import Array


class Window:
    """The past window last seen, for agents that carry something from step to step.

    `act` may be called twice with one observation, or with a new episode's. Neither is a sample.
    """

    def __init__(self, task: Task, values: Array) -> None:
        u, y, _ = task.split(np.arange(task.observation_size))
        self.values = values
        self._newest = np.concatenate((u[-1], y[-1]))
        self._older = np.concatenate((u[:-1], y[:-1]), axis=None)
        self._newer = np.concatenate((u[1:], y[1:]), axis=None)

    @classmethod
    def after(cls, data: Trajectory, task: Task) -> "Window":
        return cls(task, np.concatenate((data.u[-task.past :], data.y[-task.past :]), axis=None))

    def equals(self, obs: Array) -> bool:
        return obs[: len(self.values)].tobytes() == self.values.tobytes()

    def move_to(self, obs: Array) -> Array | None:
        """Take `obs` as the last one seen. If it is one step on, return [old window, u, y]."""
        before, self.values = self.values, obs[: len(self.values)].copy()
        if obs[self._older].tobytes() != before[self._newer].tobytes():
            return None
        return np.concatenate((before, obs[self._newest]))
