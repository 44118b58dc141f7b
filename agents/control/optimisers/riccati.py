"""The Numba-compiled Riccati recursion of iterative LQR, and the linear response of its loop.

`Planner` improves a plan by solving a quadratic program (QP) for the dynamics linearised along it.
A backward Riccati recursion writes the change of the input at step k as

    du_k = gains_k ds_k + feedforward_k + whitener_k d_k

where ds_k is the change of the state, and whitener_k is the inverse Cholesky factor of the cost's
Hessian in du_k. The cost is then |d|^2 plus a constant, so d = 0 is optimal without limits, and
with limits the QP in d has the least-distance form of `Program`. The feedback inside keeps that QP
well conditioned, however unstable the plant is.

The state s = [x, last u] has n + m entries, and there are p outputs. `slopes` stands for the fields
of a `Linearisation`. Nothing here knows any one term of the cost.
"""

from typing import Any

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled, inlined


@inlined
def _add_product(out: Array, a: Array, b: Array) -> None:
    """Compute out += a' b, for matrices so small and sparse that BLAS would take longer."""
    for inner in range(len(a)):
        for i in range(out.shape[0]):
            factor = a[inner, i]
            if factor != 0:
                for j in range(out.shape[1]):
                    out[i, j] += factor * b[inner, j]


@inlined
def _write_signals(
    out: Array, first: int, s: Array, of_output: Array, k: int, p: int, m: int
) -> None:
    """Write the rows of [y, u] into `out` from row `first` on, given the rows of the state s_k."""
    n = len(s) - m
    for i in range(p + m):
        for c in range(out.shape[1]):
            if i >= p:
                value = s[n + i - p, c]
            elif not len(of_output):
                value = s[i, c]
            else:
                value = 0.0
                for j in range(n):
                    value += of_output[k, i, j] * s[j, c]
            out[first + i, c] = value


@compiled
def backward_pass(
    hessians: Array,
    gradients: Array,
    variances: Array,
    variance_weight: Array,
    drift: Array,
    damping: Array,
    *slopes: Any,
) -> tuple[Array, Array, Array, Array]:
    """Run the Riccati recursion backwards along a plan, without limits.

    The cost-to-go is a quadratic form in [ds, 1], and a stage's cost is one in [ds, du, 1].

    Args:
        hessians, gradients: The stage costs dz' H dz + 2 g' dz, where dz is the change of [y, u] at
            that step and at the one before. There is a g per step, and one H or one per step.
        variances: The variances of the one-step predictions, in shape (steps, p).
        variance_weight: The cost of a unit of each.
        drift: What each step adds to x beyond the plan; empty if that obeys the dynamics.
        damping: The weight on each input's squared distance from the plan.
        *slopes: The model's derivatives.

    Returns:
        The gains (steps, m, n + m), the feedforward (steps, m), the whiteners (steps, m, m), and
        the curvature (p,). The curvature is the weight that the cost-to-go puts on each output's
        squared deviation, averaged over the steps: the cost of a unit of prediction variance.
    """
    of_state, of_variance, of_output = slopes
    (steps, n, size), p, m = of_state.shape, variances.shape[1], len(damping)
    one, q = size + m, p + m  # `one` is the column of the constant
    gains, feedforward = np.zeros((steps, m, size)), np.zeros((steps, m))
    whitener, curvature = np.zeros((steps, m, m)), np.zeros(p)
    value, stage = np.zeros((size + 1, size + 1)), np.zeros((one + 1, one + 1))
    # These matrices map [ds, du, 1] to ds, to the next [ds, 1] and to dz.
    now, following, z = (
        np.eye(size, one + 1),
        np.zeros((size + 1, one + 1)),
        np.zeros((2 * q, one + 1)),
    )
    weighted, row = np.zeros((max(size + 1, 2 * q), one + 1)), np.zeros(one + 1)
    following[size, one] = 1.0
    for i in range(m):
        following[n + i, size + i] = 1.0
    for i in range(len(drift)):
        following[i, one] = drift[i]
    for k in range(steps - 1, -1, -1):
        hessian = hessians[min(k, len(hessians) - 1)]
        for i in range(n):
            for j in range(size):
                following[i, j + m * (j >= n)] = of_state[k, i, j]
        for i in range(p):
            curvature[i] += (hessian[i, i] + (0.0 if len(of_output) else value[i, i])) / steps
        weighted[:], stage[:] = 0.0, 0.0
        _add_product(weighted[: size + 1], value, following)
        _add_product(stage, following, weighted)
        _write_signals(z, 0, following[:size], of_output, k + 1, p, m)
        _write_signals(z, q, now, of_output, k, p, m)
        weighted[:] = 0.0
        _add_product(weighted[: 2 * q], hessian, z)
        for i in range(2 * q):
            weighted[i, one] += gradients[k, i]
        _add_product(stage, z, weighted)  # only the upper triangle is complete, and used
        for i in range(p):
            if variances[k, i] > 0:  # Gauss-Newton approximation in the standard deviation
                for j in range(size):
                    row[j + m * (j >= n)] = of_variance[k, i, j] / 2
                row[one] = variances[k, i]
                for a in range(one):
                    factor = row[a] * variance_weight[i] / variances[k, i]
                    for b in range(one + 1):
                        stage[a, b] += factor * row[b]
        for i in range(m):
            stage[size + i, size + i] += damping[i]
        _eliminate(stage, whitener[k])
        for i in range(m):
            for j in range(m):
                feedforward[k, i] -= whitener[k, i, j] * stage[size + j, one]
                for s in range(size):
                    gains[k, i, s] -= whitener[k, i, j] * stage[size + j, s]
        for i in range(size):
            for j in range(i, size + 1):
                column = j if j < size else one
                total = stage[i, column]
                for inner in range(size, one):
                    total -= stage[inner, i] * stage[inner, column]
                value[i, j] = value[j, i] = total
    return gains, feedforward, whitener, curvature


