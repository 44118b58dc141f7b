"""One episode's signals and dynamics, shared by the single and the vector environment."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError
from ddpc_gym.plants import LinearPlant, Plant
from ddpc_gym.setups import Setup
from ddpc_gym.task import Task


class Simulation:
    """Runs the excitation, then advances one control step at a time.

    The episode lies on one flat tape, with a row [x, u, e, r, y] per step. A linear plant reads
    [x, u, e] and writes the adjacent [y, next x] in one product, and an observation is one gather.
    Given several generators, the tape and all that is read from it have a last axis of lanes.
    All randomness is drawn at the start, so actions cannot affect it.

    Attributes:
        excitation: Its inputs and outputs, in shape ([lanes,] time, channel).
        k: Control steps taken.
    """

    def __init__(
        self, setup: Setup, rngs: np.random.Generator | Sequence[np.random.Generator]
    ) -> None:
        if isinstance(rngs, np.random.Generator):
            u, e, r = _draw(setup, rngs)
        else:
            u, e, r = map(np.stack, zip(*(_draw(setup, rng) for rng in rngs), strict=True))
        task, excited = setup.task, setup.excitation_steps
        x, y = _excite(setup.plant, u, e[..., :excited, :])
        self.excitation, self.k = (u, y), 0
        self._plant, self._changes, self._past = setup.plant, setup.plant_changes, task.past

        sizes = [setup.plant.states, task.inputs, task.outputs, task.outputs, task.outputs]
        self._u, self._e, self._r, self._y, self._width = itertools.accumulate(sizes)
        lanes, past = u.shape[:-2], task.past
        rows = np.zeros((past + r.shape[-2], self._width, *lanes))
        by_lane = np.moveaxis(rows, -1, 0) if lanes else rows
        by_lane[..., :past, self._u : self._e] = u[..., -past:, :]
        by_lane[..., :past, self._y :] = y[..., -past:, :]
        by_lane[..., past, : self._u] = x
        by_lane[..., past : -task.future, self._e : self._r] = e[..., excited:, :]
        by_lane[..., past:, self._r : self._y] = r
        self._tape = rows.reshape(-1, *lanes)

        places = np.arange((past + task.future) * self._width).reshape(-1, self._width)
        u_at, y_at, r_at = self._columns(places)
        self._observed = np.concatenate((u_at[:past], y_at[:past], r_at[past:]), axis=None)

    def advance(self, u: Array | list[float]) -> Array:
        """Apply u_k, and return [r_k, y_k]."""
        tape, k = self._tape, self.k
        row = (self._past + k) * self._width
        end = row + self._width
        if k in self._changes:
            self._plant = self._changes[k]
        plant = self._plant
        tape[row + self._u : row + self._e] = u
        given, result = tape[row : row + self._r], tape[row + self._y : end + self._u]
        if type(plant) is LinearPlant:
            plant.transition.dot(given, result)
        else:
            x, y = plant.step(given[: self._u].T, given[self._u : self._e].T, given[self._e :].T)
            result[: plant.outputs], result[plant.outputs :] = y.T, x.T
        self.k = k + 1
        return tape[row + self._r : end]

    def observation(self) -> Array:
        """[u_{k-p}..u_{k-1}, y_{k-p}..y_{k-1}, r_k..r_{k+f-1}], channels adjacent."""
        return self._tape[self.k * self._width :].take(self._observed, 0)

    def signals(self) -> tuple[Array, Array, Array]:
        """Views of u, y and r of the control steps so far."""
        rows = self._tape.reshape(-1, self._width, *self._tape.shape[1:])
        return self._columns(rows[self._past : self._past + self.k])

    def _columns(self, rows: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        return rows[:, self._u : self._e], rows[:, self._y :], rows[:, self._r : self._y]


def _excite(plant: Plant, u: Array, e: Array) -> tuple[Array, Array]:
    with np.errstate(over="ignore", invalid="ignore"):
        x, y = plant.simulate(u, e)
    if not (np.abs(y[..., -1, :]) < 1e100).all():
        raise InputError(
            "The plant is unstable: its output overflows during the excitation, which runs "
            "in open loop. Give the model with a stabilising feedback loop closed."
        )
    return x, y


def _draw(setup: Setup, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The excitation, noise and reference of one episode. The order of draws is released."""
    excitation = setup.excite(rng)
    samples = setup.excitation_steps + setup.episode_steps
    noise = rng.standard_normal((samples, setup.task.outputs))
    noise *= setup.noise_std if setup.noise_range is None else rng.uniform(*setup.noise_range)
    start = int(rng.integers(setup.reference_shift)) if setup.reference_shift else 0
    reference = setup.set_points(start, setup.episode_steps + setup.task.future)
    return excitation, noise, reference


def spaces(task: Task) -> tuple[Box, Box]:
    """The observation space and the action space of a task."""
    return (
        Box(-np.inf, np.inf, (task.observation_size,), np.float64),
        Box(task.input_min, task.input_max, dtype=np.float64),
    )
