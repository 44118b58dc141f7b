"""Measured disturbances, limits and prices that move, retuning and lost samples."""

import copy
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import agents
from agents import SPC, AdaptiveSPC, CausalSPC, DeePC, Loop, OracleMPC
from agents.control.qp import solvers
from ddpc_gym import (
    DDPCWarning,
    InputError,
    Scaling,
    Setup,
    Task,
    TrackingEnv,
    TrackingVectorEnv,
    Trajectory,
)
from evaluation import compare, get_scenario, metrics
from tests.support.helpers import (
    ACCURATE,
    compiled,
    designed_heater,
    episode,
    fitted,
    heater,
    lag,
    small_mimo,
    through_loop,
    two_plate,
)

pytestmark = pytest.mark.filterwarnings("ignore:Alarm")


def column(**changes):
    return TrackingEnv("WoodBerry-v0", **{"episode_steps": 150} | changes)


def literal_plan(agent, obs, y_scale, **moved):
    """The problem of docs/methods.md for a task of `small_mimo`, written out."""
    task = agent.task
    u_past, y_past, reference = task.split(obs)
    limits = {
        name: np.tile(getattr(task, name), (5, 1))
        for name in ("input_min", "input_max", "output_min", "output_max")
    } | moved
    u, slack = cp.Variable((5, 2)), cp.Variable((5, 3))
    z = cp.hstack([u_past.ravel(), y_past.ravel(), cp.vec(u, order="C"), 1])
    y = cp.reshape(agent.prediction_matrix @ z, (5, 3), order="C")
    price = np.zeros(2) if task.input_price is None else task.input_price
    prices = moved.get("input_price", [price] * 5)
    size = (
        np.diag(task.error_weight) @ y_scale**2 + np.abs(price) @ agent.controller.scaling.u_scale
    )
    cost, rules = (
        task.output_limit_weight * size * cp.sum_squares(slack @ np.diag(1 / y_scale)),
        [],
    )
    for k in range(5):
        change = u[k] - (u[k - 1] if k else u_past[-1])
        level = 0 if task.input_level is None else task.input_level
        cost += cp.quad_form(y[k] - reference[k], task.error_weight) + prices[k] @ u[k]
        cost += cp.quad_form(u[k] - level, task.input_weight) + cp.quad_form(
            change, task.change_weight
        )
        rules += [
            cp.abs(change) <= task.rate_max,
            u[k] >= limits["input_min"][k],
            u[k] <= limits["input_max"][k],
        ]
        rules += [
            y[k] - slack[k] >= limits["output_min"][k].clip(-1e3),
            y[k] - slack[k] <= limits["output_max"][k].clip(max=1e3),
        ]
        rules += (
            []
            if task.joint_limits is None
            else [task.joint_limits[:, :2] @ u[k] <= task.joint_limits[:, 2]]
        )
    cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL)
    return u.value


RAMP = np.linspace(0, 1, 5)[:, None]


@pytest.mark.parametrize("solver", ["daqp", "osqp"])
@pytest.mark.parametrize(
    ("settings", "moved"),
    [
        ({"joint_limits": [[1, 1, 0.2], [-1, 2, 0.5]]}, {}),
        ({"input_level": [0.5, -1], "input_weight": 3}, {}),
        ({"input_price": [4, -6]}, {}),
        ({"input_price": [1, 2], "error_weight": 0, "output_min": -0.5, "output_max": 0.5}, {}),
        ({}, {"input_max": [0.2, 0.3] - RAMP, "input_min": [-2, -2] + 0 * RAMP}),
        ({}, {"input_max": [0.1, 2] + 0 * RAMP, "input_min": [0.1, -2] + 0 * RAMP}),
        ({}, {"output_max": [0.5, 0.4, 0.3] - RAMP / 2}),
        ({}, {"input_price": [4, -6] + RAMP * [-20, 9]}),
        (
            {"input_price": [1, 2], "error_weight": 0, "output_min": -0.5, "output_max": 0.5},
            {"input_price": [3, 0] - 4 * RAMP},
        ),
    ],
)
def test_each_limit_and_cost_matches_cvxpy(settings, moved, solver):
    env = small_mimo()
    data, agent = env.reset(seed=1000)[1]["data"], SPC(solver=solver)
    reference = np.tile([2.0, -1.0, 1.5], (5, 1))
    plain = SPC().fit(data, env.task)
    loop = Loop(agent.fit(data, env.task.replace(**settings)), [0, 0], [0, 0, 0])
    first, obs = loop.step([0, 0, 0], reference, **moved), np.r_[np.zeros(30), reference.ravel()]
    expected = literal_plan(agent, obs, data.y.std(axis=0), **moved)
    assert_allclose(agent.plan.inputs, expected, atol=1e-4)
    plain.act(obs)
    assert_array_equal(first, agent.plan.inputs[0])
    assert np.abs(plain.plan.inputs - expected).max() > 0.01


