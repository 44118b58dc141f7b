"""The Numba-compiled inner loops of nonlinear MPC: plan costs and the Riccati backward pass.

`Planner` improves a plan by solving a quadratic program (QP) for the dynamics linearised along it.
As in iterative LQR, a backward Riccati recursion writes the change of the input at step k as

    du_k = gains_k ds_k + feedforward_k + whitener_k d_k

where ds_k is the change of the state, and whitener_k is the inverse Cholesky factor of the cost's
Hessian in du_k. The cost is then |d|^2 plus a constant, so d = 0 is optimal without limits, and
with limits the QP in d has the least-distance form of `Program`. The feedback inside keeps that QP
well conditioned, however unstable the plant is.

Throughout, a state has n entries and begins with the last p outputs and the last m inputs. A
compiled function that needs the cost takes the fields of `Cost`, in order, as its last arguments.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled


class Cost(NamedTuple):
    """The weights, set-points and soft limits of one step's optimal control problem.

    Attributes:
        reference: The set-points, in shape (steps, p).
        error_weight, input_weight, change_weight: The weight matrices Q, R and S.
        level: The reference input u_0 in the cost (u - u_0)' R (u - u_0).
        price: The linear cost of the inputs, in shape (steps, m).
        variance_weight: The weight on the variance of each output's one-step prediction.
        band: The lower and the upper output limits, in shape (2, steps, p).
        joint: A row [a, b] for each joint limit a u <= b, divided by its scale.
        excess_weight: The weight on each output's squared violation of its limits, and lastly that
            on the violation of a joint limit.
    """

    reference: Array
    error_weight: Array
    input_weight: Array
    change_weight: Array
    level: Array
    price: Array
    variance_weight: Array
    band: Array
    joint: Array
    excess_weight: Array


@compiled
def total_costs(states: Array, variances: Array, *cost: Any) -> Array:
    """Return the cost of each plan in a batch, or infinity for a plan that has diverged.

    `states` has the shape (batch, steps + 1, n), and `variances` (batch, steps, p).
    """
    reference, Q, R, S, level, price, variance_weight, band, joint, excess_weight = cost
    p, m, sums = len(Q), len(R), np.empty(len(states))
    for plan in range(len(states)):
        total = 0.0
        for k in range(len(reference)):
            last, now = states[plan, k], states[plan, k + 1]
            for i in range(p):
                excess = max(band[0, k, i] - now[i], now[i] - band[1, k, i], 0.0)
                total += excess_weight[i] * excess**2 + variance_weight[i] * variances[plan, k, i]
                for j in range(p):
                    total += (now[i] - reference[k, i]) * Q[i, j] * (now[j] - reference[k, j])
            for i in range(m):
                total += price[k, i] * now[p + i]
                for j in range(m):
                    total += (now[p + i] - level[i]) * R[i, j] * (now[p + j] - level[j])
                    total += (now[p + i] - last[p + i]) * S[i, j] * (now[p + j] - last[p + j])
            for row in range(len(joint)):
                excess = -joint[row, m]
                for i in range(m):
                    excess += joint[row, i] * now[p + i]
                total += excess_weight[p] * max(excess, 0.0) ** 2
        sums[plan] = total if math.isfinite(total) else math.inf
    return sums


@compiled
def _add_product(out: Array, a: Array, b: Array, sign: float) -> None:
    """Compute out += sign a' b, for matrices so small that a call of BLAS would take longer."""
    for inner in range(len(a)):
        for i in range(out.shape[0]):
            factor = sign * a[inner, i]
            if factor != 0:
                for j in range(out.shape[1]):
                    out[i, j] += factor * b[inner, j]


