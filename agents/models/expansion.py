"""Scalar functions with a quadratic and a kernel term, evaluated on many points at once.

Every part of a `WorldModel` has this form: each output's dynamics, the reward, and the log-odds
that an episode ends. A planner that compares sampled plans needs only their values, but at
thousands of points per step. So the compiled code here works on a batch, with one column per
point, in loops that the compiler turns into vector instructions.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.models.gaussian_process import KernelModel
from ddpc_gym import InputError, checks
from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled, inlined

# The centres are padded to a multiple of this number, so that no loop over them has a scalar rest.
_CENTRE_BLOCK = 32
# Up to this many arguments of the kernel stay in the processor's registers during one pass.
_PASS = 16


class Expansion(NamedTuple):
    """The function f(x) = v' quadratic v + sum_c weights_c k(centres_c, projection v).

    Here v = [x - origin, 1], and k(a, b) = (1 + |a - b|^2 / 16)^-8 is the kernel of `KernelModel`.

    Attributes:
        origin: A point within the data, which keeps round-off small, in shape (size,).
        quadratic: The constant, linear and quadratic terms, in shape (size + 1, size + 1).
        projection: The map to the kernel's arguments, in shape (arguments, size + 1).
        centres: The kernel's centres, in shape (arguments, centres).
        weights: The weight of each centre.
    """

    origin: Array
    quadratic: Array
    projection: Array
    centres: Array
    weights: Array

    @classmethod
    def constant(cls, value: float, size: int) -> "Expansion":
        """Return the function of `size` variables that is `value` everywhere."""
        quadratic = np.diag(np.append(np.zeros(size), value))
        return cls(np.zeros(size), quadratic, quadratic[:0], np.zeros((0, 0)), np.zeros(0))

    @classmethod
    def checked(cls, name: str, arrays: dict[str, Any], size: int) -> "Expansion":
        """Rebuild a stored function. Compiled code checks no index, so this checks every shape."""
        arguments, centres = arrays[f"{name}_centres"].shape
        if arguments > size:
            raise InputError(f"{name} has more kernel arguments than variables")
        shapes = (size,), (size + 1,) * 2, (arguments, size + 1), (arguments, centres), (centres,)
        keys = [f"{name}_{field}" for field in cls._fields]
        return cls(*map(checks.exact, keys, [arrays[key] for key in keys], shapes))

    def __call__(self, x: Array) -> Array:
        """Return the value at each row of x."""
        stack, values = stacked([self]), np.empty((1, len(x)))
        evaluate(stack, np.array(x.T, dtype=float, order="C"), workspace(stack, len(x)), values)
        return values[0]


class Stack(NamedTuple):
    """Expansions of the same variables, padded to equal shapes. The first axis is the function.

    The kernel's arguments are divided by 4, so that k = (1 + |a - b|^2)^-8. `sizes` holds each
    function's padded numbers of arguments and of centres.
    """

    origins: Array
    quadratics: Array
    projections: Array
    centres: Array
    weights: Array
    sizes: NDArray[np.int64]


def stacked(functions: Sequence[Expansion]) -> Stack:
    """Pack functions for `evaluate`. Kernel arguments that are always 0 are left out."""
    used = [f.projection.any(axis=1) & f.weights.any() for f in functions]
    sizes = np.array(
        [(u.sum(), len(f.weights) * u.any()) for u, f in zip(used, functions, strict=True)]
    )
    sizes = -(-sizes // (4, _CENTRE_BLOCK)) * (4, _CENTRE_BLOCK)
    count, size, (arguments, most) = len(functions), len(functions[0].origin), sizes.max(axis=0)
    projections, centres = (
        np.zeros((count, arguments, size + 1)),
        np.zeros((count, arguments, most)),
    )
    weights = np.zeros((count, most))
    for j, (f, rows) in enumerate(zip(functions, used, strict=True)):
        if rows.any():
            projections[j, : rows.sum()] = f.projection[rows] / 4
            centres[j, : rows.sum(), : len(f.weights)] = f.centres[rows] / 4
            weights[j, : len(f.weights)] = f.weights
    origins = np.array([f.origin for f in functions])
    upper = np.array([np.triu(f.quadratic) + np.tril(f.quadratic, -1).T for f in functions])
    return Stack(origins, upper, projections, centres, weights, sizes.astype(np.int64))


def increments_of(model: KernelModel, origin: Array) -> list[Expansion]:
    """Return the mean change of each output of a first-order model, as functions of [y, u].

    A circle's cosine has none, and its sine has the change of the angle.
    """
    outputs, size = len(model.linear), len(origin)
    # The model's regressor [y, last u, u, 1], as a function of [y, u] - origin and 1.
    regressor = np.insert(np.eye(size + 1), [outputs] * model.inputs, 0.0, axis=0)
    regressor[:, -1] += regressor[:, :-1] @ origin
    is_angle = np.isin(range(outputs), model.circles)[:, None]
    linear = (model.linear[:, 0] - np.eye(outputs, len(regressor)) * ~is_angle) @ regressor
    features, last = model.features @ regressor, np.eye(size + 1)[-1]
    return [
        Expansion(origin, np.outer(row, last), scales[:, None] * features, centres, weights[0])
        for row, scales, centres, weights in zip(
            linear, model.sharpness, model.centres, model.weights, strict=True
        )
    ]


@compiled
def workspace(stack: Stack, points: int) -> tuple[Array, Array, Array]:
    """Allocate what `evaluate` needs: v and the kernel's arguments by point, and the distances."""
    _, arguments, centres = stack.centres.shape
    v = np.ones((stack.quadratics.shape[1], points))
    return v, np.empty((arguments, points)), np.empty(centres)


