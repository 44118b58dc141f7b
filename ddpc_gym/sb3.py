"""The adapter that lets stable-baselines3 train on a `TrackingVectorEnv`.

stable-baselines3 has its own interface for vector environments, `VecEnv`, which differs from
Gymnasium's. `SB3VecEnv` translates between the two, and applies `Scaling` to observations, actions
and rewards. Import this module explicitly: it needs the optional stable-baselines3.
"""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env import VecEnv

from ddpc_gym.envs.vector import TrackingVectorEnv
from ddpc_gym.errors import InputError
from ddpc_gym.rl.scaling import Scaling

__all__ = ["SB3VecEnv"]


class SB3VecEnv(VecEnv):
    """A stable-baselines3 `VecEnv` over `gym.make_vec(id, num_envs)`, scaled for learning.

    Features, actions and rewards are those of `ScaledForLearning`. As stable-baselines3 expects, a
    finished episode restarts within the same step, and its last observation is passed in
    `info["terminal_observation"]`.

    Args:
        envs: The unwrapped `TrackingVectorEnv` that `gym.make_vec` returns.
        scaling: The maps to features, actions and rewards. By default `Scaling.of(envs.setup)`.

    Attributes:
        envs: The vector environment.
        scaling: The scaling in use, which a trained policy needs in order to control the plant.

    Raises:
        InputError: If `envs` is not a `TrackingVectorEnv`.
    """

    def __init__(self, envs: VectorEnv, scaling: Scaling | None = None) -> None:
        if not isinstance(envs, TrackingVectorEnv):
            raise InputError("SB3VecEnv takes the unwrapped result of gym.make_vec(id, num_envs).")
        self.envs = envs
        self.scaling = scaling or Scaling.of(envs.setup)
        super().__init__(envs.num_envs, *self.scaling.spaces())

    def reset(self) -> np.ndarray:
        """Restart all episodes, and return features of shape (num_envs, observation_size)."""
        self._obs, _ = self.envs.reset(seed=self._seeds)
        self._reset_seeds()
        return self.scaling.features(self._obs)

    def step_async(self, actions: np.ndarray) -> None:
        """Store scaled `actions` of shape (num_envs, inputs), for `step_wait` to apply."""
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        """Apply the stored actions, clipped to [-1, 1], for one sample.

        Returns:
            The features, of shape (num_envs, observation_size); the shaped rewards and the done
            flags, each of shape (num_envs,); and one info dictionary per environment. All episodes
            end together, and the features are then the first of the next episodes.
        """
        before = self._obs
        u = self.scaling.input(self._actions.clip(-1.0, 1.0), before)
        self._obs, _, _, done, info = self.envs.step(u)
        restarted = "final_obs" in info
        after = np.stack(info["final_obs"]) if restarted else self._obs
        reward = self.scaling.reward(before, after).astype(np.float32)
        if not done[0]:
            return self.scaling.features(after), reward, done, [{} for _ in done]
        infos = [
            {"terminal_observation": features, "TimeLimit.truncated": True}
            for features in self.scaling.features(after)
        ]
        return self.scaling.features(self._obs) if restarted else self.reset(), reward, done, infos

    def close(self) -> None:
        """Close the vector environment."""
        self.envs.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Return an attribute of the vector environment, or this adapter's "scaling".

        Args:
            attr_name: The name of the attribute.
            indices: The environments to report on; None means all.

        Returns:
            A list that repeats the value once per index.
        """
        owner = self if attr_name == "scaling" else self.envs
        return [getattr(owner, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set an attribute of the vector environment, which the whole batch shares.

        Args:
            attr_name: The name of the attribute.
            value: The new value.
            indices: Ignored.
        """
        setattr(self.envs, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        """Call a method of the vector environment once, for the whole batch.

        Args:
            method_name: The name of the method.
            *args: Positional arguments of the method.
            indices: The environments to report on; None means all.
            **kwargs: Keyword arguments of the method.

        Returns:
            A list that repeats the result once per index.
        """
        result = getattr(self.envs, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        """Return False for each of `indices`: no `wrapper_class` wraps a member of the batch."""
        return [False for _ in self._get_indices(indices)]
