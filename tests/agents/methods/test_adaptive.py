import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from agents import AdaptiveSPC, CausalSPC
from agents.identification.recursive.least_squares import Estimate
from ddpc_gym import SquareWave
from tests.support.assertions import assert_it_follows_a_step_as_well_after
from tests.support.helpers import episode, lag, rms, run, small_mimo, start, two_plate


@given(st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([1.0, 0.9]))
def test_the_recursion_equals_weighted_least_squares(seed, size, keep):
    batches = np.random.default_rng(seed).standard_normal((6, 5, size + 2))
    estimate, rows = Estimate(np.zeros((2, size)), np.eye(size)), np.eye(size, size + 2)
    for batch in batches:
        estimate = estimate.with_forgetting(keep, floor=np.zeros((size, size))).updated(batch)
        rows = np.vstack([np.sqrt(keep) * rows, batch])
    expected = np.linalg.lstsq(rows[:, :size], rows[:, size:])[0]
    assert_allclose(estimate.coefficients, expected.T, atol=1e-9)


def test_forgetting_follows_a_gain_that_drifts():
    def final_gain(forgetting):
        drift = {k: ([[0.8]], [[0.4 + k / 5000]], [[1.0]]) for k in range(0, 2000, 10)}
        env = lag(plant_changes=drift, episode_steps=2000, reference=SquareWave(-1, 1, 40))
        agent = AdaptiveSPC(forgetting=forgetting, detect_changes=False)
        episode(env, agent)
        return agent.predict(np.zeros(6), np.zeros(6), np.eye(8)[0])[1, 0]

    assert final_gain(0.98) == pytest.approx(0.8, abs=0.07)
    assert final_gain(1) < 0.65


def test_it_learns_what_the_excitation_left_open():
    env = two_plate(noise_std=0.5)
    fixed, adaptive = (episode(env, method(), samples=139) for method in (CausalSPC, AdaptiveSPC))
    assert rms((adaptive[1] - adaptive[2])[200:]) < 0.8 * rms((fixed[1] - fixed[2])[200:])


def test_forgetting_winds_nothing_up():
    assert_it_follows_a_step_as_well_after(10_000, forgetting=0.98, noise_std=0.1)


def test_only_an_observation_that_continues_the_last_is_a_sample():
    env, agent = small_mimo(), AdaptiveSPC(update_every=1)
    obs = run(env, agent, start(env, agent), 3)
    agent.act(obs)
    before = agent.prediction_matrix.copy()
    agent.act(obs)
    obs = env.reset(seed=1)[0]
    obs = run(env, agent, obs, 1)
    assert_array_equal(agent.prediction_matrix, before)
    agent.act(obs)
    assert (agent.prediction_matrix != before).any()
