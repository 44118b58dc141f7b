"""The working coordinates in which methods see the data.

Scaling, the operating point and offset-free tracking are changes of coordinates, so they are
written once here and no method has to know of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agents.linalg import Blocks, repeated_block_diagonal, square_root, stacked
from agents.models.predictor import Predictor
from ddpc_gym import Task
from ddpc_gym.checks import Array


@dataclass(frozen=True, eq=False)
class SignalScaling:
    """Signals become (signal - centre) / scale, or their increments if `offset_free`.

    In working coordinates z = [1 if `constant`, u_p, y_p, u_f]; in the plant's units
    z = [u_p, y_p, u_f, 1]. To a model, a measured disturbance is one more input, so here u and
    `task.inputs` include them. A step is the mean of `stride` samples of the plant.
    """

    task: Task
    u_scale: Array
    y_scale: Array
    u_centre: Array
    y_centre: Array
    constant: bool
    offset_free: bool
    stride: int = 1

    @property
    def past(self) -> int:
        """Past samples in z. A window of p samples holds p - 1 increments."""
        return self.task.past - 1 if self.offset_free else self.task.past

    @property
    def known(self) -> int:
        """Entries of z before the future inputs."""
        return int(self.constant) + self.past * (self.task.inputs + self.task.outputs)

    def signals(self, u: Array, y: Array, one: Array | float = 1.0) -> tuple[Array, Array]:
        """Signals of shape (..., time, channel) in working coordinates."""
        if self.offset_free:
            return np.diff(u, axis=-2) / self.u_scale, np.diff(y, axis=-2) / self.y_scale
        return (u - one * self.u_centre) / self.u_scale, (y - one * self.y_centre) / self.y_scale

    def linear_signals(self, u: Array, y: Array, one: Array) -> tuple[Array, Array]:
        """`signals` for linear functions of shape (time, channel, columns); `one` is a row."""
        u, y = self.signals(u.transpose(2, 0, 1), y.transpose(2, 0, 1), one.reshape(-1, 1, 1))
        return u.transpose(1, 2, 0), y.transpose(1, 2, 0)

    def sample_map(self) -> Array:
        """The matrix from the plant's [u_p, y_p, u_k, y_k, 1] to a one-step Hankel column."""
        return self._linear_map(1, 1)

    def error_root(self) -> Array:
        """S such that |S e|^2 is the tracking cost of an error e in the working outputs."""
        root = repeated_block_diagonal(square_root(self.task.error_weight), self.task.future)
        return root @ self._output_map[0]

    def to_plant_units(self, predictor: Predictor) -> Predictor:
        """The same predictor, for z and outputs in the plant's units."""
        from_working, baseline = self._output_map
        response = from_working @ self._for_plant_z(predictor.response)
        response[:, : baseline.shape[1]] += baseline
        penalty, sparse, start = predictor.penalty, predictor.sparse, predictor.start
        return replace(
            predictor,
            response=response,
            penalty=None if penalty is None else self._for_plant_z(penalty),
            start=None if start is None else self._for_plant_z(start),
            sparse=sparse and replace(sparse, coordinates=self._for_plant_z(sparse.coordinates)),
        )

    def _for_plant_z(self, matrix: Array) -> Array:
        size = len(self._regressor_map)
        return np.concatenate((matrix[:, :size] @ self._regressor_map, matrix[:, size:]), axis=1)

    def _linear_map(self, u_future: int, y_future: int) -> Array:
        """The matrix from the plant's [u_p, y_p, u_f, y_f, 1] to the working [1, u_p, ...]."""
        task = self.task
        past = self.past
        plant = Blocks(
            u_p=(task.past, task.inputs),
            y_p=(task.past, task.outputs),
            u_f=(u_future, task.inputs),
            y_f=(y_future, task.outputs),
            one=1,
        )
        u, y = self.linear_signals(
            np.concatenate([plant["u_p"], plant["u_f"]]),
            np.concatenate([plant["y_p"], plant["y_f"]]),
            plant["one"],
        )
        constant = [plant["one"]] if self.constant else []
        return stacked(*constant, u[:past], y[:past], u[past:], y[past:])

    @cached_property
    def _regressor_map(self) -> Array:
        """The matrix from the plant's z to the working z."""
        return self._linear_map(self.task.future, 0)

    @cached_property
    def _output_map(self) -> tuple[Array, Array]:
        """(S, B) with y_f = S (working y_f) + B (the plant's z)."""
        task = self.task
        z = np.eye(self._regressor_map.shape[1])
        window = task.past * (task.inputs + task.outputs)
        if self.offset_free:
            summing, baseline = np.tri(task.future), z[window - task.outputs : window]
        else:
            summing, baseline = np.eye(task.future), self.y_centre[:, None] * z[-1]
        return np.kron(summing, np.diag(self.y_scale)), np.tile(baseline, (task.future, 1))


def model_task(task: Task) -> Task:
    """The task as a method sees it, with the measured disturbances as further inputs."""
    if not task.disturbances:
        return task
    inputs = task.inputs + task.disturbances
    return Task(inputs, task.outputs, task.past, task.future, error_weight=task.error_weight)
