"""The kernel model on noisy and measured data, and what it says of its own quality."""

import copy
import json
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import agents
from agents import SPC, CausalSPC, KernelSPC, Loop
from agents.identification.diagnostics.redundancy import is_noise, output_relations
from agents.identification.kernel import regression
from agents.identification.segments import FOLDS
from agents.models.extended_kalman import filtered
from benchmarks.nonlinear import NOISY
from benchmarks.simulation_error import both_errors, simulation_error
from ddpc_gym import DDPCWarning, Task, Trajectory, from_gymnasium
from evaluation import get_scenario, read_log, run_episode
from tests.support.helpers import write_csv
from tests.support.measured_logs import REAL_LOGS

TASK = Task(1, 1, 4, 12, input_min=0, input_max=2, change_weight=0.05)
needs_logs = pytest.mark.skipif(not REAL_LOGS.exists(), reason="they are not part of the project")


def tank(level, u, top=np.inf):
    return min(level + 0.2 * u - 0.2 * np.sqrt(max(level, 0)), top)


def tank_data(noise=0.1, top=np.inf, seed=0, samples=600):
    rng, y = np.random.default_rng(seed), [1.0]
    u = rng.uniform(0.2, 2, samples // 15).repeat(15)
    for value in u:
        y.append(tank(y[-1], value, top))
    return Trajectory(u, y[1:] + noise * rng.standard_normal(len(u)))


@cache
def _fitted(noise, top):
    return KernelSPC().fit(tank_data(noise, top), TASK)


def fitted(noise=0.1, top=np.inf):
    return copy.deepcopy(_fitted(noise, top))


def test_noise_in_the_readings_does_not_bias_the_model():
    agent = fitted()
    assert not agent.is_linear and agent.chosen["saturation"] == [[None, None]]
    assert simulation_error(agent, tank_data(0.0, seed=1)) < 0.04
    assert_allclose(np.sqrt(agent._fitted.noise.measurement), 0.1, rtol=0.1)


def test_the_held_out_errors_are_those_on_fresh_data():
    data, chosen = tank_data(seed=1, samples=3000), fitted().chosen
    u, y = (np.stack([s[k : k + 16] for k in range(2980)]) for s in (data.u, data.y))
    both = {"held_out_error": fitted(), "linear_held_out_error": CausalSPC().fit(tank_data(), TASK)}
    for name, agent in both.items():
        errors = agent.predict(u[:, :4], y[:, :4], u[:, 4:]) - y[:, 4:]
        assert chosen[name] == pytest.approx([np.sqrt(np.square(errors).mean())], rel=0.2)


def test_a_block_is_left_out_as_by_a_fit_without_it():
    rng = np.random.default_rng(0)
    z, t, folds = rng.normal(size=(80, 3)), rng.normal(size=80), np.arange(80) * FOLDS // 80
    for fold, found in enumerate(regression.linear_fit(z, t, 0, folds).linear[-FOLDS:]):
        rest = np.column_stack([z, np.ones(80), t])[folds != fold]
        assert_allclose(found, np.linalg.lstsq(rest[:, :-1], rest[:, -1])[0], atol=1e-6)


def test_its_compiled_filter_is_that_of_any_model():
    controller, data = fitted(0.05, 2.0)._fitted, tank_data(0.05, 2.0)[:200]
    model, noise = controller.model, controller.noise
    [general] = filtered(model, [(data.u, data.y)], model.order, noise, 1.0)
    for ours, theirs in zip(model.filtered(data.u, data.y, noise), general, strict=True):
        assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("noise", [0.0, 0.003, 0.05])
def test_it_learns_where_a_tank_overflows_and_steers_out_of_that(noise):
    agent, rng, level = fitted(noise, 2.0), np.random.default_rng(1), 2.0
    assert agent.chosen["saturation"] == [[None, pytest.approx(2.0, abs=0.02)]]
    assert simulation_error(agent, tank_data(0.0, 2.0, seed=1)) < 0.03
    loop = Loop(agent, 2, level)
    for set_point in [2.0] * 30 + [1.9] * 30:
        level = tank(level, loop.step(level + noise * rng.normal(), set_point).item(), 2.0)
    assert level == pytest.approx(1.9, abs=0.05)
    with pytest.warns(DDPCWarning, match="set-point 2.2 of output 1 lies beyond .* saturate"):
        loop.step(level, 2.2)


@pytest.mark.parametrize("name", ["noise of 0.1", "its speed hidden, noise of 0.05"])
def test_it_swings_a_pendulum_with_noisy_sensors_up(name):
    episode = run_episode(NOISY[name], KernelSPC, 1003)
    assert episode.own_return > -130 and not episode.warning  # -114 without noise


def test_a_saved_agent_keeps_its_filter_and_its_errors():
    agent = fitted(0.05, 2.0)
    agent.save("tank.npz")
    other, readings = agents.load("tank.npz"), tank_data(seed=2).y[:20]
    ours, theirs = (
        [loop.step(y, 1) for y in readings] for loop in (Loop(a, 1, 1) for a in (agent, other))
    )
    assert ours == theirs and other.chosen == agent.chosen


def test_fit_prints_the_error_beside_the_linear_models(cli):
    write_csv("log.csv", tank_data(0.03))
    line = "fit log.csv --inputs u --outputs y --past 2 --agent kernel-spc"
    figures, text = json.loads(cli(f"{line} --json")[1]), cli(line)[1]
    [ours], [linear] = figures["held_out_error"], figures["linear_held_out_error"]
    assert 0.03 < ours < 0.9 * linear and f"y: {ours:.3g} (the linear model: {linear:.3g})" in text


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_redundant_outputs_change_nothing(noise):
    def outputs(o):
        return [1.0, *o, o[0], 2 * o[2] - o[1]]

    weights = {"error_weight": [0, 1, 1, 0.1, 1, 0], "input_weight": 0.001, "noise_std": noise}
    env = from_gymnasium("Pendulum-v1", [1, 1, 0, 0, 1, 0], outputs, 400, **weights)
    obs, info = env.reset(seed=1003)
    agent, total = KernelSPC(order=1).fit(info["data"], info["task"]), 0.0
    for _ in range(200):
        obs, _, _, _, info = env.step(agent.act(obs))
        total += info["reward"]
    assert total > -130 and not agent.failures
    assert_allclose(agent.plan.outputs[-1], outputs([1, 0, 0]), atol=0.1 + 2 * noise)


@pytest.mark.parametrize("method", [KernelSPC, CausalSPC])
@pytest.mark.parametrize("digits", [2, 7])
def test_a_rounded_copy_in_other_units_is_no_regressor(method, digits):
    data, task = tank_data(0.05), Task(1, 2, 4, 12, error_weight=[1, 0])
    y = np.hstack([data.y, (data.y / 2.54).round(digits)])
    agent = method().fit(Trajectory(data.u, y), task)
    first, other = (
        agent.predict(data.u[:4], y[:4] + np.r_[0, off], data.u[4:16]) for off in (0, 0.5)
    )
    assert_allclose(first[:, 0], other[:, 0], atol=1e-9)


@pytest.mark.parametrize("seed", [1001, 1003])
def test_an_unstable_linear_plant_under_feedback_gets_the_linear_controller(seed):
    _, info = (scenario := get_scenario("reactor")).env().reset(seed=seed)
    assert KernelSPC().fit(info["data"].last(scenario.given_samples), info["task"]).is_linear


def test_frequent_spikes_leave_a_long_window_usable():
    data = tank_data(0.02)
    data.y[::45] += 10
    assert (
        simulation_error(KernelSPC().fit(data, TASK.replace(past=50)), tank_data(0.0, seed=1))
        < 0.05
    )


def test_a_kernel_from_a_few_noisy_samples_earns_a_warning():
    with pytest.warns(DDPCWarning, match="only 150 samples"):
        KernelSPC(cost=lambda y, u: y[:, 0]).fit(tank_data(0.005, samples=150), TASK)


@given(st.integers(0, 999), st.floats(1e-6, 1e6))
def test_relations_are_found_and_nothing_else_is(seed, unit):
    a, b, c = unit * np.random.default_rng(seed).normal(size=(3, 50))
    y = np.column_stack([a, 0 * a, a.astype(np.float32), b, 3 * b - a + unit, 1e7 * unit + c])
    relations = output_relations(y)
    assert relations.diagonal().tolist() == [1, 0, 0, 1, 0, 1]
    assert_allclose(np.column_stack([y, np.ones(50)]) @ relations.T, y, atol=1e-5 * unit)


def test_only_an_output_that_depends_on_nothing_is_noise():
    u, noise = np.random.default_rng(0).normal(size=(2, 500))
    y = np.column_stack([noise, np.roll(u, 3) ** 2, 0 * u])
    assert is_noise(u[:, None], y, range(5)).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("kind", "lag", "cure"), [("noisy", 0, "larger inputs"), ("late", 25, "past")]
)
def test_a_poor_model_earns_a_warning_with_its_cure(kind, lag, cure):
    data = tank_data(1.5) if kind == "noisy" else tank_data(0.0)
    y = data.y if kind == "noisy" else np.sin(3 * np.roll(data.u, lag, axis=0))
    with pytest.warns(DDPCWarning, match=f"predicts output 1 poorly.*{cure}"):
        KernelSPC().fit(Trajectory(data.u, y), TASK.replace(past=1, future=60))


