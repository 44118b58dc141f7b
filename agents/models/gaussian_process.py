"""The sparse Gaussian-process model with which `KernelSPC` predicts a nonlinear plant.

The model is a nonlinear ARX model: it predicts the next outputs y, and their variances, from the
latest outputs, inputs u and measured disturbances d, all in the plant's units. This module holds
its parameters and its interface. `agents.identification.kernel` fits it, the MPC
plans through it, and `gaussian_process_loops` has the compiled arithmetic.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from agents.models import gaussian_process_loops as loops
from agents.models.circles import Circles
from agents.models.extended_kalman import FilterRecord
from agents.models.model import Model, NoiseLevels
from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array
from ddpc_gym.numerics import NO_LIMIT

# The planner sees this slope beyond a saturation level. It gives a gradient, and a prediction
# overshoots the level by only about a tenth of one step's unsaturated rise.
_LEAK = 0.1


def no_bounds(outputs: int) -> Array:
    """Return lower and upper levels that never apply, in shape (2, outputs)."""
    return np.outer([-NO_LIMIT, NO_LIMIT], np.ones(outputs))


@dataclass(eq=False)
class KernelModel(Model):
    """A one-step predictor with a linear term and a rational quadratic kernel term per output.

    The state is the last `order` rows [y, u, d], newest first. With the regressor
    x = [state, u_k, d_k, 1], each output is

        y_k = linear x + sum_c weights_c k(centres_c, sharpness * features x)
        k(a, b) = (1 + |a - b|^2 / 16)^-8

    Row 0 of an output's `linear` and `weights` gives the posterior mean. The other rows are random
    draws of the posterior's error. The prediction's variance is their mean square, plus a term that
    is 0 at a centre and rises to amplitude^2 far from all centres.

    A pair in `circles` is the cosine and sine of an angle. The sine's model predicts the angle's
    increment, and the pair is rotated by it. In x, the sine of each sample but the newest is
    replaced by the angle's increment from that sample to the next.

    Attributes:
        order: The number of past samples in the state.
        inputs: The number of inputs, without the disturbances.
        linear: The linear coefficients, in shape (outputs, 1 + draws, len(x)).
        features: The map from x to the kernel's standardised arguments, in shape
            (arguments, len(x)).
        sharpness: The inverse length scales, in shape (outputs, arguments). An argument with 0 is
            ignored.
        centres: The kernel's centres in units of the length scales, in shape
            (outputs, arguments, centres).
        weights: The centres' weights, in shape (outputs, 1 + draws, centres).
        amplitude: The prior standard deviation of each output's kernel term, or 0 if it has none.
        circles: The output indices (cosine, sine) of each angle, in shape (pairs, 2).
        bounds: The lower and upper level at which each prediction saturates, in shape (2, outputs).
            Those of a circle's sine limit the angle's increment.
        relations: The matrix M of y = M [y, 1]. An output with 0 on its diagonal is redundant: it
            follows from the earlier ones by its row, and has no model of its own.
        span: The lowest and highest value of each output in the data, in shape (2, outputs).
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
    bounds: Array
    relations: Array
    span: Array

    def __post_init__(self) -> None:
        kernel = self.features, self.sharpness, self.centres, self.weights, self.amplitude
        (arguments, columns), centres = self.features.shape, self.centres.shape[2]
        scratch = np.ones(columns), np.empty(arguments), np.empty(centres), np.empty(centres)
        structure = self.circles, np.vstack([self.bounds, 0 * self.bounds[0]]), self.relations
        self._parameters: tuple[Any, ...] = (self.linear, *kernel, *structure, *scratch)

    def step(self, x: Array, u: Array) -> Array:
        return self._step_batch(x, u)[0]

    def variance(self, x: Array, u: Array) -> Array:
        return self._step_batch(x, u)[1]

    def state(self, u_past: Array, y_past: Array) -> Array:
        newest_first = slice(None, -self.order - 1, -1)
        rows = np.concatenate([y_past[:, newest_first], u_past[:, newest_first]], axis=2)
        return rows.reshape(len(rows), -1)

    def jacobians(self, x: Array, u: Array) -> tuple[Array, Array]:
        both = self.slopes(x, u)[0]
        return both[..., : x.shape[1]], both[..., x.shape[1] :]

    def slopes(self, x: Array, u: Array) -> tuple[Array, Array]:
        """Return the Jacobians of `step` and of `variance`, by the state and the inputs.

        They have the shapes (batch, states, states + inputs) and (batch, outputs, states + inputs).
        """
        return loops.jacobians(*self._checked(x, u), self.inputs, *self._parameters[:9])

    def compiled_step(self) -> tuple[Callable[..., None], tuple[Any, ...]]:
        return loops.step, self._parameters

    @property
    def chosen(self) -> dict[str, Any]:
        return {
            "order": [self.order] * len(self.linear),
            "kernel": (self.amplitude > 0).tolist(),
            "circles": self.circles.tolist(),
            "saturation": [
                [float(level) if is_own and abs(level) < NO_LIMIT else None for level in ends]
                for ends, is_own in zip(self.bounds.T, self.relations.diagonal(), strict=True)
            ],
        }

    @property
    def output_levels(self) -> Array:
        """The `bounds` that limit an output itself, and not an angle's increment."""
        is_own = (self.relations.diagonal() != 0) & ~np.isin(range(len(self.linear)), self.circles)
        return np.where(is_own, self.bounds, no_bounds(len(self.linear)))

    def errors(self, w: Array, y: Array) -> Array:
        """Return the one-step prediction errors within a window of w = [u, d] and y.

        The oldest `order` rows have no prediction. The error of an angle is in its sine's column.
        """
        return loops.errors(w, y, self.order, *self._parameters)

    def simulated(self, x: Array, w: Array, lengths: Array) -> Array:
        """Return the outputs from each state x, for its first `lengths` steps of w = [u, d].

        w and the result have the shape (batch, time, channel). Later outputs are 0.
        """
        x, w = self._checked(x, w[:, 0])[0], np.ascontiguousarray(w, dtype=float)
        return loops.simulated(x, w, lengths, *self._parameters)

    def filtered(self, w: Array, y: Array, noise: NoiseLevels) -> FilterRecord:
        """Run the extended Kalman filter along w = [u, d] and y, after the first `order` rows."""
        first = self.state(w[None, : self.order], y[None, : self.order])[0]
        first, w, y = map(np.ascontiguousarray, (first, w[self.order :], y[self.order :]))
        return FilterRecord(*loops.filtered(first, w, y, tuple(noise), *self._parameters))

    def regressors(self, x: Array, u: Array) -> Array:
        """Return the regressor [state, u_k, d_k, 1] of each row, with its angles' increments."""
        return loops.regressors(*self._checked(x, u), len(self.linear), self.circles)

    def shifted(self, offset: Array) -> "KernelModel":
        """Return the model with a constant offset added to each output's one-step prediction."""
        linear = self.linear.copy()
        linear[:, 0, -1] += offset
        other = copy.copy(self)
        other.linear, other._parameters = linear, (linear, *self._parameters[1:])
        return other

    def leaky(self) -> "KernelModel":
        """Return the model for planning, whose outputs go on at a small slope beyond their levels.

        A flat saturation would give the planner no gradient on which to leave it.
        """
        other, parameters = copy.copy(self), list(self._parameters)
        has_level = (np.abs(self.output_levels) < NO_LIMIT).any(axis=0)
        parameters[7] = np.vstack([self.bounds, _LEAK * has_level])
        other._parameters = tuple(parameters)
        return other

    def for_all_outputs(self, relations: Array, span: Array) -> "KernelModel":
        """Add the redundant outputs of `relations` to a model of the others, and the `span`."""
        p, kept = len(relations), np.flatnonzero(relations.diagonal())
        driven = (self.linear.shape[2] - 1 - self.order * len(kept)) // (self.order + 1)
        is_used = np.append(relations.diagonal() != 0, np.ones(driven, dtype=bool))
        columns = np.eye(self.order * len(is_used) + driven + 1)
        columns = columns[np.append(np.tile(is_used, self.order), np.ones(driven + 1, dtype=bool))]

        def padded(array: Array) -> Array:
            return np.tensordot(np.eye(p)[:, kept], array, axes=1)

        places = padded(self.sharpness), padded(self.centres)
        kernel = *places, padded(self.weights), padded(self.amplitude)
        linear, features = padded(self.linear @ columns), self.features @ columns
        structure = kept[self.circles], padded(self.bounds.T).T.copy(), relations, span
        return KernelModel(self.order, self.inputs, linear, features, *kernel, *structure)

    def to_arrays(self) -> dict[str, Any]:
        """Return the fields under the names that they have in a saved controller."""
        return {f"kernel_{item.name}": getattr(self, item.name) for item in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], task: Task, longest: int) -> "KernelModel":
        """Rebuild a model of order at most `longest` from the arrays of a saved controller.

        Compiled code checks no index, so every shape is checked here.
        """
        order = checks.count("order", float(arrays["kernel_order"]), most=longest)
        p, driven = task.outputs, task.inputs + task.disturbances
        columns, kernel_inputs = order * (p + driven) + driven + 1, len(arrays["kernel_features"])
        _, rows, centres = arrays["kernel_weights"].shape
        if rows < 2 or not centres:
            raise InputError("the kernel has no weights")
        shapes = [
            (p, rows, columns),
            (kernel_inputs, columns),
            (p, kernel_inputs),
            (p, kernel_inputs, centres),
        ]
        names = [item.name for item in fields(cls)[2:8]]
        named = zip(names, [*shapes, (p, rows, centres), (p,)], strict=True)
        parts = {name: checks.exact(name, arrays[f"kernel_{name}"], shape) for name, shape in named}
        # A file of format 3 has none of these.
        later = {"bounds": no_bounds(p), "relations": np.eye(p, p + 1), "span": no_bounds(p)}
        for name, default in later.items():
            parts[name] = checks.exact(name, arrays.get(f"kernel_{name}", default), default.shape)
        pairs = [checks.count("circles", float(i), 0, p - 1) for i in arrays["kernel_circles"].flat]
        return cls(order, task.inputs, circles=np.array(pairs, np.int64).reshape(-1, 2), **parts)

    def _step_batch(self, x: Array, u: Array) -> tuple[Array, Array]:
        return loops.step_batch(*self._checked(x, u), *self._parameters)

    def _checked(self, x: Array, u: Array) -> tuple[Array, Array]:
        """Return the arguments as compiled code needs them, since that checks no index."""
        x, u = np.ascontiguousarray(x, dtype=float), np.ascontiguousarray(u, dtype=float)
        outputs, _, columns = self.linear.shape
        driven = (columns - 1 - self.order * outputs) // (self.order + 1)
        if x.shape != (len(x), columns - 1 - driven) or u.shape != (len(x), driven):
            raise InputError(
                f"The kernel model takes rows of {columns - 1 - driven} states and {driven} "
                f"inputs; got the shapes {x.shape} and {u.shape}."
            )
        return x, u
