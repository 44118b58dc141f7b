"""The tracking environment."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from ddpc_gym import checks
from ddpc_gym.catalog import as_tracking_setup
from ddpc_gym.checks import Array
from ddpc_gym.envs.simulation import DIVERGENCE_LIMIT, Simulation, spaces
from ddpc_gym.errors import NotReadyError, lookup
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.trajectory import Trajectory

_FLOAT = np.dtype(np.float64)


class TrackingEnv(gym.Env):
    """Make a plant's outputs follow a reference, after an excitation phase that yields data.

    ## Action Space
    `Box(input_min, input_max, (inputs,))`, in the plant's units. The actuator clips to the input
    and rate limits, counting from the last excitation input; `info["clipped"]` tells of it.

    ## Observation Space
    A flat float64 `Box`: u_{k-p}..u_{k-1} as applied, y_{k-p}..y_{k-1}, r_k..r_{k+f-1};
    oldest first, channels adjacent. `Task.split` takes it apart. Measured disturbances and
    scheduled bands follow, if the task has them.

    ## Rewards
    -|y_k - r_k|^2

    ## Starting State
    `reset` runs the excitation from rest, and control goes on from the state that it leaves.
    `info["data"]` is the recorded `Trajectory` and `info["task"]` the `Task`. The seed fixes
    excitation and noise, whatever the actions.

    ## Episode End
    Truncated after `episode_steps` control steps; terminated if the plant runs away, to an error
    of 1e18.

    ## Arguments
    `setup` is a `Setup` or an environment id. Other keywords replace fields of it or of its task:
    `noise_std`, `past`, `future`, `excitation_steps`, `episode_steps`, `reference` and so on.
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": 30}  # noqa: RUF012

    def __init__(self, setup: Setup | str, render_mode: str | None = None, **changes: Any) -> None:
        self._choose_rendering(render_mode)
        self.setup = as_tracking_setup(setup).replace(**changes)
        self.task = self.setup.task
        self.observation_space, self.action_space = spaces(self.task)
        self._action_shape = (self.task.inputs,)
        self._simulation: Simulation | None = None
        self._applied: list[float] = []
        self._canvas: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        run = self._simulation = Simulation(self.setup, self.np_random)
        data = Trajectory(*run.excitation)
        self._applied = data.u[-1].tolist()
        if self.render_mode == "human":
            self.render()
        return run.observation(), {"data": data, "task": self.task}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        run = self._simulation
        if run is None or run.k >= self.setup.episode_steps:
            raise NotReadyError("No episode is running; call reset() first.")
        if not (
            type(action) is np.ndarray
            and action.dtype is _FLOAT
            and action.shape == self._action_shape
            and math.isfinite(sum(wanted := action.tolist()))
        ):
            action = checks.exact("The action", action, self._action_shape)
            wanted = action.tolist()
        self._applied = self.task.limit(wanted, self._applied)
        clipped = self._applied != wanted
        r_and_y = run.advance(self._applied if clipped else action).tolist()
        outputs = self.task.outputs
        error = math.dist(r_and_y[:outputs], r_and_y[outputs:])
        if self.render_mode == "human":
            self.render()
        diverged, truncated = not error < DIVERGENCE_LIMIT, run.k == self.setup.episode_steps
        return run.observation(), -error * error, diverged, truncated, {"clipped": clipped}

    def signals(self) -> tuple[Array, Array, Array]:
        """The inputs as applied, the outputs and the reference of the control steps so far."""
        run = self._simulation
        if run is None:
            raise NotReadyError("No episode has started; call reset() first.")
        u, y, r = run.signals()
        return u.copy(), y.copy(), r.copy()

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._canvas is None:
            from ddpc_gym.envs.rendering import Canvas

            fps = TrackingEnv.metadata["render_fps"]
            self._canvas = Canvas(self.setup, window=self.render_mode == "human", fps=fps)
        return self._canvas.draw(*self.signals())

    def close(self) -> None:
        if self._canvas is not None:
            self._canvas.close()
            self._canvas = None

    def _choose_rendering(self, render_mode: str | None) -> None:
        if render_mode is not None:
            lookup("render mode", render_mode, dict.fromkeys(self.metadata["render_modes"]))
        self.render_mode = render_mode

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_canvas": None}
