"""Robust DeePC, and the two options that it brought to every method."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import agents
from agents import SPC, CausalSPC, KernelSPC, OracleMPC, RobustDeePC
from ddpc_gym import DDPCWarning, InputError, LinearPlant, Task, Trajectory
from evaluation import compare, get_scenario
from evaluation.benchmark.paper import ROBUST_WEIGHTS, robust_scenario
from tests.support.helpers import episode, fitted, hankel, lag, run, small_mimo, start
from tests.support.literal import literal_plan, plans
from tests.support.plans import observation

TANKS = robust_scenario().replace(future=12, excitation_steps=150, episode_steps=40)


@pytest.mark.parametrize("resting", [0, 2])
@pytest.mark.parametrize("make", [TANKS.env, lambda: small_mimo(input_level=[0.2, -0.1])])
def test_it_solves_the_papers_problem(make, resting):
    env = make()
    task = env.task
    weights = np.array([1000, 300, 500])[: task.outputs]
    agent = RobustDeePC(lambda_g=0.1, lambda_y=weights, terminal_equality=resting)
    for data, obs, plan in plans(env, agent, samples=120, steps=(1, 7)):
        U_p, Y_p, U_f, Y_f = hankel(data, task.past, task.future)
        g, sigma = cp.Variable(U_p.shape[1]), cp.Variable(len(Y_p) + len(Y_f))
        y = np.vstack([Y_p, Y_f]) @ g - sigma
        cost = 0.1 * cp.sum_squares(g) + np.resize(weights, sigma.size) @ cp.square(sigma)
        u_past, y_past, _ = task.split(obs)
        equations = [U_p @ g == u_past.ravel(), y[: len(Y_p)] == y_past.ravel()]
        u, y, cost = literal_plan(task, obs, U_f @ g, y[len(Y_p) :], cost, equations, resting)
        assert_allclose(plan.inputs, u, atol=1e-4)
        assert_allclose(plan.outputs, y, atol=1e-5)
        assert_allclose(plan.g, g.value, atol=1e-4)
        assert_allclose(plan.slack.ravel(), sigma.value, atol=1e-5)
        assert plan.cost == pytest.approx(cost, rel=1e-5)


def test_spc_has_the_terminal_equality_too():
    env, agent = TANKS.env(), SPC(terminal_equality=2)
    for data, obs, plan in plans(env, agent, samples=150, steps=(0, 5)):
        U_p, Y_p, U_f, Y_f = hankel(data, 4, 12)
        u = cp.Variable(24)
        y = Y_f @ np.linalg.pinv(np.vstack([U_p, Y_p, U_f])) @ cp.hstack([obs[:16], u])
        assert_allclose(plan.inputs, literal_plan(env.task, obs, u, y, resting=2)[0], atol=1e-4)
        assert_allclose(plan.outputs[-2:], [[0.65, 0.77]] * 2, atol=1e-7)


@pytest.mark.parametrize(
    ("pole", "B", "C", "weights", "steady"),
    [
        (0.8, [[0.4]], [[1.0]], 1, lambda u: u[0] - 1),
        (1.0, [[0.4]], [[1.0]], 1, lambda u: u[0]),
        (0.8, [[0.4, 0.2]], [[1.0]], 1, lambda u: 2 * u[0] + u[1] - 2),  # a spare input
        (0.8, [[0.4]], [[1.0], [3.0]], [1, 0], lambda u: u[0] - 1),  # an output without set-point
    ],
)
@pytest.mark.parametrize("oracle", [False, True])
def test_without_a_level_the_plan_ends_on_the_steady_input(pole, B, C, weights, steady, oracle):
    plant = LinearPlant([[pole]], B, C)
    task = Task(plant.inputs, plant.outputs, 3, 8, error_weight=weights, terminal_equality=True)
    u = np.random.default_rng(0).standard_normal((200, plant.inputs))
    data = Trajectory(u, plant.simulate(u, np.zeros((200, plant.outputs)))[1])
    agent = (OracleMPC(plant) if oracle else SPC()).fit(data, task)
    agent.act(observation(task, 0, 0, 2))
    assert_allclose([steady(u) for u in agent.plan.inputs[-3:]], 0, atol=1e-6)
    assert_allclose(agent.plan.outputs[-3:, 0], 2, atol=1e-6)


@pytest.mark.parametrize("method", [SPC, RobustDeePC])
def test_limits_win_over_a_terminal_equality_that_they_forbid(method):
    agent = method(terminal_equality=True)
    u, _, _ = episode(lag(input_min=-0.5, input_max=0.5, rate_max=0.1), agent)
    assert agent.failures == 0 and u[-1] == pytest.approx(0.5)


def test_a_set_point_beyond_an_output_limit_earns_one_warning():
    with pytest.warns(DDPCWarning, match="beyond an output limit") as caught:
        episode(lag(output_max=1.5), RobustDeePC())
    assert len(caught) == 1
    episode(lag(output_max=2.001), RobustDeePC())


def test_the_number_of_terminal_steps():
    steps = [Task(1, 1, 4, f, terminal_equality=True).terminal_steps for f in (2, 7, 8, 30)]
    assert steps == [1, 1, 4, 4]
    agent = fitted(lag(terminal_equality=3), RobustDeePC())
    assert agent.task.terminal_steps == 3
    assert agent.retune(terminal_equality=False).task.terminal_steps == 0


def test_the_n_step_scheme_applies_n_inputs_of_each_plan():
    env, n_step = TANKS.env(), RobustDeePC(**ROBUST_WEIGHTS, replan_every=4)
    obs, one_step = start(env, n_step), fitted(TANKS.env(), RobustDeePC(**ROBUST_WEIGHTS))
    for _ in range(3):
        one_step.act(obs)
        obs = run(env, n_step, obs, 4)
        assert_allclose(env.signals()[0][-4:], one_step.plan.inputs[:4], atol=1e-9)
        assert_allclose(n_step.plan.outputs[0], one_step.plan.outputs[3], atol=1e-9)
    run(env, n_step, obs, 1)
    assert_allclose(n_step.act(obs + 0.1), one_step.act(obs + 0.1))  # no sequel, so it plans anew


def test_it_holds_the_four_tanks_with_its_own_weights_in_any_units():
    short = get_scenario("four-tank").replace(episode_steps=500)
    row = compare(short, ["robust-deepc"], seeds=range(1000, 1004), workers=1).rows[0]
    assert row["error_p90"] < 0.06
    obs, info = short.env().reset(seed=1000)
    data, task, units = info["data"], info["task"], np.array([1e3, 1e-2])
    u, y, r = task.split(obs)
    other = RobustDeePC(error_weight=3 / units**2).fit(Trajectory(data.u, data.y * units), task)
    expected = RobustDeePC().fit(data, task).act(obs)
    assert_allclose(other.act(task.observation(u, y * units, r * units)), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Task(future=5, terminal_equality=5), "below future = 5"),
        (lambda: Task(terminal_equality="yes"), "True, False, or a number"),
        (lambda: RobustDeePC(lambda_y=0), "above 0"),
        (lambda: fitted(lag(), RobustDeePC(lambda_y=[1, 2])), "one per channel"),
        (lambda: fitted(lag(), CausalSPC(replan_every=9)), "at least as many steps"),
        (lambda: KernelSPC(replan_every=0), "whole number"),
        (lambda: agents.from_model(np.add, Task(terminal_equality=True)), "no terminal equality"),
    ],
)
def test_bad_settings_name_the_cure(make, message):
    with pytest.raises(InputError, match=message):
        make()
