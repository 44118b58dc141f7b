"""From a predictor and a task to a quadratic program whose bounds alone change between steps.

The cost is a sum of squares |F x + G theta|^2 in the unknowns x = [v, s, u] (the method's free
variables, the slack on output limits, the inputs) and the known theta = [observation, 1, state].
With F = QR, the unconstrained optimum is x* = -R^-1 Q' G theta, and x = x* + R^-1 d leaves

    minimise |d|^2  subject to  lower(theta) <= constraints d <= upper(theta).

So one matrix product per step gives the optimum and its margins to all limits, and a solver is
needed only if a margin is negative. Its Hessian is the identity, whatever the units.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from agents.identification.coordinates import Coordinates
from agents.linalg import over_horizon, root
from agents.predictor import Predictor, SparsePenalty
from ddpc_gym.checks import Array

NO_LIMIT = 1e30
# An output beyond its limit costs this many times as much as a tracking error of that size.
OUTPUT_LIMIT_WEIGHT = 1e4
_TIE_BREAK = 1e-7


@dataclass(frozen=True)
class Program:
    """The matrices of one predictor's control problem.

    Attributes:
        gain: theta to [first input of x*, upper, -lower].
        constraints: d to the constrained quantities, each in units of its signal's scale.
        plan_gain, plan_correction: theta and d to [planned inputs, predicted outputs].
        sparse: Adds its cost to |d|^2, and gamma to the last rows of `constraints`.
    """

    gain: Array
    constraints: Array
    plan_gain: Array
    plan_correction: Array
    sparse: SparsePenalty | None


class ControlProblem:
    """The part of the problem that no predictor changes, laid out over [s, u, theta]."""

    def __init__(self, coordinates: Coordinates, states: int = 0) -> None:
        task = self.task = coordinates.task
        future, inputs, outputs = task.future, task.inputs, task.outputs
        self._u_scale, y_scale = (
            np.tile(s, future) for s in (coordinates.u_scale, coordinates.y_scale)
        )
        y_min, y_max = np.tile(task.output_min, future), np.tile(task.output_max, future)
        self._soft = np.isfinite(y_min) | np.isfinite(y_max)
        sizes = [
            self._soft.sum(),
            future * inputs,
            task.past * (inputs + outputs),
            future * outputs,
            1,
            states,
        ]
        columns = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        s, u, window, reference, self._one, _ = (np.eye(sum(sizes))[c] for c in columns)
        self._unknowns = len(s) + len(u)
        self._z_columns = np.concatenate([columns[2], columns[1], columns[4]])
        self._state_columns = columns[5]

        last = window[(task.past - 1) * inputs : task.past * inputs]
        change = u - np.vstack([last, u[:-inputs]])
        from_last = u - np.tile(last, (future, 1))
        # A weight on the input itself would pull it away from the level that removes the offset.
        effort = (
            from_last
            if coordinates.offset_free
            else u - np.tile(coordinates.u_centre, future)[:, None] * self._one
        )
        self._error_root = over_horizon(root(task.error_weight), future)
        self._target = self._error_root @ reference
        cost_of_scale = np.diag(task.error_weight) @ coordinates.y_scale**2 or 1.0
        cost = np.vstack(
            [
                over_horizon(root(task.input_weight), future) @ effort,
                over_horizon(root(task.change_weight), future) @ change,
                np.sqrt(OUTPUT_LIMIT_WEIGHT * cost_of_scale) * s,
            ]
        )
        self._cost = cost[cost.any(axis=1)]
        self._u, self._from_last, self._slack = u, from_last, s
        self._y_scale = y_scale[self._soft, None]

        rate = np.tile(task.rate_max, future)
        lower = np.concatenate([-rate, np.tile(task.input_min, future), y_min])
        upper = np.concatenate([rate, np.tile(task.input_max, future), y_max])
        scale = np.concatenate([self._u_scale, self._u_scale, y_scale])
        limited = np.isfinite(lower) | np.isfinite(upper)
        self._bounds = np.stack([upper / scale, -lower / scale])[:, limited].clip(max=NO_LIMIT)
        hard = np.vstack([change, u]) / scale[: 2 * len(u), None]
        self._hard = hard[limited[: len(hard)]]

    def condense(self, predictor: Predictor) -> Program:
        """The program for a predictor in the plant's units."""
        free = predictor.free
        unknowns = free + self._unknowns

        def widened(matrix: Array) -> Array:
            return np.hstack([np.zeros((len(matrix), free)), matrix]) if free else matrix

        y = self._laid_out(predictor.response, free)
        cost = [self._error_root @ y - widened(self._target), widened(self._cost)]
        if predictor.penalty is not None:
            cost.append(self._laid_out(predictor.penalty, free))
        optimum, whitener = self._minimise(np.concatenate(cost), free)

        # Output limits bind the prediction at v = 0. Else v would explain a violation away as
        # noise, at a small part of the slack's price, and the loop can diverge.
        soft = widened(y[self._soft, free:] / self._y_scale - self._slack)
        rows = [widened(self._hard), soft]
        bounds = self._bounds
        if sparse := predictor.sparse:
            rows.append(-self._laid_out(sparse.coordinates, free))
            bounds = np.hstack([bounds, np.zeros((2, len(sparse.coordinates)))])
        limited = len(bounds[0])
        everything = np.concatenate([*rows, widened(self._u), y])
        from_theta = everything[:, :unknowns] @ optimum + everything[:, unknowns:]
        from_d = everything[:, :unknowns] @ whitener
        # Directions of d that no limit feels stay at zero: without a 1-norm, all of v.
        from_d = from_d[:, from_d[:limited].any(axis=0)]
        # Sized so that d is as large as the limits that it mends, which suits solver tolerances.
        size = np.abs(from_d[:limited]).max(initial=0.0) or 1.0
        from_d /= size

        values = from_theta[:limited]
        gain = np.concatenate([from_theta[limited : limited + self.task.inputs], -values, values])
        gain[self.task.inputs :, self.task.observation_size] += bounds.ravel()
        if sparse:
            sparse = replace(sparse, weight=sparse.weight * size**2, ridge=sparse.ridge * size**2)
        return Program(gain, from_d[:limited], from_theta[limited:], from_d[limited:], sparse)

    def _laid_out(self, matrix: Array, free: int) -> Array:
        """A predictor's columns [z, v, x] in the order [v, s, u, theta]."""
        result = np.zeros((len(matrix), free + self._u.shape[1]))
        columns = (self._z_columns + free, np.arange(free), self._state_columns + free)
        result[:, np.concatenate(columns)] = matrix
        return result

    def _minimise(self, cost: Array, free: int) -> tuple[Array, Array]:
        """(theta to x*, R^-1) for the cost |cost [x; theta]|^2."""
        unknowns = free + self._unknowns
        # Sizes that compare across channels: inputs by their scale, other unknowns as they are.
        planned = slice(unknowns - len(self._u), unknowns)
        sizes = np.sqrt(np.square(cost[:, :unknowns]).sum(axis=0))
        sizes[:free] = sizes[:free].max(initial=0.0) or 1.0
        sizes[planned] = ((sizes[planned] * self._u_scale).max() or 1.0) / self._u_scale
        packed, reflectors, *_ = lapack.dgeqrf(cost[:, :unknowns])
        if len(cost) < unknowns or (np.abs(packed.diagonal()) < _TIE_BREAK * sizes).any():
            # The optimum is not unique. Among the optima, stay near the last input.
            near = np.eye(unknowns, cost.shape[1])
            near[planned, free:] = self._from_last
            cost = np.vstack([cost, _TIE_BREAK * sizes[:, None] * near])
            packed, reflectors, *_ = lapack.dgeqrf(cost[:, :unknowns])
        whitener = lapack.dtrtri(np.triu(packed[:unknowns]))[0]
        orthonormal = lapack.dorgqr(packed, reflectors)[0]
        return -whitener @ (orthonormal.T @ cost[:, unknowns:]), whitener
