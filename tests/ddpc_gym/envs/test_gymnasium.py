"""Anyone's environment as a tracking environment, and the plants that restart like one."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import OrderEnforcing, TimeLimit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from ddpc_gym import InputError, NotReadyError, RandomSteps, TrackingEnv, from_gymnasium
from ddpc_gym.signals.excitations import varied_holds
from evaluation import get_scenario
from tests.support.environments import Drift

pytestmark = pytest.mark.filterwarnings("ignore:Predictive agents will steer")

OWN_IDS = ["UnbalancedDisk-v0", "CartPoleSwingUp-v0", "ExtractionColumn-v0"]


@pytest.mark.filterwarnings("ignore:.*(Box|alternative render modes)")
@pytest.mark.parametrize(
    "name", ["Pendulum-v1", "CartPole-v1", "MountainCarContinuous-v0", Drift(), *OWN_IDS]
)
def test_gymnasiums_checker_passes(name):
    short = {"excitation_steps": 60}
    env = gym.make(name, **short).unwrapped if name in OWN_IDS else from_gymnasium(name, **short)
    check_env(env, skip_render_check=name not in OWN_IDS)


def test_the_episode_is_the_environments_own_and_agents_see_it_at_once():
    env, own = (
        from_gymnasium("Pendulum-v1", [1, 0, 0], excitation_steps=450),
        gym.make("Pendulum-v1"),
    )
    (obs, info), (theirs, _) = env.reset(seed=1003), own.reset(seed=1003)
    assert [len(run) for run in info["data"]] == [200, 200, 50]
    for k, u in enumerate(np.random.default_rng(0).uniform(-2, 2, (200, 1)).astype(np.float32)):
        assert_array_equal(info["task"].split(obs)[1][-1], theirs)
        obs, reward, terminated, truncated, more = env.step(u)
        theirs, own_reward, *_ = own.step(u)
        assert more["reward"] == own_reward and not terminated and truncated == (k == 199)
        assert reward == pytest.approx(-np.square(theirs - [1, 0, 0]).sum())
    with pytest.raises(NotReadyError):
        env.step([0])


def test_the_excitation_restarts_where_an_episode_ends():
    env = from_gymnasium(Drift(), outputs=[0], excitation_steps=300)
    data = env.reset(seed=1)[1]["data"]
    assert len(data) > 5 and sum(map(len, data)) == 300
    assert all(abs(run.y[-1, 0]) > 5 >= np.abs(run.y[:-1]).max() for run in data[:-1])
    for run in data:
        assert_allclose(run.y[1:], 1.1 * run.y[:-1] + run.u[1:], atol=1e-6)
    again, other = (env.reset(seed=seed)[1]["data"][0].y for seed in (1, 2))
    assert_array_equal(again, data[0].y)
    assert other[0] != again[0]


def test_our_settings_apply():
    env = from_gymnasium(Drift(), 2, lambda obs: 2 * obs[0, :1], 50, rate_max=0.1, past=2, future=3)
    env.reset(seed=0)
    obs, _, _, _, info = env.step([1.0])
    u, y, r = env.task.split(obs)
    assert u.tolist() == [[0], [0.1]] and y[-1] == 2 * info["x"] and r.tolist() == [[2]] * 3
    assert info["clipped"]


def test_wide_outputs_weigh_less_unless_weights_are_given():
    assert_allclose(from_gymnasium("Pendulum-v1").task.error_weight, np.diag([1, 1, 1 / 64]))
    assert_allclose(from_gymnasium("Pendulum-v1", error_weight=2).task.error_weight, 2 * np.eye(3))
    assert_allclose(from_gymnasium(Drift()).task.error_weight, np.eye(2))


@pytest.mark.parametrize("name", ["Drift", "lab/Drift"])
def test_an_id_without_a_version_takes_the_highest(monkeypatch, name):
    for version in (2, 10, 0):
        spec = gym.envs.registration.EnvSpec(
            f"{name}-v{version}", Drift, kwargs={"reach": version + 1}
        )
        monkeypatch.setitem(gym.registry, spec.id, spec)
    assert from_gymnasium(name).task.input_max == 11
    assert from_gymnasium(f"{name}-v0").task.input_max == 1


@pytest.mark.parametrize(
    ("make", "steps"),
    [
        (lambda: TimeLimit(Drift(), 50), 50),
        (lambda: TimeLimit(OrderEnforcing(TimeLimit(Drift(), 30)), 50), 30),
        (lambda: TimeLimit(gym.make("Pendulum-v1"), 500), 200),
        (lambda: TimeLimit(gym.make("Pendulum-v1"), 50), 50),
        (lambda: gym.make("Pendulum-v1").unwrapped, 1000),
    ],
)
def test_the_time_limit_is_that_of_the_wrappers(make, steps):
    assert from_gymnasium(make()).setup.episode_steps == steps


def test_only_an_environment_that_we_made_is_closed(monkeypatch):
    closed, own = [], Drift()
    monkeypatch.setattr(Drift, "close", lambda env: closed.append(env))
    from_gymnasium(own).close()
    assert not closed
    env = from_gymnasium(gym.envs.registration.EnvSpec("Drift-v0", Drift))
    closed.clear()
    env.close()
    assert len(closed) == 1


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda: from_gymnasium("Pendulm-v1"), "Did you mean: `Pendulum`"),
        (lambda: from_gymnasium(gym.make_vec("Pendulum-v1", 2)), "vector environment"),
        (lambda: from_gymnasium("Pendulum-v1", [1, 0]), "set_point"),
        (lambda: from_gymnasium("Pendulum-v1", outputs=[3]), "outputs"),
        (lambda: from_gymnasium("Pendulum-v1", outputs=[0, -3]), "twice"),
        (lambda: from_gymnasium("Pendulum-v1", reference_shift=True), "does not apply"),
        (lambda: from_gymnasium(Drift(np.inf)).reset(), "Give input_min and input_max"),
        (lambda: from_gymnasium(Drift(), outputs=lambda obs: [np.nan]).reset(), "finite"),
        (lambda: from_gymnasium("TwoPlate-v0"), "tracking environment already"),
        (lambda: TrackingEnv("UnbalancedDisk-v0"), "gymnasium.make"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cure(call, cure):
    with pytest.raises(InputError, match=cure):
        call()


def test_unbounded_actions_take_an_excitation_of_their_own():
    env = from_gymnasium(Drift(np.inf), excitation=RandomSteps(0.5), excitation_steps=100)
    assert 0.4 < max(np.abs(run.u).max() for run in env.reset(seed=0)[1]["data"]) <= 0.5


@given(st.integers(0, 999), st.integers(1, 300), st.integers(1, 3), st.floats(0, 100))
def test_varied_holds_keep_their_bounds(seed, samples, inputs, longest):
    u = varied_holds(np.random.default_rng(seed), samples, inputs, longest)
    assert u.shape == (samples, inputs) and np.abs(u).max() <= 1
    assert np.unique(u, return_counts=True)[1].max() <= np.clip(longest, 1, 32)


@pytest.mark.parametrize("name", ["pendulum", "mountain-car"])
def test_the_oracles_model_is_gymnasiums(name):
    scenario = get_scenario(name).replace(excitation=RandomSteps(2, hold=35))
    plant = scenario.setup.plant
    for run in scenario.env().reset(seed=1000)[1]["data"]:
        x = np.array([plant.first_state(y) for y in run.y[:-1]])
        assert_allclose(plant.measure(plant.advance(x, run.u[1:])), run.y[1:], atol=1e-5)


def disk(x, u):
    friction = 1.332834 * x[1] + 6.06273 * np.tanh(x[1] / 0.001)
    return [x[1], -(11.33985**2) * np.sin(x[0]) - friction + 28.136158 * u[0]]


def cart_pole(x, u):
    """From Lagrange's equations, for a uniform rod."""
    (_, v, a, w), (m, half) = x, (0.5, 0.3)
    coupling = -m * half * np.cos(a)
    forces = [u[0] - 0.1 * v - m * half * w**2 * np.sin(a), m * 9.82 * half * np.sin(a)]
    dv, dw = np.linalg.solve([[1.0, coupling], [coupling, m * 0.6**2 / 3]], forces)
    return [v, dv, w, dw]


