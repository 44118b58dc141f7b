"""The past window of an observation: how it moves on, and whether another continues it."""

import numpy as np

from ddpc_gym import Task
from ddpc_gym.checks import Array


class Places:
    """Indices into an observation.

    Attributes:
        past: By (time, channel), with the channels [u, y, d].
        reference, forecast: The set-points and the disturbances ahead.
        shift: `obs[shift]` is one sample on, and lacks only its newest sample at `past[-1]`.
    """

    def __init__(self, task: Task) -> None:
        self.shift = np.arange(task.observation_size)
        (u, y, reference), d = task.split(self.shift), task.disturbance(self.shift)
        self.past = np.hstack([u, y, d[: task.past]])
        self.reference, self.forecast = reference.copy(), d[task.past :].copy()
        self.shift[self.past[:-1]] = self.past[1:]


class Window:
    """The past window [w_p, y_p] last seen, with w the inputs and disturbances side by side.

    `act` may be called twice with one observation, or with a new episode's. Neither is a sample.
    """

    def __init__(self, task: Task, values: Array) -> None:
        indices = np.arange(task.observation_size)
        u, y, _ = task.split(indices)
        w = np.hstack([u, task.disturbance(indices)[: task.past]])
        self.values = values
        self._indices = np.concatenate((w, y), axis=None)
        self._outputs = w.size + np.arange(y.size).reshape(y.shape)
        self._newest = np.concatenate((w[-1], y[-1]))
        self._older = np.concatenate((w[:-1], y[:-1]), axis=None)
        self._newer = np.r_[w.shape[1] : w.size, w.size + y.shape[1] : w.size + y.size]

    def shift(self, output: int, by: float) -> None:
        self.values = self.values.copy()
        self.values[self._outputs[:, output]] += by

    def equals(self, obs: Array) -> bool:
        return obs[self._indices].tobytes() == self.values.tobytes()

    def advance(self, obs: Array) -> bool:
        """Take `obs` as the last one seen, and say whether it is one step on."""
        before, self.values = self.values, obs[self._indices]
        return obs[self._older].tobytes() == before[self._newer].tobytes()

    def new_sample(self, obs: Array) -> Array | None:
        """`moves_on`, which returns [old window, w, y] if it does."""
        before = self.values
        return np.concatenate((before, obs[self._newest])) if self.advance(obs) else None
