"""`KalmanMPC`, on its own and as what `design` returns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import agents
from agents import KalmanMPC, Loop
from agents.models.state_space import innovation_form
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory
from evaluation import compare, design_controller, get_scenario, review_controller
from tests.support.helpers import designed_heater, lagged, noisy, steps

TASK = Task(1, 1, 10, 10, input_min=0, input_max=100, error_weight=1, change_weight=0.1)


def log(seed, rows=800):
    u = steps(rows, [30, 50, 70], seed)
    noise = np.random.default_rng(seed).normal(0, 0.1, rows)
    return Trajectory(u, 20 + 0.5 * lagged(u, 12, 1) + noise)


def final_error(agent, at_input, at_output):
    """After a set-point step and constant loads, on the true plant."""
    loop, x, held = Loop(agent, 50, 45), 50.0, [50.0] * 2
    for _ in range(400):
        x += (held.pop(0) + at_input - x) * -np.expm1(-1 / 12)
        held.append(loop.step(y := 20 + 0.5 * x + at_output, 48)[0])
    return y - 48


@pytest.mark.filterwarnings("ignore::ddpc_gym.DDPCWarning")  # the loads may sound the alarm
@pytest.mark.parametrize("seed", range(1000, 1004))
@pytest.mark.parametrize("load_at", ["input", "output"])
def test_constant_loads_leave_no_offset(seed, load_at):
    agent = KalmanMPC(load_at=load_at).fit(log(seed), TASK, stride=1 + seed % 2)
    assert agent.chosen["load_at"] == load_at
    assert abs(final_error(agent, at_input=-8, at_output=2)) < 0.01


@pytest.mark.parametrize("noise", [1e-2, 1e-3, 1e-4])
def test_the_kalman_predictor_is_stable_with_a_large_load_behind_an_inverse_response(noise):
    for seed in range(50):
        lag, zero = np.random.default_rng(seed).uniform(5, 30, 2)
        b, a, _ = signal.cont2discrete(([-zero, 1], np.polymul([lag, 1], [0.8 * lag, 1])), 1.0)
        # The load is a random walk, and reaches the plant two samples late.
        A, B, C, D = signal.tf2ss(b[0, 1:], np.polymul(a, [1, -1, 0, 0]))
        model, _ = innovation_form(A, B, C, D, B * [0, 1], np.array([[noise, 0]]))
        assert np.abs(np.linalg.eigvals(A - model.K @ C)).max() < 1


def test_a_given_load_std_is_kept_and_the_agent_is_saved_with_it():
    data = log(1000)
    agent = KalmanMPC(load_std=0.01).fit(data, TASK)
    agent.save("kalman.npz")
    loaded = agents.load("kalman.npz")
    assert type(loaded) is KalmanMPC and loaded.load_std == loaded.chosen["load_std"] == 0.01
    obs = np.concatenate([data.u[-10:], data.y[-10:], np.full((10, 1), 48)], axis=None)
    assert_allclose(loaded.act(obs), agent.act(obs))


@pytest.mark.parametrize("setting", [{"load_at": "state"}, {"load_std": 0}, {"offset_free": True}])
def test_a_wrong_setting_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        KalmanMPC(**setting)


def test_a_load_at_the_output_of_an_integrator_earns_a_warning():
    u = steps(600, [30, 50, 70], 1000)
    data = Trajectory(u, noisy(np.cumsum(u - 50) / 50))
    with pytest.warns(DDPCWarning, match='load_at="input"'):
        KalmanMPC(load_at="output").fit(data, TASK)


def test_an_output_that_never_varies_gives_no_numerical_warning_and_no_go():
    data = Trajectory(log(1000).u, np.full(800, 20.0))
    assert review_controller(KalmanMPC().fit(data, TASK), data).verdict == "stop"
    assert design_controller(data).review.verdict == "stop"


def test_design_returns_one_that_can_be_fitted_again():
    agent = designed_heater()
    assert type(agent) is KalmanMPC and agent.load_at == agent.chosen["load_at"]
    assert agent.fit(log(1000), TASK).chosen["load_std"] == agent.load_std


@pytest.mark.parametrize("name", ["paper", "column"])
def test_it_is_near_the_oracle(name):
    scenario = get_scenario(name).replace(episode_steps=600)
    rows = compare(scenario, ["kalman-mpc"], [1000], workers=1).rows
    assert all(row["vs_oracle"] < 1.1 for row in rows)
