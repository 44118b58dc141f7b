"""The Gymnasium environment for reference tracking with data-driven predictive control.

`gymnasium.make("TwoPlate-v0")` and the other tracking ids give a `TrackingEnv`. Its `reset` runs an
identification experiment on the simulated plant and hands over the data. An agent is fitted to that
data, and then closes the loop through `step`. This module holds Gymnasium's interface, the
actuator's saturation and the reward; `Simulation` holds the dynamics.
"""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from ddpc_gym import checks
from ddpc_gym.catalog import as_tracking_setup
from ddpc_gym.checks import Array
from ddpc_gym.envs.simulation import Simulation, spaces
from ddpc_gym.errors import NotReadyError, lookup
from ddpc_gym.numerics import DIVERGENCE_LIMIT
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.trajectory import Trajectory

_FLOAT = np.dtype(np.float64)


class TrackingEnv(gym.Env):
    """An environment in which a plant's outputs must follow a reference, after an excitation phase.

    Below, u is the input, y the output, r the reference, k the control step, p is `task.past` and f
    is `task.future`.

    ## Action Space
    `Box(input_min, input_max, (inputs,))`, in the plant's units. The actuator saturates at the
    task's limits on magnitude, rate and weighted sums of inputs, and `info["clipped"]` says whether
    it did. The rate of the first step counts from the last input of the excitation.

    ## Observation Space
    A flat float64 `Box`: u_{k-p}..u_{k-1} as applied, y_{k-p}..y_{k-1}, r_k..r_{k+f-1}; oldest
    first, channels adjacent. `Task.split` takes it apart. Measured disturbances and time-varying
    output limits follow, if the task has them.

    ## Rewards
    The reward is minus the squared tracking error, -|y_k - r_k|^2, without the task's weights.

    ## Starting State
    `reset` runs the excitation from rest, and control goes on from the state that it leaves.
    `info["data"]` is the recorded `Trajectory` and `info["task"]` the `Task`. The seed fixes
    excitation and noise, whatever the actions.

    ## Episode End
    An episode is truncated after `episode_steps` control steps. It is terminated if the plant
    diverges, to a tracking error of 1e18.

    Args:
        setup: A `Setup`, or an environment id such as "TwoPlate-v0".
        render_mode: None, "rgb_array" or "human".
        **changes: Replacements for fields of the setup or of its task: `noise_std`, `past`,
            `future`, `excitation_steps`, `episode_steps`, `reference` and so on.

    Attributes:
        setup: The `Setup`, with the changes applied.
        task: The setup's `Task`.

    Raises:
        InputError: If the id, the render mode or a setting is invalid, or the setup is episodic.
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
        """Start an episode: run the excitation from rest, and return its data.

        Args:
            seed: The seed of the excitation, the noise and the disturbances. None continues the
                present random stream.
            options: Ignored.

        Returns:
            The first observation, of shape (observation_size,), and a dictionary with the recorded
            `Trajectory` as "data" and the `Task` as "task".

        Raises:
            InputError: If the plant diverges during the excitation.
        """
        super().reset(seed=seed)
        run = self._simulation = Simulation(self.setup, self.np_random)
        data = Trajectory(*run.excitation)
        self._applied = data.u[-1].tolist()
        if self.render_mode == "human":
            self.render()
        return run.observation(), {"data": data, "task": self.task}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply an input for one sample.

        Args:
            action: The requested input u_k, of shape (inputs,), in the plant's units.

        Returns:
            The next observation; the reward; whether the plant has diverged (terminated); whether
            the last step is done (truncated); and a dictionary whose "clipped" says whether the
            actuator changed the action.

        Raises:
            InputError: If the action has a wrong shape, or holds NaN or infinity.
            NotReadyError: If `reset` has not been called, or the episode's last step is done.
        """
        run = self._simulation
        if run is None or run.k >= self.setup.episode_steps:
            raise NotReadyError("No episode is running; call reset() first.")
        # A finite float64 array of the right shape skips the slower general validation.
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
        """Return copies of the signals of the control steps so far, without the excitation.

        Returns:
            The inputs as applied, of shape (steps, inputs), and the outputs and the reference, each
            of shape (steps, outputs).

        Raises:
            NotReadyError: If `reset` has not been called.
        """
        run = self._simulation
        if run is None:
            raise NotReadyError("No episode has started; call reset() first.")
        u, y, r = run.signals()
        return u.copy(), y.copy(), r.copy()

    def render(self) -> Any:
        """Plot the episode so far: outputs against the reference, and inputs against their limits.

        Returns:
            A uint8 array of shape (height, width, 3) in the mode "rgb_array", and otherwise None.

        Raises:
            NotReadyError: If there is a render mode, and `reset` has not been called.
        """
        if self.render_mode is None:
            return None
        if self._canvas is None:
            from ddpc_gym.envs.rendering import Canvas

            fps = TrackingEnv.metadata["render_fps"]
            self._canvas = Canvas(self.setup, window=self.render_mode == "human", fps=fps)
        return self._canvas.draw(*self.signals())

    def close(self) -> None:
        """Release the figure of `render`, and close its window if it has one."""
        if self._canvas is not None:
            self._canvas.close()
            self._canvas = None

    def _choose_rendering(self, render_mode: str | None) -> None:
        if render_mode is not None:
            lookup("render mode", render_mode, dict.fromkeys(self.metadata["render_modes"]))
        self.render_mode = render_mode

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_canvas": None}