@pytest.fixture(scope="module")
def jointly_limited():
    return fitted(small_mimo(joint_limits=[[1, 1, 1.5], [-1, 0.5, 2]]), SPC())


@given(arrays(float, (8, 3, 2, 2), elements=st.floats(-4, 4, width=16)), st.booleans())
def test_no_input_is_beyond_a_hard_limit_however_the_limits_jump(jointly_limited, jumps, manual):
    loop, last, joint = (
        Loop(jointly_limited, [0, 0], [0, 0, 0]),
        np.zeros(2),
        jointly_limited.task.joint_limits,
    )
    for low, high in np.sort(jumps, axis=-1).transpose(0, 3, 1, 2):
        high = np.where([manual, False], low, high)
        twin = copy.deepcopy(loop)
        try:
            u = loop.step([1, -1, 0], 2, input_min=low, input_max=high)
        except InputError as error:
            assert "contradict" in str(error)
            u = loop.step([1, -1, 0], 2)
            assert_allclose(u, twin.step([1, -1, 0], 2), atol=1e-7)
        else:
            assert (low[0] <= u).all() and (u <= high[0]).all()
            # Where the last input meets all that lies ahead, nothing excuses a fast move.
            if (low <= last).all() and (last <= high).all():
                assert (np.abs(u - last) <= [0.5, 0.8]).all()
        assert (joint[:, :2] @ u <= joint[:, 2] + 1e-10).all() and jointly_limited.failures == 0
        last = u


def test_a_limit_ahead_is_met_without_breaking_the_rate():
    env = lag(rate_max=0.25, input_min=-2, input_max=2)
    through_loop(
        env, fitted(env, SPC()), input_max=lambda k: np.where(k + np.arange(8) < 60, 2.0, -0.5)
    )
    u = env.signals()[0].ravel()
    assert u[45] > 0.9 and u[60:].max() <= -0.5 + 1e-7


def test_moved_limits_reach_an_act_of_the_users_own_and_end_with_the_call():
    class Failing(SPC):
        def act(self, obs):
            u = super().act(obs)
            if obs[-1] < 0:
                raise RuntimeError
            return u

    agent = fitted(lag(), Failing())
    loop = Loop(agent, 0, 0)
    loop.step(0, 2, input_max=0.1)
    assert agent.plan.inputs.max() == pytest.approx(0.1)
    with pytest.raises(RuntimeError):
        loop.step(0, -2, input_max=0.1)
    assert agent.act(np.r_[np.zeros(12), np.full(8, 2.0)]) > 1


def test_moving_limits_set_no_solver_up(monkeypatch):
    env, calls = lag(), []
    original = solvers.DAQP._set_up
    monkeypatch.setattr(solvers.DAQP, "_set_up", lambda self: (calls.append(1), original(self)))
    through_loop(
        env, fitted(env, SPC()), input_max=lambda k: 0.5 + k / 1e3, output_max=lambda k: 1 + k / 1e3
    )
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"input_min": 1, "input_max": 0}, "contradict"),
        ({"output_max": np.nan}, "contradict"),
        ({"input_max": [[1, 2]]}, "one value per channel"),
        ({"input_price": np.nan}, "must be finite"),
        ({"disturbance": 1.0}, "no measured disturbances"),
        ({"set_point": None}, "Give a set-point"),
    ],
)
def test_a_refused_call_leaves_the_loop_as_it_was(arguments, message):
    loops = [Loop(fitted(lag(), SPC()), 0, 0) for _ in range(2)]
    with pytest.raises(InputError, match=message):
        loops[0].step(5.0, **{"set_point": 1.0} | arguments)
    assert loops[0].step(0.1, 1.0) == loops[1].step(0.1, 1.0)


def test_contradictory_joint_limits_are_refused():
    with pytest.raises(InputError, match="contradict"):
        Task(2, input_min=50, joint_limits=[1, 1, 80])


