"""What a plan opens up, and the two predictors."""

import copy
import dataclasses
import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import agents
from agents import SPC, AveragedDeePC, DeePC, GammaDDPC, IVDeePC, RobustDeePC
from agents.control.qp import solvers
from ddpc_gym import DDPCWarning, InputError, Task
from evaluation import get_scenario
from tests.support.helpers import fitted, hankel, lag, run, small_mimo, start
from tests.support.plans import Lags, observation

WITH_FREE_VARIABLES = [
    partial(DeePC, lambda_g=0.1),
    partial(DeePC, lambda_g=0.1, lambda_y=3, offset_free=True),
    partial(DeePC, lambda_g=0.1, terminal=True),
    partial(DeePC, lambda_1=0.05, lambda_y=[3, 1, 10]),
    partial(GammaDDPC, beta_2=0, beta_3=0.01),
    partial(RobustDeePC, lambda_g=0.1, lambda_y=3, operating_point=True),
]


@pytest.mark.filterwarnings("ignore:The set-point lies beyond")
@pytest.mark.parametrize("method", WITH_FREE_VARIABLES)
def test_the_implicit_predictor_gives_the_plans_outputs(method):
    env, agent, windows, outputs = small_mimo(output_max=2.0), method(), [], []
    obs = start(env, agent)
    for steps in (0, 12, 3):
        agent.act(obs := run(env, agent, obs, steps))
        windows.append((*env.task.split(obs), agent.plan.inputs))
        outputs.append(agent.plan.outputs)
    u_past, y_past, reference, u = map(np.array, zip(*windows, strict=True))
    assert_allclose(agent.predict(u_past, y_past, u, reference=reference), outputs, atol=2e-4)
    assert np.abs(agent.predict(u_past, y_past, u) - outputs).max() > 0.1
    assert_allclose(agent.plan.outputs, outputs[-1], rtol=0)
    beyond_all_limits = agent.predict(u_past[0], y_past[0], 9 * u[0] + 5, reference=reference[0])
    assert np.isfinite(beyond_all_limits).all()


@pytest.mark.parametrize("method", [*WITH_FREE_VARIABLES, IVDeePC, AveragedDeePC])
def test_g_and_the_slack_meet_the_data_equation(method):
    env, agent = small_mimo(), method()
    obs, info = env.reset(seed=1000)
    agent.fit(info["data"], env.task).act(obs)
    plan, (u_past, y_past, _) = agent.plan, env.task.split(obs)
    run(env, agent, obs, 3)  # the plan is read after the agent has gone on
    U_p, Y_p, U_f, Y_f = hankel(info["data"], 6, 5)
    combined = [(np.vstack(H) @ plan.g).reshape(11, -1) for H in ((U_p, U_f), (Y_p, Y_f))]
    planned = [np.vstack([u_past, plan.inputs]), np.vstack([y_past, plan.outputs])]
    if agent.offset_free:
        combined, planned = ([np.diff(s, axis=0) for s in pair] for pair in (combined, planned))
    if plan.slack is not None:
        planned[1][: len(plan.slack)] += plan.slack
    assert_allclose(np.hstack(combined), np.hstack(planned), atol=1e-6)


def test_predict_takes_batches_and_keeps_its_result():
    env = get_scenario("room").env(excitation_steps=400)
    agent, task, rng = (
        fitted(env, DeePC(error_weight=1.0, lambda_g=1.0)),
        env.task,
        np.random.default_rng(0),
    )
    shapes = [
        (task.past, 1),
        (task.past, 1),
        (task.future, 1),
        (task.past + task.future, task.disturbances),
    ]
    batches = [rng.standard_normal((4, *shape)) for shape in shapes]
    for extra in ({}, {"reference": np.ones(task.future)}):
        each = [agent.predict(*window, **extra) for window in zip(*batches, strict=True)]
        assert_allclose(agent.predict(*batches, **extra), each, atol=1e-9)
    shared = agent.predict(batches[0][0], batches[1][0], batches[2], batches[3][0])
    assert_allclose(shared[0], fitted(env, SPC()).predict(*(b[0] for b in batches)), atol=1e-7)
    with pytest.raises(InputError, match="one size"):
        agent.predict(batches[0][:3], *batches[1:])
    with pytest.raises(InputError, match="A batch has the shape"):
        agent.predict(batches[0][..., 0], *batches[1:])


@pytest.mark.parametrize("form", ["predictor", "model"])
def test_the_cost_is_the_tasks_own_along_the_plan(form):
    task = Task(
        1, 1, 2, 6, input_min=-1, input_max=0.3, input_weight=0.2, input_price=0.5, input_level=0.1
    )
    agent = Lags().agent(form, task)
    agent.act(observation(task, 0.1, 0.0, 2.0))
    u, y = agent.plan.inputs, agent.plan.outputs
    expected = task.stage_cost(y - 2, u, np.diff(u, axis=0, prepend=0.1)).sum()
    assert agent.plan.cost == pytest.approx(expected, rel=1e-6)
    assert agent.plan.g is agent.plan.slack is None
    assert len(dataclasses.astuple(agent.plan)) == 3


def test_copies_keep_g_and_files_keep_the_slack():
    env, agent = lag(), RobustDeePC(replan_every=2)
    agent.act(obs := start(env, agent))
    agent.save("robust.npz")
    assert np.load("robust.npz")["format"] == 4
    loaded = agents.load("robust.npz")
    loaded.act(obs)
    assert loaded.plan.g is None and loaded.controller.replan_every == 2
    assert_allclose(loaded.plan.slack, agent.plan.slack)
    for other in (copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))):
        assert_allclose(other.plan.g, agent.plan.g)


@pytest.mark.parametrize("noise_std", [0.0, 0.05])
def test_both_solvers_of_the_one_norm_agree_and_stand_in_for_each_other(noise_std, monkeypatch):
    env, weights = small_mimo(noise_std=noise_std), {"lambda_1": 0.5, "lambda_projection": 2}
    ours, osqp = DeePC(**weights), DeePC(**weights, solver="osqp")
    obs, _ = (start(env, agent, samples=110) for agent in (ours, osqp))
    assert_allclose(ours.act(obs), osqp.act(obs), atol=1e-4)
    assert_allclose(ours.plan.g, osqp.plan.g, atol=1e-3)
    assert (ours.plan.status, osqp.plan.status) == ("interior-point", "osqp")
    assert_allclose(ours.act(0 * obs), 0, atol=1e-8)
    monkeypatch.setattr(solvers.InteriorPoint, "solve", lambda *_: None)
    assert_allclose(ours.act(obs), osqp.plan.inputs[0], atol=1e-4)
    monkeypatch.setattr(solvers.OSQP, "solve", lambda *_: None)
    with pytest.warns(DDPCWarning, match="No solver"):
        ours.act(obs)
    assert np.isnan(ours.plan.cost) and ours.plan.g is None
