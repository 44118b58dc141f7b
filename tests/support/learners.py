"""A tiny environment and agents whose learning curves are known in closed form."""

import os
import time

import gymnasium as gym
import numpy as np


class Echo(gym.Env):
    """The reward is the action, for two steps. Each seed of a reset is noted in seeds.txt."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(self, length=2, render_mode=None):
        self.observation_space = gym.spaces.Box(0, 1, (1,))
        self.action_space = gym.spaces.Box(-1e6, 1e6, (1,))
        self.length, self.render_mode = length, render_mode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            with open("seeds.txt", "a") as file:  # noqa: PTH123
                print(seed, file=file)
        self.time = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.time += 1
        return np.ones(1, np.float32), float(action[0]), False, self.time == self.length, {}

    def render(self):
        return np.full((400, 800, 3), self.time % 256, np.uint8)


class Counting:
    """Its action is gain * steps taken + seed, so on `Echo` its return is twice that."""

    def __init__(self, seed, gain=1, batch=1, fault=None):
        self.seed, self.gain, self.batch, self.fault, self.steps = seed, gain, batch, fault, 0

    def learn(self, env, steps):
        if self.seed == 1 and self.fault == "crash":
            os._exit(3)
        if self.seed == 1 and self.fault == "raise":
            raise ValueError("<b>unlucky</b>")
        if self.fault == "idle":
            return
        env.reset(seed=10**9)  # an attempt to train on an evaluation episode
        goal = self.steps + steps
        while self.steps < goal or self.steps % self.batch or self.fault == "endless":
            if env.step(np.zeros(1))[3]:
                env.reset()
            self.steps += 1

    def predict(self, obs):
        return np.array([self.gain * self.steps + self.seed])


class Recurrent(Counting):
    """Its state counts an episode's steps, and is its action: the return on `Echo` is 1 + 2."""

    def predict(self, obs, state=None, episode_start=None, deterministic=False):
        assert deterministic and episode_start[0] == (state is None) == (obs[0] == 0)
        return np.array([(state or 0) + 1]), (state or 0) + 1


class Busy(Counting):
    """It computes for 0.03 s per call of learn, and for 0.1 s per evaluation episode."""

    def learn(self, env, steps):
        _compute(0.03)
        super().learn(env, steps)

    def predict(self, obs):
        _compute(0.05)
        return super().predict(obs)


class LikeSB3:
    """It owns its environment, and updates after the callback of every fifth step."""

    def __init__(self, policy, env):
        assert policy == "MlpPolicy"
        self.env, self.learnt, self.calls = env, 0, 0

    def learn(self, total_timesteps, callback=None):
        self.calls += 1
        self.env.reset()
        for step in range(1, 5 * -(-total_timesteps // 5) + 1):
            self.env.step(np.zeros(1))
            if not callback({}, {}):
                return
            self.learnt = step - step % 5

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert self.calls == 1
        return np.array([self.learnt]), None


def _compute(seconds):
    end = time.process_time() + seconds
    while time.process_time() < end:
        pass
