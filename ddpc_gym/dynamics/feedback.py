"""Steady-state Kalman predictors, and LQG feedback for closed-loop excitation of unstable plants.

An unstable plant diverges if it is excited in open loop, so a `Setup` may record its data under an
`LQG` controller that is designed on the true model. The benchmark plants use `with_noise` to put
process and measurement noise into innovation form. The oracle, the benchmark's MPC on the true
model, uses `with_stable_predictor`. All gains come from discrete algebraic Riccati equations. With
x the predicted state, K the Kalman gain and e the innovation, the predictor is

    e_k = y_k - C x_k - D u_k,    x_{k+1} = A x_k + B u_k + K e_k.
"""

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.dynamics.plant import LinearPlant, Plant
from ddpc_gym.errors import InputError

# A pole up to this far outside the unit circle counts as marginally stable, because round-off moves
# the repeated poles of a chain of integrators that far.
_POLE_TOLERANCE = 1e-4


class LQG:
    """A linear-quadratic-Gaussian controller that stabilises a plant during its excitation.

    Give it to a `Setup` as `feedback`. The excitation is then a dither on the control law,

        u_k = excitation_k - F x_k,

    where x_k is the Kalman prediction of the state from the samples before k. The LQR gain F
    minimises sum x' state_weight x + u' input_weight u. Both use the plant's true linear model.

    Args:
        state_weight: A number, one per state, or a matrix of shape (states, states).
        input_weight: A number, one per input, or a matrix of shape (inputs, inputs).

    Raises:
        InputError: If a weight is not finite. Shapes are checked when the gain is computed.
    """

    def __init__(self, state_weight: ArrayLike = 1.0, input_weight: ArrayLike = 1.0) -> None:
        self.state_weight = checks.finite("state_weight", state_weight)
        self.input_weight = checks.finite("input_weight", input_weight)

    def __repr__(self) -> str:
        return f"LQG({self.state_weight.tolist()}, {self.input_weight.tolist()})"

    def gain(self, model: LinearPlant, inputs: int) -> Array:
        """Compute the infinite-horizon LQR gain F.

        Args:
            model: The discrete-time plant.
            inputs: The number of manipulated inputs, which come first. Any others are disturbances.

        Returns:
            F, of shape (inputs, states).

        Raises:
            InputError: If a weight does not fit the plant, or the plant cannot be stabilised.
        """
        A, B = model.A, model.B[:, :inputs]
        R = checks.weight("input_weight", self.input_weight, inputs)
        P = _solve_riccati(A, B, checks.weight("state_weight", self.state_weight, model.states), R)
        return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

    def excite(
        self, plant: Plant, u: Array, e: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """Simulate the closed loop from x = 0, as `plant.simulate` does the open loop.

        Args:
            plant: The plant. The controller is designed on `plant.linearised()`.
            u: The dither and then any disturbances, of shape (..., time, plant.inputs). The dither
                is overwritten in place with the inputs as applied, feedback included.
            e: The noise, of shape (..., time, outputs).
            low: The lower limits at which the manipulated inputs saturate, of shape (inputs,).
            high: The upper limits, of the same shape.

        Returns:
            The final state, of shape (..., states), and the outputs, of the shape of `e`.

        Raises:
            InputError: If the plant has no linear model, or cannot be stabilised.
        """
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
    """Convert a plant with white process and measurement noise to innovation form.

    `process` and `measurement` are standard deviations, one per state and one per output. Return
    the plant with the steady-state Kalman gain as K, and the standard deviations of the
    innovations. The innovations' correlation between outputs is dropped.
    """
    A, C, R = plant.A, plant.C, np.diag(np.square(measurement))
    P = _solve_riccati(A.T, C.T, np.diag(np.square(process)), R)
    covariance = C @ P @ C.T + R
    K = A @ P @ C.T @ np.linalg.inv(covariance)
    return LinearPlant(A, plant.B, C, plant.D, K), np.sqrt(np.diag(covariance))


def with_stable_predictor(plant: LinearPlant) -> LinearPlant:
    """Return the plant, with K replaced by the Kalman gain if A - K C is unstable.

    Such a K still describes how the noise enters the plant, but a predictor that used it would
    diverge. The new gain is that for innovations of unit covariance.
    """
    F, C = plant.A - plant.K @ plant.C, plant.C
    if not is_unstable(F):
        return plant
    # A little process noise makes the equation solvable with poles on the unit circle too.
    regularisation = 1e-10 * np.eye(len(F)) / np.square(C).max()
    P = _solve_riccati(F.T, C.T, regularisation, np.eye(plant.outputs))
    K = plant.K + F @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(plant.outputs))
    return LinearPlant(plant.A, plant.B, C, plant.D, K)


def is_unstable(A: Array) -> bool:
    """Whether a state matrix has a pole outside the unit circle. An integrator does not count."""
    return bool(np.abs(np.linalg.eigvals(A)).max(initial=0.0) >= 1 + _POLE_TOLERANCE)


def _solve_riccati(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """Return the stabilising solution of the discrete algebraic Riccati equation."""
    from scipy.linalg import solve_discrete_are

    try:
        return solve_discrete_are(A, B, Q, R)
    except ValueError:
        raise InputError(
            "No controller can stabilise the plant: an unstable mode is beyond the reach of its "
            "inputs, or hidden from its outputs. Check A, B and C."
        ) from None
