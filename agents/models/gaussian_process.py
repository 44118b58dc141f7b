"""A nonlinear one-step predictor, and the compiled loops that run it."""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.models.circles import Circles, changes
from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled, inlined


class KernelModel(NamedTuple):
    """For each output j, with x = [state, u_k, d_k, 1]:

        y_k = linear x + weights k(centres, sharpness * features x)

    The state is `order` rows [y, u, d], newest first. Row 0 of an output's `linear` and `weights`
    is the prediction, and the others are draws of its error. Their mean square is the prediction's
    doubt, which rises to amplitude^2 far from all centres.

    A pair of `circles` is rotated by what its second output predicts. In x, each of its older
    samples has the turn that followed in that second place.
    """

    order: int
    inputs: int
    linear: Array
    features: Array
    sharpness: Array
    centres: Array
    weights: Array
    amplitude: Array
    circles: Circles

    def roll_out(
        self, start: Array, inputs: Array, gains: Array, around: Array, ahead: Array, box: Array
    ) -> tuple[Array, Array]:
        return _roll_out(start, inputs, gains, around, ahead, box, *self[2:])

    def linearised(self, states: Array) -> tuple[Array, Array]:
        return _linearised(states, self.inputs, states.shape[1] // self.order, *self[2:])

    def state(self, rows: Array) -> Array:
        """From the past window's rows [y, u, d], newest first."""
        return rows[..., : self.order, :].reshape(*rows.shape[:-2], -1)

    def predicted(self, rows: Array, w: Array) -> Array:
        """The outputs under [u, d] by (lane, step, channel), from each lane's past window."""
        return _predicted(self.state(rows).copy(), w.copy(), *self[2:])

    def errors(self, rows: Array) -> Array:
        """Of the one-step predictions within a past window, newest first."""
        count, outputs = len(rows) - self.order, len(self.linear)
        before = np.arange(1, count + 1)[:, None] + np.arange(self.order)
        predicted = self.predicted(rows[before], rows[:count, None, outputs:])[:, 0]
        return changes(rows[:count, :outputs], predicted, self.circles)

    def shifted(self, offset: Array) -> "KernelModel":
        linear = self.linear.copy()
        linear[:, 0, -1] += offset
        return self._replace(linear=linear)

    def to_arrays(self) -> dict[str, Any]:
        return {f"kernel_{name}": value for name, value in self._asdict().items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], task: Task, longest: int) -> "KernelModel":
        """Compiled code checks no index, so every shape is checked here."""
        order = checks.count("order", float(arrays["kernel_order"]), most=longest)
        p, driven = task.outputs, task.inputs + task.disturbances
        columns, curved = order * (p + driven) + driven + 1, len(arrays["kernel_features"])
        _, rows, centres = arrays["kernel_weights"].shape
        if rows < 2 or not centres:
            raise InputError("the kernel has no weights")
        shapes = [(p, rows, columns), (curved, columns), (p, curved), (p, curved, centres)]
        named = zip(cls._fields[2:-1], [*shapes, (p, rows, centres), (p,)], strict=True)
        parts = (checks.exact(name, arrays[f"kernel_{name}"], shape) for name, shape in named)
        places = [
            checks.count("circles", float(i), 0, p - 1) for i in arrays["kernel_circles"].flat
        ]
        return cls._make([order, task.inputs, *parts, np.array(places, np.int64).reshape(-1, 2)])


@inlined
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def _evaluate(z: Array, sharpness: Array, centres: Array, bases: Array, values: Array) -> None:
    """At each centre: values = bases^8, with bases = 1 / (1 + distance^2 / 16)."""
    bases[:] = 16.0
    for i in range(len(z)):
        if sharpness[i]:
            at, row = z[i] * sharpness[i], centres[i]
            for c in range(len(bases)):
                bases[c] += (at - row[c]) ** 2
    for c in range(len(bases)):
        bases[c] = 16.0 / bases[c]
        values[c] = ((bases[c] ** 2) ** 2) ** 2


