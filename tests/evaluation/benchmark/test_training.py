import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import agents
from agents.files import SHIPPED_POLICIES
from ddpc_gym import InputError, ScaledForLearning, Scaling, TrackingVectorEnv
from evaluation import Scenario, compare, get_scenario, train
from evaluation.benchmark.training.recipes import RECIPES, native_reward_recipe
from evaluation.benchmark.training.tracking import training_setup
from tests.support.helpers import episode
from tests.support.studies import SHORT

LAG = Scenario.of(
    ([[0.8]], [[0.4]], [[1.0]]),
    past=3,
    future=3,
    excitation_steps=20,
    episode_steps=200,
    input_min=-2,
    input_max=2,
)


def test_stable_baselines3_accepts_the_environments_and_its_models_compete():
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_checker import check_env

    wrapped = ScaledForLearning(gym.make("TwoPlate-v0"))
    check_env(wrapped)
    plain, scaled = (
        PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64)
        for env in (gym.make("TwoPlate-v0"), wrapped)
    )
    rows = compare(SHORT, {"plain": plain, "scaled": scaled}, seeds=1, workers=1).rows
    assert [(row["samples"], np.isfinite(row["error"])) for row in rows] == [(64, True)] * 2
    env, agent = SHORT.env(), agents.SB3Agent(scaled)
    features = wrapped.reset(seed=1000)[0]
    for _ in range(300):
        features = wrapped.step(scaled.predict(features, deterministic=True)[0])[0]
    assert_allclose(episode(env, agent)[0], wrapped.unwrapped.signals()[0], atol=1e-5)
    with pytest.raises(InputError, match="Train one"):
        compare("boeing", [plain])


def test_the_adapter_equals_the_wrapped_single_environment():
    from stable_baselines3.common.vec_env import DummyVecEnv

    from ddpc_gym.sb3 import SB3VecEnv

    ours = SB3VecEnv(gym.make_vec("Boeing747-v0", 2, episode_steps=4))
    theirs = DummyVecEnv([lambda: ScaledForLearning(gym.make("Boeing747-v0", episode_steps=4))] * 2)
    ours.seed(3), theirs.seed(3)
    assert_allclose(ours.reset(), theirs.reset(), atol=1e-6)
    for actions in np.random.default_rng(0).uniform(-1, 1, (9, 2, 2)):
        (*values, infos), (*expected, wanted) = ours.step(actions), theirs.step(actions)
        for value, other in zip(values, expected, strict=True):
            assert_allclose(value, other, atol=1e-5)
        last = [info[1].get("terminal_observation", 0) for info in (infos, wanted)]
        assert_allclose(*last, atol=1e-5)


@pytest.mark.parametrize("algorithm", RECIPES)
def test_numpy_inference_equals_predict_and_a_checkpoint_restores_the_model(algorithm):
    from evaluation.benchmark.training import checkpoints
    from evaluation.benchmark.training.models import as_policy, build_model

    scaling = Scaling.of(LAG.setup)
    model, other = (
        build_model(algorithm, RECIPES[algorithm], LAG.setup, scaling, s) for s in (0, 1)
    )
    model.learn(11_000)
    as_policy(model, scaling).save("policy.npz")
    features = np.random.default_rng(0).uniform(-1, 1, (50, 9)).astype(np.float32)
    expected = model.predict(features, deterministic=True)[0]
    assert_allclose(agents.load("policy.npz").action(features), expected, atol=1e-5)
    checkpoints.restore(other, checkpoints.state_of(model))
    assert_array_equal(other.predict(features, deterministic=True)[0], expected)
    assert checkpoints.state_of(other).keys() == checkpoints.state_of(model).keys()


def test_training_improves_the_score_and_resumes_after_an_interruption(monkeypatch):
    from evaluation.benchmark.training.validation import Validation

    score = Validation.score

    def interrupting(self, policy):
        if Path("run/recipe.json").exists() and len(record()["curve"]) == 3:
            raise KeyboardInterrupt
        return score(self, policy)

    def record():
        return json.loads(Path("run/recipe.json").read_text())

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Validation, "score", interrupting)
        train("ppo", LAG, out="run", steps=120_000)
    before = record()["curve"]
    policy = train("ppo", LAG, out="run", steps=120_000)
    curve = policy.recipe["curve"]
    assert curve[:3] == before and curve[3]["steps"] > before[-1]["steps"]
    [row] = compare(LAG, ["run"], seeds=3, workers=1).rows
    assert row["vs_oracle"] < curve[0]["scores"]["custom"]["vs_oracle"] / 3
    assert row["samples"] >= 120_000
    with pytest.raises(InputError, match="another algorithm, scenario or seed"):
        train("ppo", LAG, out="run", seed=1)
    with pytest.raises(InputError, match="cannot run on paper"):
        compare("paper", ["run"])


def test_training_and_validation_avoid_the_leaderboards_seeds(monkeypatch, cli):
    seeds, reset = [], TrackingVectorEnv.reset

    def recording(self, *, seed=None):
        seeds.extend(seed or [])
        return reset(self, seed=seed)

    monkeypatch.setattr(TrackingVectorEnv, "reset", recording)
    assert cli("train td3 --steps 128 --set episode_steps=30 --quiet")[0] == 0
    given = [seed for seed in seeds if seed is not None]
    assert min(given) >= 1_000_000 and len(set(given)) > RECIPES["td3"].lanes


def test_scenarios_that_differ_in_noise_train_one_policy():
    scenarios = [get_scenario(name) for name in ("paper", "harsh", "tank")]
    assert training_setup(scenarios[:2], RECIPES["ppo"]).noise_range == (0.1, 1.0)
    with pytest.raises(InputError, match="noise alone"):
        training_setup(scenarios, RECIPES["ppo"])


@pytest.mark.parametrize("path", sorted(SHIPPED_POLICIES.glob("*/*.npz")), ids=str)
def test_a_shipped_policy_is_small_and_carries_the_present_recipe(path):
    recipe = agents.load(path).recipe
    is_own = get_scenario(recipe["scenarios"][0]).ranks_by_return
    present = native_reward_recipe(path.stem, path.parent.name) if is_own else RECIPES[path.stem]
    assert path.stat().st_size < (600_000 if is_own else 200_000)  # the zoo's SAC is 256 x 256
    assert json.loads(path.with_suffix(".json").read_text()) == {"format": 1} | recipe
    assert recipe["settings"] | {"steps": 0} == vars(present) | {"steps": 0}
