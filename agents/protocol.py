"""What the harness asks of an agent, and the checks that all agents share."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from ddpc_gym import InputError, Task, Trajectory, checks
from ddpc_gym.checks import Array

_FLOAT = np.dtype(np.float64)


@runtime_checkable
class Agent(Protocol):
    """Any object with these two methods.

    The harness also reads three optional attributes: `learns_online` (it learns from what `act`
    sees), `training_samples` (plant samples used before `fit`, in place of the data) and
    `failures` (steps at which it had to fall back).
    """

    def fit(self, data: Trajectory, task: Task) -> "Agent":
        """Start afresh from recorded data, and return the agent."""

    def act(self, obs: Array) -> Array:
        """The next input, in shape (inputs,)."""


def checked_observation(obs: Any, size: int) -> Array:
    """`obs` as a finite float64 array of shape (size,). A good one is passed through quickly."""
    if (
        type(obs) is np.ndarray
        and obs.dtype is _FLOAT
        and obs.shape == (size,)
        and checks.is_finite(obs)
    ):
        return obs
    return checks.exact("The observation", obs, (size,))


def checked_task(task: Any) -> Task:
    if not isinstance(task, Task):
        raise InputError(
            f'The task must be a ddpc_gym.Task, such as info["task"]; got a {type(task).__name__}.'
        )
    return task
