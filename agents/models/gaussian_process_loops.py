"""The Numba-compiled loops that simulate and linearise the Gaussian-process model of `KernelSPC`.

Only `KernelModel` calls them, and its docstrings give all shapes. Each output's prediction is

    y_k = linear x + sum_c weights_c k(centres_c, inverse_lengths * features x)
    k(a, b) = (1 + |a - b|^2 / 16)^-8

The regressor is x = [state, u_k, d_k, 1], for inputs u and measured disturbances d. The state is
the last few rows [y, u, d], newest first, each of length `width`. A pair of outputs in `circles`
is the cosine and sine of an angle, and is rotated by a predicted increment of that angle.

Throughout, `model` is the arrays of `KernelModel` from `linear` to `relations`, and n, m and p are
the numbers of states, inputs and outputs. The helpers write into their arguments, so a step
allocates nothing.
"""

import math
from typing import Any

import numpy as np

from agents.models import kalman_loops
from agents.models.circles import Circles
from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled, inlined


@inlined
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def _evaluate_kernel(
    z: Array, inverse_lengths: Array, centres: Array, bases: Array, values: Array
) -> None:
    """Fill `values` with the kernel between the features z and each centre.

    values = bases^8, with bases = 1 / (1 + distance^2 / 16). The gradient needs `bases` too.
    """
    bases[:] = 16.0
    for i in range(len(z)):
        if inverse_lengths[i]:
            point, row = z[i] * inverse_lengths[i], centres[i]
            for c in range(len(bases)):
                bases[c] += (point - row[c]) ** 2
    for c in range(len(bases)):
        bases[c] = 16.0 / bases[c]
        values[c] = ((bases[c] ** 2) ** 2) ** 2


def step(state: Array, w: Array, following: Array, variance: Array, parameters: Any) -> None:
    """Fill in the next state under w = [u, d], and the variances of its outputs.

    `parameters` is `model` and then scratch space: x, z and two rows with an entry per centre.

    The variance is the mean square of the draws of the posterior's error, which are the rows after
    the first in `linear` and `weights`, plus amplitude^2 remoteness^4.
    """
    linear, features, inverse_lengths, centres, weights, amplitude = parameters[:6]
    circles, bounds, relations, x, z, bases, values = parameters[6:]
    y, rows = following, linear.shape[1]
    _prepare(state, w, x, following, len(variance), circles)
    for i in range(len(z)):
        z[i] = _dot(features[i], x)
    for j in range(len(variance)):
        variance[j] = 0.0
        if amplitude[j]:
            _evaluate_kernel(z, inverse_lengths[j], centres[j], bases, values)
            variance[j] = (amplitude[j] * _remoteness(_dot(values, values)) ** 2) ** 2
        for row in range(rows):
            value = _dot(linear[j, row], x)
            if amplitude[j]:
                value += _dot(weights[j, row], values)
            if row:
                variance[j] += value**2 / (rows - 1)
            else:
                y[j] = _saturated(value, bounds, j)
    for pair in range(len(circles)):
        c, s = circles[pair, 0], circles[pair, 1]
        cos, sin = math.cos(y[s]), math.sin(y[s])
        y[c], y[s] = x[c] * cos - x[s] * sin, x[s] * cos + x[c] * sin
        variance[c] = variance[s] = variance[s] * (x[c] ** 2 + x[s] ** 2)
    for j in range(len(variance)):
        if not relations[j, j]:
            y[j] = relations[j, -1]
            for i in range(j):
                y[j] += relations[j, i] * y[i]


@inlined
def _saturated(value: float, bounds: Array, j: int) -> float:
    """Clip output j to the first two rows of `bounds`, beyond which the third gives its slope."""
    clipped = min(max(value, bounds[0, j]), bounds[1, j])
    return clipped + bounds[2, j] * (value - clipped)


@inlined
def _remoteness(kernel_energy: float) -> float:
    """A heuristic distance from the data, which is 0 at a centre and 1 far from all of them.

    `kernel_energy` is the sum of the squared kernel values, which is at least 1 at a centre.
    """
    return max(1.0 - kernel_energy, 0.0)


@inlined
def _angle_between(old_c: float, old_s: float, new_c: float, new_s: float) -> float:
    return math.atan2(new_s * old_c - new_c * old_s, new_c * old_c + new_s * old_s)


@inlined
def _prepare(state: Array, w: Array, x: Array, following: Array, p: int, circles: Circles) -> None:
    """Fill in the regressor x, and the next state except for its newest outputs.

    In x, each older sine is replaced by the angle's increment to the following sample.
    """
    n, width = len(state), p + len(w)
    for i in range(n):
        x[i] = state[i]
    for i in range(len(w)):
        x[n + i] = following[p + i] = w[i]
    for i in range(width, n):
        following[i] = state[i - width]
    for pair in range(len(circles)):
        for row in range(n - width, 0, -width):
            c, s = row + circles[pair, 0], row + circles[pair, 1]
            x[s] = _angle_between(x[c], x[s], x[c - width], x[s - width])