@inlined
def _eliminate(stage: Array, whitener: Array) -> None:
    """Eliminate the inputs from a stage's quadratic form, by a Cholesky factorisation in place.

    With U'U the inputs' block of `stage`, their rows are multiplied by U'^-1, and `whitener` is set
    to U^-1.
    """
    m = len(whitener)
    u = len(stage) - m - 1
    for i in range(m):
        for before in range(u, u + i):
            factor = stage[before, u + i]
            for j in range(len(stage)):
                stage[u + i, j] -= factor * stage[before, j]
        pivot = np.sqrt(stage[u + i, u + i])
        for j in range(len(stage)):
            stage[u + i, j] /= pivot
        whitener[i, i] = 1 / pivot
        for row in range(i):
            for inner in range(row, i):
                whitener[row, i] -= whitener[row, inner] * stage[u + inner, u + i] / pivot


@compiled
def linear_responses(gains: Array, feedforwards: Array, *slopes: Any) -> Array:
    """Simulate the linearised closed loop du_k = gains_k ds_k + feedforward_k, from ds_0 = 0.

    `feedforwards` has the shape (steps, m, columns), with one simulation per column. The result
    holds the changes of [y, u] from the step before the plan on, in shape (steps + 1, p + m,
    columns).
    """
    of_state, of_variance, of_output = slopes
    (steps, m, columns), n, p = feedforwards.shape, of_state.shape[1], of_variance.shape[1]
    changes = np.zeros((steps + 1, p + m, columns))
    current, following = np.zeros((n + m, columns)), np.zeros((n + m, columns))
    for k in range(steps):
        following[:] = 0.0
        _add_product(following[n:], gains[k].T, current)
        for i in range(m):
            for c in range(columns):
                following[n + i, c] += feedforwards[k, i, c]
                current[n + i, c] = following[n + i, c]
        _add_product(following[:n], of_state[k].T, current)
        current, following = following, current
        _write_signals(changes[k + 1], 0, current, of_output, k + 1, p, m)
    return changes
