"""The base class of the nonlinear plants that episodic environments simulate.

A subclass supplies the state transition and the output map. The benchmark's oracle, an MPC that is
given the true model, plans on the same two methods. Timing follows Gymnasium: the output y_k is
measured at the end of sample k, after u_k has acted. A `LinearPlant` is measured at the start.
"""

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.dynamics.plant import LinearPlant, simulate_stepwise
from ddpc_gym.errors import InputError


class NonlinearPlant:
    """A discrete-time nonlinear plant with state x, input u, output y and measurement noise e.

        x_{k+1} = advance(x_k, u_k),    y_k = measure(x_{k+1}) + e_k

    The class implements the `Plant` protocol, but has no linear model.

    Attributes:
        start: The state in which an episode begins.
    """

    states: int
    inputs: int
    outputs: int
    start: tuple[float, ...]

    def advance(self, x: Array, u: Array) -> Array:
        """Return the next states, for x of shape (batch, states) and u of shape (batch, inputs)."""
        raise InputError(
            "The model of this environment is unknown, so it has no oracle and no vector form."
        )

    def measure(self, x: Array) -> Array:
        """Return the noise-free outputs of states of shape (..., states); by default the state."""
        return x

    def first_state(self, y: Array) -> Array:
        """Return the initial state of an episode with first outputs `y`; by default `start`."""
        return np.array(self.start)

    def step(self, x: Array, u: Array, e: Array) -> tuple[Array, Array]:
        """Return (x_{k+1}, y_k), for arrays with any leading batch axes."""
        batches = (np.ascontiguousarray(s).reshape(-1, s.shape[-1]) for s in (x, u))
        x = self.advance(*batches).reshape(x.shape)
        return x, self.measure(x) + e

    def simulate(self, u: Array, e: Array) -> tuple[Array, Array]:
        """Return the final state and the outputs from `start`, for signals (..., time, channel)."""
        return simulate_stepwise(self, np.tile(self.start, (*u.shape[:-2], 1)), u, e)

    def linearised(self) -> LinearPlant:
        raise InputError(f"No linear model stands for a {type(self).__name__}.")


class UnknownPlant(NonlinearPlant):
    """A placeholder for an external Gymnasium environment: channel counts, but no equations."""

    states, start = 0, ()

    def __init__(self, inputs: int, outputs: int) -> None:
        self.inputs, self.outputs = inputs, outputs
