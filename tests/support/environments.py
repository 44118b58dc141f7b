"""Environments that several tests share."""

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

IDS = ["TwoPlate-v0", "FlexibleTransmission-v0", "Boeing747-v0", "QuadrupleTank-v0"]


class Drift(gym.Env):
    """x+ = 1.1 x + u, which ends beyond 5. It is observed as a 1 x 2 matrix, with a constant."""

    def __init__(self, reach=1.0):
        self.action_space = Box(-reach, reach, (1,), np.float32)
        self.observation_space = Box(-np.inf, np.inf, (1, 2), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-1, 1)
        return np.array([[self.x, 7.0]]), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.x = 1.1 * self.x + float(action[0])
        return np.array([[self.x, 7.0]]), 1.0, abs(self.x) > 5, False, {"x": self.x}
