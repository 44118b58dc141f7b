"""The change of coordinates between the plant's units and the scaled signals that methods see.

Standardising the signals, removing the operating point, and differencing for offset-free tracking
are all affine maps. They are written once here, so that no method has to know of them: a `Dataset`
applies them to the data, and `to_plant_units` undoes them in the predictor that a method returns.

The scaled signals are also called working coordinates. Throughout, u_p and y_p are the past inputs
and outputs, u_f and y_f are the future ones, and z is the regressor from which y_f is predicted.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from agents.linalg import Blocks, repeated_block_diagonal, square_root, stacked
from agents.models.predictor import Predictor
from ddpc_gym import Task
from ddpc_gym.checks import Array


@dataclass(frozen=True, eq=False)
class SignalScaling:
    """The map from the plant's signals to (signal - centre) / scale, or to scaled increments.

    The regressor is z = [1 if `constant`, u_p, y_p, u_f] in working coordinates, and
    z = [u_p, y_p, u_f, 1] in the plant's units. A model treats a measured disturbance as one more
    input, so here u and `task.inputs` include the disturbances.

    Attributes:
        task: The channel counts, windows and error weight, as from `model_task`.
        u_scale, y_scale: The divisor of each channel, normally its standard deviation in the data.
        u_centre, y_centre: The level of each channel that is subtracted: its mean, or 0.
        constant: Whether the working z begins with a 1, for an unknown operating point.
        offset_free: Whether the working signals are increments from one step to the next.
        stride: The number of plant samples that are averaged into one step.
        is_guessed: Whether there was no data, so that the scales are only guesses.
    """

    task: Task
    u_scale: Array
    y_scale: Array
    u_centre: Array
    y_centre: Array
    constant: bool
    offset_free: bool
    stride: int = 1
    is_guessed: bool = False

    @property
    def past(self) -> int:
        """The number of past samples in the working z. A window of p holds p - 1 increments."""
        return self.task.past - 1 if self.offset_free else self.task.past

    @property
    def known(self) -> int:
        """The number of entries of the working z before u_f: the constant, u_p and y_p."""
        return int(self.constant) + self.past * (self.task.inputs + self.task.outputs)

    def signals(self, u: Array, y: Array, one: Array | float = 1.0) -> tuple[Array, Array]:
        """Convert signals of shape (..., time, channel) to working coordinates.

        Increments have one sample fewer. `one` multiplies the centres, for `linear_signals`.
        """
        if self.offset_free:
            return np.diff(u, axis=-2) / self.u_scale, np.diff(y, axis=-2) / self.y_scale
        return (u - one * self.u_centre) / self.u_scale, (y - one * self.y_centre) / self.y_scale

    def linear_signals(self, u: Array, y: Array, one: Array) -> tuple[Array, Array]:
        """Convert signals that are linear functions of some vector to working coordinates.

        u and y are those functions' matrices, in shape (time, channel, columns), and `one` is the
        row that picks the constant 1 out of the vector.
        """
        u, y = self.signals(u.transpose(2, 0, 1), y.transpose(2, 0, 1), one.reshape(-1, 1, 1))
        return u.transpose(1, 2, 0), y.transpose(1, 2, 0)

    def sample_map(self, steps: int = 1) -> Array:
        """The matrix from the plant's [u_p, y_p, u_f, y_f, 1] to the working [z, y_f].

        u_f and y_f have `steps` samples.
        """
        return self._linear_map(steps, steps)

    def error_root(self) -> Array:
        """The matrix S such that |S e|^2 is the tracking cost of an error e in the working y_f."""
        root = repeated_block_diagonal(square_root(self.task.error_weight), self.task.future)
        return root @ self._output_map[0]

    def to_plant_units(self, predictor: Predictor) -> Predictor:
        """Convert a predictor from working coordinates to z and y_f in the plant's units.

        Its `one_step`, `model` and `state` stay in working coordinates.
        """
        from_working, baseline = self._output_map
        response = from_working @ self._for_plant_z(predictor.response)
        response[:, : baseline.shape[1]] += baseline
        sparse = predictor.sparse
        others: dict[str, Any] = {
            name: self._for_plant_z(matrix)
            for name in ("penalty", "start", "slack")
            if (matrix := getattr(predictor, name)) is not None
        }
        return replace(
            predictor,
            response=response,
            sparse=sparse and replace(sparse, coordinates=self._for_plant_z(sparse.coordinates)),
            schedule=predictor.schedule and predictor.schedule.mapped(self.to_plant_units),
            **others,
        )

    def _for_plant_z(self, matrix: Array) -> Array:
        """Convert a matrix that acts on [working z; rest] to one that acts on [plant's z; rest]."""
        size = len(self._regressor_map)
        return np.concatenate((matrix[:, :size] @ self._regressor_map, matrix[:, size:]), axis=1)

    def _linear_map(self, u_future: int, y_future: int) -> Array:
        """The matrix from the plant's [u_p, y_p, u_f, y_f, 1] to the working [z, y_f].

        The arguments are the numbers of samples in u_f and in y_f.
        """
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
        """The matrices (S, B) such that the plant's y_f = S (working y_f) + B (plant's z)."""
        task = self.task
        z = np.eye(self._regressor_map.shape[1])
        window = task.past * (task.inputs + task.outputs)
        if self.offset_free:
            summing, baseline = np.tri(task.future), z[window - task.outputs : window]
        else:
            summing, baseline = np.eye(task.future), self.y_centre[:, None] * z[-1]
        return np.kron(summing, np.diag(self.y_scale)), np.tile(baseline, (task.future, 1))


def model_task(task: Task) -> Task:
    """Return the task as a model sees it, with the measured disturbances as further inputs."""
    if not task.disturbances:
        return task
    inputs = task.inputs + task.disturbances
    return Task(inputs, task.outputs, task.past, task.future, error_weight=task.error_weight)