@compiled
def _predict(x: Array, y: Array, doubt: Array, work: Array, z: Array, *model: Any) -> None:
    linear, features, sharpness, centres, weights, amplitude, circles = model
    bases, values, rows = work[0], work[1], linear.shape[1]
    for i in range(len(z)):
        z[i] = _dot(features[i], x)
    for j in range(len(y)):
        doubt[j] = 0.0
        if amplitude[j]:
            _evaluate(z, sharpness[j], centres[j], bases, values)
            doubt[j] = (amplitude[j] * _remoteness(_dot(values, values)) ** 2) ** 2
        for row in range(rows):
            value = _dot(linear[j, row], x)
            if amplitude[j]:
                value += _dot(weights[j, row], values)
            if row:
                doubt[j] += value**2 / (rows - 1)
            else:
                y[j] = value
    for pair in range(len(circles)):
        c, s = circles[pair, 0], circles[pair, 1]
        cos, sin = math.cos(y[s]), math.sin(y[s])
        y[c], y[s] = x[c] * cos - x[s] * sin, x[s] * cos + x[c] * sin
        doubt[c] = doubt[s] = doubt[s] * (x[c] ** 2 + x[s] ** 2)


@inlined
def _remoteness(nearness: float) -> float:
    """From the sum of the squared kernels, which is at least 1 at a centre."""
    return max(1.0 - nearness, 0.0)


@inlined
def _advance(x: Array, state: Array, outputs: int, circles: Circles) -> None:
    """Fill in the next state behind its outputs, and then put the turns into x."""
    n = len(state)
    width = outputs + len(x) - 1 - n
    for i in range(outputs, n):
        state[i] = x[n + i - outputs] if i < width else x[i - width]
    for pair in range(len(circles)):
        for row in range(n - width, 0, -width):
            c, s = row + circles[pair, 0], row + circles[pair, 1]
            new_c, new_s = x[c - width], x[s - width]
            x[s] = math.atan2(new_s * x[c] - new_c * x[s], new_c * x[c] + new_s * x[s])


@compiled
def _roll_out(
    start: Array, inputs: Array, gains: Array, around: Array, ahead: Array, box: Array, *model: Any
) -> tuple[Array, Array]:
    (lanes, steps, m), n, p = inputs.shape, len(start), len(model[0])
    states, doubts = np.empty((lanes, steps + 1, n)), np.empty((lanes, steps, p))
    x, z = np.ones(model[0].shape[2]), np.empty(len(model[1]))
    work = np.empty((2, model[3].shape[2]))
    for lane in range(lanes):
        for i in range(n):
            states[lane, 0, i] = start[i]
        for k in range(steps):
            for i in range(n):
                x[i] = states[lane, k, i]
            for i in range(m):
                u, last = inputs[lane, k, i], x[p + i]
                for s in range(n if len(gains) else 0):
                    u += gains[k, i, s] * (x[s] - around[k, s])
                u = min(max(u, last - box[2, k, i]), last + box[2, k, i])
                x[n + i] = min(max(u, box[0, k, i]), box[1, k, i])
            for i in range(ahead.shape[1]):
                x[n + m + i] = ahead[k, i]
            _advance(x, states[lane, k + 1], p, model[6])
            _predict(x, states[lane, k + 1, :p], doubts[lane, k], work, z, *model)
    return states, doubts


@compiled
def _predicted(states: Array, w: Array, *model: Any) -> Array:
    (lanes, steps, driven), n, p = w.shape, states.shape[1], len(model[0])
    outputs, doubt = np.empty((lanes, steps, p)), np.empty(p)
    x, z = np.ones(model[0].shape[2]), np.empty(len(model[1]))
    work = np.empty((2, model[3].shape[2]))
    for lane in range(lanes):
        state = states[lane]
        for k in range(steps):
            for i in range(n + driven):
                x[i] = state[i] if i < n else w[lane, k, i - n]
            _advance(x, state, p, model[6])
            _predict(x, state[:p], doubt, work, z, *model)
            for j in range(p):
                outputs[lane, k, j] = state[j]
    return outputs


