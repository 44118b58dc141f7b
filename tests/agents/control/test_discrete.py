"""Inputs with a few allowed values, under a linear predictor and under a one-step model."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

import agents
from agents import PID, CausalSPC, DeePC, KalmanMPC, KernelSPC, Loop, from_model
from benchmarks.any_model import DISCRETE
from ddpc_gym import LQG, InputError, Task
from ddpc_gym.storage import read_arrays
from evaluation import Scenario, design_controller, review_controller, run_episode
from tests.support.helpers import episode, fitted, lag
from tests.support.plans import Lags, observation

FORMS = ["predictor", "model"]


def by_enumeration(plant, task, u, y, r, extra=lambda outputs: 0):
    """The cheapest of all plans that keep the rate and joint limits."""
    plans = np.array([*itertools.product(*task.input_values * task.future)])
    plans = plans.reshape(len(plans), task.future, task.inputs)
    outputs = plant.outputs(np.full(task.outputs, y), plans)
    moves = np.diff(plans, axis=1, prepend=u)
    terms = (
        (task.error_weight, outputs - r),
        (task.input_weight, plans),
        (task.change_weight, moves),
    )
    costs = sum(weight.diagonal() * signal**2 for weight, signal in terms[1:]).sum(axis=(1, 2))
    costs += (terms[0][0].diagonal() * terms[0][1] ** 2).sum(axis=(1, 2)) + extra(outputs)
    costs += 0 if task.input_price is None else (plans @ task.input_price).sum(axis=1)
    costs[(np.abs(moves) > task.rate_max + 1e-9).any(axis=(1, 2))] = np.inf
    for *a, b in [] if task.joint_limits is None else task.joint_limits:
        costs[(plans @ a > b).any(axis=1)] = np.inf
    return plans[costs.argmin()]


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_a_12_step_on_off_plan_is_that_of_enumeration(form, seed):
    rng, plant = np.random.default_rng(seed), Lags(seed)
    weights = {name: rng.choice([0, 0.01, 0.3]) for name in ("input_weight", "change_weight")}
    task = Task(1, 1, 2, 12, input_values=[[0, 1]], input_price=rng.choice([0, 0.1]), **weights)
    agent, u, (y, r) = plant.agent(form, task), rng.integers(2), rng.uniform(0, 1.5, 2)
    obs = observation(task, u, y, r)
    obs[2] = (y - plant.B.item() * u) / plant.A.item()  # a past that this plant can have had
    first, best = agent.act(obs), by_enumeration(plant, task, u, y, r)
    assert_array_equal(agent.plan.inputs, best)
    assert_allclose(agent.plan.outputs, plant.outputs(np.array([y]), best), atol=1e-6)
    assert first == best[0]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "changes",
    [
        {"future": 6, "input_values": [-1, 0, 0.3, 1]},
        {"future": 6, "input_values": [-1, 0, 0.3, 1], "rate_max": 1, "change_weight": 0},
        {"future": 7, "input_values": [0, 0.5, 1, 4], "input_max": 2},
        {"future": 4, "inputs": 2, "input_values": [[0, 1], [0, 1, 2]], "joint_limits": [1, 1, 2]},
    ],
)
def test_staged_inputs_keep_their_limits_and_are_optimal(form, changes):
    task = Task(**{"past": 1, "change_weight": 0.02} | changes)
    within = [[v for v in values if v <= task.input_max[0] + 1] for values in task.input_values]
    plant = Lags(3, task.inputs)
    agent = plant.agent(form, task)
    for y, r in np.random.default_rng(0).uniform(0, 2, (5, 2)):
        agent.act(observation(task, 0, y, r))
        best = by_enumeration(plant, task.replace(input_values=within), 0, y, r)
        assert_array_equal(agent.plan.inputs, best)


def test_a_price_and_a_soft_limit_decide_when_to_heat():
    task = Task(1, 1, 1, 12, input_values=[0, 1], error_weight=0, change_weight=0, output_min=0.7)
    plant, prices = Lags(4), np.random.default_rng(0).uniform(1, 3, 12)
    plans = np.array([*itertools.product([0.0, 1], repeat=12)])
    is_warm = (plant.outputs(np.ones(1), plans[..., None]) > 0.7).all(axis=(1, 2))
    task = task.replace(scheduled_prices=True, input_price=2, output_limit_weight=1e6)
    for form in FORMS:
        (agent := plant.agent(form, task)).act(observation(task, 0, 1, 0, prices=prices))
        assert agent.plan.inputs[:, 0] @ prices == pytest.approx((plans[is_warm] @ prices).min())


@pytest.mark.parametrize(("form", "margin"), [("predictor", 1e-9), ("model", 0.02)])
def test_an_on_off_input_beside_a_continuous_one(form, margin):
    limits = {"input_min": 0, "input_max": [1, 0.4], "input_values": [[0, 1], None]}
    task, plant = Task(2, 1, 1, 6, change_weight=0, input_weight=0.01, **limits), Lags(4, 2)
    (agent := plant.agent(form, task)).act(observation(task, 0, 0.2, 0.9))
    free, response = np.split(plant.outputs(np.zeros(1), np.eye(12).reshape(-1, 2, 6).mT), 2)
    rest = 0.9 - plant.outputs(np.array([0.2]), np.zeros((6, 2)))[:, 0]
    matrix = np.vstack([response[..., 0].T, 0.1 * np.eye(6)])
    best = min(
        2 * lsq_linear(matrix, np.r_[rest - on @ free[..., 0], [0] * 6], (0, 0.4), "bvls").cost
        + 0.01 * sum(on)
        for on in itertools.product([0, 1], repeat=6)
    )
    cost = np.square(agent.plan.outputs - 0.9).sum() + 0.01 * np.square(agent.plan.inputs).sum()
    assert cost == pytest.approx(best, rel=margin)


@pytest.mark.parametrize("method", [CausalSPC, DeePC, KalmanMPC, lambda: CausalSPC(terminal=True)])
def test_a_long_horizon_holds_a_level_between_the_values(method):
    agent = method()
    u, y, _ = episode(lag(input_values=[0, 3], future=20, change_weight=0, episode_steps=60), agent)
    assert set(u.ravel()) == set(agent.plan.inputs.ravel()) == {0, 3}
    assert y[20:].mean() == pytest.approx(2, abs=0.15) and not agent.failures


def test_a_relays_ripple_raises_no_alarm():
    plant, y = Lags(4), np.zeros(1)
    loop = Loop(plant.agent("predictor", Task(1, 1, 1, 8, input_values=[0, 1])), 0, 0)
    for _ in range(400):
        y = plant(y, loop.step(y, 2))
    assert loop.alarm is None


def test_a_model_is_asked_only_about_allowed_values():
    def geared(x, u):
        return 0.9 * x + np.array([{0: 0.0, 1: -0.3, 2: 0.4}[gear] for gear in u[:, 0]])[:, None]

    task = Task(1, 1, 1, 15, input_values=range(3), change_weight=0)
    loop, y = Loop(from_model(geared, task), 0, 0), np.zeros((1, 1))
    for _ in range(40):
        y = geared(y, loop.step(y[0], -2)[None])
    assert y == pytest.approx(-2, abs=0.2) and loop.alarm is None


@pytest.mark.parametrize("form", FORMS)
def test_a_loop_may_rule_values_out_but_not_all(form):
    plant = Lags()
    loop = Loop(plant.agent(form, Task(1, 1, 2, 5, input_values=[0, 1, 2])), 0, 0)
    assert loop.step(0, 50, input_max=1.5) == 1
    with pytest.raises(InputError, match="input_values"):
        loop.step(0, 50, input_min=0.2, input_max=0.8)


@given(st.lists(st.floats(-9, 9), min_size=6, max_size=6))
def test_the_actuator_meets_every_limit(numbers):
    limits = {
        "input_min": -2,
        "input_max": 3,
        "rate_max": [1.5, 1, 9],
        "joint_limits": [1, 1, 1, 2],
    }
    task = Task(3, input_values=[[0, 1, 2.5], None, [-1, 1]], **limits)
    before = task.limit(numbers[:3], [0, 0, 1])
    u = task.limit(numbers[3:], before)
    assert u[0] in (0, 1, 2.5) and u[2] in (-1, 1) and sum(u) <= 2 + 1e-12
    assert (np.abs(np.subtract(u, before)) <= task.rate_max).all()
    assert task.limit(u, before) == u


def test_values_may_change_and_are_stored():
    task = Task(2, input_values=[[1, 0, 1], None], input_max=5)
    assert task.input_values == ((0, 1), None) and task.input_max.tolist() == [1, 5]
    assert task.replace(input_values=[{0, 4}, {4, 1}]).input_max.tolist() == [4, 4]
    assert task.replace(input_values=None) == Task(2, input_max=5) != task == Task(**task.to_dict())
    env = lag(input_values=[0, 3])
    agent, obs = fitted(env, CausalSPC()), env.reset(seed=1001)[0]
    agent.save("relay.npz")
    assert agents.load("relay.npz").act(obs) == agent.act(obs) == 3
    agent.retune(input_values=None).save("plain.npz")
    assert [read_arrays(name)["format"] for name in ("relay.npz", "plain.npz")] == [4, 3]


def test_a_pid_is_rounded():
    assert set(episode(lag(input_values=[0, 3]), PID())[0].ravel()) == {0, 3}


@pytest.mark.parametrize("env_id", DISCRETE)
def test_kernel_spc_solves_gymnasiums_discrete_tasks(env_id):
    settings, solved = DISCRETE[env_id]
    scenario = Scenario.from_gymnasium(env_id, **settings).replace(episode_steps=150)
    steps = len(run_episode(scenario, KernelSPC, 1000, trace=True).trace["y"][0])
    assert steps == 150 if solved > 0 else 50 < steps < 150


def relay():
    return fitted(lag(input_values=[0, 3]), CausalSPC())


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda: Task(2, input_values=[[0, 1]]), r"entry for each of the 2 inputs"),
        (lambda: Task(2, input_values=[0, None]), r"entry for each"),
        (lambda: Task(input_values=[1]), "needs 2 to 64"),
        (lambda: Task(input_values=range(65)), "leave it continuous"),
        (lambda: Task(input_values=[0, 1], input_min=0.5), "has 1 different"),
        (lambda: Task(input_values=[0, np.nan]), "finite"),
        (lambda: Task(input_values="on"), "real numbers"),
        (lambda: Task(input_values=[0, 1], rate_max=0.5), "could never switch"),
        (lambda: Task(2, input_values=[1, 2], joint_limits=[1, 1, 1.5]), "contradict"),
        (lambda: Task(13, input_values=[0, 1], joint_limits=[1] * 14), "8,192 combinations"),
        (lambda: lag(input_values=[0, 1], feedback=LQG()), "leave feedback out"),
        (lambda: fitted(lag(input_values=[0, 1]), DeePC(lambda_1=1)), "quadratic one"),
        (lambda: agents.export_c(relay(), "c", "c"), "Run this controller in Python"),
        (lambda: review_controller(relay(), Lags().data()), "cannot be reviewed"),
        (lambda: design_controller(Lags().data(), input_values=[0, 1]), "Fit an agent"),
    ],
)
def test_what_cannot_work_is_refused(call, cure):
    with pytest.raises(InputError, match=cure):
        call()