_compiled_step = compiled(step)


@compiled
def step_batch(states: Array, w: Array, *parameters: Any) -> tuple[Array, Array]:
    """Return the next states and the variances for a batch of states and of w = [u, d]."""
    following, variances = np.empty_like(states), np.empty((len(states), len(parameters[0])))
    for row in range(len(states)):
        _compiled_step(states[row], w[row], following[row], variances[row], parameters)
    return following, variances


@compiled
def simulated(states: Array, w: Array, lengths: Any, *parameters: Any) -> Array:
    """Simulate each state for its number of steps of w, and return the outputs, padded with 0."""
    p, n = len(parameters[0]), states.shape[1]
    y, both, unused = np.zeros((len(w), w.shape[1], p)), np.empty((2, n)), np.empty(p)
    for row in range(len(w)):
        for i in range(n):
            both[0, i] = states[row, i]
        for k in range(min(lengths[row], w.shape[1])):
            _compiled_step(both[k % 2], w[row, k], both[1 - k % 2], unused, parameters)
            for j in range(p):
                y[row, k, j] = both[1 - k % 2, j]
    return y


@compiled
def errors(w: Array, y: Array, order: int, *parameters: Any) -> Array:
    """Return the one-step errors of the rows of y after the first `order`, under w = [u, d].

    The error of an angle is in its sine's column, and its cosine's is 0.
    """
    circles, p, width = parameters[6], y.shape[1], y.shape[1] + w.shape[1]
    state, predicted, unused = np.empty(order * width), np.empty(order * width), np.empty(p)
    result = np.empty((len(y) - order, p))
    for k in range(order, len(y)):
        for i in range(len(state)):
            row, column = k - 1 - i // width, i % width
            state[i] = y[row, column] if column < p else w[row, column - p]
        _compiled_step(state, w[k], predicted, unused, parameters)
        for j in range(p):
            result[k - order, j] = y[k, j] - predicted[j]
        for pair in range(len(circles)):
            c, s = circles[pair, 0], circles[pair, 1]
            result[k - order, c] = 0.0
            result[k - order, s] = _angle_between(predicted[c], predicted[s], y[k, c], y[k, s])
    return result


@compiled
def jacobians(states: Array, w: Array, m: int, *model: Any) -> tuple[Array, Array]:
    """Return the analytic Jacobians in [state, u] of the next state and of the variances.

    There is one of each for every row of `states` and of w = [u, d].
    """
    linear, features, inverse_lengths, centres, weights, amplitude, circles, bounds, relations = (
        model
    )
    (steps, n), (p, rows, columns) = states.shape, linear.shape
    width, means = p + w.shape[1], np.empty(p)
    jacobian, var_jacobian = np.zeros((steps, n, n + m)), np.zeros((steps, p, n + m))
    x, z, unused = np.ones(columns), np.empty(len(features)), np.empty(n)
    work = np.zeros((4, centres.shape[2]))
    bases, values, mean_terms, variance_terms = work[0], work[1], work[2], work[3]
    for k in range(steps):
        _prepare(states[k], w[k], x, unused, p, circles)
        for i in range(m):
            jacobian[k, p + i, n + i] = 1.0
        for i in range(width, n):
            jacobian[k, i, i - width] = 1.0
        for i in range(len(z)):
            z[i] = _dot(features[i], x)
        for j in range(p):
            if amplitude[j]:
                _evaluate_kernel(z, inverse_lengths[j], centres[j], bases, values)
            means[j] = _dot(linear[j, 0], x) + _dot(weights[j, 0], values)
            remoteness_slope = -8 * amplitude[j] ** 2 * _remoteness(_dot(values, values)) ** 3
            for c in range(len(values)):
                variance_terms[c] = remoteness_slope * values[c]
            for row in range(1, rows):
                factor = 2 * (_dot(linear[j, row], x) + _dot(weights[j, row], values)) / (rows - 1)
                for s in range(n + m):
                    var_jacobian[k, j, s] += factor * linear[j, row, s]
                for c in range(len(values)):
                    variance_terms[c] += factor * weights[j, row, c]
            for s in range(n + m):
                jacobian[k, j, s] = linear[j, 0, s]
            # The kernel's derivative with respect to the point is (centre - point) * value * base.
            for c in range(len(values)):
                mean_terms[c] = weights[j, 0, c] * values[c] * bases[c]
                variance_terms[c] *= values[c] * bases[c]
            for i in range(len(z) if amplitude[j] else 0):
                point, centre = z[i] * inverse_lengths[j, i], centres[j, i]
                mean_slope = variance_slope = 0.0
                for c in range(len(values)):
                    mean_slope += mean_terms[c] * (centre[c] - point)
                    variance_slope += variance_terms[c] * (centre[c] - point)
                for s in range(n + m):
                    jacobian[k, j, s] += mean_slope * inverse_lengths[j, i] * features[i, s]
                    var_jacobian[k, j, s] += variance_slope * inverse_lengths[j, i] * features[i, s]
            if not bounds[0, j] <= means[j] <= bounds[1, j]:
                means[j] = _saturated(means[j], bounds, j)
                for s in range(n + m):
                    jacobian[k, j, s] *= bounds[2, j]
        if len(circles):
            _chain_angle_increments(jacobian[k, :p], states[k], width, circles)
            _chain_angle_increments(var_jacobian[k], states[k], width, circles)
            _chain_rotations(jacobian[k], var_jacobian[k], states[k], means, circles)
        for j in range(p):
            for i in range(0 if relations[j, j] else j):
                for s in range(n + m):
                    jacobian[k, j, s] += relations[j, i] * jacobian[k, i, s]
    return jacobian, var_jacobian


