"""A Gymnasium wrapper for learning."""

from typing import Any

import gymnasium as gym
import numpy as np

from ddpc_gym import checks
from ddpc_gym.rl.scaling import Scaling


class ScaledForLearning(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """A tracking environment with the features, actions and shaped reward of `Scaling`.

    `info["tracking_reward"]` keeps the environment's own reward.
    """

    def __init__(self, env: gym.Env, scaling: Scaling | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, scaling=scaling)
        gym.Wrapper.__init__(self, env)
        self.scaling = scaling or Scaling.of(env.get_wrapper_attr("setup"))
        self.observation_space, self.action_space = self.scaling.spaces()
        self._obs = np.zeros(self.scaling.task.observation_size)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._obs, info = self.env.reset(seed=seed, options=options)
        return self.scaling.features(self._obs), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        before = self._obs
        action = checks.exact("The action", action, (self.scaling.task.inputs,)).clip(-1.0, 1.0)
        u = self.scaling.input(action, before)
        self._obs, reward, terminated, truncated, info = self.env.step(u)
        info["tracking_reward"] = reward
        shaped = float(self.scaling.reward(before, self._obs))
        return self.scaling.features(self._obs), shaped, terminated, truncated, info
