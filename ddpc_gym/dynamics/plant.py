"""What a plant must offer, and the linear plant in innovation form."""

from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError

_BLOCK = 32
_LAGS = np.arange(_BLOCK) - np.arange(_BLOCK)[:, None]  # from each sample of a block to each


@runtime_checkable
class Plant(Protocol):
    """Discrete-time dynamics. Arrays may have a leading axis of lanes, simulated side by side."""

    states: int
    inputs: int
    outputs: int

    def step(self, x: Array, u: Array, e: Array) -> tuple[Array, Array]:
        """(x_{k+1}, y_k) from the state, input and noise at sample k."""

    def simulate(self, u: Array, e: Array) -> tuple[Array, Array]:
        """(final state, outputs) from x = 0, for signals of shape (time, channel)."""

    def linearised(self) -> "LinearPlant":
        """The model that the oracle is handed."""


class LinearPlant:
    """x_{k+1} = A x_k + B u_k + K e_k,  y_k = C x_k + D u_k + e_k.

    D and K default to zero; with K = 0 the noise e is measurement noise alone.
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
        # Takes [x, u, e] to [y, next x].
        rows = (self.C, self.D, np.eye(p)), (self.A, self.B, self.K)
        self.transition = np.concatenate([np.concatenate(row, axis=1) for row in rows])

    def step(self, x: Array, u: Array, e: Array) -> tuple[Array, Array]:
        stacked = np.concatenate((x, u, e), axis=-1).dot(self.transition.T)
        return stacked[..., self.outputs :], stacked[..., : self.outputs]

    def simulate(self, u: Array, e: Array) -> tuple[Array, Array]:
        """Outputs from x = 0, a block of samples at a time."""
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
        return self

    @cached_property
    def _block_maps(self) -> tuple[Array, Array, Array, Array]:
        """The response of one block to each unit state and each unit input or noise sample."""
        n, channels = self.states, self.inputs + self.outputs
        # Rows: the state, so many steps after each unit state and each unit sample.
        responses = [np.vstack([np.eye(n), self.transition[self.outputs :, n:].T])]
        for _ in range(_BLOCK):
            responses.append(responses[-1].dot(self.A.T))
        x = np.array(responses)
        y = x[:-1] @ self.C.T
        feedthrough = self.transition[None, : self.outputs, n:].mT
        markov = np.concatenate([np.zeros_like(y[1:, n:]), feedthrough, y[:-1, n:]])
        drive_to_y = markov[_LAGS + _BLOCK - 1].swapaxes(1, 2).reshape(_BLOCK * channels, -1)
        state_to_y = y[:, :n].swapaxes(0, 1).reshape(n, -1)
        return x[-1, :n].copy(), x[-2::-1, n:].reshape(-1, n), state_to_y, drive_to_y

    def __getstate__(self) -> dict[str, Any]:
        # Results are keyed by a plant's pickled state, which must not depend on its use so far.
        return {name: value for name, value in vars(self).items() if name != "_block_maps"}

    def __repr__(self) -> str:
        return f"LinearPlant({self.states} states, {self.inputs} in, {self.outputs} out)"


def simulate_stepwise(plant: Plant, x: Array, u: Array, e: Array) -> tuple[Array, Array]:
    """(final state, outputs) from state x, sample by sample."""
    y = np.empty_like(e)
    for k in range(u.shape[-2]):
        x, y[..., k, :] = plant.step(x, u[..., k, :], e[..., k, :])
    return x, y


def _optional_matrix(name: str, value: ArrayLike | None, shape: tuple[int, int]) -> Array:
    matrix = checks.finite(name, 0.0 if value is None else value)
    if matrix.ndim == 0 and matrix == 0:
        return np.zeros(shape)
    if matrix.ndim < 2 and 1 in shape and matrix.size == shape[0] * shape[1]:
        return matrix.reshape(shape)
    return matrix
