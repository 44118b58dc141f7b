"""State-space models in innovation form, and their steady-state Kalman predictors.

    x_{k+1} = A x_k + B [u_k; 1] + K e_k,    y_k = C x_k + D [u_k; 1] + e_k

Here x is the state, u the input, y the output, K the Kalman gain and e the innovation, which is the
one-step prediction error. The constant last input carries the operating point, and all signals are
scaled as `SignalScaling` says. The functions convert other models to this form, estimate the state
from measurements, and build the multi-step predictor for `N4SID`, the oracle and `ddpc-gym design`.
"""

import contextlib

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_are

from agents.linalg import Blocks, pinv_and_subspaces, riccati, square_root, stacked
from agents.models.arx import RegressorLayout
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from ddpc_gym import LinearPlant
from ddpc_gym.checks import Array
from ddpc_gym.dynamics.plant import simulate_stepwise
from ddpc_gym.numerics import SQRT_PRECISION


def observer_form(coefficients: Array, scaling: SignalScaling) -> LinearPlant:
    """Realise an ARX model as a state-space model in observer canonical form.

    The model is y_k = coefficients [1, u_p, y_p, u_k] + e_k, where u_p and y_p are the past window.
    The state has one block per lag, up to the last lag with a non-zero coefficient.
    """
    layout, outputs = RegressorLayout(scaling), len(coefficients)
    a, b = (coefficients[:, lags[1:]].swapaxes(0, 1) for lags in (layout.y, layout.u))
    order = np.flatnonzero(np.concatenate([a, b], axis=2).any(axis=(1, 2))).max(initial=0) + 1
    K, states = stacked(a[:order]), order * outputs
    C = np.eye(outputs, states)
    D = np.column_stack([coefficients[:, layout.u[0]], coefficients[:, layout.one].sum(axis=1)])
    B = np.pad(stacked(b[:order]), ((0, 0), (0, 1))) + K @ D
    return LinearPlant(np.eye(states, k=outputs) + K @ C, B, C, D, K)


def innovation_form(
    A: Array, B: Array, C: Array, D: Array, process_noise: Array, output_noise: Array
) -> tuple[LinearPlant, Array]:
    """Convert a model with process and measurement noise to innovation form.

    The Kalman gain comes from the filter Riccati equation of

        x_{k+1} = A x_k + B w_k + process_noise v_k,    y_k = C x_k + D w_k + output_noise v_k

    where w is the known input, and v is white noise of unit covariance.

    Returns:
        The model in innovation form, and S such that S S' is the innovations' covariance.
    """
    P, gain = riccati(np.hstack([A.T, C.T]), np.hstack([process_noise.T, output_noise.T]))
    K, R, cross = -gain.T, output_noise @ output_noise.T, process_noise @ output_noise.T
    if np.abs(np.linalg.eigvals(A - K @ C)).max(initial=0.0) > 1 + SQRT_PRECISION:
        # With far more process noise than measurement noise, round-off can lead the doubling
        # algorithm to a solution that is not stabilising. SciPy's Schur method is slower, but safe.
        with contextlib.suppress(ValueError):  # there is none if an unstable mode is unobservable
            P = solve_discrete_are(A.T, C.T, process_noise @ process_noise.T, R, s=cross)
            K = np.linalg.solve(C @ P @ C.T + R, (A @ P @ C.T + cross).T).T
    return LinearPlant(A, B, C, D, K), square_root(C @ P @ C.T + R).T


def predictor_form(model: LinearPlant) -> LinearPlant:
    """Return the Kalman predictor as a system from [u, 1, y] to the predicted y."""
    A, B, C, D, K = model.A, model.B, model.C, model.D, model.K
    direct = np.hstack([D, np.zeros((len(C), len(C)))])
    return LinearPlant(A - K @ C, np.hstack([B - K @ D, K]), C, direct)


def propagate_state(model: LinearPlant, x: Array, u: Array, y: Array, one: Array) -> Array:
    """Run the Kalman predictor from the state x over u and y, and return its final state.

    A signal s is given as the matrix S of s = S v, where v is a vector of the caller's, such as
    the observation. So x and the result have shape (states, columns), u and y have shape (time,
    channel, columns), and `one` is the row that picks the constant 1.
    """
    form = predictor_form(model)
    ones = np.broadcast_to(one, (len(u), *one.shape))
    for forcing in form.B @ np.concatenate([u, ones, y], axis=1):
        x = form.A @ x + forcing
    return x


