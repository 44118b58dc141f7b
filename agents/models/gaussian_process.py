"""A nonlinear one-step predictor, and the compiled loops that run it."""

from typing import Any, NamedTuple

import numpy as np

from agents.models import gaussian_process_loops as loops
from agents.models.circles import Circles, changes
from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array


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
        return loops.roll_out(start, inputs, gains, around, ahead, box, *self[2:])

    def linearised(self, states: Array) -> tuple[Array, Array]:
        return loops.jacobians(states, self.inputs, states.shape[1] // self.order, *self[2:])

    def state(self, rows: Array) -> Array:
        """From the past window's rows [y, u, d], newest first."""
        return rows[..., : self.order, :].reshape(*rows.shape[:-2], -1)

    def predicted(self, rows: Array, w: Array) -> Array:
        """The outputs under [u, d] by (lane, step, channel), from each lane's past window."""
        return loops.simulate(self.state(rows).copy(), w.copy(), *self[2:])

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
