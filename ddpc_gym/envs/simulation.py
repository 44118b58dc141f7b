"""One episode's signals and dynamics, shared by the single and the vector environment."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from ddpc_gym.checks import Array
from ddpc_gym.dynamics.plant import LinearPlant
from ddpc_gym.errors import InputError
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.task import Task

# An error this large is a runaway. Its square still fits a float32.
DIVERGENCE_LIMIT = 1e18


class Simulation:
    """Runs the excitation, then advances one control step at a time.

    The episode lies on one flat tape, with a row [x, u, d, e, bands, r, y] per step. A linear
    plant reads [x, u, d, e] and writes the adjacent [y, next x] in one product, and an observation
    is one gather. Given several generators, the tape and all that is read from it have a last axis
    of lanes. All randomness is drawn at the start, so actions cannot affect it.

    Attributes:
        excitation: Its inputs, outputs and disturbances, in shape ([lanes,] time, channel).
        k: Control steps taken.
    """

    def __init__(
        self, setup: Setup, rngs: np.random.Generator | Sequence[np.random.Generator]
    ) -> None:
        if isinstance(rngs, np.random.Generator):
            u, d, e, bands, r = _draw_signals(setup, rngs)
        else:
            u, d, e, bands, r = map(
                np.stack, zip(*(_draw_signals(setup, g) for g in rngs), strict=True)
            )
        task, excited = setup.task, setup.excitation_steps
        x, u, y = _run_excitation(setup, u, d[..., :excited, :], e[..., :excited, :])
        self.excitation, self.k = (u, y, d[..., :excited, :]), 0
        self._plant, self._changes, self._past = setup.plant, setup.plant_changes, task.past

        ends = itertools.accumulate(part.shape[-1] for part in (x, u, d, e, bands, r, y))
        self._u, self._d, self._e, self._bands, self._r, self._y, self._width = ends
        batch, past = u.shape[:-2], task.past
        rows = np.zeros((past + r.shape[-2], self._width, *batch))
        batch_first = np.moveaxis(rows, -1, 0) if batch else rows
        batch_first[..., :past, self._u : self._d] = u[..., -past:, :]
        batch_first[..., :past, self._y :] = y[..., -past:, :]
        batch_first[..., past, : self._u] = x
        batch_first[..., self._d : self._e] = d[..., excited - past :, :]
        batch_first[..., past : -task.future, self._e : self._bands] = e[..., excited:, :]
        batch_first[..., past:, self._bands : self._r] = bands
        batch_first[..., past:, self._r : self._y] = r
        self._buffer = rows.reshape(-1, *batch)

        indices = np.arange((past + task.future) * self._width).reshape(-1, self._width)
        u_at, y_at, r_at = self._columns(indices)
        d_at, bands_at = indices[:, self._d : self._e], indices[past:, self._bands : self._r]
        if not setup.forecast:
            d_at[past:] = d_at[past - 1]
        lower_at, upper_at = bands_at[:, : task.outputs], bands_at[:, task.outputs :]
        parts = (u_at[:past], y_at[:past], r_at[past:], d_at, lower_at, upper_at)
        self._observation_indices = np.concatenate(parts, axis=None)

    def advance(self, u: Array | list[float]) -> Array:
        """Apply u_k, and return [r_k, y_k]."""
        buffer, k = self._buffer, self.k
        row = (self._past + k) * self._width
        end = row + self._width
        if k in self._changes:
            self._plant = self._changes[k]
        plant = self._plant
        buffer[row + self._u : row + self._d] = u
        given, result = buffer[row : row + self._bands], buffer[row + self._y : end + self._u]
        if type(plant) is LinearPlant:
            plant.transition.dot(given, result)
        else:
            x, y = plant.step(given[: self._u].T, given[self._u : self._e].T, given[self._e :].T)
            result[: plant.outputs], result[plant.outputs :] = y.T, x.T
        self.k = k + 1
        return buffer[row + self._r : end]

    def clip_state(self) -> None:
        """Keep the state of lanes that go on after a runaway from overflowing."""
        state = self._buffer[(self._past + self.k) * self._width :][: self._u]
        state.clip(-DIVERGENCE_LIMIT, DIVERGENCE_LIMIT, out=state)

    def observation(self) -> Array:
        """The layout that `Task` describes."""
        return self._buffer[self.k * self._width :][self._observation_indices]

    def signals(self) -> tuple[Array, Array, Array]:
        """Views of u, y and r of the control steps so far."""
        rows = self._buffer.reshape(-1, self._width, *self._buffer.shape[1:])
        return self._columns(rows[self._past : self._past + self.k])

    def _columns(self, rows: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        return rows[:, self._u : self._d], rows[:, self._y :], rows[:, self._r : self._y]


def _run_excitation(setup: Setup, u: Array, d: Array, e: Array) -> tuple[Array, Array, Array]:
    """The final state, and the inputs and outputs."""
    task, driven = setup.task, np.concatenate((u, d), axis=-1)
    with np.errstate(over="ignore", invalid="ignore"):
        if setup.feedback is None:
            x, y = setup.plant.simulate(driven, e)
        else:
            x, y = setup.feedback.excite(setup.plant, driven, e, task.input_min, task.input_max)
    if not (np.abs(y[..., -1, :]) < DIVERGENCE_LIMIT).all():
        cure = (
            "Widen the input limits, or lower the dither."
            if setup.feedback
            else ("Excite it under a controller, with feedback=LQG() or a [feedback] table.")
        )
        raise InputError(f"The plant is unstable: it runs away during the excitation. {cure}")
    return x, driven[..., : task.inputs], y


def _draw_signals(setup: Setup, rng: np.random.Generator) -> tuple[Array, ...]:
    """The excitation, disturbances, noise, bands and reference. The order of draws is released."""
    excitation = setup.excite(rng)
    samples = setup.excitation_steps + setup.episode_steps
    noise = rng.standard_normal((samples, setup.task.outputs))
    noise *= setup.noise_std if setup.noise_range is None else rng.uniform(*setup.noise_range)
    start = int(rng.integers(setup.reference_shift)) if setup.reference_shift else 0
    steps = setup.episode_steps + setup.task.future
    scheduled = setup.task.scheduled_bands
    bands = np.hstack(setup.bands(start, steps)) if scheduled else np.zeros((steps, 0))
    disturbances = setup.disturb(rng, setup.excitation_steps + steps)
    return excitation, disturbances, noise, bands, setup.set_points(start, steps)


def spaces(task: Task) -> tuple[Box, Box]:
    """The observation space and the action space of a task."""
    return (
        Box(-np.inf, np.inf, (task.observation_size,), np.float64),
        Box(task.input_min, task.input_max, dtype=np.float64),
    )