@compiled
def _linearised(states: Array, m: int, width: int, *model: Any) -> tuple[Array, Array]:
    """By step, the slopes in [state, u] of the next state and of the outputs' doubts."""
    linear, features, sharpness, centres, weights, amplitude, circles = model
    steps, n, (p, rows, columns) = len(states) - 1, states.shape[1], linear.shape
    slopes, doubt_slopes = np.zeros((steps, n, n + m)), np.zeros((steps, p, n + m))
    x, z, unused = np.ones(columns), np.empty(len(features)), np.empty(n)
    work = np.zeros((4, centres.shape[2]))
    bases, values, of_mean, of_doubt = work[0], work[1], work[2], work[3]
    for k in range(steps):
        for i in range(columns - 1):
            x[i] = states[k, i] if i < n else states[k + 1, p + i - n]
        _advance(x, unused, p, circles)
        for i in range(m):
            slopes[k, p + i, n + i] = 1.0
        for i in range(width, n):
            slopes[k, i, i - width] = 1.0
        for i in range(len(z)):
            z[i] = _dot(features[i], x)
        for j in range(p):
            if amplitude[j]:
                _evaluate(z, sharpness[j], centres[j], bases, values)
            far = -8 * amplitude[j] ** 2 * _remoteness(_dot(values, values)) ** 3
            for c in range(len(values)):
                of_doubt[c] = far * values[c]
            for row in range(1, rows):
                pull = 2 * (_dot(linear[j, row], x) + _dot(weights[j, row], values)) / (rows - 1)
                for s in range(n + m):
                    doubt_slopes[k, j, s] += pull * linear[j, row, s]
                for c in range(len(values)):
                    of_doubt[c] += pull * weights[j, row, c]
            for s in range(n + m):
                slopes[k, j, s] = linear[j, 0, s]
            # A kernel's slope is (centre - point) value base.
            for c in range(len(values)):
                of_mean[c] = weights[j, 0, c] * values[c] * bases[c]
                of_doubt[c] *= values[c] * bases[c]
            for i in range(len(z) if amplitude[j] else 0):
                at, centre = z[i] * sharpness[j, i], centres[j, i]
                mean_slope = doubt_slope = 0.0
                for c in range(len(values)):
                    mean_slope += of_mean[c] * (centre[c] - at)
                    doubt_slope += of_doubt[c] * (centre[c] - at)
                for s in range(n + m):
                    slopes[k, j, s] += mean_slope * sharpness[j, i] * features[i, s]
                    doubt_slopes[k, j, s] += doubt_slope * sharpness[j, i] * features[i, s]
        if len(circles):
            _through_turns(slopes[k, :p], states[k], width, circles)
            _through_turns(doubt_slopes[k], states[k], width, circles)
            _through_rotations(slopes[k], doubt_slopes[k], states[k], states[k + 1], circles)
    return slopes, doubt_slopes


@compiled
def _through_turns(slopes: Array, state: Array, width: int, circles: Circles) -> None:
    """From slopes in the turns to slopes in the samples that they lie between."""
    for pair in range(len(circles)):
        for row in range(width, len(state), width):
            for j in range(len(slopes)):
                slope, slopes[j, row + circles[pair, 1]] = slopes[j, row + circles[pair, 1]], 0.0
                for start, sign in ((row - width, 1.0), (row, -1.0)):
                    c, s = start + circles[pair, 0], start + circles[pair, 1]
                    factor = sign * slope / (state[c] ** 2 + state[s] ** 2)
                    slopes[j, c] -= factor * state[s]
                    slopes[j, s] += factor * state[c]


@compiled
def _through_rotations(
    slopes: Array, doubt_slopes: Array, old: Array, new: Array, circles: Circles
) -> None:
    """From the slopes of a predicted turn to those of its pair. Doubts take the radius as fixed."""
    for pair in range(len(circles)):
        c, s = circles[pair, 0], circles[pair, 1]
        square = old[c] ** 2 + old[s] ** 2
        for i in range(slopes.shape[1]):
            slopes[c, i], slopes[s, i] = -new[s] * slopes[s, i], new[c] * slopes[s, i]
            doubt_slopes[c, i] = doubt_slopes[s, i] = square * doubt_slopes[s, i]
        cos = (new[c] * old[c] + new[s] * old[s]) / square
        sin = (new[s] * old[c] - new[c] * old[s]) / square
        slopes[c, c] += cos
        slopes[c, s] -= sin
        slopes[s, c] += sin
        slopes[s, s] += cos
