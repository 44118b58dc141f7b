"""A cost term or a limit that is written once, from outside, holds in every optimiser."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import agents
from agents import CausalSPC, KernelSPC, Loop
from ddpc_gym import Constraint, InputError, Penalty, Task
from evaluation import design_controller, metrics, review_controller
from tests.support.helpers import compiled, episode, fitted, lag
from tests.support.plans import Lags, observation

PLANT = Lags(5, inputs=2, outputs=2)
TERMS = [Penalty(3, u=[1, -2], y=[0.5, 0], target=0.2), Constraint(upper=0.15, dy=[1, 0])]
TASK = Task(2, 2, 1, 8, input_min=-2, input_max=2, terms=TERMS, output_limit_weight=1e6)
START, GOAL = np.array([0.1, -0.2]), np.array([1.0, 0.8])


def by_cvxpy(steps, has_terms=True):
    u, y = cp.Variable((steps + 1, 2)), cp.Variable((steps + 1, 2))
    cost = cp.sum_squares(y[1:] - GOAL[None]) + 0.1 * cp.sum_squares(cp.diff(u))
    limits = [u[0] == 0, y[0] == START, y[1:] == PLANT(y[:-1], u[1:]), cp.abs(u) <= 2]
    if has_terms:
        cost += 3 * cp.sum_squares(u[1:, 0] - 2 * u[1:, 1] + 0.5 * y[1:, 0] - 0.2)
        limits.append(cp.diff(y[:, 0]) <= 0.15)
    cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)
    return u.value[1:9]


def tracking(y, u):
    return np.square(y - GOAL).sum(axis=1)


@pytest.mark.parametrize(
    ("form", "options", "steps", "status"),
    [
        ("predictor", {}, 8, "daqp"),
        ("predictor", {"solver": "osqp"}, 8, "osqp"),
        ("predictor", {"terminal": True}, 200, "daqp"),
        ("model", {}, 8, "daqp"),
        ("model", {"cost": tracking}, 8, "sampling"),
    ],
    ids=["condensed", "osqp", "terminal cost", "successive", "sampling"],
)
def test_terms_from_outside_give_cvxpys_plan(form, options, steps, status):
    agent, best = PLANT.agent(form, TASK, **options), by_cvxpy(steps)
    agent.act(observation(TASK, 0, START, GOAL))
    assert_allclose(agent.plan.inputs, best, atol=5e-3 if status == "sampling" else 1e-3)
    assert agent.plan.status == status
    assert np.abs(best - by_cvxpy(steps, has_terms=False)).max() > 0.5


def test_terms_hold_for_discrete_inputs_too():
    task = TASK.replace(future=3, input_values=[-1, 0, 0.2, 1])
    ours = [PLANT.agent(form, task) for form in ("predictor", "model")]
    for agent in ours:
        agent.act(observation(task, 0, START, GOAL))
    assert_array_equal(*(agent.plan.inputs for agent in ours))
    assert np.diff(ours[0].plan.outputs[:, 0], prepend=START[0]).max() <= 0.15


def test_any_method_takes_terms_and_keeps_them_in_its_file():
    env = lag(terms=Constraint(-0.1, 0.1, dy=1), noise_std=1e-4, episode_steps=60)
    _, y, _ = episode(env, agent := KernelSPC())
    assert np.abs(np.diff(y[1:, 0])).max() == pytest.approx(0.1, abs=0.002) and y[-1] > 1.99
    agent.save("c.npz")
    assert agents.load("c.npz").task == agent.task != agent.retune(terms=None).task


def test_the_score_counts_a_penalty():
    u, y = np.random.default_rng(0).normal(size=(2, 10, 2))
    added = metrics.cost(u, y, 0 * y, TASK) - metrics.cost(u, y, 0 * y, TASK.replace(terms=None))
    assert added == pytest.approx(3 * np.square(u @ [1, -2] + 0.5 * y[:, 0] - 0.2).sum())


def test_the_review_and_the_export_say_what_they_leave_out():
    env = lag(terms=[Penalty(0.1, dy=1), Constraint(upper=1, dy=1)])
    agent = fitted(env, CausalSPC())
    review = review_controller(agent, env.reset(seed=1000)[1]["data"])
    assert review.verdict == "caution" and "Constraint" in str(review)
    with pytest.raises(InputError, match="no Constraint"):
        agents.export_c(agent, "c", "c")


def test_a_penalty_and_scheduled_prices_reach_the_c_step():
    task = TASK.replace(terms=TERMS[:1], scheduled_prices=True, input_price=[0.1, 0.3])
    agent = PLANT.agent("predictor", task)
    loops = [Loop(agent, [0, 0], START), compiled(agent)([0, 0], START)]
    assert_allclose(*(loop.step(START, GOAL) for loop in loops), atol=1e-9)


@pytest.mark.parametrize(
    ("terms", "cure"),
    [
        ([Penalty(1)], "at least one of y"),
        ([Penalty(1, x=1)], "signal"),
        ([Penalty(1, u=[1, 2, 3])], "each of its 2 channels"),
        ([Penalty(1, u=[1, 2], y=1)], "as many rows"),
        ([Penalty(1, u=[0, 0])], "leave it out"),
        ([Penalty(-1, u=1)], "semidefinite"),
        ([Constraint(u=1)], "finite limit"),
        ([Constraint(2, 1, u=1)], "lower <= upper"),
        ([Penalty(1, u=1)] * 51, "limit of 100"),
        ([{"uper": 1, "y": 1}], "upper"),
        (tracking, "give cost="),
    ],
)
def test_a_wrong_term_is_named(terms, cure):
    with pytest.raises(InputError, match=cure):
        TASK.replace(terms=terms)


def test_a_penalty_on_the_error_needs_a_set_point():
    agent = PLANT.agent("predictor", TASK.replace(error_weight=0, terms=Penalty(error=1)))
    with pytest.raises(InputError, match="Give a set-point"):
        Loop(agent, 0, 0).step(START)


def test_a_design_takes_its_terms_afterwards():
    with pytest.raises(InputError, match=r"retune\(terms"):
        design_controller(PLANT.data(), terms=TERMS)
