"""The layout of a one-step predictor, and its roll-out over the horizon."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from agents.linalg import r_factor, square_root
from agents.models.scaling import SignalScaling
from ddpc_gym.checks import Array

Indices = NDArray[np.intp]


class RegressorLayout:
    """Where each signal lies in a one-step Hankel column [1, u_p, y_p, u_k, y_k].

    Attributes:
        u, y: Indices in shape (lag, channel); lag 0 is the present sample.
        one: The constant's index, or none.
        size: The number of regressors: all entries but y_k.
        width: The number of all entries.
    """

    def __init__(self, scaling: SignalScaling) -> None:
        self.one, u, y = _signal_indices(scaling, future=1)
        self.u, self.y = u[::-1], y[::-1]
        self.size = scaling.known + scaling.task.inputs
        self.width = self.size + scaling.task.outputs

    def regressors(self, order: int, feedthrough: bool, outputs: Any = slice(None)) -> Indices:
        """The constant, `order` lags of the chosen outputs and of the inputs, and maybe u_k."""
        lags = (self.y[1 : order + 1, outputs], self.u[0 if feedthrough else 1 : order + 1])
        return np.concatenate((self.one, *lags), axis=None)


class ArxRollOut:
    """Feeds y_k = coefficients [1, u_p, y_p, u_k] its own predictions, for `future` steps.

    Written out for all steps, y_f = G z + F y_f with F strictly lower triangular, so the
    multi-step predictor (I - F)^-1 G is causal.
    """

    def __init__(self, scaling: SignalScaling) -> None:
        past, future = scaling.past, scaling.task.future
        one, u, y = _signal_indices(scaling, future)
        self._scaling, self._size = scaling, y[past, 0]
        # The columns of [G, F] that the regressor of each step occupies.
        steps = ([one, u[k : k + past], y[k : k + past], u[k + past]] for k in range(future))
        self._regressors = np.array([np.concatenate(step, axis=None) for step in steps])
        rows = y[past:, :, None] - self._size
        self._shape = (rows.size, self._size + rows.size)
        self._flat_indices = rows * self._shape[1] + self._regressors[:, None, :]

    def __call__(self, coefficients: Array) -> Array:
        direct, feedback = self.equations(coefficients)
        return _forward_substitution(feedback, direct)

    def uncertainty(self, coefficients: Array, covariance_roots: Sequence[Array]) -> Array:
        """S such that |S z|^2 is the expected tracking cost of the coefficients' error.

        Output i's coefficients have covariance spreads[i]' spreads[i]. To first order, an error d
        in them moves the prediction by (I - F)^-1 [d phi_j]_j, where phi_j is step j's regressor.
        On an unstable plant that grows like rho^j, which feedback prevents, so it is divided out.
        """
        direct, feedback = self.equations(coefficients)
        propagation = _forward_substitution(feedback, np.eye(len(feedback)))
        regressors = np.vstack([np.eye(self._size), propagation @ direct])[self._regressors]
        outputs, future = len(covariance_roots), len(self._regressors)
        rho = poles(coefficients, RegressorLayout(self._scaling)).max(initial=1.0)
        discount = np.repeat(rho ** -np.arange(future), outputs)
        cost = discount[:, None] * self._scaling.error_root() @ propagation
        gram = np.zeros((self._size, self._size))
        for output, root in enumerate(covariance_roots):
            steps = r_factor(cost[:, output :: len(covariance_roots)])
            rows = np.tensordot(steps, root @ regressors, axes=1).reshape(-1, self._size)
            gram += rows.T @ rows
        return square_root(gram)

    def equations(self, coefficients: Array) -> tuple[Array, Array]:
        """G and F."""
        stacked = np.zeros(self._shape)
        stacked.ravel()[self._flat_indices] = coefficients
        return stacked[:, : self._size], stacked[:, self._size :]


def poles(coefficients: Array, layout: RegressorLayout) -> Array:
    """The sizes of a one-step predictor's poles, when it is fed its own predictions."""
    top = coefficients[:, layout.y[1:].ravel()]
    companion = np.vstack([top, np.eye(top.shape[1] - len(top), top.shape[1])])
    return np.abs(np.linalg.eigvals(companion))


def _forward_substitution(feedback: Array, direct: Array) -> Array:
    return lapack.dtrtrs(-feedback, direct, lower=True, unitdiag=True)[0]


def _signal_indices(scaling: SignalScaling, future: int) -> tuple[Indices, Indices, Indices]:
    """Indices into [1, u_p, y_p, u_f, y_f] of the constant, and of u and y by (time, channel)."""
    task, known = scaling.task, scaling.known
    ends = [int(scaling.constant), known - scaling.past * task.outputs, known]
    ends.append(known + future * task.inputs)
    one, u_p, y_p, u_f, y_f = np.split(np.arange(ends[-1] + future * task.outputs), ends)
    u, y = np.concatenate([u_p, u_f]), np.concatenate([y_p, y_f])
    return one, u.reshape(-1, task.inputs), y.reshape(-1, task.outputs)
