"""The terminal cost, and the plants that need it."""

from functools import partial

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal
from scipy.linalg import block_diag, solve_discrete_are

import agents
from agents import SPC, AdaptiveSPC, CausalSPC, OracleMPC
from agents.linalg import riccati
from ddpc_gym import (
    LQG,
    InputError,
    LinearPlant,
    Setup,
    Task,
    TrackingEnv,
    TrackingVectorEnv,
    Trajectory,
)
from evaluation import get_scenario, run_episode
from tests.support.assertions import NEW, assert_the_causal_methods_hold
from tests.support.helpers import ACCURATE, episode, fitted, small_mimo, start, two_plate


@given(st.integers(0, 1000))
def test_riccati_equals_scipys(seed):
    rng = np.random.default_rng(seed)
    dynamics, cost = 0.7 * rng.standard_normal((4, 6)), rng.standard_normal((7, 6))
    (A, B), weight = np.hsplit(dynamics, [4]), cost.T @ cost
    expected = solve_discrete_are(A, B, weight[:4, :4], weight[4:, 4:], s=weight[:4, 4:])
    assert_allclose(riccati(dynamics, cost)[0], expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("input_weight", [1e-9, 1e-7])
def test_a_nearly_free_input_mirrors_an_unstable_zero_and_does_not_cancel_it(input_weight):
    """In cheap control, a pole of the LQR goes to 1 / z for each zero z outside the unit circle."""
    for seed in range(50):
        rng = np.random.default_rng(seed)
        zero, poles = rng.uniform(1.05, 1.5), rng.uniform(0.3, 0.95, 2)
        A, B, C, _ = signal.tf2ss([1, -zero], np.poly([*poles, *np.zeros(seed % 3)]))
        gain = riccati(np.hstack([A, B]), block_diag(C, input_weight**0.5))[1]
        assert np.abs(np.linalg.eigvals(A + B @ gain)).max() == pytest.approx(1 / zero, rel=1e-3)


@pytest.mark.parametrize("future", [1, 7])
def test_without_limits_it_is_the_lq_regulator(future):
    plant = get_scenario("reactor").setup.plant
    setup = Setup.of(
        plant, feedback=LQG(), noise_std=0, reference=0.0, future=future, excitation_steps=60
    )
    env, agent = (
        TrackingEnv(setup, input_weight=0.5, change_weight=0),
        OracleMPC(plant, terminal=True),
    )
    obs, info = env.reset(seed=0)
    x = plant.simulate(info["data"].u, 0 * info["data"].y)[0]
    gain = control.dlqr(plant.A, plant.B, plant.C.T @ plant.C, 0.5 * np.eye(2))[0]
    assert_allclose(agent.fit(*info.values()).act(obs), -gain @ x, rtol=1e-3)


@pytest.mark.parametrize("offset_free", [False, True])
@pytest.mark.parametrize("method", ACCURATE)
def test_a_short_horizon_acts_like_a_long_one(method, offset_free):
    """With limits that bind, and set-points that no input can reach."""
    held = {"noise_std": 0, "reference": [[1.0, -2.0, 0.5]], "episode_steps": 25, "input_weight": 0}
    long = small_mimo(future=60, **held)
    expected = episode(long, OracleMPC(long.setup.plant))[0]
    short = episode(small_mimo(future=2, **held), method(terminal=True, offset_free=offset_free))[0]
    assert_allclose(short, expected, atol=0.02)


def test_a_rate_limit_cannot_swing_the_loop_up():
    scenario = get_scenario("noisy").replace(future=10)
    errors = [
        run_episode(scenario, lambda t=t: OracleMPC(scenario.setup.plant, terminal=t), 1000).error
        for t in (False, True)
    ]
    assert errors[0] > 5 and errors[1] < 0.14


def test_it_comes_by_itself_only_where_it_is_needed():
    assert not fitted(two_plate(), CausalSPC()).chosen["terminal"]
    assert fitted(two_plate(future=8), CausalSPC()).chosen["terminal"]
    env = get_scenario("four-tank").env()
    assert fitted(env, AdaptiveSPC()).chosen["terminal"]
    assert not fitted(env, SPC()).chosen["terminal"]
    assert not fitted(env, CausalSPC(terminal=False)).chosen["terminal"]


def test_a_saved_controller_keeps_it():
    env, agent = small_mimo(), SPC(terminal=True)
    obs = start(env, agent)
    agent.save("c.npz")
    assert_allclose(agents.load("c.npz").act(obs), agent.act(obs), atol=1e-12)


@pytest.mark.parametrize("name", NEW)
def test_the_causal_methods_hold_the_new_plants(name):
    assert_the_causal_methods_hold(name, seeds=[1000])


@pytest.mark.parametrize("name", ["reactor", "cart-pendulum"])
def test_feedback_logs_with_the_next_output_in_a_row_have_feedthrough(name):
    env = get_scenario(name).env()
    for seed in range(1000, 1004):
        data = env.reset(seed=seed)[1]["data"]
        shifted = Trajectory(data.u[:-1], data.y[1:])
        assert CausalSPC(order=4).fit(shifted, env.task).chosen["feedthrough"]


def test_a_controller_that_reacts_within_the_sample_is_no_feedthrough():
    dither, e = np.random.default_rng(0).standard_normal((2, 2000))
    y = signal.lfilter([1], [1, -1.5 + 0.3, 0.7], np.r_[0, 0.3 * dither[:-1]] + e)
    agent = CausalSPC().fit(Trajectory(0.3 * dither - 0.3 * y, y), Task(1, 1, 6, 6))
    assert not agent.chosen["feedthrough"]


def test_the_excitation_under_feedback_follows_the_plant_and_stays_small():
    env = TrackingEnv("CartPendulum-v0", noise_std=0)
    data, plant = env.reset(seed=0)[1]["data"], env.setup.plant
    assert_allclose(plant.simulate(data.u[:100], np.zeros((100, 2)))[1], data.y[:100], atol=1e-8)
    assert np.abs(data.y).max() < 1
    with pytest.raises(InputError, match="feedback=LQG"):
        TrackingEnv(Setup.of(LinearPlant(1.2, 1, 1))).reset(seed=0)


def test_the_cart_has_the_published_poles():
    poles = np.log(np.linalg.eigvals(get_scenario("cart-pendulum").setup.plant.A)) / 0.02
    assert_allclose(np.sort(poles.real), [-5.6041, -0.1428, 0, 5.5651], atol=1e-3)


class Idle:
    def fit(self, data, task):
        return self

    def act(self, obs):
        return np.zeros(2)


def test_a_runaway_is_a_counted_failure_and_no_overflow():
    scenario = get_scenario("reactor").replace(episode_steps=6000)
    result = run_episode(scenario, Idle, 0)
    assert result.error == np.inf and "ran away" in result.failure
    lanes = TrackingVectorEnv(scenario.setup, 2)
    lanes.reset(seed=0)
    assert all(np.isfinite(lanes.step(np.zeros((2, 2)))[1]).all() for _ in range(6000))


def test_a_horizon_that_the_rate_limit_can_swing_up_gets_the_terminal_cost():
    scenario, seeds = get_scenario("noisy").replace(future=10), range(1000, 1009)
    plain, chosen = (
        [run_episode(scenario, partial(CausalSPC, terminal=given), s).error for s in seeds]
        for given in (False, None)
    )
    assert sum(error > 5 for error in plain) >= 4 and max(chosen) < 0.2