@pytest.mark.parametrize("method", [SPC, lambda: SPC(terminal=True, error_weight=5)])
def test_a_retuned_controller_is_a_refitted_one_also_after_loading(method):
    changes = {"input_max": 0.4, "change_weight": 3, "output_min": -1, "rate_max": None}
    env = small_mimo(**changes)
    expected = episode(env, method())[0]
    method().fit(env.reset(seed=1000)[1]["data"], small_mimo().task).save("c.npz")
    through_loop(env, agents.load("c.npz").retune(**changes))
    assert_allclose(env.signals()[0], expected, atol=1e-9)


@pytest.mark.parametrize("method", [DeePC, CausalSPC])
def test_a_self_tuned_penalty_follows_the_error_weight(method):
    scaled = {"error_weight": 100, "change_weight": 10}
    agent, obs = fitted(lag(noise_std=0.3), method()).retune(**scaled), np.linspace(0, 1, 20)
    assert_allclose(agent.act(obs), fitted(lag(noise_std=0.3, **scaled), method()).act(obs))


def test_retuning_gives_no_bump_and_a_refusal_changes_nothing():
    agent = fitted(lag(noise_std=1e-3), SPC(offset_free=True))
    loop = Loop(agent, 1.0, 2.0)
    with pytest.raises(InputError, match="contradict"):
        agent.retune(input_min=3, input_max=1)
    with pytest.raises(InputError, match="Unknown limit or weight 'past'"):
        agent.retune(past=3)
    agent.retune(change_weight=1e-3, input_weight=1)
    assert loop.step(2.0, 2.0) == pytest.approx(1.0)
    agent.retune(input_max=0.9)
    assert loop.step(2.0, 2.0) == 0.9


def test_an_assignment_takes_effect_or_names_retune():
    task = Task()
    task.input_max = 2
    assert task.limit([5.0], [0.0]) == [2]
    agent = copy.deepcopy(fitted(lag(), SPC()))
    for target, name in ((agent.task, "input_max"), (agent, "change_weight"), (agent, "input_max")):
        with pytest.warns(DDPCWarning, match="retune"):
            setattr(target, name, 0.1)
    with pytest.raises(ValueError, match="read-only"):
        agent.task.input_max[0] = 0.1
    assert agent.task.input_max == np.inf


@pytest.mark.parametrize("method", ACCURATE)
def test_without_noise_every_method_uses_a_forecast_as_the_oracle_does(method):
    plant = small_mimo().setup.plant
    settings = {
        "disturbances": 1,
        "forecast": True,
        "noise_std": 0,
        "episode_steps": 40,
        "past": 6,
        "future": 8,
    }
    env = TrackingEnv(Setup.of(plant, input_min=-1, input_max=1, **settings))
    options = {"terminal": True}
    assert_allclose(
        episode(env, method(**options))[0], episode(env, OracleMPC(plant, **options))[0], atol=1e-4
    )


def test_the_column_has_the_published_responses():
    plant = column().setup.plant
    y = plant.simulate(np.tile([0.0, 1.0, 0.0], (40, 1)), np.zeros((40, 2)))[1]
    minutes = (np.arange(40) - 3).clip(min=0)[:, None]
    assert_allclose(y, [-18.9, -19.4] * (1 - np.exp(-minutes / [21, 14.4])), atol=1e-9)


def test_the_observation_holds_the_last_disturbance_or_the_forecast():
    for name, forecast in (("WoodBerry-v0", False), ("HeatedRoom-v0", True)):
        env, lanes = TrackingEnv(name), TrackingVectorEnv(name, 2)
        obs, info = env.reset(seed=3)
        assert_allclose(lanes.reset(seed=3)[0][0], obs)
        d = env.task.disturbance(obs)
        after = env.task.disturbance(env.step(np.zeros(env.task.inputs))[0])
        assert_array_equal(d[:20], info["data"].d[-20:])
        assert_array_equal(d[20], after[19] if forecast else d[19])
        assert Scaling.of(env.setup).features(obs).shape == obs.shape


def test_the_loop_with_disturbances_equals_the_environment_also_after_loading():
    env = column()
    expected = episode(env, AdaptiveSPC(order=9))[0]
    fitted(env, AdaptiveSPC(order=9)).save("c.npz")
    through_loop(env, agents.load("c.npz"))
    assert_allclose(env.signals()[0], expected, atol=1e-9)
    with pytest.raises(InputError, match="Task\\(disturbances=n\\)"):
        SPC().fit(Trajectory(*np.ones((2, 50, 2))), env.task)


