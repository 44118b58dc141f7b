"""Kalman predictors, and the controller that holds an unstable plant while it is excited."""

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.dynamics.plant import LinearPlant, Plant
from ddpc_gym.errors import InputError

# Round-off puts the poles of a chain of integrators up to this far outside the unit circle.
_POLE_TOLERANCE = 1e-4


class LQG:
    """u_k = excitation_k - F x_k, with x_k the Kalman prediction from the samples before k.

    F minimises sum x' state_weight x + u' input_weight u. A weight is a number, one per state or
    input, or a matrix.
    """

    def __init__(self, state_weight: ArrayLike = 1.0, input_weight: ArrayLike = 1.0) -> None:
        self.state_weight = checks.finite("state_weight", state_weight)
        self.input_weight = checks.finite("input_weight", input_weight)

    def gain(self, model: LinearPlant, inputs: int) -> Array:
        """F for the first `inputs` inputs; any others are disturbances."""
        A, B = model.A, model.B[:, :inputs]
        R = checks.weight("input_weight", self.input_weight, inputs)
        P = _solve_riccati(A, B, checks.weight("state_weight", self.state_weight, model.states), R)
        return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

    def excite(
        self, plant: Plant, u: Array, e: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """Like `plant.simulate`, but adds the feedback to `u` in place, within the limits."""
        model, inputs = with_stable_predictor(plant.linearised()), len(low)
        gain, y = self.gain(model, inputs).T, np.empty_like(e)
        x, estimate = np.zeros((2, *u.shape[:-2], plant.states))
        for k in range(u.shape[-2]):
            u_k = u[..., k, :]
            u_k[..., :inputs] = np.minimum(
                np.maximum(u_k[..., :inputs] - estimate @ gain, low), high
            )
            x, y[..., k, :] = plant.step(x, u_k, e[..., k, :])
            innovation = y[..., k, :] - estimate @ model.C.T - u_k @ model.D.T
            estimate = model.step(estimate, u_k, innovation)[0]
        return x, y


def with_noise(
    plant: LinearPlant, process: ArrayLike, measurement: ArrayLike
) -> tuple[LinearPlant, Array]:
    """The innovation form for noise of these standard deviations, and the innovations' own."""
    A, C, R = plant.A, plant.C, np.diag(np.square(measurement))
    P = _solve_riccati(A.T, C.T, np.diag(np.square(process)), R)
    covariance = C @ P @ C.T + R
    K = A @ P @ C.T @ np.linalg.inv(covariance)
    return LinearPlant(A, plant.B, C, plant.D, K), np.sqrt(np.diag(covariance))


def with_stable_predictor(plant: LinearPlant) -> LinearPlant:
    """The plant, with K replaced by the Kalman gain if A - K C is unstable.

    Such a K says how the noise enters, but an estimate that used it would diverge.
    """
    F, C = plant.A - plant.K @ plant.C, plant.C
    if np.abs(np.linalg.eigvals(F)).max(initial=0.0) < 1 + _POLE_TOLERANCE:
        return plant
    # A trace of process noise makes the equation solvable with poles on the unit circle too.
    regularisation = 1e-10 * np.eye(len(F)) / np.square(C).max()
    P = _solve_riccati(F.T, C.T, regularisation, np.eye(plant.outputs))
    K = plant.K + F @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(plant.outputs))
    return LinearPlant(plant.A, plant.B, C, plant.D, K)


def _solve_riccati(A: Array, B: Array, Q: Array, R: Array) -> Array:
    from scipy.linalg import solve_discrete_are

    try:
        return solve_discrete_are(A, B, Q, R)
    except ValueError:
        raise InputError(
            "No controller can stabilise the plant: an unstable mode is beyond the reach of its "
            "inputs, or hidden from its outputs. Check A, B and C."
        ) from None
