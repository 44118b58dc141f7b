import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_allclose, assert_array_equal

from ddpc_gym import InputError, NotReadyError, TrackingVectorEnv
from tests.support.environments import IDS

SHORT = {"episode_steps": 7, "excitation_steps": 70}


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("env_id", IDS)
def test_each_lane_equals_the_single_environment_across_autoresets(env_id, mode):
    native = gym.make_vec(env_id, 3, autoreset_mode=mode, **SHORT)
    singles = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, **SHORT)
    assert isinstance(native, TrackingVectorEnv)
    assert native.observation_space == singles.observation_space
    assert_allclose(native.reset(seed=4)[0], singles.reset(seed=4)[0], atol=1e-9)
    native.action_space.seed(0)
    for _ in range(20):
        actions = 1.5 * native.action_space.sample()
        (*ours, info), (*theirs, expected) = native.step(actions), singles.step(actions)
        for value, other in zip(ours, theirs, strict=True):
            assert_allclose(value, other, atol=1e-9)
        assert info.keys() == expected.keys()
        if "clipped" in info:
            assert_array_equal(info["clipped"], expected["clipped"])
        if "final_obs" in info:
            assert_allclose(np.stack(info["final_obs"]), np.stack(expected["final_obs"]), atol=1e-9)


def test_without_autoreset_a_finished_episode_needs_reset():
    envs = gym.make_vec("TwoPlate-v0", 2, autoreset_mode="Disabled", episode_steps=1)
    envs.reset(seed=[3, 1])
    envs.step(np.zeros((2, 1)))
    with pytest.raises(NotReadyError):
        envs.step(np.zeros((2, 1)))


def test_bad_batches_are_refused():
    envs = gym.make_vec("TwoPlate-v0", 2)
    envs.reset(seed=0)
    for actions in (np.zeros(2), [[0], [np.nan]]):
        with pytest.raises(InputError, match="batch of actions"):
            envs.step(actions)
    with pytest.raises(InputError, match="num_envs"):
        gym.make_vec("TwoPlate-v0", 10**7)
