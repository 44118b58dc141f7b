"""The interface of a simulated plant, and the linear state-space plant in innovation form.

A plant is the true system inside an environment. Data-driven agents see only its inputs and
outputs. The oracle, the benchmark's model-based MPC, is given its linear model.

A long record of a `LinearPlant` is simulated by lifting. The samples are grouped into blocks, and
with x the state at the start of a block and w its stacked inputs and noise,

    y_block = O x + T w,    x_next = A^N x + G w.

N is the block length, O the extended observability matrix, T the block Toeplitz matrix of Markov
parameters, and G the reversed controllability matrix. Only the state equation needs a loop.
"""

from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError

# A lifted block has this many samples. A longer block would shorten the Python loop over blocks,
# but the Toeplitz matrix grows with the square of its length.
_BLOCK = 32
# Entry (i, j) is j - i, the lag in samples from input i of a block to output j.
_LAGS = np.arange(_BLOCK) - np.arange(_BLOCK)[:, None]


@runtime_checkable
class Plant(Protocol):
    """The protocol of a discrete-time plant. Arrays may have a leading batch axis.

    Attributes:
        states: The number of states.
        inputs: The number of inputs, with any measured disturbances last.
        outputs: The number of outputs, which is also the number of noise channels.
    """

    states: int
    inputs: int
    outputs: int

    def step(self, x: Array, u: Array, e: Array) -> tuple[Array, Array]:
        """Return (x_{k+1}, y_k) from the state, the input and the noise at sample k."""

    def simulate(self, u: Array, e: Array) -> tuple[Array, Array]:
        """Return the final state and the outputs from x = 0, for signals (..., time, channel)."""

    def linearised(self) -> "LinearPlant":
        """Return the linear model on which the oracle and `LQG` feedback are designed."""


