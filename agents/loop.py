"""Run an agent on a real rig, with no environment."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array


class Loop:
    """Keeps the past window for a fitted agent: measurement and set-point in, next input out.

    Args:
        agent: A fitted agent.
        u, y: The rig's present input and output, taken to have been steady; or its recent
            history in shape (time, channel), of which the last `past` rows are used.
        task: Needed only for an agent without a `task` attribute.
    """

    def __init__(self, agent: Any, u: ArrayLike, y: ArrayLike, task: Task | None = None) -> None:
        self.agent = agent
        self.task: Task = task or agent.task
        self._u = _history("u", u, self.task.past, self.task.inputs)
        self._y = _history("y", y, self.task.past, self.task.outputs)
        self._sent = self._u[-1].copy()

    def step(
        self, measurement: ArrayLike, set_point: ArrayLike, applied: ArrayLike | None = None
    ) -> Array:
        """Record one sample, and return the input for the next. A refused call records nothing.

        Args:
            measurement: The output that a log would hold in the same row as the last input.
            set_point: One value per output, or the next `future` rows for a preview.
            applied: The input that the rig really got, if it was not the last one returned.
        """
        task = self.task
        y = checks.exact("The measurement", measurement, (task.outputs,))
        u = self._sent if applied is None else checks.exact("applied", applied, (task.inputs,))
        reference = checks.finite("The set-point", set_point)
        if reference.shape in ((), (task.outputs,)):
            reference = np.broadcast_to(reference, (task.future, task.outputs))
        reference = checks.signal("The set-point", reference, (task.future, task.outputs))
        u_past, y_past = np.vstack([self._u[1:], u]), np.vstack([self._y[1:], y])
        self._sent = self.agent.act(np.concatenate((u_past, y_past, reference), axis=None))
        self._u, self._y = u_past, y_past
        return np.array(self._sent)


def _history(name: str, value: ArrayLike, past: int, channels: int) -> Array:
    array = checks.finite(name, value)
    if array.shape in ((), (channels,)):
        return np.full((past, channels), array)
    if len(array) < past:
        raise InputError(
            f"{name} has shape {array.shape}; give one value per channel ({channels}), or a "
            f"history of at least {past} rows."
        )
    return checks.signal(name, array[-past:], (past, channels))