@compiled
def evaluate(stack: Stack, x: Array, space: tuple[Array, Array, Array], values: Array) -> None:
    """Fill row j of `values` with function j at each column of x. Further rows of x are ignored."""
    v, z, distances = space
    size, points = len(v) - 1, v.shape[1]
    for j in range(len(stack.sizes)):
        for i in range(size):
            origin = stack.origins[j, i]
            for b in range(points):
                v[i, b] = x[i, b] - origin
        total = values[j]
        for b in range(points):
            total[b] = 0.0
        for i in range(size + 1):
            for k in range(i, size + 1):
                factor = stack.quadratics[j, i, k]
                if factor:
                    for b in range(points):
                        total[b] += factor * v[i, b] * v[k, b]
        arguments, count = stack.sizes[j, 0], stack.sizes[j, 1]
        for i in range(arguments):
            for b in range(points):
                z[i, b] = 0.0
            for k in range(size + 1):
                factor = stack.projections[j, i, k]
                if factor:
                    for b in range(points):
                        z[i, b] += factor * v[k, b]
        centres, weights = stack.centres[j], stack.weights[j]
        # The compiler unrolls a loop over a literal number of arguments, which halves the time.
        if arguments == 4:
            _add_kernel(z, centres, weights, count, distances, total, 4, 4)
        elif arguments == 8:
            _add_kernel(z, centres, weights, count, distances, total, 8, 8)
        elif arguments == 12:
            _add_kernel(z, centres, weights, count, distances, total, 12, 12)
        elif arguments:
            _add_kernel(z, centres, weights, count, distances, total, _PASS, arguments)


@inlined
def _add_kernel(
    z: Array,
    centres: Array,
    weights: Array,
    count: int,
    distances: Array,
    total: Array,
    unrolled: int,
    arguments: int,
) -> None:
    """Add the kernel term at each column of z. Arguments beyond `unrolled` take extra passes."""
    for b in range(len(total)):
        for i in range(unrolled, arguments):
            for c in range(count):
                before = distances[c] if i > unrolled else 1.0
                distances[c] = before + (centres[i, c] - z[i, b]) ** 2
        value = 0.0
        for c in range(count):
            base = distances[c] if arguments > unrolled else 1.0
            for i in range(unrolled):
                base += (centres[i, c] - z[i, b]) ** 2
            value += weights[c] * (((1.0 / base) ** 2) ** 2) ** 2
        total[b] += value
