"""Small Gymnasium environments whose best returns are known, and transitions from any."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from agents.identification.world.transitions import Transitions


class Integrator(gym.Env):
    """x' = pole x + 0.2 u, with the reward -(x^2 + 0.1 u^2), for 20 steps. It counts its calls."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = spaces.Box(-5, 5, (1,))

    def __init__(self, pole=1.0):
        self.pole, self.steps, self.resets = pole, 0, 0

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age, self.resets = self.np_random.uniform(0.5, 1, 1), 0, self.resets + 1
        return self.x, {}

    def step(self, action):
        assert action in self.action_space and self.age < 20
        u = self.force(action)
        reward, self.x = -(self.x[0] ** 2) - 0.1 * u**2, self.pole * self.x + 0.2 * u
        self.steps, self.age = self.steps + 1, self.age + 1
        return self.x, reward, False, self.age == 20, {}

    def force(self, action):
        return float(action[0])


class Switched(Integrator):
    """The integrator with a discrete action, whose numbers are in no useful order."""

    def __init__(self, action_space):
        super().__init__()
        self.action_space = action_space

    def force(self, action):
        return (1.0, -1.0, 0.0)[int(np.ravel(action) @ [1, 2][: np.size(action)]) % 3]


def episode_return(agent, env, seed):
    (obs, _), total, done = env.reset(seed=seed), 0.0, False
    while not done:
        obs, reward, terminated, truncated, _ = env.step(agent.act(obs))
        total, done = total + reward, terminated or truncated
    return total


def random_transitions(env, count, seed=0):
    """The arguments of `learn_from`, under random actions."""
    (obs, _), rows = env.reset(seed=seed), []
    env.action_space.seed(seed)
    for _ in range(count):
        action = env.action_space.sample()
        following, reward, terminated, truncated, _ = env.step(action)
        rows.append((obs, action, reward, following, terminated, truncated))
        obs = env.reset()[0] if terminated or truncated else following
    return [np.array(column) for column in zip(*rows, strict=True)]


def transitions(y, u, rewards, following, terminated=False, truncated=False):
    flags = (np.broadcast_to(flag, len(y)) for flag in (terminated, truncated))
    return Transitions(y, u, np.broadcast_to(rewards, len(y)).astype(float), following, *flags)
