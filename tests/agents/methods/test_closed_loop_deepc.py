"""Closed-loop DeePC, the sliding window, and Page matrices."""

import copy

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import agents
from agents import SPC, ClosedLoopDeePC, IVDeePC, Loop, OracleMPC
from agents.identification.recursive.sliding_window import SlidingRegression
from ddpc_gym import InputError, Task, Trajectory
from tests.support.helpers import LAG, episode, fitted, hankel, lag, rms, run, small_mimo, start
from tests.support.literal import literal_plan, plans


@pytest.mark.parametrize(("feedthrough", "own"), [(False, False), (True, False), (True, True)])
def test_it_solves_the_papers_problem(feedthrough, own):
    env = small_mimo(feedthrough=feedthrough)
    instruments = np.random.default_rng(0).standard_normal((32, 104)) if own else None
    agent = ClosedLoopDeePC(feedthrough=feedthrough, instruments=instruments)
    for data, obs, plan in plans(env, agent, samples=110, steps=(0, 7)):
        U_p, Y_p, U_1, Y_1 = hankel(data, 6, 1)
        left = np.vstack([U_p, Y_p, U_1][: 2 + feedthrough])
        G = (instruments if own else left).T / 100 @ cp.Variable((len(left), 5))
        u, y = cp.hstack([obs[:12], cp.Variable(10)]), cp.hstack([obs[12:30], cp.Variable(15)])
        equations = []
        for k in range(5):
            window = [u[2 * k : 2 * k + 12], y[3 * k : 3 * k + 18], u[2 * k + 12 : 2 * k + 14]]
            equations.append(left @ G[:, k] == cp.hstack(window[: 2 + feedthrough]))
            equations.append(Y_1 @ G[:, k] == y[3 * k + 18 : 3 * k + 21])
        best = literal_plan(env.task, obs, u[12:], y[18:], equations=equations)
        assert_allclose(plan.inputs, best[0], atol=1e-4)
        assert_allclose(plan.g, G.value, atol=1e-3, rtol=1e-3)


def test_it_equals_closed_loop_spc_and_feedback_does_not_bias_it():
    """y_k = 0.8 y_{k-1} + u_{k-1} + e_k, recorded under u_k = dither_k - 0.5 y_{k-1}."""
    dither, e = np.random.default_rng(0).standard_normal((2, 20_000))
    y = signal.lfilter([1], [1, -0.8, 0.5], np.r_[0, dither[:-1]] + e)
    data, task = Trajectory(dither - 0.5 * np.r_[0, y[:-1]], y), Task(1, 1, 4, 6)
    U_p, Y_p, _, Y_1 = hankel(data, 4, 1)
    b, a = np.split(np.linalg.lstsq(np.vstack([U_p, Y_p]).T, Y_1[0])[0][::-1], 2)[::-1]
    arx, u = (np.r_[0, b], np.r_[1, -a]), data.u[:10, 0]
    memory = signal.lfiltic(*arx, y[3::-1], u[3::-1])
    agent = ClosedLoopDeePC().fit(data, task)
    expected = signal.lfilter(*arx, u[4:], zi=memory)[0]
    assert_allclose(agent.predict(u[:4], y[:4], u[4:]).ravel(), expected, atol=1e-10)
    pulse = np.zeros(4), np.zeros(4), np.eye(6)[2]
    errors = [
        rms(method.predict(*pulse).ravel() - [0, 0, 0, 1, 0.8, 0.64])
        for method in (agent, IVDeePC().fit(data, task))
    ]
    assert errors[0] < 0.02 < 0.1 < errors[1]


@pytest.mark.parametrize("feedthrough", [False, True])
def test_the_data_decides_on_feedthrough(feedthrough):
    agent = fitted(small_mimo(feedthrough=feedthrough), ClosedLoopDeePC())
    assert agent.chosen["feedthrough"] is feedthrough


