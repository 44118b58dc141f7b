"""The sparse Gaussian-process model with which `KernelSPC` predicts a nonlinear plant.

The model is a nonlinear ARX model: it predicts the next outputs y, and their variances, from the
latest outputs, inputs u and measured disturbances d, all in the plant's units. This module holds
its parameters and its interface. `agents.identification.kernel` fits it, `agents.control.nonlinear`
plans through it, and `gaussian_process_loops` has the compiled arithmetic.
"""

from typing import Any, NamedTuple

import numpy as np

from agents.models import gaussian_process_loops as loops
from agents.models.circles import Circles, output_increments
from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array


class KernelModel(NamedTuple):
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
        """Simulate a batch of input plans from one state, under feedback and input limits.

        Args:
            start: The initial state, in shape (states,).
            inputs: The plans, in shape (batch, steps, inputs).
            gains: Feedback gains in shape (steps, inputs, states), or an empty array for none. At
                step k, gains_k (state - around_k) is added to the input.
            around: The nominal states for that feedback, in shape (steps, states).
            ahead: The disturbances, in shape (steps, disturbances).
            box: The inputs' lower, upper and rate limits, in shape (3, steps, inputs).

        Returns:
            The states, in shape (batch, steps + 1, states), and the variances of the one-step
            predictions, in shape (batch, steps, outputs).
        """
        return loops.roll_out(start, inputs, gains, around, ahead, box, *self[2:])

    def linearised(self, states: Array) -> tuple[Array, Array]:
        """Linearise the model along a trajectory of shape (steps + 1, states).

        Returns:
            The Jacobians of the next state and of the outputs' variances with respect to
            [state, u], in shapes (steps, states, states + inputs) and
            (steps, outputs, states + inputs).
        """
        return loops.jacobians(states, self.inputs, states.shape[1] // self.order, *self[2:])

    def state(self, rows: Array) -> Array:
        """Return the state, from a past window's rows [y, u, d] with the newest first."""
        return rows[..., : self.order, :].reshape(*rows.shape[:-2], -1)

    def predicted(self, rows: Array, w: Array) -> Array:
        """Predict the outputs that follow a batch of past windows, in open loop.

        `rows` holds each window's rows [y, u, d], newest first, and `w` the future [u, d]. Both,
        and the result, have shape (batch, time, channel).
        """
        return loops.simulate(self.state(rows).copy(), w.copy(), *self[2:])

    def errors(self, rows: Array) -> Array:
        """Return the one-step prediction errors within a window of rows [y, u, d], newest first.

        The oldest `order` rows have no prediction. The error of an angle is in its sine's column.
        """
        count, outputs = len(rows) - self.order, len(self.linear)
        before = np.arange(1, count + 1)[:, None] + np.arange(self.order)
        predicted = self.predicted(rows[before], rows[:count, None, outputs:])[:, 0]
        return output_increments(rows[:count, :outputs], predicted, self.circles)

    def shifted(self, offset: Array) -> "KernelModel":
        """Return the model with a constant offset added to each output's one-step prediction."""
        linear = self.linear.copy()
        linear[:, 0, -1] += offset
        return self._replace(linear=linear)

    def to_arrays(self) -> dict[str, Any]:
        """Return the fields under the names that they have in a saved controller."""
        return {f"kernel_{name}": value for name, value in self._asdict().items()}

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
        named = zip(cls._fields[2:-1], [*shapes, (p, rows, centres), (p,)], strict=True)
        parts = (checks.exact(name, arrays[f"kernel_{name}"], shape) for name, shape in named)
        pairs = [checks.count("circles", float(i), 0, p - 1) for i in arrays["kernel_circles"].flat]
        return cls._make([order, task.inputs, *parts, np.array(pairs, np.int64).reshape(-1, 2)])