def test_the_column_and_the_room_are_near_their_oracles():
    results = compare(["column", "room"], ["oracle", "spc"], seeds=[1000, 1001], workers=1)
    rows = {(row["scenario"], row["agent"]): row for row in results.rows}
    assert rows["column", "spc"]["vs_oracle"] < 1.1 and rows["room", "spc"]["vs_oracle"] < 1.03
    assert rows["room", "spc"]["discomfort"] < rows["room", "oracle"]["discomfort"] + 3
    assert rows["room", "spc"]["failures"] == 0 and "discomfort" in str(results)


class Cold:
    def fit(self, data, task):
        return self

    def act(self, obs):
        return np.zeros(1)


def test_a_cold_room_does_not_win_on_energy():
    rows = compare("room", [Cold, "oracle"], seeds=[1000], workers=1).rows
    assert [(row["agent"], row["failures"]) for row in rows] == [("oracle", 0), ("Cold", 1)]


def test_a_toml_file_carries_disturbances_bands_and_feedback():
    Path("s.toml").write_text(
        "disturbances = 1\nforecast = true\nband_max = 3\n[plant]\nA = 1.1\nB = [[1, 2]]\nC = 1\n"
        '[disturbance]\nkind = "random-steps"\nhold = 5\n[feedback]\nkind = "lqg"\n'
        '[band_min]\nkind = "steps"\nlevels = [0, 1]\nhold = 2\n'
    )
    env = get_scenario("s.toml").env()
    obs, info = env.reset(seed=0)
    assert (env.task.inputs, len(np.unique(info["data"].d[:10]))) == (1, 2)
    assert env.task.bands(obs)[0][:5].ravel().tolist() == [0, 0, 1, 1, 0]


def test_a_lost_sample_is_its_prediction_per_channel():
    env = small_mimo(noise_std=0)
    expected = episode(env, SPC())[0]
    through_loop(
        env,
        fitted(env, SPC()),
        measure=lambda k, y: np.where([k % 3 == 1, k > 30, False], np.nan, y),
    )
    assert_allclose(env.signals()[0], expected, atol=1e-6)


def test_one_lost_measurement_in_ten_costs_little():
    env, errors = two_plate(episode_steps=600), []
    for measure in (lambda k, y: y, lambda k, y: y * np.nan if k % 10 == 3 else y):
        through_loop(env, fitted(env, SPC()), measure=measure)
        errors.append(metrics.tracking_error(*(s[200:] for s in env.signals()[1:])))
    assert errors[1] < 1.1 * errors[0]


def test_a_lost_sample_is_not_learnt_from():
    env = lag()
    agent = fitted(env, AdaptiveSPC(update_every=1))
    before = agent.prediction_matrix.copy()
    assert "lost" in through_loop(env, agent, measure=lambda k, y: y * np.nan).alarm
    assert_array_equal(agent.prediction_matrix, before)


def test_a_lost_disturbance_is_its_forecast():
    agent = fitted(column(), SPC())
    inputs = []
    for second in (0.3, np.nan):
        loop = Loop(agent, [0, 0], [0, 0], d=0)
        loop.step([0, 0], 0.5, disturbance=0.1, forecast=[0.3, 0.2])
        inputs.append(loop.step([0, 0], 0.5, disturbance=second))
    assert_array_equal(*inputs)


def test_a_heater_follows_a_tariff_in_python_and_in_c():
    agent = designed_heater(error_weight=0, input_price=1, output_min=42, output_max=50)
    tariff = np.tile(np.repeat([0.2, 1.8], 15), 12)

    def bill(make_loop, knows):
        loop, ahead = make_loop(50, 45), iter(range(len(tariff)))

        class Priced:
            def step(self, y, _):
                return loop.step(y, input_price=tariff[next(ahead) :] if knows else None)

        u, y = heater(Priced(), 300)
        assert y.min() > 41.5 and y.max() < 50.3
        return u @ tariff[:300]

    python = partial(Loop, agent)
    assert bill(python, True) < 0.8 * bill(python, False)
    assert bill(compiled(agent), True) == pytest.approx(bill(python, True))


def test_a_history_or_a_preview_may_have_any_number_of_rows():
    agent = fitted(lag(), SPC())
    short = Loop(agent, [0.0, 1.0], [0.0, 0.4, 0.5]).step(0.6, [1.0, 2.0])
    full = Loop(agent, [0.0] * 9 + [1.0], [0.0] * 7 + [0.4, 0.5]).step(0.6, [1.0] + [2.0] * 30)
    assert short == full
