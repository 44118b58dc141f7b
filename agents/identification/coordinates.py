"""The working coordinates in which methods see the data.

Scaling, the operating point and offset-free tracking are changes of coordinates, so they are
written once here and no method has to know of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agents.linalg import over_horizon, root
from agents.predictor import Predictor
from ddpc_gym import Task
from ddpc_gym.checks import Array


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Signals become (signal - centre) / scale, or their increments if `offset_free`.

    In working coordinates z = [1 if `constant`, u_p, y_p, u_f]; in the plant's units
    z = [u_p, y_p, u_f, 1].
    """

    task: Task
    u_scale: Array
    y_scale: Array
    u_centre: Array
    y_centre: Array
    constant: bool
    offset_free: bool

    @property
    def past(self) -> int:
        """Past samples in z. A window of p samples holds p - 1 increments."""
        return self.task.past - self.offset_free

    @property
    def known(self) -> int:
        """Entries of z before the future inputs."""
        return self.constant + self.past * (self.task.inputs + self.task.outputs)

    def signals(self, u: Array, y: Array, one: Array | float = 1.0) -> tuple[Array, Array]:
        """Signals of shape (..., time, channel) in working coordinates."""
        if self.offset_free:
            return np.diff(u, axis=-2) / self.u_scale, np.diff(y, axis=-2) / self.y_scale
        return (u - one * self.u_centre) / self.u_scale, (y - one * self.y_centre) / self.y_scale

    def sample_map(self) -> Array:
        """The matrix from the plant's [u_p, y_p, u_k, y_k, 1] to a one-step Hankel column."""
        return self._linear_map(1, 1)

    def error_root(self) -> Array:
        """S such that |S e|^2 is the tracking cost of an error e in the working outputs."""
        return over_horizon(root(self.task.error_weight), self.task.future) @ self._outputs[0]

    def to_plant_units(self, predictor: Predictor) -> Predictor:
        """The same predictor, for z and outputs in the plant's units."""
        from_working, baseline = self._outputs
        response = from_working @ self._columns(predictor.response)
        response[:, : baseline.shape[1]] += baseline
        penalty, sparse = predictor.penalty, predictor.sparse
        return replace(
            predictor,
            response=response,
            penalty=None if penalty is None else self._columns(penalty),
            sparse=sparse and replace(sparse, coordinates=self._columns(sparse.coordinates)),
        )

    def _columns(self, matrix: Array) -> Array:
        size = len(self._regressor)
        return np.concatenate((matrix[:, :size] @ self._regressor, matrix[:, size:]), axis=1)

    def _linear_map(self, u_future: int, y_future: int) -> Array:
        """The matrix from the plant's [u_p, y_p, u_f, y_f, 1] to the working [1, u_p, ...]."""
        task = self.task
        lengths = [task.past * task.inputs, task.past * task.outputs]
        lengths += [u_future * task.inputs, y_future * task.outputs]
        size = sum(lengths) + 1
        u_p, y_p, u_f, y_f, one = np.hsplit(np.eye(size), np.cumsum(lengths))
        u, y = self.signals(
            np.hstack([u_p, u_f]).reshape(size, -1, task.inputs),
            np.hstack([y_p, y_f]).reshape(size, -1, task.outputs),
            one[:, None],
        )
        past = self.past
        parts = [one[:, : int(self.constant)], u[:, :past], y[:, :past], u[:, past:], y[:, past:]]
        return np.hstack([part.reshape(size, -1) for part in parts]).T

    @cached_property
    def _regressor(self) -> Array:
        """The matrix from the plant's z to the working z."""
        return self._linear_map(self.task.future, 0)

    @cached_property
    def _outputs(self) -> tuple[Array, Array]:
        """(S, B) with y_f = S (working y_f) + B (the plant's z)."""
        task = self.task
        z = np.eye(self._regressor.shape[1])
        window = task.past * (task.inputs + task.outputs)
        if self.offset_free:
            summing, baseline = np.tri(task.future), z[window - task.outputs : window]
        else:
            summing, baseline = np.eye(task.future), self.y_centre[:, None] * z[-1]
        return np.kron(summing, np.diag(self.y_scale)), np.tile(baseline, (task.future, 1))
