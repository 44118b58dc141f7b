"""The parts of a world model, each against the rule that made its data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from agents.identification.world import regions
from agents.identification.world.dynamics import fit_dynamics
from agents.identification.world.fitting import fit_world_model
from agents.identification.world.reward import fit_reward
from agents.identification.world.transitions import farthest_points
from tests.support.reward_envs import transitions


def cloud(count=200, seed=0):
    """Observations, inputs, and the next observations of a stable linear plant."""
    y, u = np.hsplit(np.random.default_rng(seed).uniform(-1, 1, (count, 4)), [3])
    return y, u, 0.8 * y + 0.2 * u


@given(st.integers(0, 999), st.integers(2, 30))
def test_farthest_points_cover_the_data_as_widely_as_they_lie_apart(seed, count):
    x = np.random.default_rng(seed).standard_normal((40, 2)).repeat(2, axis=0)
    z, chosen = (x - x.mean(axis=0)) / x.std(axis=0), farthest_points(x, count)
    gap = np.linalg.norm(z[:, None] - z[chosen], axis=2).min(axis=1).max()
    assert len(chosen) == count and gap <= pdist(z[chosen]).min() + 1e-9


def test_a_threshold_is_found_from_three_examples_and_holds_on_its_other_side():
    y = cloud(400)[0]
    y = np.vstack([y * [1, 0.45, 1], [[0.3, 0.55, 0], [-0.8, 0.6, 0.5], [0.1, -0.55, -0.7]]])
    log_odds = regions.fit_log_odds(y, np.abs(y[:, 1]) > 0.5)
    fresh = cloud(seed=1)[0]
    clear = np.abs(np.abs(fresh[:, 1]) - 0.5) > 0.15
    assert ((log_odds(fresh) > 0) == (np.abs(fresh[:, 1]) > 0.5))[clear].mean() > 0.97


def test_a_goal_and_a_pit_keep_their_own_rewards():
    y = cloud(600)[0][:, :2]
    places = np.array([[0.7, 0.7], [0.0, 0.0], [0.7, -0.7]])
    is_goal, is_pit = np.linalg.norm(y - places[:2, None], axis=2) < 0.25
    ends = is_goal | is_pit
    assert (regions.fit_log_odds(y, ends)(places) > 0).tolist() == [True, True, False]
    worth = regions.fit_terminal_reward(y, y[ends], np.where(is_goal, 5.0, -1.0)[ends])
    assert worth(places[:2]) == pytest.approx([5, -1], abs=0.3)


def test_a_distance_to_a_goal_holds_between_the_goals_that_were_seen():
    y, u, following = cloud(300)
    following[:, 2] = y[:, 2] = np.repeat([-0.8, -0.1, 0.8], 100)
    data = transitions(y, u, -np.abs(following[:, 0] - following[:, 2]), following)
    fit = fit_reward(data, fit_dynamics(data, None).model)
    line = np.linspace([-0.8, 0, 0.35, 0], [0.8, 0, 0.35, 0], 33)
    best = 0.35 if fit.follows else 0.35 / 0.8  # the reward is a function of either observation
    assert line[fit.function(line).argmax(), 0] == pytest.approx(best, abs=0.07)


@pytest.mark.parametrize(
    ("reward", "ends", "has_goal"),
    [
        (lambda y, u, end: -1, False, False),
        (lambda y, u, end: -np.abs(u), False, False),
        (lambda y, u, end: np.random.default_rng(1).standard_normal(len(y)), False, False),
        (lambda y, u, end: -1.0 * (y > 0.7), False, False),
        (lambda y, u, end: -1.0 * end, True, False),
        (lambda y, u, end: 1.0 * (y > 0.7), False, True),
        (lambda y, u, end: -(y**2), False, True),
        (lambda y, u, end: -1, True, True),
        (lambda y, u, end: 1, True, True),
        (lambda y, u, end: 100 * end - u**2, True, True),
    ],
    ids=[
        "time",
        "effort",
        "noise",
        "penalty",
        "pit",
        "sparse",
        "dense",
        "escape",
        "survival",
        "prize",
    ],
)
def test_only_a_reward_to_seek_ends_the_exploration(reward, ends, has_goal):
    y, u, following = cloud()
    end = ends & (following[:, 1] > 0.8)
    data = transitions(y, u, reward(y[:, 0], u[:, 0], end), following, end)
    assert fit_world_model(data, None).has_goal == has_goal


def test_noise_that_moves_both_the_reward_and_the_state_is_no_link_between_them():
    y, u, following = cloud(400)
    demand = np.random.default_rng(1).standard_normal(400)
    following[:, 0] -= 0.1 * demand + 0.1 * demand**2
    data = transitions(y, u, 0.5 * y[:, 0] + demand, following)
    fit = fit_reward(data, fit_dynamics(data, None).model)
    assert fit.has_peak and not fit.follows


@pytest.mark.parametrize(("row", "limit"), [(49, 50), (70, 2000)])
def test_the_time_limit_is_the_age_of_the_longest_episode_if_that_was_truncated(row, limit):
    y = np.random.default_rng(0).standard_normal((201, 2))
    ends = np.isin(np.arange(200), [49, 70, 99, 130, 170])
    cut = np.arange(200) == row
    data = transitions(y[:-1], y[1:, :1], 0, y[1:], ends & ~cut, cut)
    assert fit_world_model(data, None).episode_steps == limit


def test_a_wall_saturates_but_a_goal_that_is_constant_in_each_episode_does_not():
    y, u, following = cloud()
    following[:, 0] = following[:, 0].clip(max=0.6)
    following[:, 2] = y[:, 2] = np.repeat([0.1, 0.2, 0.3, 0.4, 0.5], 40)
    model = fit_dynamics(transitions(y, u, 0, following), None).model
    assert model.chosen["saturation"] == [[None, 0.6], [None, None], [None, None]]


def test_an_extreme_that_a_walk_on_a_grid_repeats_is_no_wall():
    u = np.tile([1.0, 2, 1, -2, -1, -1, 2, 2, -2, -2], 4)[:, None]
    y = np.vstack([[0.0], u.cumsum(axis=0)])
    model = fit_dynamics(transitions(y[:-1], u, 0, y[1:]), None).model
    assert model.chosen["saturation"] == [[None, None]]


def test_runaways_are_left_out_but_a_penalty_zone_is_not():
    y, u, following = cloud()
    y[:5] *= 1e3
    is_zone = np.abs(y[:, 0] - 0.9) < 0.1
    data = transitions(y, u, -np.square(y).sum(axis=1) - 1e6 * is_zone, following)
    assert is_zone.any() and np.flatnonzero(data.runaways()).tolist() == [0, 1, 2, 3, 4]


def test_a_long_record_keeps_its_one_reward():
    y, u, following = cloud(50_000)
    kept = transitions(y, u, np.arange(50_000) == 31_234, following).candidates()
    assert len(kept.rewards) < 6000 and kept.rewards.sum() == 1