@pytest.mark.parametrize("window", [120, 230])
@pytest.mark.parametrize("options", [{}, {"offset_free": True}, {"operating_point": True}])
@pytest.mark.parametrize("method", [IVDeePC, ClosedLoopDeePC])
def test_a_sliding_window_equals_a_new_fit_to_the_last_samples(method, options, window):
    env, agent = small_mimo(input_level=0), method(sliding_window=window, **options)
    obs, info = env.reset(seed=1000)
    agent.fit(data := info["data"], env.task)
    for steps in (0, 11, 34):
        obs = run(env, agent, obs, steps)
        u, y, _ = env.signals()
        last = Trajectory(np.vstack([data.u, u]), np.vstack([data.y, y]))[-window:]
        fresh = method(**options).fit(last, env.task)
        assert_allclose(agent.act(obs), fresh.act(obs), atol=1e-8)
        assert_allclose(agent.plan.g, fresh.plan.g, atol=1e-7)
    assert agent.learns_online and not method().learns_online


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 5), st.integers(0, 2**32))
def test_the_sliding_regression_is_least_squares_at_any_rank(first, capacity, rank, seed):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((first + 30, rank)) @ rng.standard_normal((rank, 5))
    regression = SlidingRegression(rows[:first], capacity, np.arange(4), np.array([4]))
    for end in range(first + 1, len(rows) + 1):
        regression.add(rows[end - 1])
        window = rows[:end][-capacity:]
        expected = np.linalg.lstsq(window[:, :4], window[:, 4], rcond=1e-10)[0]
        assert_allclose(regression.coefficients()[0], expected, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("method", [IVDeePC, ClosedLoopDeePC])
def test_a_saved_or_retuned_agent_goes_on_sliding(method):
    env, agent = small_mimo(), method(sliding_window=150, terminal=True)
    obs = run(env, agent, start(env, agent), 7)
    agent.save("sliding.npz")
    runs = [agent, agents.load("sliding.npz"), copy.deepcopy(agent).retune(rate_max=[0.5, 0.8])]
    first, *others = (run(copy.deepcopy(env), each, obs, 20) for each in runs)
    assert_allclose(others, [first] * 2, atol=1e-8)


def test_no_column_spans_a_gap_or_holds_a_lost_reading():
    env, agent = lag(noise_std=0), ClosedLoopDeePC(sliding_window=400, feedthrough=False)
    obs = start(env, agent)
    before = agent.prediction_matrix
    for seed in (1, 2):
        run(env, agent, env.reset(seed=seed)[0], 10)
    assert_allclose(agent.prediction_matrix, before, atol=1e-8)
    agent = fitted(lag(), ClosedLoopDeePC(sliding_window=1000))
    loop = Loop(agent, *env.task.split(obs)[:2])
    columns = []
    for k in range(30):
        loop.step(np.nan if k == 15 else 0.001 * k, 0.0)
        columns.append(len(agent.plan.g))
    assert np.flatnonzero(np.diff(columns[10:]) == 0).tolist() == list(range(4, 11))


def test_a_page_matrix_has_windows_that_do_not_overlap():
    env = lag()
    data = env.reset(seed=1000)[1]["data"]
    U_p, Y_p, U_f, Y_f = (block[:, 400 % 14 :: 14] for block in hankel(data, 6, 8))
    expected = Y_f @ np.linalg.pinv(np.vstack([U_p, Y_p, U_f]))
    for method in (SPC, IVDeePC):
        agent = method(page_matrix=True).fit(data, env.task)
        assert_allclose(agent.prediction_matrix[:, :-1], expected, atol=1e-8)
    agent.act(env.reset(seed=1000)[0])
    assert_allclose(U_f @ agent.plan.g, agent.plan.inputs.ravel(), atol=1e-8)
    oracles = (episode(env, OracleMPC(LAG, page_matrix=page))[0] for page in (True, False))
    assert_allclose(*oracles, rtol=0)


class Mine(IVDeePC):
    def identify(self, dataset):
        return SPC().identify(dataset)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: IVDeePC(sliding_window=100, instruments=np.eye(3)), "either sliding_window"),
        (lambda: ClosedLoopDeePC(sliding_window=100, page_matrix=True), "either sliding_window"),
        (lambda: fitted(lag(), IVDeePC(sliding_window=10)), "past . future = 14"),
        (lambda: fitted(lag(), IVDeePC(sliding_window=10**7)), "above the limit"),
        (lambda: fitted(lag(), Mine(sliding_window=100)), "bypass Mine.identify"),
        (lambda: SPC(page_matrix="page"), "True or False"),
    ],
)
def test_bad_settings_name_the_cure(make, message):
    with pytest.raises(InputError, match=message):
        make()
