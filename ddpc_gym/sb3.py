"""The adapter that lets stable-baselines3 train on the native vector environment."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env import VecEnv

from ddpc_gym.envs.vector import TrackingVectorEnv
from ddpc_gym.errors import InputError
from ddpc_gym.rl.scaling import Scaling

__all__ = ["SB3VecEnv"]


class SB3VecEnv(VecEnv):
    """A `VecEnv` over `gym.make_vec(id, num_envs)`, scaled for learning like `ScaledForLearning`.

    stable-baselines3 expects a finished episode to restart within the same step, and its last
    observation in `info["terminal_observation"]`.
    """

    def __init__(self, envs: VectorEnv, scaling: Scaling | None = None) -> None:
        if not isinstance(envs, TrackingVectorEnv):
            raise InputError("SB3VecEnv takes the unwrapped result of gym.make_vec(id, num_envs).")
        self.envs = envs
        self.scaling = scaling or Scaling.of(envs.setup)
        super().__init__(envs.num_envs, *self.scaling.spaces())

    def reset(self) -> np.ndarray:
        self._obs, _ = self.envs.reset(seed=self._seeds)
        self._reset_seeds()
        return self.scaling.features(self._obs)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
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
        self.envs.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        owner = self if attr_name == "scaling" else self.envs
        return [getattr(owner, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set an attribute of the vector environment, which all lanes share."""
        setattr(self.envs, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        """Call a method of the vector environment once, for all lanes."""
        result = getattr(self.envs, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
