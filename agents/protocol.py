"""The `Agent` interface, and the checks that all agents share.

An agent is any controller that the benchmark in `evaluation` can run: predictive control, a PID,
a trained policy or a user's own class. The interface is a structural type, so an agent need not
inherit from anything.
"""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from ddpc_gym import InputError, Task, Trajectory, checks
from ddpc_gym.checks import Array

# An agent's file has at most this format number.
NEWEST_FORMAT = 4
# A plan for a learnt reward has at most this many steps, which bounds the time of a control step.
MAX_HORIZON = 2000
_FLOAT = np.dtype(np.float64)


@runtime_checkable
class Agent(Protocol):
    """The interface of a controller: any object with the methods `fit` and `act`.

    The benchmark also reads the following attributes, all of which are optional.

    Attributes:
        learns_online: Whether the agent learns from the observations given to `act`.
        training_samples: The number of plant samples that it learnt from before `fit`. This is
            counted in place of the length of the data.
        failures: The number of steps at which it had to use a fallback input.
    """

    def fit(self, data: Trajectory, task: Task) -> "Agent":
        """Prepare for a new episode from recorded data.

        Args:
            data: The recorded inputs and outputs, in the plant's units.
            task: The channel counts, window lengths, limits and weights.

        Returns:
            The agent itself.
        """

    def act(self, obs: Array) -> Array:
        """Compute the next input.

        Args:
            obs: The observation, in shape (task.observation_size,). `task.split` divides it into
                the past inputs, the past outputs and the future reference.

        Returns:
            The input in shape (inputs,), in the plant's units.
        """


def checked_observation(obs: Any, size: int) -> Array:
    """Return `obs` as a finite float64 array of shape (size,), or raise `InputError`.

    This runs at every step, so an array that already qualifies is returned without a copy.
    """
    if (
        type(obs) is np.ndarray
        and obs.dtype is _FLOAT
        and obs.shape == (size,)
        and checks.is_finite(obs)
    ):
        return obs
    return checks.exact("The observation", obs, (size,))


def checked_task(task: Any) -> Task:
    """Return `task`, or raise `InputError` if it is not a `Task`."""
    if not isinstance(task, Task):
        raise InputError(
            f'The task must be a ddpc_gym.Task, such as info["task"]; got a {type(task).__name__}.'
        )
    return task


def format_for(task: Task, usual: int) -> int:
    """Return the format of an agent's file: the `usual` one, unless its task needs the newest.

    Earlier releases can then open every file that they would understand.
    """
    is_newer = task.input_values or task.terms or task.scheduled_prices or task.terminal_equality
    return NEWEST_FORMAT if is_newer or task.set_point_rate is not None else usual
