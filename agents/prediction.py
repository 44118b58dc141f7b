"""The work behind `PredictiveAgent.predict`: check a user's windows, and predict in one batch."""

import numpy as np
from numpy.typing import ArrayLike

from agents.control.mpc import MPC
from ddpc_gym import InputError, checks
from ddpc_gym.checks import Array


def predict(
    controller: MPC,
    u_past: ArrayLike,
    y_past: ArrayLike,
    u_future: ArrayLike,
    d: ArrayLike | None,
    reference: ArrayLike | None,
) -> Array:
    """Return the explicit prediction, or the implicit one if there is a `reference`."""
    task = controller.task
    past, future = task.past, task.future
    given = {
        "u_past": _checked("u_past", u_past, (past, task.inputs)),
        "u_future": _checked("u_future", u_future, (future, task.inputs)),
        "y_past": _checked("y_past", y_past, (past, task.outputs)),
        "d": np.zeros((past + future, 0)),
    }
    if d is not None and not task.disturbances:
        raise InputError("The task has no disturbances d. Give any set-points as reference=.")
    if task.disturbances:
        given["d"] = _checked("d", [] if d is None else d, (past + future, task.disturbances))
    if reference is not None:
        given["reference"] = _checked("reference", reference, (future, task.outputs))
    sizes = {name: len(signal) for name, signal in given.items() if signal.ndim == 3}
    if len(set(sizes.values())) > 1:
        raise InputError(f"The batches must have one size, but have these: {sizes}.")
    batch = max(sizes.values(), default=1)
    u_p, u_f, y_p, d, *r = (np.broadcast_to(s, (batch, *s.shape[-2:])) for s in given.values())
    if r and controller.is_linear and controller.predictor.free:
        obs = np.zeros((batch, task.observation_size))
        parts = (*task.split(obs), task.disturbance(obs))
        for part, values in zip(parts, (u_p, y_p, *r, d), strict=True):
            part[:] = values
        y = controller.predicted_implicitly(obs, u_f)
    else:
        w = np.concatenate([np.concatenate([u_p, u_f], axis=1), d], axis=2)
        y = controller.predicted(w[:, :past], y_p.copy(), w[:, past:])
    return y if sizes else y[0]


def _checked(name: str, value: ArrayLike, shape: tuple[int, int]) -> Array:
    """Return a finite window of the given shape, or a batch of them."""
    array = checks.finite(name, value)
    if array.ndim == 3 and array.size and array.shape[1:] == shape:
        return array
    try:
        return checks.signal(name, array, shape)
    except InputError as error:
        raise InputError(
            f"{error} A batch has the shape (batch, {shape[0]}, {shape[1]})."
        ) from None
