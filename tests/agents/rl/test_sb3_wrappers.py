"""A stable-baselines3 model is run as it was trained, or refused."""

import numpy as np
import pytest
from gymnasium import wrappers
from numpy.testing import assert_allclose
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from agents import SB3Agent
from ddpc_gym import InputError, ScaledForLearning
from evaluation import Scenario, compare
from tests.support.helpers import LAG

SCENARIO = Scenario.of(
    LAG, past=3, future=2, excitation_steps=20, episode_steps=50, input_min=-4, input_max=9
)
WRAPPED = {
    "RescaleAction": lambda env: DummyVecEnv(
        [lambda: wrappers.RescaleAction(env, np.float64(-1), np.float64(1))]
    ),
    "NormalizeObservation": lambda env: DummyVecEnv([lambda: wrappers.NormalizeObservation(env)]),
    "VecNormalize": lambda env: VecNormalize(DummyVecEnv([lambda: env])),
    "scaled": lambda env: DummyVecEnv(
        [lambda: wrappers.NormalizeObservation(ScaledForLearning(env))]
    ),
}


def trained(venv):
    return PPO("MlpPolicy", venv, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(64)


@pytest.mark.parametrize("kind", WRAPPED)
def test_its_wrappers_are_applied(kind):
    env = SCENARIO.env()
    model = trained(venv := WRAPPED[kind](env))
    venv.training = False
    if "Normalize" in type(outer := venv.envs[0]).__name__:
        outer.update_running_mean = False
    venv.seed(5)
    obs = venv.reset()
    for _ in range(40):
        obs = venv.step(model.predict(obs, deterministic=True)[0])[0]
    ours = compare(SCENARIO, [model], seeds=[5], workers=1).entries[0].traces[0]["u"][0]
    assert_allclose(ours[:40], env.signals()[0].ravel(), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("kind", list(WRAPPED)[:3])
def test_a_model_that_was_loaded_without_them_is_refused(kind):
    trained(WRAPPED[kind](SCENARIO.env())).save("model")
    with pytest.raises(InputError, match=kind):
        compare(SCENARIO, [PPO.load("model")], seeds=1)


@pytest.mark.parametrize("steps", [50, 60])
def test_a_plain_model_loads_and_an_unknown_wrapper_is_refused(steps):
    SAC("MlpPolicy", SCENARIO.env(), buffer_size=100).learn(steps).save("model")
    assert SB3Agent(SAC.load("model")).fit(None, SCENARIO.setup.task).act(np.zeros(8)).shape == (1,)
    with pytest.raises(InputError, match="VecFrameStack"):
        SB3Agent(trained(VecFrameStack(DummyVecEnv([SCENARIO.env]), 2)))
