"""The plants that a log allows: ARX models with long windows,

    y_k = sum_{j>=1} a_j y_{k-j} + sum_{j>=0} b_j w_{k-j} + c + e_k,

in scaled and centred signals, where w holds the inputs and then the measured disturbances.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agents.identification.coordinates import Coordinates
from agents.identification.one_step import Layout
from ddpc_gym.checks import Array
from evaluation.commissioning.modelling.misfit import Misfit
from evaluation.commissioning.modelling.step_responses import StepResponses

# A diverging simulation is held here, so that it stays finite.
_DIVERGED = 1e9


@dataclass(frozen=True)
class ModelSet:
    """The nominal model, which is the posterior's mean, and then draws from that posterior.

    Attributes:
        coefficients: Shape (models, outputs, regressors), laid out as for `Layout`.
        noise: S with S S' the covariance of e.
        coordinates: Their scales, window and rate.
        misfit: What one linear model misses. The draws take its gains in turn.
    """

    coefficients: Array
    noise: Array
    coordinates: Coordinates
    misfit: Misfit

    def __len__(self) -> int:
        return len(self.coefficients)

    def __getitem__(self, which: slice | np.ndarray) -> "ModelSet":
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
        inverse = np.linalg.pinv(np.concatenate([-B[..., :inputs], A], axis=2))
        change = (inverse @ imbalance[..., None])[..., 0]
        return w + np.pad(change[:, :inputs], ((0, 0), (0, len(w) - inputs))), change[:, inputs:]

    def set_point_steps(self, inputs: int) -> tuple[Array, Array]:
        """For each output, the nominal steady (u, y) nearest to a unit step of that one alone."""
        A, B = (polynomial[0].sum(axis=0) for polynomial in self.polynomials())
        steady = np.linalg.svd(np.hstack([-B[:, :inputs], A]))[2][len(A) :].T
        steps = (steady @ np.linalg.pinv(steady[inputs:])).T
        return steps[:, :inputs], steps[:, inputs:]

    def rest(self) -> Array:
        """The state of `step` at rest: each model's past [y, w], the newest first."""
        return np.zeros((len(self), self._taps.shape[-1] - self.coordinates.task.inputs))

    def step(self, x: Array, w: Array, e: Array | float = 0.0) -> tuple[Array, Array]:
        """All models side by side as a `Plant`, in deviations from rest."""
        regressors = np.concatenate((w, x), axis=1)
        y = ((self._taps @ regressors[..., None])[..., 0] + e).clip(-_DIVERGED, _DIVERGED)
        return np.concatenate((y, regressors[:, : x.shape[1] - y.shape[1]]), axis=1), y

    @cached_property
    def step_responses(self) -> StepResponses:
        """Over two windows, and long enough to see a fast plant's slow tail."""
        task = self.coordinates.task
        y = np.empty((len(self), 2 * task.past + 60, task.outputs, task.inputs))
        for channel, unit in enumerate(np.eye(task.inputs)):
            x, w = self.rest(), np.tile(unit, (len(self), 1))
            for k in range(y.shape[1]):
                x, y[:, k, :, channel] = self.step(x, w)
        return StepResponses(y, self.stride)

    @cached_property
    def _taps(self) -> Array:
        """The coefficients of [w_k, y_{k-1}, w_{k-1}, y_{k-2}, ...]."""
        layout = Layout(self.coordinates)
        lags = np.append(layout.u[0], np.hstack([layout.y[1:], layout.u[1:]]))
        return np.ascontiguousarray(self.coefficients[..., lags])
