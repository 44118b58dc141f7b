"""Index bookkeeping for the past window within an observation.

An observation is a flat vector: the last `past` inputs u and outputs y, the future set-points, and
any measured disturbances d and scheduled output limits. `ObservationIndices` tells simulators and
`Loop` where each signal lies in it. `Window` tells a controller with memory, such as a state
observer, whether an observation follows the previous one by exactly one sample. It does so by
comparing the overlapping parts of the two windows bit for bit.
"""

import numpy as np

from ddpc_gym import Task
from ddpc_gym.checks import Array


class ObservationIndices:
    """The indices of each signal within a flat observation.

    Attributes:
        past: The past window, in shape (past, channel), with the channels [u, y, d].
        reference: The set-points, in shape (future, outputs).
        forecast: The expected disturbances, in shape (future, disturbances).
        shift: `obs[shift]` is the observation with its window moved on by one sample. The caller
            still has to write the newest sample at `past[-1]`.
    """

    def __init__(self, task: Task) -> None:
        self.shift = np.arange(task.observation_size)
        (u, y, reference), d = task.split(self.shift), task.disturbance(self.shift)
        self.past = np.hstack([u, y, d[: task.past]])
        self.reference, self.forecast = reference.copy(), d[task.past :].copy()
        self.shift[self.past[:-1]] = self.past[1:]


class Window:
    """The last past window that was seen, for recognising consecutive observations.

    `act` may be called twice with one observation, or with that of a new episode. Neither call
    brings a new sample.

    Attributes:
        values: The flat window [w_p, y_p], with w the inputs and disturbances side by side.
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

    @classmethod
    def before_any(cls, task: Task) -> "Window":
        """Return a window that no observation follows."""
        channels = task.inputs + task.disturbances + task.outputs
        return cls(task, np.full(task.past * channels, np.nan))

    def shift(self, output: int, by: float) -> None:
        """Add a constant to all stored samples of one output, as when an angle is unwrapped."""
        self.values = self.values.copy()
        self.values[self._outputs[:, output]] += by

    def equals(self, obs: Array) -> bool:
        """Whether `obs` holds exactly the stored window."""
        return obs[self._indices].tobytes() == self.values.tobytes()

    def advance(self, obs: Array) -> bool:
        """Store the window of `obs`, and return whether it follows the old one by one sample."""
        before, self.values = self.values, obs[self._indices]
        return obs[self._older].tobytes() == before[self._newer].tobytes()

    def new_sample(self, obs: Array) -> Array | None:
        """Advance to `obs`. Return [old window, newest w, newest y] if it follows, else None."""
        before = self.values
        return np.concatenate((before, obs[self._newest])) if self.advance(obs) else None
