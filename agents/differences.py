"""Derivatives of a function of batches by central differences, in one call of that function.

The nonlinear MPC uses them for a model that gives no Jacobians, for a user's cost, and in its
extended Kalman filter.
"""

from collections.abc import Callable

import numpy as np

from ddpc_gym.checks import Array

# A step is this fraction of a signal's size. Its truncation error is about the square of that, and
# the round-off of a network in single precision is still small beside it.
RELATIVE_STEP = 1e-3


def neighbours(points: Array, scale: Array | float) -> Array:
    """Return values just below and just above the `points`, in shape (2, *points.shape)."""
    step = RELATIVE_STEP * (np.abs(points) + scale)
    return np.array([points - step, points + step])


def jacobian(function: Callable[[Array], Array], points: Array, ends: Array) -> Array:
    """Return the slopes of `function` at each row of `points`, in shape (batch, results, varied).

    Each of the first columns is varied in turn, between its two values in `ends`, which has the
    shape (2, batch, varied). Where the function is not finite at one end, the difference is taken
    to the point itself. Where it is so at both, the slope is 0.
    """
    batch, varied = ends.shape[1:]
    trials, columns = np.tile(points[:, None], (2, 1, varied, 1)), np.arange(varied)
    trials[:, :, columns, columns] = ends
    values = function(trials.reshape(-1, points.shape[1])).reshape(2, batch, varied, -1)
    if not (is_known := np.isfinite(values)).all():
        values = np.where(is_known, values, function(points.copy())[:, None])
        ends = np.where(is_known.all(axis=-1), ends, points[:, :varied])
    width = (ends[1] - ends[0])[..., None]
    return ((values[1] - values[0]) / np.where(width > 0, width, np.inf)).swapaxes(1, 2)


def gradient_and_hessian(
    function: Callable[[Array], Array], points: Array, steps: Array
) -> tuple[Array, Array]:
    """Return a scalar function's first and second derivatives at each row of `points`.

    The first `len(steps)` columns are varied, and the results count in units of those `steps`.
    They have the shapes (batch, varied) and (batch, varied, varied), and are 0 at a point near
    which the function is not finite.
    """
    varied = len(steps)
    unit, (i, j) = np.eye(varied, points.shape[1]) * steps[:, None], np.triu_indices(varied, 1)
    moves = np.vstack([unit, unit[i] + unit[j]])
    trials = points[:, None] + np.vstack([0 * unit[0], moves, -moves])
    values = function(trials.reshape(-1, points.shape[1])).reshape(len(points), -1)
    values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values - values[:, :1], 0.0)
    ahead, behind = np.hsplit(values[:, 1:], 2)
    curvature, hessian = ahead + behind, np.empty((len(points), varied, varied))
    hessian[:, range(varied), range(varied)] = own = curvature[:, :varied]
    hessian[:, i, j] = hessian[:, j, i] = (curvature[:, varied:] - own[:, i] - own[:, j]) / 2
    return (ahead - behind)[:, :varied] / 2, hessian
