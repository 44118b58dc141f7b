"""Plants that are measured at the end of each sample, as Gymnasium's environments are."""

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.dynamics.plant import LinearPlant, simulate_stepwise
from ddpc_gym.errors import InputError


class NonlinearPlant:
    """x_{k+1} = advance(x_k, u_k),  y_k = measure(x_{k+1}) + e_k.

    Attributes:
        start: The state in which an episode begins.
    """

    states: int
    inputs: int
    outputs: int
    start: tuple[float, ...]

    def advance(self, x: Array, u: Array) -> Array:
        """For arrays of shape (lanes, channel)."""
        raise InputError(
            "The model of this environment is unknown, so it has no oracle and no vector twin."
        )

    def measure(self, x: Array) -> Array:
        return x

    def first_state(self, y: Array) -> Array:
        """The state of an episode that begins with these outputs."""
        return np.array(self.start)

    def step(self, x: Array, u: Array, e: Array) -> tuple[Array, Array]:
        batches = (np.ascontiguousarray(s).reshape(-1, s.shape[-1]) for s in (x, u))
        x = self.advance(*batches).reshape(x.shape)
        return x, self.measure(x) + e

    def simulate(self, u: Array, e: Array) -> tuple[Array, Array]:
        return simulate_stepwise(self, np.tile(self.start, (*u.shape[:-2], 1)), u, e)

    def linearised(self) -> LinearPlant:
        raise InputError(f"No linear model stands for a {type(self).__name__}.")


class UnknownPlant(NonlinearPlant):
    """All that is known of someone else's environment."""

    states, start = 0, ()

    def __init__(self, inputs: int, outputs: int) -> None:
        self.inputs, self.outputs = inputs, outputs
