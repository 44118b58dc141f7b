"""The simulation of one episode, shared by `TrackingEnv` and `TrackingVectorEnv`.

It draws the episode's random signals, runs the excitation (in open loop, or under feedback),
and then steps the discrete-time plant under the agent's inputs. The environments add Gymnasium's
interface, the actuator's saturation and the reward.

The signals are the state x, the input u, the measured disturbance d, the noise e, the scheduled
output limits (bands), the reference r and the output y.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from ddpc_gym.checks import Array
from ddpc_gym.dynamics.plant import LinearPlant
from ddpc_gym.envs.experiment import run_excitation
from ddpc_gym.numerics import DIVERGENCE_LIMIT
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.task import Task


class Simulation:
    """One episode, or several at once (a batch): the excitation, then a step per `advance`.

    For speed, the episode is stored in one flat buffer, with a row [x, u, d, e, bands, r, y] per
    step. A linear plant reads [x, u, d, e] and writes the adjacent [y, next x] in one matrix
    product, and an observation is one indexed read. Given a sequence of generators, the buffer and
    all that is read from it have a trailing batch axis. All random numbers are drawn at the start,
    so actions cannot affect them.

    Attributes:
        excitation: The recorded inputs, outputs and disturbances, each of shape ([batch,] time,
            channel).
        k: The number of control steps taken.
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
        x, u, y = run_excitation(setup, rngs, u, d[..., :excited, :], e[..., :excited, :])
        self.excitation, self.k = (u, y, d[..., :excited, :]), 0
        self._plant, self._changes, self._past = setup.plant, setup.plant_changes, task.past

        # Each of these attributes is the column at which its signal starts; x starts at 0.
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

        # Find the buffer indices of the observation at k = 0. Later ones are shifted by k rows.
        indices = np.arange((past + task.future) * self._width).reshape(-1, self._width)
        u_at, y_at, r_at = self._columns(indices)
        d_at, bands_at = indices[:, self._d : self._e], indices[past:, self._bands : self._r]
        if not setup.forecast:
            # Without a forecast, the last measured disturbance is held over the horizon.
            d_at[past:] = d_at[past - 1]
        lower_at, upper_at = bands_at[:, : task.outputs], bands_at[:, task.outputs :]
        parts = (u_at[:past], y_at[:past], r_at[past:], d_at, lower_at, upper_at)
        self._observation_indices = np.concatenate(parts, axis=None)

    def advance(self, u: Array | list[float]) -> Array:
        """Apply u_k, of shape (inputs[, batch]), and return a view of r_k followed by y_k."""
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
        """Clip the state, so that a diverged member of a batch can go on without overflowing."""
        state = self._buffer[(self._past + self.k) * self._width :][: self._u]
        state.clip(-DIVERGENCE_LIMIT, DIVERGENCE_LIMIT, out=state)

    def observation(self) -> Array:
        """Return the observation in the layout of `Task`, of shape (observation_size[, batch])."""
        return self._buffer[self.k * self._width :][self._observation_indices]

    def signals(self) -> tuple[Array, Array, Array]:
        """Return views of u, y and r over the control steps so far."""
        rows = self._buffer.reshape(-1, self._width, *self._buffer.shape[1:])
        return self._columns(rows[self._past : self._past + self.k])

    def _columns(self, rows: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        return rows[:, self._u : self._d], rows[:, self._y :], rows[:, self._r : self._y]


def _draw_signals(setup: Setup, rng: np.random.Generator) -> tuple[Array, ...]:
    """Draw one episode's excitation, disturbances, noise, bands and reference.

    Never reorder the draws: a released environment must give the same episode for the same seed.
    """
    excitation = setup.excite(rng)
    samples = setup.excitation_steps + setup.episode_steps
    noise = setup.draw_noise(rng, samples)
    noise *= setup.noise_std if setup.noise_range is None else rng.uniform(*setup.noise_range)
    start = int(rng.integers(setup.reference_shift)) if setup.reference_shift else 0
    steps = setup.episode_steps + setup.task.future
    scheduled = setup.task.scheduled_bands
    bands = np.hstack(setup.bands(start, steps)) if scheduled else np.zeros((steps, 0))
    disturbances = setup.disturb(rng, setup.excitation_steps + steps)
    return excitation, disturbances, noise, bands, setup.set_points(start, steps)


def spaces(task: Task) -> tuple[Box, Box]:
    """Return the Gymnasium observation space and action space of a task."""
    return (
        Box(-np.inf, np.inf, (task.observation_size,), np.float64),
        Box(task.input_min, task.input_max, dtype=np.float64),
    )