@compiled
def _chain_angle_increments(jacobian: Array, state: Array, width: int, circles: Circles) -> None:
    """Apply the chain rule from each angle increment in x to the two samples that define it."""
    for pair in range(len(circles)):
        for row in range(width, len(state), width):
            for j in range(len(jacobian)):
                slope = jacobian[j, row + circles[pair, 1]]
                jacobian[j, row + circles[pair, 1]] = 0.0
                for start, sign in ((row - width, 1.0), (row, -1.0)):
                    c, s = start + circles[pair, 0], start + circles[pair, 1]
                    factor = sign * slope / (state[c] ** 2 + state[s] ** 2)
                    jacobian[j, c] -= factor * state[s]
                    jacobian[j, s] += factor * state[c]


@compiled
def _chain_rotations(
    jacobian: Array, var_jacobian: Array, old: Array, means: Array, circles: Circles
) -> None:
    """Apply the chain rule from each predicted angle increment to the rotated cosine and sine.

    `means` has the increment in the sine's place. The variances' derivatives treat the circle's
    radius as constant.
    """
    for pair in range(len(circles)):
        c, s = circles[pair, 0], circles[pair, 1]
        square, cos, sin = old[c] ** 2 + old[s] ** 2, math.cos(means[s]), math.sin(means[s])
        new_c, new_s = old[c] * cos - old[s] * sin, old[s] * cos + old[c] * sin
        for i in range(jacobian.shape[1]):
            jacobian[c, i], jacobian[s, i] = -new_s * jacobian[s, i], new_c * jacobian[s, i]
            var_jacobian[c, i] = var_jacobian[s, i] = square * var_jacobian[s, i]
        jacobian[c, c] += cos
        jacobian[c, s] -= sin
        jacobian[s, c] += sin
        jacobian[s, s] += cos


@compiled
def filtered(first: Array, w: Array, y: Array, noise: Any, *parameters: Any) -> Any:
    """Run the extended Kalman filter from the state `first` along w = [u, d] and y.

    `noise` holds the fields of `NoiseLevels`, and the result those of `FilterRecord`.
    """
    (steps, p), n, (measurement, process, initial) = y.shape, len(first), noise
    states, A, C = np.empty((steps + 1, n)), np.empty((steps, n, n)), np.zeros((steps, p, n))
    gains, innovations, variances = np.empty((steps, p, n)), np.empty_like(y), np.empty_like(y)
    P, errors = np.zeros((n, n)), np.empty(p)
    for i in range(n):
        states[0, i], P[i, i] = first[i], initial[i]
    for k in range(steps):
        slopes = jacobians(states[k : k + 1], w[k : k + 1], 0, *parameters[:9])[0][0]
        _compiled_step(states[k], w[k], states[k + 1], errors, parameters)
        kalman_loops.propagate(P, slopes, process)
        for i in range(n):
            for s in range(n):
                A[k, i, s] = slopes[i, s]
        for j in range(p):
            C[k, j, j], errors[j] = 1.0, y[k, j] - states[k + 1, j]
        result = kalman_loops.correct(states[k + 1], P, C[k], errors, measurement, gains[k])
        for j in range(p):
            innovations[k, j], variances[k, j] = result[0, j], result[1, j]
    return states, A, C, gains, innovations, variances


@compiled
def regressors(states: Array, w: Array, p: int, circles: Circles) -> Array:
    """Return the regressor x for each row of `states` and of w = [u, d]."""
    x, unused = np.ones((len(w), states.shape[1] + w.shape[1] + 1)), np.empty(states.shape[1])
    for k in range(len(w)):
        _prepare(states[k], w[k], x[k], unused, p, circles)
    return x
