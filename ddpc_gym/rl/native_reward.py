"""An episodic environment on its own terms, for a policy to learn: its observation and reward."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from ddpc_gym.checks import Array
from ddpc_gym.envs.episodic import EpisodicEnv
from ddpc_gym.errors import InputError
from ddpc_gym.setups.episodic import EpisodicSetup
from ddpc_gym.task import Task


def seen_places(task: Task, windowed: bool) -> NDArray[np.intp]:
    """In an observation: the newest outputs; or the whole past window and the next set-point."""
    u, y, reference = task.split(np.arange(task.observation_size))
    return np.concatenate((u, y, reference[0]), axis=None) if windowed else y[-1]


@dataclass(frozen=True, eq=False)
class NativeScaling:
    """features = clip((seen - mean) / spread, +-feature_limit),  u = centre + reach action.

    Attributes:
        windowed: As for `seen_places`.
        action_limit: The action is clipped to +- this.
    """

    task: Task
    windowed: bool
    mean: Array
    spread: Array
    centre: Array
    reach: Array
    feature_limit: float
    action_limit: float

    @cached_property
    def indices(self) -> NDArray[np.intp]:
        return seen_places(self.task, self.windowed)

    def features(self, obs: Array) -> Array:
        values = (obs[..., self.indices] - self.mean) / self.spread
        return values.clip(-self.feature_limit, self.feature_limit)

    def input(self, action: Array, obs: Array) -> Array:
        return self.centre + self.reach * action.clip(-self.action_limit, self.action_limit)


class NativeRewardEnv(gym.Env):
    """No excitation, the environment's own reward, and its observation as it is.

    Where the outputs are not a whole observation, a policy sees their past window instead.
    """

    def __init__(self, setup: EpisodicSetup) -> None:
        task, self._env = setup.task, EpisodicEnv(setup)
        if not np.isfinite(task.input_max - task.input_min).all():
            raise InputError("A policy needs bounded actions; give input_min and input_max.")
        self.windowed = setup.wrapped_env is None or setup.wrapped_env.outputs is not None
        self._indices = seen_places(task, self.windowed)
        self.observation_space = Box(-np.inf, np.inf, self._indices.shape, np.float32)
        self.action_space = Box(np.float32(task.input_min), np.float32(task.input_max))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._env.np_random = self.np_random
        return np.float32(self._env.start(seed)[0][self._indices]), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        obs, _, terminated, truncated, info = self._env.step(action)
        return np.float32(obs[self._indices]), info["reward"], terminated, truncated, {}

    def close(self) -> None:
        self._env.close()
