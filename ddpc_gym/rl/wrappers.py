"""The Gymnasium wrapper that prepares a single tracking environment for reinforcement learning.

It applies `Scaling`: normalised features, input increments as actions, and a pseudo-Huber reward.
Any library that trains on Gymnasium environments can use the result. `ddpc_gym.sb3.SB3VecEnv` does
the same for a vector environment.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from ddpc_gym import checks
from ddpc_gym.rl.scaling import Scaling


class ScaledForLearning(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """A tracking environment with the features, actions and shaped reward of `Scaling`.

    Args:
        env: A `TrackingEnv`, with or without other wrappers.
        scaling: The maps to features, actions and rewards. By default `Scaling.of` its setup.

    Attributes:
        scaling: The scaling in use, which a trained policy needs in order to control the plant.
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
        """Reset the wrapped environment.

        Args:
            seed: The seed, which is passed on.
            options: The options, which are passed on.

        Returns:
            The float32 features, of shape (observation_size,), and the environment's info.
        """
        self._obs, info = self.env.reset(seed=seed, options=options)
        return self.scaling.features(self._obs), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Apply a scaled action for one sample.

        Args:
            action: The scaled input increment, of shape (inputs,). It is clipped to [-1, 1].

        Returns:
            The features, the shaped reward, and the environment's terminated flag, truncated flag
            and info. `info["tracking_reward"]` keeps the environment's own reward.

        Raises:
            InputError: If the action has a wrong shape, or holds NaN or infinity.
            NotReadyError: If no episode is running.
        """
        before = self._obs
        action = checks.exact("The action", action, (self.scaling.task.inputs,)).clip(-1.0, 1.0)
        u = self.scaling.input(action, before)
        self._obs, reward, terminated, truncated, info = self.env.step(u)
        info["tracking_reward"] = reward
        shaped = float(self.scaling.reward(before, self._obs))
        return self.scaling.features(self._obs), shaped, terminated, truncated, info
