"""Output limits that a plant can hold are reached and kept, also against an inverse response."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from agents import SPC, CausalSPC, Loop, OracleMPC
from agents.control.optimisers import condensing
from benchmarks import bands
from ddpc_gym import LinearPlant, Task, TrackingEnv, Trajectory
from evaluation import design_controller, review_controller
from tests.support.helpers import compiled, episode, lag, steps

PLANT = LinearPlant(*signal.cont2discrete(signal.tf2ss([-20, 1], [100, 20, 1]), 1.0)[:3])
LIMITS = {"input_min": -20, "input_max": 20, "output_min": 1, "output_max": 3}
CASE = bands.Case(PLANT, pace=20, noise=0.02, band=np.array([1, 3]), limits={})
INPUTS = steps(1500, [-3, -1, 0, 1, 3], holds=(10, 60))[:, None]
LOG = Trajectory(
    INPUTS, PLANT.simulate(INPUTS, np.random.default_rng(0).normal(0, 0.02, (1500, 1)))[1]
)


def test_a_designed_loop_reaches_its_band_and_set_point_in_python_and_in_c():
    design = design_controller(LOG, **LIMITS)
    y = CASE.run(partial(Loop, design.agent), 2.0, seed=0)
    assert design.review.verdict == "go" and "Output limits" in str(design)
    assert y.min() > -1.1 and y[150:].min() > 1 and np.abs(y[250:] - 2).max() < 0.1
    assert_allclose(CASE.run(compiled(design.agent), 2.0, seed=0), y, atol=1e-7)


@pytest.mark.parametrize("method", [CausalSPC, partial(SPC, terminal=True)])
@pytest.mark.parametrize("priced", [{}, {"error_weight": 0, "input_price": 1}])
def test_any_method_with_a_terminal_cost_keeps_the_band(method, priced):
    agent = method().fit(LOG, Task(1, 1, 20, 20, **LIMITS, **priced))
    y = CASE.run(partial(Loop, agent), None if priced else 2.0, seed=0)[300:]
    assert y.min() > 0.85 and y.max() < 3


def test_limits_that_come_with_a_step_are_kept_too():
    agent = CausalSPC().fit(LOG, Task(1, 1, 20, 20, input_min=-20, input_max=20))

    class Banded(Loop):
        def step(self, y, r):
            return super().step(y, r, output_min=1, output_max=3)

    assert np.abs(CASE.run(partial(Banded, agent), 2.0, seed=0)[-100:] - 2).max() < 0.1


@pytest.mark.parametrize("set_point", [[1.0, 0.2], [0.5, -0.5]])
def test_the_four_tanks_reach_a_band_around_their_set_point(set_point):
    band = {"output_min": np.add(set_point, -0.1), "output_max": np.add(set_point, 0.1)}
    env = TrackingEnv("LinearFourTank-v0", reference=[set_point], episode_steps=500, **band)
    assert np.abs(episode(env, CausalSPC())[1][400:] - set_point).max() < 0.02


def test_without_an_inverse_response_the_stretches_change_no_input(monkeypatch):
    env = lag(output_min=1, output_max=1.8, input_min=-3, input_max=3)
    u = episode(env, OracleMPC(env.setup.plant, terminal=True))[0]
    monkeypatch.setattr(condensing, "_STRETCHES", ())
    assert_allclose(episode(env, OracleMPC(env.setup.plant, terminal=True))[0], u, atol=1e-7)


@pytest.mark.parametrize("priced", [{}, {"error_weight": 0, "input_price": 1}])
def test_the_review_stops_a_loop_that_its_limits_send_the_wrong_way(monkeypatch, priced):
    agent = CausalSPC(terminal=True).fit(LOG, Task(1, 1, 20, 20, **LIMITS, **priced))
    assert review_controller(agent, LOG).verdict == "go"
    monkeypatch.setattr(condensing, "_STRETCHES", ())
    review = review_controller(agent, LOG)
    assert review.verdict == "stop" and "From outside its output limits" in review.reasons[0]


def test_a_limit_gives_way_by_the_pull_over_its_weight():
    for weight in (30, 1000):
        env = lag(output_max=1, output_limit_weight=weight, noise_std=0)
        y = episode(env, OracleMPC(env.setup.plant, terminal=True))[1]
        assert y[-1] == pytest.approx(1 + 1 / (1 + weight), abs=1e-4)