def extraction(x, u):
    liquid, gas = x[:5], x[5:]
    q = 25 * (liquid - gas**2)
    return np.r_[-u[0] * np.diff(liquid, prepend=0.6) - q, u[1] * np.diff(gas, append=0.05) + q] / 5


@pytest.mark.parametrize(
    ("name", "rates", "dt"),
    [("disk", disk, 0.025), ("swing-up", cart_pole, 0.05), ("extraction", extraction, 1.0)],
)
def test_a_plant_follows_its_equations(name, rates, dt):
    setup = get_scenario(name).setup
    x = np.array(setup.plant.start)
    for u in setup.excite(np.random.default_rng(0))[:40]:
        exact = solve_ivp(lambda _, x, u=u: rates(x, u), (0, dt), x, "LSODA", rtol=1e-9, atol=1e-10)
        x = setup.plant.advance(x[None], u[None])[0]
        assert_allclose(x, exact.y[:, -1], atol=1e-3)


def test_a_plants_own_reward_is_minus_its_cost():
    env = gym.make("ExtractionColumn-v0", excitation_steps=20)
    env.reset(seed=0)
    obs, *_, info = env.step([252.5 + 49.5, 505])
    error = env.unwrapped.task.split(obs)[1][-1, 0] - 0.3
    assert info["reward"] == pytest.approx(-(error**2) - 0.1 * 0.1**2)
