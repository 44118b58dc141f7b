import pickle
import warnings

import control
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ddpc_gym import InputError, NotReadyError, Sine, Task, Trajectory
from tests.support.environments import IDS
from tests.support.helpers import small_mimo, two_plate


@pytest.mark.parametrize("env_id", IDS)
def test_gymnasium_accepts_it(env_id):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(infinity|symmetric and normalized)")
        check_env(gym.make(f"ddpc_gym:{env_id}").unwrapped)


def test_outputs_equal_python_controls_for_the_papers_matrices():
    A = [[4.4, 1, 0, 0, 0], [-8.09, 0, 1, 0, 0], [7.83, 0, 0, 1, 0], [-4, 0, 0, 0, 1]]
    A.append([0.86, 0, 0, 0, 0])
    B = [0.00098, 0.01299, 0.01859, 0.0033, -0.00002]
    K = [2.3, -6.64, 7.515, -4.0146, 0.86336]
    system = control.ss(A, np.column_stack([B, K]), [1, 0, 0, 0, 0], [0, 1], dt=True)
    env = two_plate()
    data = env.reset(seed=5)[1]["data"]
    for k in range(300):
        env.step(np.array([10 * np.sin(k)]))
    u, y, _ = env.signals()
    rng = np.random.default_rng(5)
    assert_array_equal(data.u[:, 0], rng.standard_normal(1200))
    drive = [np.append(data.u, u), 0.1 * rng.standard_normal(1500)]
    expected = control.forced_response(system, inputs=drive).outputs[0]
    assert_allclose(np.append(data.y, y), expected, atol=1e-7)


# The first observation's size, the return and the length of seed 0's episode, as released.
RELEASED = {
    "TwoPlate-v0": (2637.719621, -1711166205.0, 1800),
    "FlexibleTransmission-v0": (47.76598113, -4471.796007, 1800),
    "Boeing747-v0": (1906.199119, -9329742.853, 1400),
    "QuadrupleTank-v0": (47.31350625, -12671.5901, 1400),
}


@pytest.mark.parametrize("env_id", IDS)
def test_a_released_id_never_changes(env_id):
    env = gym.make(env_id)
    first = env.reset(seed=0)[0]
    total, steps, done = 0.0, 0, False
    while not done:
        _, reward, terminated, done, _ = env.step(env.action_space.high * np.sin(steps / 7))
        total, steps = total + reward, steps + 1
        assert not terminated
    assert (np.abs(first).sum(), total, steps) == pytest.approx(RELEASED[env_id], rel=1e-7)


def test_observation_and_reward_follow_the_design():
    env = small_mimo()
    obs, info = env.reset(seed=0)
    data, reference = info["data"], env.setup.set_points(0, 6)
    assert_array_equal(obs, np.concatenate([data.u[-6:], data.y[-6:], reference[:5]], axis=None))
    after, reward, *_ = env.step(data.u[-1])
    u, y, r = info["task"].split(after)
    assert_array_equal(u, np.vstack([data.u[-5:], data.u[-1]]))
    assert_array_equal(r, reference[1:])
    assert reward == pytest.approx(-np.sum((y[-1] - reference[0]) ** 2))


def test_the_actuator_clips_from_the_last_excitation_input():
    env = two_plate()
    last = env.reset(seed=0)[1]["data"].u[-1, 0]
    clipped = [env.step([100.0])[4]["clipped"] for _ in range(6)]
    assert_allclose(env.signals()[0][:, 0], np.minimum(last + 3.75 * np.arange(1, 7), 15))
    assert all(clipped) and not env.step(np.float32([14]))[4]["clipped"]


def test_a_seed_fixes_the_noise_whatever_the_actions():
    def noise(level):
        outputs = []
        for noise_std in (0.5, 0):
            env = two_plate(noise_std=noise_std)
            env.reset(seed=3)
            for _ in range(50):
                env.step([level])
            outputs.append(env.signals()[1])
        return outputs[0] - outputs[1]

    assert_allclose(noise(0.0), noise(5.0), atol=1e-8)
    assert np.abs(noise(0.0)).max() > 0.1