class LinearPlant:
    """A discrete-time linear state-space plant in innovation form.

    With state x, input u, output y and white noise e, the innovation,

        x_{k+1} = A x_k + B u_k + K e_k,    y_k = C x_k + D u_k + e_k.

    The five matrices are kept as float64 attributes of the same names.

    Args:
        A: The state matrix, of shape (states, states).
        B: The input matrix, of shape (states, inputs). A flat array is one input.
        C: The output matrix, of shape (outputs, states). A flat array is one output.
        D: The direct feedthrough, of shape (outputs, inputs). By default zero.
        K: The gain from the innovation to the state, of shape (states, outputs). By default zero,
            which makes e pure measurement noise.

    Attributes:
        states: The number of states.
        inputs: The number of inputs, with any measured disturbances last.
        outputs: The number of outputs.
        transition: The matrix [C D I; A B K], which maps [x_k, u_k, e_k] to [y_k, x_{k+1}].

    Raises:
        InputError: If a matrix is not finite, or the shapes do not agree.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike | None = None,
        K: ArrayLike | None = None,
    ) -> None:
        self.A = np.atleast_2d(checks.finite("A", A))
        self.B = checks.signal("B", np.atleast_1d(checks.finite("B", B)))
        self.C = np.atleast_2d(checks.finite("C", C))
        n, m, p = self.states, self.inputs, self.outputs = len(self.A), self.B.shape[1], len(self.C)
        self.D = _optional_matrix("D", D, (p, m))
        self.K = _optional_matrix("K", K, (n, p))
        shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m), "K": (n, p)}
        for name, shape in shapes.items():
            if getattr(self, name).shape != shape:
                raise InputError(
                    f"{name} has shape {getattr(self, name).shape}; with {n} states, {m} inputs "
                    f"and {p} outputs it must be {shape}."
                )
        rows = (self.C, self.D, np.eye(p)), (self.A, self.B, self.K)
        self.transition = np.concatenate([np.concatenate(row, axis=1) for row in rows])

    def step(self, x: Array, u: Array, e: Array) -> tuple[Array, Array]:
        """Advance the plant by one sample.

        Args:
            x: The state x_k, of shape (..., states).
            u: The input u_k, of shape (..., inputs).
            e: The innovation e_k, of shape (..., outputs).

        Returns:
            The next state x_{k+1} and the output y_k.
        """
        stacked = np.concatenate((x, u, e), axis=-1).dot(self.transition.T)
        return stacked[..., self.outputs :], stacked[..., : self.outputs]

    def simulate(self, u: Array, e: Array) -> tuple[Array, Array]:
        """Simulate a whole record from x = 0, a block of samples at a time.

        Args:
            u: The inputs, of shape (..., time, inputs).
            e: The innovations, of shape (..., time, outputs).

        Returns:
            The final state, of shape (..., states), and the outputs, of the shape of `e`.
        """
        drive = np.concatenate((u, e), axis=-1)
        *batch, samples, channels = drive.shape
        # The plant rests at x = 0, so leading zeros fill the first block without effect.
        padding = np.zeros((*batch, -samples % _BLOCK, channels))
        blocks = np.concatenate((padding, drive), axis=-2).reshape(*batch, -1, _BLOCK * channels)
        state_to_state, drive_to_state, state_to_y, drive_to_y = self._block_maps
        forced = blocks @ drive_to_state
        starts = np.empty_like(forced)
        x = np.zeros((*batch, self.states))
        for block in range(blocks.shape[-2]):
            starts[..., block, :] = x
            x = x.dot(state_to_state) + forced[..., block, :]
        y = starts @ state_to_y + blocks @ drive_to_y
        return x, y.reshape(*batch, -1, self.outputs)[..., -samples:, :]

    def linearised(self) -> "LinearPlant":
        """Return the plant itself, since it is linear already."""
        return self

    @cached_property
    def _block_maps(self) -> tuple[Array, Array, Array, Array]:
        """The lifted matrices A^N, G, O and T, transposed to act on row vectors."""
        n, channels = self.states, self.inputs + self.outputs
        # Item j is (A^j [I, B, K])': the state j steps after each unit state and unit pulse.
        responses = [np.vstack([np.eye(n), self.transition[self.outputs :, n:].T])]
        for _ in range(_BLOCK):
            responses.append(responses[-1].dot(self.A.T))
        x = np.array(responses)
        y = x[:-1] @ self.C.T
        feedthrough = self.transition[None, : self.outputs, n:].mT
        # The Markov parameters are padded with zeros for negative lags, since the plant is causal.
        markov = np.concatenate([np.zeros_like(y[1:, n:]), feedthrough, y[:-1, n:]])
        drive_to_y = markov[_LAGS + _BLOCK - 1].swapaxes(1, 2).reshape(_BLOCK * channels, -1)
        state_to_y = y[:, :n].swapaxes(0, 1).reshape(n, -1)
        return x[-1, :n].copy(), x[-2::-1, n:].reshape(-1, n), state_to_y, drive_to_y

    def __getstate__(self) -> dict[str, Any]:
        # A study stores its episodes under a digest of this state, so the cache is left out.
        return {name: value for name, value in vars(self).items() if name != "_block_maps"}

    def __repr__(self) -> str:
        return f"LinearPlant({self.states} states, {self.inputs} in, {self.outputs} out)"


def simulate_stepwise(plant: Plant, x: Array, u: Array, e: Array) -> tuple[Array, Array]:
    """Return the final state and the outputs from state `x`, by one `plant.step` per sample."""
    y = np.empty_like(e)
    for k in range(u.shape[-2]):
        x, y[..., k, :] = plant.step(x, u[..., k, :], e[..., k, :])
    return x, y


def _optional_matrix(name: str, value: ArrayLike | None, shape: tuple[int, int]) -> Array:
    """Return D or K as a matrix: None or 0 gives zeros, and a flat array a row or a column."""
    matrix = checks.finite(name, 0.0 if value is None else value)
    if matrix.ndim == 0 and matrix == 0:
        return np.zeros(shape)
    if matrix.ndim < 2 and 1 in shape and matrix.size == shape[0] * shape[1]:
        return matrix.reshape(shape)
    return matrix
