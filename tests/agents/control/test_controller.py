"""What the shared controller gives every predictive agent."""

import copy
import pickle
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from agents import SPC, CausalSPC, DeePC, Loop, OracleMPC
from agents.control.qp import solvers
from ddpc_gym import (
    DDPCWarning,
    InputError,
    LinearPlant,
    NotReadyError,
    Steps,
    Task,
    TrackingEnv,
    Trajectory,
)
from tests.support.helpers import (
    ACCURATE,
    DATA_DRIVEN,
    LAG,
    episode,
    lag,
    rms,
    run,
    small_mimo,
    start,
    two_plate,
)


@pytest.mark.parametrize("make", [partial(two_plate, episode_steps=600), small_mimo])
@pytest.mark.parametrize("method", [SPC, DeePC])
def test_osqp_agrees_with_daqp_and_prints_nothing(make, method, capfd):
    env, daqp, osqp = make(), method(), method(solver="osqp")
    start(env, osqp)
    obs, used = start(env, daqp), set()
    for _ in range(env.setup.episode_steps):
        u = daqp.act(obs)
        assert_allclose(osqp.act(obs), u, atol=1e-3)
        used |= {(daqp.plan.status, osqp.plan.status)}
        obs = env.step(u)[0]
    assert used - {("unconstrained",) * 2} == {("daqp", "osqp")}
    assert capfd.readouterr() == ("", "")


def test_osqp_takes_over_and_then_the_last_plan(monkeypatch):
    env, agent = small_mimo(rate_max=0.05), SPC()
    obs = start(env, agent)
    expected = agent.act(obs)
    monkeypatch.setattr(solvers.DAQP, "solve", lambda *_: None)
    assert_allclose(agent.act(obs), expected, atol=1e-6)
    plan = agent.plan
    assert (plan.status, agent.failures) == ("osqp", 0)
    obs = run(env, agent, obs, 1)
    monkeypatch.setattr(solvers.OSQP, "solve", lambda *_: None)
    with pytest.warns(DDPCWarning, match="last plan") as caught:
        run(env, agent, obs, 7)
    assert (len(caught), agent.failures, agent.plan.status) == (1, 7, "failed")
    assert_allclose(env.signals()[0], plan.inputs[[0, 1, 2, 3, 4, 4, 4, 4]], atol=1e-6)


@pytest.fixture(scope="module", params=[SPC, CausalSPC, partial(DeePC, solver="osqp")])
def fitted(request):
    agent = request.param()
    start(small_mimo(output_max=1), agent)
    return agent


@pytest.mark.filterwarnings("ignore:No solver found", "ignore::RuntimeWarning")
@given(arrays(float, 45, elements=st.floats(-1, 1)), st.sampled_from([1, 1e3, 1e12, 1e150, 1e308]))
def test_an_input_is_always_finite_and_within_the_limits(fitted, shape, size):
    task, obs = fitted.task, shape * size
    obs[10:12] = shape[10:12]
    u = fitted.act(obs)
    assert (task.input_min <= u).all() and (u <= task.input_max).all()
    assert (np.abs(u - obs[10:12]) <= task.rate_max).all()


def test_a_last_input_far_outside_the_limits_is_brought_back():
    agent = SPC()
    obs = start(two_plate(), agent)
    obs[19] = 40
    assert (agent.act(obs).item(), agent.failures) == (15, 0)


def test_the_plan_is_the_prediction_for_its_inputs():
    env, agent = small_mimo(), SPC()
    obs = start(env, agent)
    assert agent.plan is None
    u = agent.act(obs)
    u_past, y_past, _ = env.task.split(obs.copy())
    obs[:] = 0  # the caller may reuse its array
    assert_array_equal(agent.plan.inputs[0], u)
    assert_allclose(agent.plan.outputs, agent.predict(u_past, y_past, agent.plan.inputs), atol=1e-8)


@pytest.mark.parametrize("method", [*ACCURATE, partial(OracleMPC, LAG)])
def test_output_limits_are_kept_and_never_infeasible(method):
    _, y, _ = episode(lag(output_max=1.5, noise_std=0.001), method())
    assert y[10:].max() < 1.51 and y[-1] > 1.49
    agent = method()
    u, _, _ = episode(lag(output_max=-50, input_min=-1, input_max=1), agent)
    assert agent.failures == 0 and u[-1] == pytest.approx(-1)


@pytest.mark.filterwarnings("ignore:Alarm")  # a predictor that ignores the load is far off
@pytest.mark.parametrize("method", [*ACCURATE, partial(OracleMPC, LAG)])
def test_offset_free_tracking_removes_a_constant_input_disturbance(method):
    def steady_error(agent):
        start(lag(noise_std=0.001, input_weight=0.01), agent)
        loop, y, u = Loop(agent, u=0, y=0), 0.0, 0.0
        for _ in range(400):
            u, y = loop.step(y, 2.0).item(), 0.8 * y + 0.4 * (u + 0.5)
        return abs(y - 2)

    assert steady_error(method(offset_free=True)) < 1e-6
    if not method().learns_online:
        assert steady_error(method()) > 0.05


