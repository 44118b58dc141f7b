"""Reinforcement learning on an episodic environment's native reward, instead of on tracking.

The benchmark compares predictive controllers with policies that are trained in the usual way, on
the environment's own observation and reward. `NativeRewardEnv` is the environment for that
training. `NativeScaling` then lets the trained policy act as an agent: it picks the policy's
features out of the tracking observation, and maps its action to the plant's input.
"""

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


def observed_indices(task: Task, windowed: bool) -> NDArray[np.intp]:
    """Return the indices of the entries that a policy sees in a tracking observation.

    They are the newest outputs; or, if `windowed`, all past inputs and outputs, the next set-point,
    and any measured disturbances and scheduled prices.
    """
    indices = np.arange(task.observation_size)
    u, y, reference = task.split(indices)
    prices = [task.prices(indices)] if task.scheduled_prices else []
    window = (u, y, reference[0], task.disturbance(indices), *prices)
    return np.concatenate(window, axis=None) if windowed else y[-1]


@dataclass(frozen=True, eq=False)
class NativeScaling:
    """The normalisation of observations and actions for a policy trained on the native reward.

    With z the entries of the observation that the policy sees,

        features = clip((z - mean) / spread, +-feature_limit),
        u = centre + reach clip(action, +-action_limit).

    Attributes:
        task: The task, which gives the layout of the observation.
        windowed: Whether z holds the past window and the set-point, or only the newest outputs.
        mean: The mean of z in training, or zeros if training did not normalise.
        spread: The standard deviation of z in training, or ones.
        centre: The input that an action of 0 gives, in the plant's units.
        reach: The change of the input per unit of action.
        feature_limit: The magnitude at which features are clipped.
        action_limit: The magnitude at which the action is clipped.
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
        """The indices of z in the observation."""
        return observed_indices(self.task, self.windowed)

    def features(self, obs: Array) -> Array:
        """Return the policy's features for observations of shape (..., observation_size)."""
        values = (obs[..., self.indices] - self.mean) / self.spread
        return values.clip(-self.feature_limit, self.feature_limit)

    def input(self, action: Array, obs: Array) -> Array:
        """Return the input in the plant's units. `obs` is unused, and there to match `Scaling`."""
        return self.centre + self.reach * action.clip(-self.action_limit, self.action_limit)


class NativeRewardEnv(gym.Env):
    """An `EpisodicEnv` as a plain learning problem: no excitation, and the native reward.

    A policy sees a wrapped environment's whole observation as it is. For a built-in plant or a
    selection of outputs, which need not reveal the state, it sees the past window and the next
    set-point instead. The attribute `windowed` is then true.
    """

    def __init__(self, setup: EpisodicSetup) -> None:
        task, self._env = setup.task, EpisodicEnv(setup)
        if not np.isfinite(task.input_max - task.input_min).all():
            raise InputError("A policy needs bounded actions; give input_min and input_max.")
        self.windowed = setup.wrapped_env is None or setup.wrapped_env.outputs is not None
        self._indices = observed_indices(task, self.windowed)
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
