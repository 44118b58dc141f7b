"""Models in innovation form, in working coordinates, and the predictors that they give.

x_{k+1} = A x_k + B [u_k; 1] + K e_k,  y_k = C x_k + D [u_k; 1] + e_k
"""

import numpy as np

from agents.linalg import Blocks, pinv_and_subspaces, riccati, square_root, stacked
from agents.models.arx import RegressorLayout
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from ddpc_gym import LinearPlant
from ddpc_gym.checks import Array


def realised(coefficients: Array, scaling: SignalScaling) -> LinearPlant:
    """The observer form of y_k = coefficients [1, u_p, y_p, u_k] + e_k."""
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
    """The Kalman form of x+ = A x + B w + pushes v, y = C x + D w + errors v, for unit white v.

    Also returns S, with S S' the covariance of the innovations.
    """
    P, gain = riccati(np.hstack([A.T, C.T]), np.hstack([process_noise.T, output_noise.T]))
    model = LinearPlant(A, B, C, D, -gain.T)
    return model, square_root(C @ P @ C.T + output_noise @ output_noise.T).T


def predictor_form(model: LinearPlant) -> LinearPlant:
    """The Kalman predictor as a plant: it takes [u, 1, y] and gives the predicted y."""
    A, B, C, D, K = model.A, model.B, model.C, model.D, model.K
    direct = np.hstack([D, np.zeros((len(C), len(C)))])
    return LinearPlant(A - K @ C, np.hstack([B - K @ D, K]), C, direct)


def filtered(model: LinearPlant, x: Array, u: Array, y: Array, one: Array) -> Array:
    """The state after u and y, all as linear functions of shape ([time,] channel, columns)."""
    form = predictor_form(model)
    ones = np.broadcast_to(one, (len(u), *one.shape))
    for forcing in form.B @ np.concatenate([u, ones, y], axis=1):
        x = form.A @ x + forcing
    return x


def fitted_run(
    model: LinearPlant, u: Array, y: Array, one: Array | float = 1.0
) -> tuple[Array, Array]:
    """The final state and the innovations, from the initial state that makes those least."""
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


def kalman_predictor(
    model: LinearPlant, scaling: SignalScaling, noise: Array | None = None
) -> Predictor:
    """y_f = Gamma x + H u_f, with x kept by the model's Kalman predictor.

    Where only a window is known, x is the best fit to it. Given the square root of the innovations'
    covariance as `noise`, the fit leans towards a plant that was steady before the window. That
    needs no window as long as the model's memory.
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
        start = fitted_run(model, *(s.transpose(2, 0, 1) for s in (u, y, one[None])))[0].T
    z = slice(blocks.place["x"].start)
    return Predictor(np.vstack(outputs), states=model.states, model=model, start=start[:, z])


def _state_from_steady_prior(
    model: LinearPlant, noise: Array, u: Array, y: Array, one: Array
) -> Array:
    """The state after the window, from the first state rest + d that minimises

    |d|^2 + sum |noise^-1 innovation|^2,  where rest is steady under the first sample.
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