@pytest.mark.parametrize("method", ACCURATE)
def test_data_around_an_operating_point(method):
    env = lag(input_min=-2, input_max=2)
    centred = episode(env, method(operating_point=True))[0]
    obs, info = env.reset(seed=1000)
    data, task = info["data"], info["task"].replace(input_min=48, input_max=52)
    agent = method().fit(Trajectory(data.u + 50, data.y - 300), task)
    shift = np.repeat([50, -300], [6, 14])
    for _ in range(120):
        obs = env.step(agent.act(obs + shift) - 50)[0]
    assert agent.chosen["operating_point"]
    assert_allclose(env.signals()[0], centred, atol=1e-6)
    assert rms(env.signals()[1][60:] - 2) < 0.05


@pytest.mark.parametrize("method", [*DATA_DRIVEN, OracleMPC])
def test_rescaling_channels_leaves_the_loop_unchanged(method):
    env, a, b = small_mimo(output_max=2), np.array([1e3, 1e-3]), np.array([1e-3, 1, 1e6])
    plant, task = env.setup.plant, env.task
    scaled = LinearPlant(plant.A, plant.B / a, b[:, None] * plant.C, K=plant.K / b)
    other = TrackingEnv(
        env.setup,
        plant=scaled,
        excitation=lambda rng, *shape: a * rng.standard_normal(shape),
        reference=Steps(env.setup.reference.levels * b, hold=15),
        noise_std=0.05 * b,
        output_max=2 * b,
        error_weight=task.error_weight / np.outer(b, b),
        **{name: getattr(task, name) * a for name in ("input_min", "input_max", "rate_max")},
        **{n: getattr(task, n) / np.outer(a, a) for n in ("input_weight", "change_weight")},
    )
    first, second = (
        episode(e, method(e.setup.plant) if method is OracleMPC else method())[0]
        for e in (env, other)
    )
    assert_allclose(second / a, first, atol=1e-5)


def test_an_agents_weights_replace_the_tasks_in_every_form():
    expected = episode(small_mimo(error_weight=3, change_weight=[1, 2]), SPC())[0]
    ours = episode(small_mimo(), SPC(error_weight=[3, 3, 3], change_weight=[[1, 0], [0, 2]]))[0]
    assert_array_equal(ours, expected)


def test_weights_of_zero_leave_a_solvable_problem():
    env = small_mimo(error_weight=[1, 0, 0], input_weight=0, change_weight=0, rate_max=None)
    agent = CausalSPC()
    episode(env, agent)
    assert agent.failures == 0


@pytest.mark.parametrize("method", DATA_DRIVEN)
def test_fit_starts_afresh_and_copies_go_on_alike(method):
    env, agent = small_mimo(), method()
    first = episode(env, agent)[0]
    episode(env, agent, seed=1001)
    obs = run(env, agent, start(env, agent), 25)
    for twin in (copy.deepcopy(agent), pickle.loads(pickle.dumps(agent)), agent):
        rest = copy.deepcopy(env)
        run(rest, twin, obs, 35)
        assert_allclose(rest.signals()[0], first, atol=1e-8)


@pytest.mark.parametrize("method", DATA_DRIVEN)
def test_bad_calls_are_refused_and_leave_the_agent_usable(method):
    env, agent = small_mimo(), method()
    with pytest.raises(NotReadyError, match="call fit"):
        agent.act(np.zeros(45))
    obs, info = env.reset(seed=1000)
    data, task = info.values()
    agent.fit(data, task)
    for arguments, message in [
        ((data.last(10), task), r"past \+ future = 11"),
        ((Trajectory(data.u * [1, 0], data.y), task), "Input 2 never varies"),
        ((data, Task(1, 3)), "shape"),
        (((data.u, data.y), task), "Trajectory"),
        ((data, None), "ddpc_gym.Task"),
    ]:
        with pytest.raises(InputError, match=message):
            agent.fit(*arguments)
    for bad in (obs[:-1], obs[None], np.r_[obs[:-1], np.nan], np.r_[np.inf, obs[1:]], "obs"):
        with pytest.raises(InputError, match="The observation"):
            agent.act(bad)
    run(env, agent, obs, 60)
    assert_array_equal(env.signals()[0], episode(small_mimo(), method())[0])


def test_bad_parameters_are_refused():
    with pytest.raises(InputError, match="daqp, osqp"):
        SPC(solver="gurobi")
    with pytest.raises(InputError, match="lambda_g"):
        DeePC(lambda_g=-1)
    with pytest.raises(InputError, match="positive semidefinite"):
        start(small_mimo(), SPC(change_weight=[[1, 2], [2, 1]]))


def test_the_rig_loop_equals_the_environments():
    env = small_mimo()
    u, y, _ = episode(env, SPC())
    data = env.reset(seed=1000)[1]["data"]
    loop = Loop(SPC().fit(data, env.task), data.u[:-1], data.y[:-1])
    with pytest.raises(InputError, match="The measurement"):
        loop.step([0.0] * 2, 0)
    inputs = [loop.step(data.y[-1], env.setup.set_points(0, 5), applied=data.u[-1])]
    inputs += [loop.step(y[k - 1], env.setup.set_points(k, 5)) for k in range(1, 60)]
    assert_allclose(inputs, u, atol=1e-9)