def state_and_innovations(
    model: LinearPlant, u: Array, y: Array, one: Array | float = 1.0
) -> tuple[Array, Array]:
    """Run the Kalman predictor over a record, from the least-squares initial state.

    That initial state minimises the sum of the squared innovations. u and y have shape
    (..., time, channel), and `one` is the value of the constant input.

    Returns:
        The state after the last sample, in shape (..., states), and the innovations, shaped like y.
    """
    form, (samples, outputs) = predictor_form(model), y.shape[-2:]
    drive = np.concatenate([u, one * np.ones_like(y[..., :1]), y], axis=-1)
    final, predicted = form.simulate(drive, np.zeros_like(y))
    observability, power = form.C, form.A
    while len(observability) < samples * outputs:
        observability = np.concatenate([observability, observability.dot(power)])
        power = power.dot(power)
    inverse, _, _ = pinv_and_subspaces(observability[: samples * outputs])
    initial = (y - predicted).reshape(*y.shape[:-2], -1) @ inverse.T
    errors = y - predicted - (initial @ observability[: samples * outputs].T).reshape(y.shape)
    return final + initial @ np.linalg.matrix_power(form.A, samples).T, errors


def multi_step_errors(model: LinearPlant, u: Array, y: Array, steps: NDArray[np.intp]) -> Array:
    """Return the errors of a Kalman predictor's multi-step predictions along a record.

    Each row of `steps` holds the indices of consecutive samples, which are predicted from all
    earlier ones. The error is the model's response to the innovations of those samples. The result
    has the shape (rows, steps, outputs).
    """
    innovations = state_and_innovations(model, u, y)[1][steps]
    at_rest, no_input = np.zeros((len(steps), model.states)), np.zeros((*steps.shape, model.inputs))
    return simulate_stepwise(model, at_rest, no_input, innovations)[1]


def kalman_predictor(
    model: LinearPlant, scaling: SignalScaling, noise: Array | None = None
) -> Predictor:
    """Build the multi-step predictor y_f = Gamma x + H u_f of a model in innovation form.

    Gamma is the extended observability matrix, and H is the block Toeplitz matrix of the impulse
    response. The controller tracks x with the model's Kalman predictor. When it knows only one past
    window, it takes the least-squares estimate of x from that window, which is `Predictor.start`.

    Args:
        model: The model, in scaled signals.
        scaling: The window lengths and the layout of the regressor.
        noise: A square root of the innovations' covariance. If it is given, the estimate from a
            window is regularised towards a plant that was in steady state before the window. The
            window may then be shorter than the model's memory.
    """
    task = scaling.task
    blocks = Blocks(
        one=int(scaling.constant),
        u_p=(scaling.past, task.inputs),
        y_p=(scaling.past, task.outputs),
        u_f=(task.future, task.inputs),
        x=model.states,
    )
    one, u, y = blocks["one"].sum(axis=0, keepdims=True), blocks["u_p"], blocks["y_p"]
    x, outputs = blocks["x"], []
    for planned in blocks["u_f"]:
        drive = np.vstack([planned, one])
        outputs.append(model.C @ x + model.D @ drive)
        x = model.A @ x + model.B @ drive
    if noise is not None:
        start = _state_from_steady_prior(model, noise, u, y, one)
    else:
        start = state_and_innovations(model, *(s.transpose(2, 0, 1) for s in (u, y, one[None])))[
            0
        ].T
    z = slice(blocks.place["x"].start)
    return Predictor(np.vstack(outputs), states=model.states, model=model, start=start[:, z])


def _state_from_steady_prior(
    model: LinearPlant, noise: Array, u: Array, y: Array, one: Array
) -> Array:
    """Estimate the state after a window, with a prior that the plant was steady before it.

    The window starts in the state x_s + d, where x_s is the Kalman predictor's steady state under
    the first sample, and d minimises |d|^2 + sum_k |noise^-1 e_k|^2 over the innovations e_k. The
    signals and the result are linear functions, as for `propagate_state`.
    """
    form, whitener = predictor_form(model), np.linalg.inv(noise)
    x = np.linalg.lstsq(np.eye(model.states) - form.A, form.B @ stacked(u[0], one, y[0]))[0]
    sensitivity = np.eye(model.states)
    errors, jacobians = [np.zeros_like(x)], [sensitivity]
    for drive, measured in zip(np.concatenate([u, [one] * len(u), y], axis=1), y, strict=True):
        errors.append(whitener @ (measured - form.C @ x - form.D @ drive))
        jacobians.append(whitener @ form.C @ sensitivity)
        x, sensitivity = form.A @ x + form.B @ drive, form.A @ sensitivity
    return x + sensitivity @ np.linalg.lstsq(np.vstack(jacobians), np.vstack(errors))[0]