def test_keywords_reach_the_setup():
    settings = {"past": 5, "future": 7, "excitation_steps": 50, "episode_steps": 3}
    env = gym.make("TwoPlate-v0", reference=Sine(2, period=4), **settings)
    obs, info = env.reset(seed=0)
    assert len(info["data"]) == 50
    assert_allclose(obs[10:], [0, 2, 0, -2, 0, 2, 0], atol=1e-12)
    assert [env.step([0.0])[3] for _ in range(3)] == [False, False, True]
    with pytest.raises(NotReadyError, match="reset"):
        env.step([0.0])


def test_a_pickled_environment_goes_on_where_it_was():
    env = gym.make("TwoPlate-v0", render_mode="rgb_array")
    env.reset(seed=1)
    env.step([1.0])
    env.render()
    copy = pickle.loads(pickle.dumps(env))
    for action in ([2.0], [-9.0]):
        assert_array_equal(env.step(action)[0], copy.step(action)[0])
    assert_array_equal(env.reset()[0], copy.reset()[0])


def test_rendering_shows_the_episode_so_far():
    env = small_mimo(render_mode="rgb_array")
    env.reset(seed=0)
    empty = env.render()
    for _ in range(30):
        env.step([1.0, -1.0])
    frame = env.render()
    assert frame.dtype == np.uint8 and frame.shape == empty.shape == (*frame.shape[:2], 3)
    assert (frame != empty).any()


def test_a_window_is_drawn_and_closed():
    from matplotlib import pyplot

    env = two_plate(render_mode="human", episode_steps=3)
    env.reset(seed=0)
    for _ in range(3):
        env.step([1.0])
    assert_array_equal(pyplot.gcf().axes[0].lines[0].get_ydata(), env.signals()[1][:, 0])
    env.close()
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("action", [[np.nan], np.array([np.inf]), [1, 2], [[1]], "up", None, [1j]])
def test_a_bad_action_is_refused_and_changes_nothing(action):
    env, twin = two_plate(), two_plate()
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(InputError, match="The action"):
        env.step(action)
    assert_array_equal(env.step([1.0])[0], twin.step([1.0])[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise": 1}, "Did you mean 'noise_std'"),
        ({"noise_std": -1}, "0 or more"),
        ({"past": 0}, "whole number"),
        ({"past": 10**6}, "above the limit"),
        ({"episode_steps": 10**9}, "10,000,000"),
        ({"input_min": 20}, "contradict"),
        ({"rate_max": 0}, "above 0"),
        ({"error_weight": -1}, "positive semidefinite"),
        ({"reference": [[1, 2]]}, "one column per output"),
        ({"render_mode": "film"}, "rgb_array"),
    ],
)
def test_bad_settings_name_the_cure(changes, message):
    with pytest.raises(InputError, match=message):
        two_plate(**changes)


def test_trajectories_check_their_signals():
    assert Trajectory([1, 2, 3], [4, 5, 6]).last(2) == Trajectory([[2], [3]], [[5], [6]])
    with pytest.raises(InputError, match="NaN"):
        Trajectory([1, np.nan], [1, 2])
    with pytest.raises(InputError, match="one row per sample"):
        Trajectory([1, 2, 3], [1, 2])
    with pytest.raises(InputError, match="from 1 to 2"):
        Trajectory([1, 2], [1, 2]).last(3)


@given(st.floats(-1e9, 1e9), st.floats(-7, 15), st.floats(1e-6, 30))
def test_limits_hold_in_floating_point(wanted, previous, rate):
    task = Task(input_min=-7, input_max=15, rate_max=rate)
    [u] = task.limit([wanted], [previous])
    assert -7 <= u <= 15 and abs(u - previous) <= rate
    assert u == pytest.approx(np.clip(np.clip(wanted, previous - rate, previous + rate), -7, 15))
    assert task.limit_batch(np.array([[wanted]]), np.array([[previous]])).item() == u