def test_a_set_point_far_outside_the_data_earns_one_warning():
    agent = fitted()
    agent.act(np.r_[np.ones(8), np.full(12, 4.0)])
    with pytest.warns(DDPCWarning, match="set-point 20 of output 1 lies far outside") as caught:
        for level in (20.0, 21.0):
            agent.act(np.r_[np.ones(8), np.full(12, level)])
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:The model predicts")
@pytest.mark.parametrize("method", [SPC, KernelSPC])
def test_shuffled_rows_earn_a_warning(method):
    data, rows = tank_data(0.0), np.random.default_rng(0).permutation(600)
    with pytest.warns(DDPCWarning, match="shuffled"):
        method().fit(Trajectory(data.u[rows], data.y[rows]), TASK)


def test_small_outputs_reach_their_set_point_under_the_default_weights():
    data, level = tank_data(0.0), 1.0
    small, task = Trajectory(data.u, data.y / 100), Task(1, 1, 4, 12, input_min=0, input_max=2)
    with pytest.warns(DDPCWarning, match="Set error_weight="):
        assert CausalSPC().fit(small, task).task.error_weight == 1
    with pytest.warns(DDPCWarning, match="error_weight=.* is used"):
        loop = Loop(KernelSPC().fit(small, task), 1, 0.01)
    for _ in range(30):
        level = tank(level, loop.step(level / 100, 0.02).item())
    assert level == pytest.approx(2, rel=0.01)


@needs_logs
def test_it_simulates_the_measured_tanks():
    records = (
        read_log(REAL_LOGS / "cascaded_tanks.csv", [f"u{name}"], [f"y{name}"]).experiments[0]
        for name in ("Est", "Val")
    )
    assert both_errors(*records)[0] <= 0.45
