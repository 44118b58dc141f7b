"""The one closed-loop simulator, against the environments and against matrix powers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from agents import N4SID, SPC, Loop
from agents.analysis import nominal_loop
from agents.analysis.simulation import ControllerBatch, at_rest, closed_loop
from ddpc_gym import TrackingEnv
from tests.support.helpers import LAG, fitted, lag, run


def test_a_nonlinear_plant_runs_as_in_its_environment():
    env = TrackingEnv("QuadrupleTank-v0", reference=[[2.0, -1.5]], past=6, future=8)
    agent, plant = fitted(env, SPC()), env.setup.plant
    quiet = TrackingEnv(env.setup, noise_std=0)
    obs, info = quiet.reset(seed=1001)
    x = plant.simulate(info["data"].u, 0 * info["data"].y)[0]
    twins, noise = ControllerBatch(agent.controller, 1), np.zeros((80, 1, 1, 2))
    u, y = closed_loop(twins.act, plant.step, env.task, x[None], obs[None], noise)
    run(quiet, agent, obs, 80)
    assert_allclose([u[:, 0], y[:, 0]], quiet.signals()[:2], atol=1e-9)
    assert twins.limited[0] == [True] and twins.limited[-1] == [False]


def test_a_step_of_several_samples_slews_and_averages_as_a_loop_does():
    env = lag(rate_max=0.1)
    agent = SPC().fit(env.reset(seed=1000)[1]["data"], env.task.replace(past=3), stride=3)
    loop, x, measured, rows = Loop(agent, 0, 0), np.zeros(1), 0.0, []
    for _ in range(60):
        u = loop.step(measured, 2.0)
        x, measured = LAG.step(x, u, np.zeros(1))
        rows.append([u, measured])
    obs, set_points = at_rest(agent.task, np.zeros(1), np.zeros((1, 1))), np.full((20, 1), 2.0)
    act, noise = ControllerBatch(agent.controller, 1).act, np.zeros((20, 3, 1, 1))
    found = closed_loop(act, LAG.step, agent.task, np.zeros((1, 1)), obs, noise, set_points)
    assert_allclose(np.squeeze(found).T, np.reshape(rows, (20, 3, 2)).mean(axis=1), atol=1e-9)
    assert_allclose(np.diff(np.squeeze(rows)[:4, 0]), 0.1)


@pytest.mark.parametrize("method", [SPC, N4SID])
def test_on_its_own_model_lanes_follow_the_loop_matrix(method):
    env = TrackingEnv("WoodBerry-v0", input_min=None, input_max=None, past=10, future=10)
    controller, task = fitted(env, method(terminal=False)).controller, env.task
    obs = np.array([env.reset(seed=seed)[0] for seed in (1001, 1002)])
    task.split(obs)[2][:] = 0.5
    thetas = np.array([nominal_loop.initial_theta(controller, row) for row in obs])
    act, plant = ControllerBatch(controller, 2).act, nominal_loop.nominal_model(controller).step
    u, y = closed_loop(act, plant, task, thetas, obs, np.zeros((30, 1, 2, 2)))
    last = thetas @ np.linalg.matrix_power(nominal_loop.loop_matrix(controller), 30).T
    assert_allclose([u[-1], y[-1]], [part[:, -1] for part in task.split(last)[:2]], atol=1e-8)
