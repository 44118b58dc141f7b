"""The one-step ARX predictor: the layout of its regressor, and its roll-out over the horizon.

An ARX (autoregressive with exogenous input) model predicts the output from the past window:

    y_k = coefficients [1, u_p, y_p, u_k]

Here u_p and y_p are the past inputs and outputs, oldest first, and u_k is the present input. All
are scaled as `SignalScaling` says, and the 1 is there only around an operating point. The
estimators in `agents.identification` index their regressions by `RegressorLayout`. `CausalSPC` and
its relatives use `ArxRollOut` to turn the coefficients into the multi-step predictor of an MPC.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from agents.linalg import r_factor, square_root
from agents.models.scaling import SignalScaling
from ddpc_gym.checks import Array

Indices = NDArray[np.intp]

# A mode that decays by less than this fraction within the past window counts as undamped, like an
# integrator or a hum.
MIN_DECAY = 0.1


class RegressorLayout:
    """The index of each signal in a one-step Hankel column [1, u_p, y_p, u_k, y_k].

    Attributes:
        u, y: Indices in shape (lag, channel); lag 0 is the present sample.
        one: An array with the constant's index, which is empty if there is no constant.
        size: The number of regressors: all entries but y_k.
        width: The number of all entries.
    """

    def __init__(self, scaling: SignalScaling) -> None:
        self.one, u, y = _signal_indices(scaling, future=1)
        self.u, self.y = u[::-1], y[::-1]
        self.size = scaling.known + scaling.task.inputs
        self.width = self.size + scaling.task.outputs

    def regressors(self, order: int, feedthrough: bool, outputs: Any = slice(None)) -> Indices:
        """Return the indices of the regressors of an ARX model with `order` lags.

        They are the constant, the lags of the selected `outputs`, and the lags of all inputs, which
        include u_k if there is `feedthrough`.
        """
        lags = (self.y[1 : order + 1, outputs], self.u[0 if feedthrough else 1 : order + 1])
        return np.concatenate((self.one, *lags), axis=None)


class ArxRollOut:
    """The multi-step predictor that results from feeding an ARX model its own predictions.

    Written out for all `future` steps, the model is y_f = G z + F y_f, where y_f holds the future
    outputs and z = [1, u_p, y_p, u_f]. F is strictly lower triangular, so the multi-step predictor
    (I - F)^-1 G follows by forward substitution, and is causal.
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
        """Return (I - F)^-1 G, for coefficients in shape (outputs, regressors)."""
        direct, feedback = self.equations(coefficients)
        return _forward_substitution(feedback, direct)

    def uncertainty(self, coefficients: Array, covariance_roots: Sequence[Array]) -> Array:
        """Return S such that |S z|^2 is the expected tracking cost of the coefficients' error.

        Output i's coefficients have the covariance Sigma_i = R_i' R_i, with R_i from
        `covariance_roots`, and the outputs' errors are independent. To first order, an error d in
        the coefficients moves the prediction by (I - F)^-1 [d phi_0; d phi_1; ...], where phi_j is
        the regressor of step j and is linear in z. With Phi = [phi_0, phi_1, ...],

            |S z|^2 = sum_i trace(W_i Phi' Sigma_i Phi W_i'),    W = D Q^(1/2) (I - F)^-1

        where W_i holds the columns of W for output i, and Q is the tracking cost's weight. If the
        model's spectral radius rho exceeds 1, the error grows like rho^j. Feedback will prevent
        that, so the diagonal matrix D divides step j by rho^j.
        """
        direct, feedback = self.equations(coefficients)
        propagation = _forward_substitution(feedback, np.eye(len(feedback)))
        regressors = np.vstack([np.eye(self._size), propagation @ direct])[self._regressors]
        outputs, future = len(covariance_roots), len(self._regressors)
        rho = pole_magnitudes(coefficients, RegressorLayout(self._scaling)).max(initial=1.0)
        discount = np.repeat(rho ** -np.arange(future), outputs)
        cost = discount[:, None] * self._scaling.error_root() @ propagation
        gram = np.zeros((self._size, self._size))
        for output, root in enumerate(covariance_roots):
            steps = r_factor(cost[:, output :: len(covariance_roots)])
            rows = np.tensordot(steps, root @ regressors, axes=1).reshape(-1, self._size)
            gram += rows.T @ rows
        return square_root(gram)

    def equations(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the matrices G and F of y_f = G z + F y_f."""
        stacked = np.zeros(self._shape)
        stacked.ravel()[self._flat_indices] = coefficients
        return stacked[:, : self._size], stacked[:, self._size :]


def pole_magnitudes(coefficients: Array, layout: RegressorLayout) -> Array:
    """Return the magnitudes of an ARX model's poles, from its companion matrix's eigenvalues."""
    top = coefficients[:, layout.y[1:].ravel()]
    companion = np.vstack([top, np.eye(top.shape[1] - len(top), top.shape[1])])
    return np.abs(np.linalg.eigvals(companion))


def _forward_substitution(feedback: Array, direct: Array) -> Array:
    """Return (I - feedback)^-1 direct, for a strictly lower triangular `feedback`."""
    return lapack.dtrtrs(-feedback, direct, lower=True, unitdiag=True)[0]


def _signal_indices(scaling: SignalScaling, future: int) -> tuple[Indices, Indices, Indices]:
    """The indices in [1, u_p, y_p, u_f, y_f] of the constant, and of u and y by (time, channel)."""
    task, known = scaling.task, scaling.known
    ends = [int(scaling.constant), known - scaling.past * task.outputs, known]
    ends.append(known + future * task.inputs)
    one, u_p, y_p, u_f, y_f = np.split(np.arange(ends[-1] + future * task.outputs), ends)
    u, y = np.concatenate([u_p, u_f]), np.concatenate([y_p, y_f])
    return one, u.reshape(-1, task.inputs), y.reshape(-1, task.outputs)
