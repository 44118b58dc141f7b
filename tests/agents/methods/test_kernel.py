"""The kernel model, and the planner that goes through it."""

import copy
import pickle
from functools import cache
from itertools import accumulate

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import approx_fprime, minimize

import agents
from agents import CausalSPC, KernelSPC, Loop, OracleMPC
from agents.control.qp import solvers
from agents.identification.kernel import regression
from agents.models.circles import find_circles
from benchmarks.nonlinear import MUJOCO
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory, from_gymnasium
from ddpc_gym.storage import read_archive, write_archive
from evaluation import Scenario, get_scenario, review_controller, run_episode
from tests.support.helpers import bump_test, episode, lag, write_csv


def inverse(y, u):
    return 0.8 * y + np.sin(u) * (1 - 0.3 * np.tanh(y))


def bent_data(samples=400, noise=0.0, seed=0):
    rng, y = np.random.default_rng(seed), [0.0]
    u = rng.uniform(-1.5, 1.5, samples // 2).repeat(2)
    for value in u:
        y.append(inverse(y[-1], value))
    return Trajectory(u, y[1:] + noise * rng.standard_normal(samples))


BENT = Task(1, 1, 4, 8, input_min=-1.4, input_max=1.4, input_weight=0.01, change_weight=0.2)


@cache
def _bent_agent():
    return KernelSPC().fit(bent_data(), BENT)


@pytest.fixture
def agent():
    return copy.deepcopy(_bent_agent())


def closed_loop(loop, steps, set_point, load=0.0, read=lambda k, y: y, **limits):
    y, rows = 0.0, []
    for k in range(steps):
        u = loop.step(read(k, y), set_point, **limits).item()
        y = inverse(y, u) + load
        rows.append((u, y))
    return np.transpose(rows)


@cache
def fitted_to(name, **changes):
    env = get_scenario(name).replace(**changes).env()
    obs, info = env.reset(seed=1000)
    return KernelSPC().fit(info["data"], info["task"]), info["data"], obs


def test_it_predicts_a_nonlinear_plant(agent):
    other = bent_data(seed=1)
    predicted = agent.predict(other.u[20:24], other.y[20:24], other.u[24:32])
    assert_allclose(predicted, other.y[24:32], atol=0.01)
    assert agent.chosen["order"] == [1] and agent.chosen["kernel"] == [True]


def test_its_doubt_grows_beyond_the_data(agent):
    near, far = agent._fitted.model.variance(np.array([[0.0, 0], [10, 0]]), np.zeros((2, 1)))
    assert 1e3 * near < far


def test_the_evidence_is_that_of_a_dense_gaussian_process():
    rng = np.random.default_rng(0)
    z, t, logs = rng.normal(size=(30, 2)), rng.normal(size=30), np.array([-0.3, 0.4, -2.0])
    basis = np.linalg.qr(np.column_stack([z, np.ones(30)]))[0]
    rest = np.linalg.svd(basis)[0][:, 3:]  # what the linear terms leave

    def dense(logs):
        apart = (z[:, None] - z) * np.exp(logs[:2])
        gram = (1 + np.square(apart).sum(axis=2) / 16) ** -8 + np.exp(logs[2]) * np.eye(30)
        covariance, left = rest.T @ gram @ rest, rest.T @ t
        misfit = left @ np.linalg.solve(covariance, left)
        return np.log(misfit) + np.linalg.slogdet(covariance)[1] / 27

    value, slope = regression._deviance(logs, z, t, basis)
    assert value == pytest.approx(dense(logs))
    assert_allclose(slope, approx_fprime(logs, dense, 1e-7), atol=1e-5)


@pytest.mark.parametrize("name", ["disk", "extraction"])
def test_the_slopes_are_those_of_the_step(name):
    agent, data, _ = fitted_to(name)
    model, run = agent._fitted.model, data[0]
    state = model.state(run.u[None, 21:31], run.y[None, 21:31])[0]
    point = np.r_[state, run.u[31]]
    nudges = np.diag(1e-4 * (1 + np.abs(point)))
    above, below = (np.hsplit(point + sign * nudges, [len(state)]) for sign in (1, -1))
    widths = 2 * nudges.max(axis=1, keepdims=True)
    slopes, doubt_slopes = (s[0].T for s in model.slopes(state[None], run.u[None, 31]))
    assert_allclose(slopes, (model.step(*above) - model.step(*below)) / widths, 1e-3, 1e-5)
    expected = (model.variance(*above) - model.variance(*below)) / widths
    # A circle's doubt takes its radius as fixed, which leaves the slopes in the input exact.
    rows = slice(len(state) if model.circles.size else 0, None)
    assert_allclose(doubt_slopes[rows], expected[rows], atol=0.01 * np.abs(expected[rows]).max())


@given(st.integers(0, 999), st.floats(0.01, 100), st.permutations(range(6)))
def test_circles_are_found_and_nothing_else_is(seed, radius, places):
    rng = np.random.default_rng(seed)
    angle, share, bits = (
        rng.uniform(-2, 2, 300),
        rng.normal(size=300),
        rng.choice([-1, 1], (2, 300)),
    )
    circle = radius * (np.array([np.cos(angle), np.sin(angle)]) + rng.normal(0, 0.02, (2, 300)))
    y = np.empty((300, 6))
    y[:, places] = np.vstack([circle, 50 + share, 50 - share, bits]).T
    assert find_circles(y).tolist() == [sorted(places[:2])]


def test_a_short_arc_is_found_under_noise():
    angle, noise = 1.4 * np.sin(np.arange(500) / 10), np.random.default_rng(0).normal(size=(500, 2))
    assert find_circles(np.column_stack([np.cos(angle), np.sin(angle)]) + 0.1 * noise).size


LIMITS = [
    {},
    {"rate_max": 0.15},
    {"input_max": 0.5},
    {"joint_limits": [[2.0, 1.0]]},
    {"output_max": 1.5},
    {"input_price": 0.5, "input_level": 0.3},
]


@pytest.mark.parametrize("solver", ["daqp", "osqp"])
@pytest.mark.parametrize("changes", LIMITS, ids=lambda changes: next(iter(changes), "none"))
def test_the_plan_is_the_optimum_on_the_true_plant(changes, solver, agent):
    agent = agent if solver == "daqp" else KernelSPC(solver=solver).fit(bent_data(), BENT)
    task = agent.retune(**changes).task
    agent.act(np.r_[np.zeros(8), np.full(8, 2.0)])

    def outputs(u):
        return np.array([*accumulate(u, inverse, initial=0.0)][1:])

    def cost(u):
        effort = (
            0.01 * np.square(u - changes.get("input_level", 0)) + changes.get("input_price", 0) * u
        )
        return (np.square(outputs(u) - 2) + effort + 0.2 * np.diff(u, prepend=0) ** 2).sum()

    def margins(u):
        rate, moves = changes.get("rate_max", 9), np.diff(u, prepend=0)
        return np.r_[rate - moves, rate + moves, changes.get("output_max", 9) - outputs(u)]

    high = 0.5 if "joint_limits" in changes else task.input_max.item()
    limits = {"bounds": [(-1.4, high)] * 8, "constraints": {"type": "ineq", "fun": margins}}
    best = minimize(cost, np.full(8, 0.1), method="SLSQP", **limits)
    assert best.success and agent.plan.status in ("unconstrained", solver)
    assert_allclose(agent.plan.inputs[:, 0], best.x, atol=0.02)
    assert cost(agent.plan.inputs[:, 0]) == pytest.approx(best.fun, rel=0.005)


@pytest.mark.parametrize(
    ("name", "margin"),
    [("pendulum", 0.03), ("disk", 0.15), ("swing-up", 0.15), ("extraction", 0.25)],
)
def test_it_does_about_as_well_as_the_oracle(name, margin):
    scenario = get_scenario(name)
    ours, oracle = (
        run_episode(scenario, make, 1000, trace=True)
        for make in (KernelSPC, lambda: OracleMPC(**scenario.oracle_settings))
    )
    assert ours.own_return == pytest.approx(oracle.own_return, rel=margin)
    y, r = (np.array(ours.trace[signal])[:, -1] for signal in "yr")
    assert np.abs(y - r).max() < 0.3 and not ours.fallbacks


def test_the_default_excitation_serves_a_long_task():
    env = from_gymnasium("MountainCarContinuous-v0", [0.5, 0], future=100)
    obs, info = env.reset(seed=1000)
    agent, total, terminated = KernelSPC().fit(info["data"], info["task"]), 0, False
    while not terminated:
        obs, _, terminated, _, info = env.step(agent.act(obs))
        total += info["reward"]
    assert total > 85


@pytest.mark.parametrize("env_id", ["InvertedPendulum-v5", "InvertedDoublePendulum-v5"])
def test_it_balances_what_falls_within_a_few_steps(env_id):
    scenario = Scenario.from_gymnasium(env_id, **MUJOCO[env_id]).replace(episode_steps=150)
    assert len(run_episode(scenario, KernelSPC, 1000, trace=True).trace["y"][0]) == 150


def test_on_a_linear_plant_it_is_causal_spc():
    ours = KernelSPC()
    assert_array_equal(episode(lag(), ours)[0], episode(lag(), CausalSPC())[0])
    assert ours.is_linear and ours.chosen["kernel"] == [False]
    ours.save("linear.npz")
    assert_array_equal(agents.load("linear.npz").prediction_matrix, ours.prediction_matrix)


@pytest.mark.parametrize("seed", range(4))
def test_spikes_do_not_make_a_linear_plant_nonlinear(seed):
    data, rng = bump_test(lag=15, dead=3, noise=0.05, seed=seed)[0], np.random.default_rng(seed)
    spikes = rng.choice([-8, 0, 8], data.y.shape, p=[0.01, 0.98, 0.01])
    assert KernelSPC().fit(Trajectory(data.u, data.y + spikes), Task(1, 1, 6, 10)).is_linear


def test_fits_copies_and_saved_files_give_the_same_inputs():
    first, data, obs = fitted_to("disk")
    first = copy.deepcopy(first)
    first.save("disk.npz")
    others = [agents.load("disk.npz"), pickle.loads(pickle.dumps(first))]
    others.append(KernelSPC().fit(data, first.task))
    env = get_scenario("disk").env()
    env.reset(seed=1000)
    for _ in range(30):
        u = first.act(obs)
        assert [other.act(obs) for other in others] == [u] * 3
        obs = env.step(u)[0]
    assert type(others[0]) is KernelSPC and others[0].chosen == first.chosen


@pytest.mark.parametrize(
    "damage",
    [
        {"kernel_order": 3},
        {"kernel_circles": [[0, 5]]},
        {"kernel_centres": np.zeros((1, 2, 3))},
        {"kernel_bounds": np.zeros((2, 2))},
        {"kernel_relations": np.zeros((1, 1))},
        {"noise_measurement": np.ones(1)},
        {"held_out_error": np.ones(2)},
    ],
    ids=lambda damage: next(iter(damage)),
)
def test_a_damaged_model_never_reaches_compiled_code(damage, agent):
    agent.save("good.npz")
    header, arrays = read_archive("good.npz", 4)
    write_archive("bad.npz", 4, header, arrays | damage)
    with pytest.raises(InputError, match=r"bad\.npz"):
        agents.load("bad.npz")


@pytest.mark.parametrize("offset_free", [False, True])
def test_a_loop_tracks_under_a_load_and_survives_bad_readings(offset_free):
    agent = KernelSPC(offset_free=offset_free, input_weight=0).fit(bent_data(noise=0.01), BENT)
    loop = Loop(agent, 0, 0)
    _, y = closed_loop(loop, 80, 2.0, 0.1, lambda k, y: {40: np.nan, 50: 1e6}.get(k, y))
    assert_allclose(y[30:], 2.0, atol=0.03)


def test_a_loop_swings_gymnasiums_pendulum_up_without_an_alarm():
    env = gym.make("Pendulum-v1")
    y, _ = env.reset(seed=1000)
    loop = Loop(copy.deepcopy(fitted_to("pendulum")[0]), u=0, y=y)
    for _ in range(200):
        y = env.step(loop.step(y, [1, 0, 0]))[0]
    assert y[0] > 0.999 and loop.alarm is None


def test_a_loop_takes_limits_that_move(agent):
    u, _ = closed_loop(Loop(agent, 0, 0), 10, 2.0, input_max=0.2)
    _, y = closed_loop(Loop(agent, 0, 0), 10, 2.0, output_max=1.0)
    assert_allclose(u, 0.2, atol=1e-6)
    assert y.max() == pytest.approx(1.0, abs=0.01)


def test_it_answers_a_measured_disturbance():
    rng, y = np.random.default_rng(0), [0.0]
    u, d = rng.uniform(-1.5, 1.5, (2, 400))
    for pair in zip(u, d, strict=True):
        y.append(inverse(y[-1], pair[0]) + 0.2 * pair[1] ** 2)
    task = BENT.replace(disturbances=1, input_weight=0, change_weight=0)
    loop, y = Loop(KernelSPC().fit(Trajectory(u, y[1:], d), task), 0, 0, d=0), 0.0
    for k in range(1, 20):
        ahead = np.sin(k + np.arange(8.0))
        u = loop.step(y, 0.5, disturbance=np.sin(k - 1), forecast=ahead[:, None]).item()
        y = inverse(y, u) + 0.2 * ahead[0] ** 2
        assert k < 6 or y == pytest.approx(0.5, abs=0.02)


@pytest.mark.filterwarnings("ignore:No solver", "ignore:The set-point")
@given(st.lists(st.floats(-1e15, 1e15), min_size=16, max_size=16))
def test_any_observation_gives_an_input_within_the_limits(obs):
    assert abs(copy.deepcopy(_bent_agent()).act(obs)) <= 1.4


def test_without_a_solver_it_follows_its_last_plan(agent, monkeypatch):
    loop = Loop(agent.retune(rate_max=0.05), 0, 0)
    u, planned = loop.step(0, 2).item(), agent.plan.inputs
    for solver in solvers.SOLVERS.values():
        monkeypatch.setattr(solver, "solve", lambda *_: None)
    with pytest.warns(DDPCWarning) as caught:
        assert loop.step(inverse(0, u), 2) == pytest.approx(planned[1])
    assert "No solver" in str(caught[0].message)
    assert agent.failures == 1 and agent.plan.status == "failed"


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda agent: agents.export_c(agent, "c", "c"), "nonlinear.*runs in Python"),
        (lambda agent: review_controller(agent, bent_data()), "need a linear one"),
        (lambda agent: agent.prediction_matrix, "need a linear one"),
        (lambda _: KernelSPC(terminal=True).fit(bent_data(), BENT), "longer future"),
        (lambda _: KernelSPC().fit(bent_data(6), BENT), "Record more"),
        (lambda _: KernelSPC(order=5).fit(bent_data(), BENT), "order"),
    ],
)
def test_what_it_cannot_do_is_refused(call, cure, agent, tmp_path):
    with pytest.raises(InputError, match=cure):
        call(agent)
    assert not list(tmp_path.iterdir())


def test_an_angle_that_wraps_earns_a_warning():
    env = from_gymnasium("Pendulum-v1", 0, lambda o: [np.arctan2(o[1], o[0]), o[2]], 400)
    _, info = env.reset(seed=1000)
    with pytest.warns(DDPCWarning, match="Output 1 .* cosine and sine"):
        KernelSPC(order=1).fit(info["data"], info["task"])


def test_the_commands_fit_it_and_refuse_to_export_it(cli):
    write_csv("log.csv", bent_data(noise=0.01))
    status, out, _ = cli(
        "fit log.csv --inputs u --outputs y --past 4 --future 8 --agent kernel-spc"
    )
    assert status == 0 and "nonlinear loop cannot be reviewed" in out
    assert not agents.load("results/controller.npz").is_linear
    for line in (
        "export results/controller.npz --name c --out c",
        "review results/controller.npz log.csv",
    ):
        status, _, error = cli(line)
        assert status and "nonlinear" in error and "Traceback" not in error
