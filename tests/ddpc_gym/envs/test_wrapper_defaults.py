"""What `from_gymnasium` does for a user who gives few settings."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box

from agents import CausalSPC
from ddpc_gym import DDPCWarning, Trajectory, from_gymnasium
from evaluation import Scenario


class Room(gym.Env):
    """The observation is the room's temperature in some `unit`, and a daily sine outside."""

    action_space, observation_space = Box(0, 1, (1,)), Box(-np.inf, np.inf, (2,))

    def __init__(self, unit=1.0):
        self.unit, self.steps = unit, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.room, self.phase = self.np_random.uniform([19, 0], [22, 6])
        return self.observe(), {}

    def observe(self):
        return np.float32([self.unit * self.room, 5 + 5 * np.sin(self.phase)])

    def step(self, action):
        self.room += 0.02 * (5 + 5 * np.sin(self.phase) - self.room) + 0.8 * float(action[0])
        self.phase, self.steps = self.phase + 2 * np.pi / 96, self.steps + 1
        return self.observe(), 0.0, False, False, {}


ROOM = {"disturbances_from": [1], "future": 12, "episode_steps": 96}


def outputs_under(agent, env, obs):
    for _ in range(96):
        obs, *_ = env.step(agent.act(obs))
    return env.signals()[1]


@pytest.mark.parametrize("seed", range(1000, 1005))
def test_the_heater_of_a_room_comes_on(seed):
    env = from_gymnasium(
        Room(), output_min=20, output_max=24, error_weight=0, input_price=1, **ROOM
    )
    obs, info = env.reset(seed=seed)
    assert outputs_under(CausalSPC().fit(info["data"], env.task), env, obs)[10:].min() > 19.9
    # Plain arrays do not say which signal comes first, so the data alone must show it.
    plain = [Trajectory(run.u, run.y, run.d) for run in info["data"]]
    assert CausalSPC().fit(plain, env.task).chosen["feedthrough"]


def test_the_default_input_weight_suits_small_outputs():
    env = from_gymnasium(Room(0.001), 0.025, **ROOM)
    obs, info = env.reset(seed=1000)
    y = outputs_under(CausalSPC().fit(info["data"], info["task"]), env, obs)
    assert y[-1] == pytest.approx(0.025, rel=0.02)
    for unit, given in ((1.0, {}), (0.001, {"input_weight": 0.5})):
        env = from_gymnasium(Room(unit), 0, **ROOM, **given)
        assert env.reset(seed=0)[1]["task"].input_weight == given.get("input_weight", 0.04)


@pytest.mark.parametrize(("record_once", "samples"), [(False, 300), (True, 100)])
def test_it_can_record_once_for_many_episodes(record_once, samples):
    env = from_gymnasium(room := Room(), 21, excitation_steps=100, record_once=record_once, **ROOM)
    starts, infos = zip(*(env.reset(seed=seed) for seed in range(3)), strict=True)
    assert room.steps == samples and (infos[0]["data"] == infos[2]["data"]) == record_once
    assert not np.array_equal(starts[0], starts[2])


@pytest.mark.parametrize("make", [from_gymnasium, Scenario.from_gymnasium])
def test_a_missing_set_point_earns_a_warning(make):
    with pytest.warns(DDPCWarning, match="steer every output to 0. Give set_point"):
        make("Pendulum-v1")
    for given in ({"set_point": 0}, {"error_weight": 0}, {"set_point_from": [2]}):
        make("Pendulum-v1", **given)
