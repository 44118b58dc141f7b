"""The cost of a plan, and its quadratic program around one, stage by stage. All is compiled.

A state begins with the last outputs and inputs. Riccati's recursion turns the inputs' changes into

    du_k = gains_k ds_k + push_k + whitener_k d_k,

at a cost of |d|^2 and a constant. That is the form of `Program`, with feedback inside, so it stays
well conditioned however unstable the plant is.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled


class Cost(NamedTuple):
    """The task's cost and soft limits. Signals have a row per step.

    Attributes:
        doubt_weight: On the variance of each output's one-step prediction.
        band: The lower and the upper output limits.
        joint: Rows [a, b] of the limits a u <= b, each in its own scale.
        excess_weight: On each output's excess, and lastly on that over a joint limit.
    """

    reference: Array
    error_weight: Array
    input_weight: Array
    change_weight: Array
    level: Array
    price: Array
    doubt_weight: Array
    band: Array
    joint: Array
    excess_weight: Array


@compiled
def totals(states: Array, doubts: Array, *cost: Any) -> Array:
    """Each lane's cost; infinite if it has run away."""
    reference, Q, R, S, level, price, doubt_weight, band, joint, excess_weight = cost
    p, m, sums = len(Q), len(R), np.empty(len(states))
    for lane in range(len(states)):
        total = 0.0
        for k in range(len(reference)):
            last, now = states[lane, k], states[lane, k + 1]
            for i in range(p):
                excess = max(band[0, k, i] - now[i], now[i] - band[1, k, i], 0.0)
                total += excess_weight[i] * excess**2 + doubt_weight[i] * doubts[lane, k, i]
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
        sums[lane] = total if math.isfinite(total) else math.inf
    return sums


@compiled
def _add_product(out: Array, a: Array, b: Array, sign: float) -> None:
    """out += sign a' b, for matrices so small that a call of BLAS would take longer."""
    for inner in range(len(a)):
        for i in range(out.shape[0]):
            factor = sign * a[inner, i]
            if factor != 0:
                for j in range(out.shape[1]):
                    out[i, j] += factor * b[inner, j]


@compiled
def riccati(
    states: Array,
    drift: Array,
    doubts: Array,
    slopes: Array,
    doubt_slopes: Array,
    damping: Array,
    *cost: Any,
) -> tuple[Array, Array, Array, Array]:
    """(gains, push, whitener), and the mean price of an error in each output's prediction.

    `drift` is what each step adds to the state beyond `states`. The cost to go is a quadratic
    form in [ds, 1], and a stage's is one in [ds, 1, du].
    """
    reference, Q, R, S, level, price, doubt_weight = cost[:7]
    (steps, n, _), p, m = slopes.shape, len(Q), len(R)
    gains, push, whitener = np.zeros((steps, m, n)), np.zeros((steps, m)), np.zeros((steps, m, m))
    value, stage = np.zeros((n + 1, n + 1)), np.zeros((n + 1 + m, n + 1 + m))
    step, half = np.zeros((n + 1, n + 1 + m)), np.zeros((n + 1, n + 1 + m))
    row, prices, u = np.zeros((1, n + 1 + m)), np.zeros(p), n + 1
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
            prices[i] += value[i, i] / steps
        for i in range(n):
            for j in range(n + m):
                step[i, j + (j >= n)] = slopes[k, i, j]
        half[:], stage[:] = 0.0, 0.0
        _add_product(half, value, step, 1.0)
        _add_product(stage, step, half, 1.0)
        for i in range(p):
            if doubts[k, i] > 0:  # Gauss-Newton on its square root
                for j in range(n + m):
                    row[0, j + (j >= n)] = doubt_slopes[k, i, j] / 2
                row[0, n] = doubts[k, i]
                _add_product(stage, row, row, doubt_weight[i] / doubts[k, i])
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
                push[k, i] -= whitener[k, i, j] * stage[u + j, n]
                for s in range(n):
                    gains[k, i, s] -= whitener[k, i, j] * stage[u + j, s]
        for i in range(n):
            for j in range(i, n + 1):
                total = stage[i, j]
                for inner in range(u, u + m):
                    total -= stage[inner, i] * stage[inner, j]
                value[i, j] = value[j, i] = total
    return gains, push, whitener, prices


@compiled
def _eliminate(stage: Array, whitener: Array) -> None:
    """With U'U the inputs' block, their rows become U'^-1 times themselves; `whitener` is U^-1."""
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
def responses(slopes: Array, gains: Array, pushes: Array, p: int) -> Array:
    """The changes of [y, u] by (step, channel, column), for each column of pushes by step."""
    (steps, m, columns), n = pushes.shape, slopes.shape[1]
    changes = np.empty((steps, p + m, columns))
    now, then = np.zeros((n + m, columns)), np.zeros((n + m, columns))
    for k in range(steps):
        for i in range(m):
            for c in range(columns):
                now[n + i, c] = pushes[k, i, c]
        _add_product(now[n:], gains[k].T, now[:n], 1.0)
        then[:] = 0.0
        _add_product(then[:n], slopes[k].T, now, 1.0)
        now, then = then, now
        for i in range(p + m):
            for c in range(columns):
                changes[k, i, c] = now[i, c]
    return changes


@compiled
def is_within(states: Array, changes: Array, box: Array, band: Array, joint: Array) -> bool:
    """Whether the changed plan keeps every limit. `box` holds the inputs' low, high and rate."""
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