@compiled
def backward_pass(
    states: Array,
    drift: Array,
    variances: Array,
    jacobians: Array,
    variance_jacobians: Array,
    damping: Array,
    *cost: Any,
) -> tuple[Array, Array, Array, Array]:
    """Run the Riccati recursion backwards along a plan, without limits.

    The cost-to-go is a quadratic form in [ds, 1], and a stage's cost is one in [ds, 1, du].

    Args:
        states: The plan's states, in shape (steps + 1, n).
        drift: What each step adds to the state beyond `states`; empty if they obey the dynamics.
        variances: The variances of the one-step predictions, in shape (steps, p).
        jacobians: The derivatives of the next state by [s, u], in shape (steps, n, n + m).
        variance_jacobians: The derivatives of the variances by [s, u], in shape (steps, p, n + m).
        damping: The weight on each input's squared distance from the plan.
        *cost: The fields of `Cost`.

    Returns:
        The gains (steps, m, n), the feedforward (steps, m), the whiteners (steps, m, m), and the
        curvature (p,). The curvature is the weight that the cost-to-go puts on each output's
        squared deviation, averaged over the steps: the cost of a unit of prediction variance.
    """
    reference, Q, R, S, level, price, variance_weight = cost[:7]
    (steps, n, _), p, m = jacobians.shape, len(Q), len(R)
    gains, feedforward = np.zeros((steps, m, n)), np.zeros((steps, m))
    whitener = np.zeros((steps, m, m))
    value, stage = np.zeros((n + 1, n + 1)), np.zeros((n + 1 + m, n + 1 + m))
    step, value_step = np.zeros((n + 1, n + 1 + m)), np.zeros((n + 1, n + 1 + m))
    row, curvature, u = np.zeros((1, n + 1 + m)), np.zeros(p), n + 1
    step[n, n] = 1.0
    for i in range(len(drift)):
        step[i, n] = drift[i]
    for k in range(steps - 1, -1, -1):
        last, now = states[k], states[k + 1]
        for i in range(p):
            for j in range(p):
                value[i, j] += Q[i, j]
                value[i, n] += Q[i, j] * (now[j] - reference[k, j])
            value[n, i] = value[i, n]
            curvature[i] += value[i, i] / steps
        for i in range(n):
            for j in range(n + m):
                step[i, j + (j >= n)] = jacobians[k, i, j]
        value_step[:], stage[:] = 0.0, 0.0
        _add_product(value_step, value, step, 1.0)
        _add_product(stage, step, value_step, 1.0)
        for i in range(p):
            if variances[k, i] > 0:  # Gauss-Newton approximation in the standard deviation
                for j in range(n + m):
                    row[0, j + (j >= n)] = variance_jacobians[k, i, j] / 2
                row[0, n] = variances[k, i]
                _add_product(stage, row, row, variance_weight[i] / variances[k, i])
        for i in range(m):
            stage[u + i, u + i] += damping[i]
            stage[u + i, n] += price[k, i] / 2
            for j in range(m):
                change = S[i, j] * (now[p + j] - last[p + j])
                stage[u + i, u + j] += R[i, j] + S[i, j]
                stage[u + i, p + j] -= S[i, j]
                stage[u + i, n] += R[i, j] * (now[p + j] - level[j]) + change
                stage[p + i, p + j] += S[i, j]
                stage[p + i, n] -= change
        _eliminate(stage, whitener[k])
        for i in range(m):
            for j in range(m):
                feedforward[k, i] -= whitener[k, i, j] * stage[u + j, n]
                for s in range(n):
                    gains[k, i, s] -= whitener[k, i, j] * stage[u + j, s]
        for i in range(n):
            for j in range(i, n + 1):
                total = stage[i, j]
                for inner in range(u, u + m):
                    total -= stage[inner, i] * stage[inner, j]
                value[i, j] = value[j, i] = total
    return gains, feedforward, whitener, curvature


@compiled
def _eliminate(stage: Array, whitener: Array) -> None:
    """Eliminate the inputs from a stage's quadratic form, by a Cholesky factorisation in place.

    With U'U the inputs' block of `stage`, their rows are multiplied by U'^-1, and `whitener` is set
    to U^-1.
    """
    m = len(whitener)
    u = len(stage) - m
    for i in range(m):
        for before in range(u, u + i):
            factor = stage[before, u + i]
            for j in range(u + m):
                stage[u + i, j] -= factor * stage[before, j]
        pivot = np.sqrt(stage[u + i, u + i])
        for j in range(u + m):
            stage[u + i, j] /= pivot
        whitener[i, i] = 1 / pivot
        for row in range(i):
            for inner in range(row, i):
                whitener[row, i] -= whitener[row, inner] * stage[u + inner, u + i] / pivot


@compiled
def linear_responses(jacobians: Array, gains: Array, feedforwards: Array, p: int) -> Array:
    """Simulate the linearised closed loop du_k = gains_k ds_k + feedforward_k, from ds_0 = 0.

    `feedforwards` has the shape (steps, m, columns), with one simulation per column. The result
    holds the changes of [y, u], in shape (steps, p + m, columns).
    """
    (steps, m, columns), n = feedforwards.shape, jacobians.shape[1]
    changes = np.empty((steps, p + m, columns))
    current, following = np.zeros((n + m, columns)), np.zeros((n + m, columns))
    for k in range(steps):
        for i in range(m):
            for c in range(columns):
                current[n + i, c] = feedforwards[k, i, c]
        _add_product(current[n:], gains[k].T, current[:n], 1.0)
        following[:] = 0.0
        _add_product(following[:n], jacobians[k].T, current, 1.0)
        current, following = following, current
        for i in range(p + m):
            for c in range(columns):
                changes[k, i, c] = current[i, c]
    return changes


@compiled
def meets_limits(states: Array, changes: Array, box: Array, band: Array, joint: Array) -> bool:
    """Whether the plan meets every limit after the `changes` from `linear_responses`.

    `box` holds the inputs' lower, upper and rate limits, in shape (3, steps, m). `band` and `joint`
    are the fields of `Cost`.
    """
    p, m = band.shape[2], box.shape[2]
    for k in range(len(changes)):
        for i in range(p):
            if not band[0, k, i] <= states[k + 1, i] + changes[k, i, 0] <= band[1, k, i]:
                return False
        for i in range(m):
            u = states[k + 1, p + i] + changes[k, p + i, 0]
            last = states[k, p + i] + (changes[k - 1, p + i, 0] if k else 0.0)
            if not (box[0, k, i] <= u <= box[1, k, i] and abs(u - last) <= box[2, k, i]):
                return False
        for row in range(len(joint)):
            total = 0.0
            for i in range(m):
                total += joint[row, i] * (states[k + 1, p + i] + changes[k, p + i, 0])
            if total > joint[row, m]:
                return False
    return True
