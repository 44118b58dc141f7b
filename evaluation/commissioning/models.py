"""Plants that a log allows: ARX models with long windows, and what they do.

    y_k = sum_{j>=1} a_j y_{k-j} + sum_{j>=0} b_j w_{k-j} + c + e_k

in scaled and centred signals, where w holds the inputs and then the measured disturbances.
"""

from dataclasses import dataclass, replace

import numpy as np

from agents.identification.coordinates import Coordinates
from agents.identification.model_average import OneStepModel
from agents.identification.one_step import Layout
from agents.linalg import triangle
from ddpc_gym.checks import Array

# A diverging simulation is held here, so that it stays finite.
DIVERGED = 1e9


@dataclass(frozen=True)
class Models:
    """The most probable model, then draws from the uncertainty around it.

    Attributes:
        coefficients: Shape (models, outputs, regressors), laid out as for `Layout`.
        noise: S with S S' the covariance of e.
        coordinates: Their scales, window and rate.
    """

    coefficients: Array
    noise: Array
    coordinates: Coordinates

    @classmethod
    def drawn(
        cls, posterior: OneStepModel, coordinates: Coordinates, samples: int, count: int
    ) -> "Models":
        mean, draws = posterior.coefficients, posterior.draws(count)
        noise = triangle(posterior.residuals()).T / np.sqrt(samples)
        return cls(np.concatenate([mean[None], draws]), noise, coordinates)

    def __len__(self) -> int:
        return len(self.coefficients)

    def only(self, which: slice | np.ndarray) -> "Models":
        return replace(self, coefficients=self.coefficients[which])

    @property
    def stride(self) -> int:
        return self.coordinates.stride

    def polynomials(self) -> tuple[Array, Array]:
        """A and B of A(q) y = B(q) w + c + e, in shape (models, lag, outputs, channel)."""
        layout = Layout(self.coordinates)
        a, b = (self.coefficients[..., lags].swapaxes(1, 2) for lags in (layout.y[1:], layout.u))
        identity = np.broadcast_to(np.eye(a.shape[-1]), a[:, :1].shape)
        return np.concatenate([identity, -a], axis=1), b

    def equilibria(self, w: Array, inputs: int) -> tuple[Array, Array]:
        """Each model's steady (w, y) that is nearest to `w` and to the data's mean output."""
        A, B = (polynomial.sum(axis=1) for polynomial in self.polynomials())
        imbalance = B @ w + self.coefficients[..., Layout(self.coordinates).one].sum(axis=-1)
        change = (
            np.linalg.pinv(np.concatenate([-B[..., :inputs], A], axis=2)) @ imbalance[..., None]
        )[..., 0]
        return w + np.pad(change[:, :inputs], ((0, 0), (0, len(w) - inputs))), change[:, inputs:]

    def set_point_steps(self, inputs: int) -> tuple[Array, Array]:
        """For each output, the nearest steady (u, y) to a unit step of that output alone."""
        A, B = (polynomial[0].sum(axis=0) for polynomial in self.polynomials())
        steady = np.linalg.svd(np.hstack([-B[:, :inputs], A]))[2][len(A) :].T
        steps = (steady @ np.linalg.pinv(steady[inputs:])).T
        return steps[:, :inputs], steps[:, inputs:]

    def step_responses(self, steps: int) -> Array:
        """Shape (models, time, outputs, w), to a unit step at time 0."""
        channels, outputs = self.coordinates.task.inputs, self.coordinates.task.outputs
        responses = np.empty((len(self), steps, outputs, channels))
        for channel, unit in enumerate(np.eye(channels)):
            plants = Simulator(self, steps)
            responses[..., channel] = np.stack([plants.step(unit) for _ in range(steps)], axis=1)
        return responses


class Simulator:
    """Runs all models side by side, in deviations from rest."""

    def __init__(self, models: Models, steps: int) -> None:
        A, B = models.polynomials()
        self._lags, self._driven, self._k = A.shape[1], B.shape[-1], 0
        # y_k is still zero when its row is read, so A's leading term does nothing.
        weights = np.concatenate([B, -A], axis=-1)[:, ::-1].swapaxes(1, 2)
        self._weights = weights.reshape(*weights.shape[:2], -1).copy()
        self._tape = np.zeros((len(A), self._lags + steps, weights.shape[-1]))

    def step(self, w: Array, e: Array | float = 0.0) -> Array:
        window = self._tape[:, self._k : self._k + self._lags]
        window[:, -1, : self._driven] = w
        y = (self._weights @ window.reshape(len(window), -1, 1))[..., 0] + e
        window[:, -1, self._driven :] = y = np.minimum(np.maximum(y, -DIVERGED), DIVERGED)
        self._k += 1
        return y
