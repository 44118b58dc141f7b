"""The feedback policy inside a plan: a linear law plus a few hidden units.

With z the standardised observation, and q(a) = a / sqrt(1 + a^2), the policy's command is

    a = b + K z + W q(c + V z)

The linear part can balance an unstable plant, and the hidden units can change that law far from
the balance. The policy need not solve the task, since a plan overrides it where that pays.
"""

import math
from typing import NamedTuple

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled

# An evolution strategy needs about as many generations as there are parameters, so units are few.
HIDDEN = 4


class FeedbackPolicy(NamedTuple):
    """The parameters for z = (y - mean) / scale.

    `parameters` holds [c, V] of each hidden unit, and then [b, K, W] of each input.
    """

    parameters: Array
    mean: Array
    scale: Array

    def parameters_for(self, mean: Array, scale: Array) -> Array:
        """Return the parameters of the same law for another standardisation."""
        parameters, outputs = self.parameters.copy(), len(mean)
        hidden, last = np.split(parameters, [HIDDEN * (outputs + 1)])
        for layer in (hidden.reshape(HIDDEN, -1), last.reshape(-1, 1 + outputs + HIDDEN)):
            gains = layer[:, 1 : 1 + outputs] / self.scale
            layer[:, 0] += gains @ (mean - self.mean)
            layer[:, 1 : 1 + outputs] = gains * scale
        return parameters


def parameter_count(outputs: int, inputs: int) -> int:
    """Return the length of a policy's `parameters`."""
    return HIDDEN * (1 + outputs) + inputs * (1 + outputs + HIDDEN)


@compiled
def fill_commands(parameters: Array, units: Array, outputs: int) -> None:
    """Evaluate one policy per column. `units` holds z, and receives the hidden units and a."""
    row, count = 0, units.shape[1]
    for unit in range(outputs, len(units)):
        total, is_hidden = units[unit], unit < outputs + HIDDEN
        for b in range(count):
            total[b] = parameters[row, b]
        row += 1
        for i in range(outputs if is_hidden else outputs + HIDDEN):
            for b in range(count):
                total[b] += parameters[row, b] * units[i, b]
            row += 1
        if is_hidden:
            for b in range(count):
                total[b] /= math.sqrt(1 + total[b] ** 2)
