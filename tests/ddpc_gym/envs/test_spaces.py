"""Environments with discrete actions, and with more in their observation than outputs."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Text
from numpy.testing import assert_allclose, assert_array_equal

from agents import CausalSPC, Loop, from_model
from ddpc_gym import InputError, Scaling, TrackingEnv, from_gymnasium
from ddpc_gym.rl.native_reward import NativeRewardEnv
from evaluation import Scenario, run_episode

pytestmark = pytest.mark.filterwarnings("ignore:Predictive agents will steer")


class Echo(gym.Env):
    """It observes the sum of its last action."""

    observation_space = Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, action_space, observation_space=observation_space):
        self.action_space, self.observation_space = action_space, observation_space

    def reset(self, *, seed=None, options=None):
        return np.zeros(1), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return np.array([np.sum(action)], float), 0.0, False, False, {}


class Store(gym.Env):
    """A leaky store with a demand, a goal and a tariff, of which the last two look ahead."""

    action_space = Box(0.0, 1.0, (1,), np.float64)
    observation_space = Dict(
        level=Box(-9, 9, (1,)),
        demand=Box(0, 1, (3, 1)),
        goal=Box(0, 9, (1,)),
        tariff=Box(0, 9, (4,)),
        clock=Dict(hour=Discrete(100)),
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.k, self.level, self.demand = 0, 1.0, self.np_random.uniform(0, 0.2, 200)
        return self.observation(), {}

    def observation(self):
        hours = self.k + np.arange(4)
        return {
            "tariff": 1.0 + 4 * (hours % 6 > 2),
            "clock": {"hour": self.k},
            "goal": [1.0 + (self.k > 20)],
            "demand": self.demand[hours[:3], None],
            "level": [self.level],
        }

    def step(self, action):
        paid = self.observation()["tariff"][0] * action[0]
        self.level = 0.9 * self.level + action[0] - self.demand[self.k]
        self.k += 1
        return self.observation(), -paid, False, self.k == 40, {}


SIGNALS = {"set_point_from": "goal", "disturbances_from": "demand", "price_from": "tariff"}
SHORT = {"past": 2, "future": 6, "excitation_steps": 120, "episode_steps": 40}


@pytest.mark.parametrize(
    ("space", "values"),
    [
        (Discrete(3, start=-1), [(-1, 0, 1)]),
        (MultiDiscrete([[2], [3]], start=[[5], [0]]), [(5, 6), (0, 1, 2)]),
        (MultiBinary(2), [(0, 1)] * 2),
    ],
)
def test_a_discrete_space_gives_input_values_that_the_excitation_visits(space, values):
    env = from_gymnasium(Echo(space), excitation_steps=300)
    (data,) = env.reset(seed=1000)[1]["data"]
    assert [*env.task.input_values] == [tuple(np.unique(u)) for u in data.u.T] == values
    assert_array_equal(data.y[:, 0], data.u.sum(axis=1))
    obs, *_, info = env.step(env.task.input_max - 0.4)
    assert info["clipped"] and env.task.split(obs)[1][-1] == env.task.input_max.sum()


def test_a_dict_is_flattened_as_gymnasium_orders_it():
    own, env = Store(), from_gymnasium(Store(), **SHORT)
    y = env.task.split(env.reset(seed=1000)[0])[1][-1]
    first = own.reset(seed=1000)[0]
    parts = [first[key] if key != "clock" else 0 for key in own.observation_space]
    assert_array_equal(y, np.concatenate(parts, axis=None))
    assert from_gymnasium(Store(), disturbances_from="demand", **SHORT).task.outputs == len(y) - 3


def test_the_set_point_disturbances_and_prices_come_from_the_observation():
    own, env = Store(), from_gymnasium(Store(), outputs="level", **SIGNALS, **SHORT)
    (obs, info), (theirs, _), task = env.reset(seed=1000), own.reset(seed=1000), env.task
    for run in info["data"]:  # d_k acts in the same step as u_k
        assert_allclose(run.y[1:], 0.9 * run.y[:-1] + run.u[1:] - run.d[1:])
    for k in range(30):
        assert_array_equal(task.split(obs)[2], [theirs["goal"]] * 6)
        assert_array_equal(task.prices(obs)[:, 0], theirs["tariff"][[0, 1, 2, 3, 3, 3]])
        hours = np.clip(k + np.arange(-2, 6), 0, k + 2)
        assert_array_equal(task.disturbance(obs)[:, 0], own.demand[hours])
        obs, theirs = env.step([0.3])[0], own.step([0.3])[0]
    assert np.linalg.matrix_rank(Scaling.of(env.setup).feature_map) == task.observation_size
    assert NativeRewardEnv(env.setup).reset(seed=0)[0].shape == (2 + 2 + 1 + 8 + 6,)


def known(task):
    return from_model(lambda x, u: 0.9 * x + u[:, :1] - u[:, 1:], task)


@pytest.mark.parametrize("make", [known, lambda _: CausalSPC(feedthrough=True)])
def test_agents_follow_them_and_the_scores_count_them(make):
    settings = {"outputs": "level", "input_weight": 0} | SIGNALS | SHORT
    priced = Scenario.from_gymnasium(Store(), error_weight=0, output_min=0.5, **settings)
    episode = run_episode(priced, lambda: make(priced.setup.task), 1000, trace=True)
    u, is_dear = np.ravel(episode.trace["u"]), np.arange(40) % 6 > 2
    assert u[is_dear].sum() < 0.05 * u.sum() and episode.violation < 0.02
    assert episode.energy == pytest.approx(-episode.own_return)
    tracking = priced.replace(error_weight=1e4, output_min=None)
    assert run_episode(tracking, lambda: make(tracking.setup.task), 1000).error < 0.1


def test_a_column_looks_ahead_for_every_channel():
    env = from_gymnasium(Store(), outputs=[0, 1], set_point_from=lambda _: [[1], [2]], **SHORT)
    assert env.task.split(env.reset(seed=0)[0])[2].T.tolist() == [[1, 2, 2, 2, 2, 2]] * 2


@pytest.mark.parametrize(("given", "usual"), [({}, 2.9), ({"input_price": 7}, 7)])
def test_the_usual_price_is_the_excitations_mean(given, usual):
    env = from_gymnasium(Store(), price_from="tariff", **given, **SHORT)
    assert env.reset(seed=0)[1]["task"].input_price == pytest.approx(usual)


def test_a_loop_writes_its_price_into_the_observation():
    task = from_gymnasium(Store(), outputs="level", **SIGNALS, **SHORT).task
    loop = Loop(known(task), 0, 1, d=0)
    dear, cheap = (loop.step(1, 1, disturbance=0, input_price=price) for price in (99, -99))
    assert (dear, cheap) == pytest.approx((0, 1), abs=1e-6)


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda: from_gymnasium(Echo(Discrete(100))), "2 to 64 values"),
        (lambda: from_gymnasium(Echo(MultiDiscrete([3, 1]))), "has no choice"),
        (lambda: from_gymnasium(Echo(Discrete(3)), input_values=[0, 0.5]), "some of its numbers"),
        (lambda: from_gymnasium(Store(), "goal"), "set_point_from='goal'"),
        (lambda: from_gymnasium(Store(), disturbance_from="demand"), "disturbances_from"),
        (lambda: from_gymnasium(Store(), outputs=[0, 1], set_point_from="tariff"), "time, 1"),
        (lambda: from_gymnasium(Echo(Text(3))), "ActionWrapper"),
        (lambda: from_gymnasium(Echo(Discrete(2), Dict(a=Text(3)))), "Dict of numbers"),
        (lambda: from_gymnasium("FrozenLake-v1"), "FlattenObservation"),
        (lambda: from_gymnasium(Store(), outputs="levl"), "level"),
        (lambda: from_gymnasium("Pendulum-v1", price_from="tariff"), "takes indices"),
        (lambda: from_gymnasium(Store(), 1, set_point_from="goal"), "not both"),
        (lambda: from_gymnasium(Store(), set_point_from="tariff"), "one for each of the 6"),
        (lambda: from_gymnasium(Store(), price_from=lambda _: np.nan), "finite"),
        (lambda: from_gymnasium(Store(), disturbances=1), "disturbances_from"),
        (lambda: TrackingEnv("TwoPlate-v0", scheduled_prices=True), "price_from"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cure(call, cure):
    with pytest.raises(InputError, match=cure):
        call()
