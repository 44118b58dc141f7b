"""One episode's signals and dynamics, shared by the single and the vector environment."""

from collections.abc import Sequence

import numpy as np
from gymnasium.spaces import Box

from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError
from ddpc_gym.setups import Setup
from ddpc_gym.task import Task


class Simulation:
    """Runs the excitation, then advances one control step at a time.

    Given one generator, signals have shape (time, channel); given several, (lanes, time, channel).
    All randomness is drawn at the start, so actions cannot affect it.

    Attributes:
        u, y: Inputs and outputs, excitation included; filled up to row `now`.
        r: The reference, from control step 0.
        k: Control steps taken.
    """

    def __init__(
        self, setup: Setup, rngs: np.random.Generator | Sequence[np.random.Generator]
    ) -> None:
        if isinstance(rngs, np.random.Generator):
            excitation, self._noise, self.r = _draw(setup, rngs)
        else:
            draws = [_draw(setup, rng) for rng in rngs]
            excitation, self._noise, self.r = map(np.stack, zip(*draws, strict=True))
        self.k, self.now = 0, setup.excitation_steps
        self._plant, self._changes = setup.plant, setup.plant_changes
        self.y = np.zeros_like(self._noise)
        self.u = np.zeros((*self.y.shape[:-1], setup.task.inputs))
        self.u[..., : self.now, :] = excitation
        with np.errstate(over="ignore", invalid="ignore"):
            self._x, self.y[..., : self.now, :] = self._plant.simulate(
                excitation, self._noise[..., : self.now, :]
            )
        if not (np.abs(self.y[..., self.now - 1, :]) < 1e100).all():
            raise InputError(
                "The plant is unstable: its output overflows during the excitation, which runs "
                "in open loop. Give the model with a stabilising feedback loop closed."
            )
        self._past, self._future = setup.task.past, setup.task.future

    def advance(self, u: Array) -> Array:
        """Apply u_k and return the tracking error y_k - r_k."""
        k, now = self.k, self.now
        if k in self._changes:
            self._plant = self._changes[k]
        self._x, y = self._plant.step(self._x, u, self._noise[..., now, :])
        self.u[..., now, :] = u
        self.y[..., now, :] = y
        self.k, self.now = k + 1, now + 1
        return y - self.r[..., k, :]

    def observation(self) -> Array:
        """[u_{k-p}..u_{k-1}, y_{k-p}..y_{k-1}, r_k..r_{k+f-1}], channels adjacent."""
        recent = slice(self.now - self._past, self.now)
        ahead = slice(self.k, self.k + self._future)
        if self.u.ndim == 2:
            return np.concatenate((self.u[recent], self.y[recent], self.r[ahead]), axis=None)
        windows = (self.u[:, recent], self.y[:, recent], self.r[:, ahead])
        return np.concatenate([window.reshape(len(window), -1) for window in windows], axis=1)


def _draw(setup: Setup, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The excitation, noise and reference of one episode. The order of draws is released."""
    excitation = setup.excite(rng)
    samples = setup.excitation_steps + setup.episode_steps
    noise = rng.standard_normal((samples, setup.task.outputs))
    noise *= setup.noise_std if setup.noise_range is None else rng.uniform(*setup.noise_range)
    start = int(rng.integers(setup.reference_shift)) if setup.reference_shift else 0
    reference = setup.set_points(start, setup.episode_steps + setup.task.future)
    return excitation, noise, reference.copy()


def spaces(task: Task) -> tuple[Box, Box]:
    """The observation space and the action space of a task."""
    return (
        Box(-np.inf, np.inf, (task.observation_size,), np.float64),
        Box(task.input_min, task.input_max, dtype=np.float64),
    )
