"""Leaderboards and training on an environment's own reward."""

import inspect
import json
import math
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import agents
from ddpc_gym import InputError
from evaluation import Scenario, compare, get_scenario, load_results, run_episode, sweep, train
from tests.support.environments import Drift

pytestmark = pytest.mark.filterwarnings("ignore:Predictive agents will steer")

SHORT = get_scenario("pendulum").replace(episode_steps=30, excitation_steps=100, future=5)


class Constant:
    def __init__(self, value=0.0):
        self.value = value

    def fit(self, data, task):
        return self

    def act(self, obs):
        return np.array([self.value])


def own_return(env, seed, act):
    """With nothing of ours in between."""
    (obs, _), total, is_over = env.reset(seed=seed), 0.0, False
    while not is_over:
        obs, reward, terminated, truncated, _ = env.step(np.float32(act(obs)))
        total, is_over = total + reward, terminated or truncated
    return total


def test_the_return_is_gymnasiums_and_it_ranks(no_figures):
    entered = {"idle": Constant, "pushing": lambda: Constant(2.0), "broken": lambda: Constant(None)}
    rows = compare(SHORT, entered, range(1000, 1003), workers=1, out="out").rows
    env = gym.make("Pendulum-v1", max_episode_steps=30)
    for row in rows[:2]:
        torque = [2.0 * (row["agent"] == "pushing")]
        returns = [own_return(env, seed, lambda _, u=torque: u) for seed in range(1000, 1003)]
        assert [row["return"], row["return_worst"]] == pytest.approx(
            [np.mean(returns), min(returns)]
        )
    assert rows[0]["return"] > rows[1]["return"] and rows[2]["failures"] == 3
    assert [row["return"] for row in load_results("out").rows] == [row["return"] for row in rows]


def test_an_episode_that_ends_early_is_no_failure_and_no_gain():
    scenario = Scenario.from_gymnasium(Drift(), outputs=[0], set_point=1, excitation_steps=50)
    episode = run_episode(scenario, lambda: Constant(1.0), 1000)
    assert not episode.failure and 3 < episode.own_return < 8 and episode.error > 4


@pytest.mark.parametrize(
    ("name", "env_id", "least"),
    [("pendulum", "Pendulum-v1", -400), ("mountain-car", "MountainCarContinuous-v0", 90)],
)
@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_a_shipped_policy_works_on_gymnasiums_own_environment(algorithm, name, env_id, least):
    policy, scenario = agents.shipped_policy(algorithm, env_id), get_scenario(name)
    scaling = policy.scaling

    def act(obs):
        features = (obs - scaling.mean) / scaling.spread
        action = policy.action(features.clip(-scaling.feature_limit, scaling.feature_limit))
        return scaling.reach * action.clip(-scaling.action_limit, scaling.action_limit)

    ours = run_episode(scenario, lambda: policy, 1000).own_return
    assert least < ours == pytest.approx(own_return(gym.make(env_id), 1000, act))
    assert len(policy.recipe["curve"]) > 20


def test_the_command_takes_any_environment_and_draws_its_page(cli):
    options = "--set episode_steps=20 --set excitation_steps=100 --seeds 2 --workers 1 --out out"
    status, out, error = cli(f"compare --env Pendulum-v1 --set set_point=[1,0,0] {options}")
    assert status == 0 and "return" in out and "oracle" not in out + error
    entries = {entry.agent: entry for entry in load_results("out").entries}
    assert set(entries) == {"kernel-spc", "causal-spc", "ppo", "sac"} and entries["sac"].curve
    assert {"pendulum-v1-returns.png", "pendulum-v1-samples.png"} <= {
        path.name for path in Path("out/figures").iterdir()
    }
    status, _, error = cli("compare --env FrozenLake-v1")
    assert status and "Box" in error and "Traceback" not in error


def test_an_environment_from_the_working_folder_reaches_the_workers(cli, no_figures):
    Path("my_drift.py").write_text(
        f"import gymnasium as gym\nimport numpy as np\nfrom gymnasium.spaces import Box\n"
        f"{inspect.getsource(Drift)}\ngym.register('Drift-v0', Drift, max_episode_steps=3)"
    )
    line = "compare --env my_drift:Drift-v0 --set set_point=0 --seeds 2 --workers 2 --out out"
    try:
        assert cli(f"{line} --set past=1 --set future=2 --agent spc")[0] == 0
    finally:
        del sys.modules["my_drift"], gym.registry["Drift-v0"]
    assert load_results("out").rows[0]["return"] == 3


def test_a_scenario_file_passes_arguments_to_its_environment():
    Path("moon.toml").write_text('episode_steps = 20\n[env]\nid = "Pendulum-v1"\ng = 1.6\n')
    results = compare("moon.toml", [Constant, "oracle", "sac"], [1000], workers=1)
    env = gym.make("Pendulum-v1", max_episode_steps=20, g=1.6)
    assert [row["return"] for row in results.rows] == [own_return(env, 1000, lambda _: [0.0])]
    assert results.rows[0]["vs_oracle"] is None
    assert all(words in " ".join(results.notes) for words in ("no oracle", "No sac policy"))


@pytest.mark.parametrize(
    "text", ['env = "Nope-v0"', "env = 3", 'env = {id = "Pendulum-v1", x = 1}']
)
def test_a_wrong_environment_in_a_file_is_refused(text):
    Path("bad.toml").write_text(text)
    with pytest.raises(InputError, match=r"bad\.toml"):
        get_scenario("bad.toml")


@pytest.mark.parametrize("agent", ["designed(force=True)", "pid", "adaptive-spc"])
def test_the_linear_agents_take_data_in_episodes(agent):
    scenario = get_scenario("extraction").replace(excitation_steps=240)
    (row,) = compare(scenario, [agent], [1000], workers=1).rows
    assert not row["failures"] and row["error"] < 1


def test_a_sweep_draws_returns():
    results = sweep({"value": [0.0, 1.0]}, SHORT, [Constant], [1000], workers=1, out="out")
    assert all(math.isfinite(row["return"]) for row in results.rows)
    assert Path("out/figures/pendulum-sweep.png").exists()


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_learning_on_any_environment_resumes(algorithm, monkeypatch):
    monkeypatch.setattr(
        "evaluation.benchmark.training.native_reward.RETURN_SEEDS", range(1000, 1002)
    )
    monkeypatch.setattr("evaluation.benchmark.training.run._CHECKPOINTS", 1)
    scenario = Scenario.from_gymnasium(Drift(), episode_steps=20, excitation_steps=50)
    first = train(algorithm, scenario, out="run", steps=110).recipe["steps"]
    policy = train(algorithm, scenario, out="run", steps=first + 10)
    recipe = json.loads(Path("run/recipe.json").read_text())
    assert [point["steps"] for point in recipe["curve"]] == [first, recipe["steps"]]
    (row,) = compare(scenario, [policy], range(1000, 1002), workers=1).rows
    assert row["return"] == recipe["validation"]


def test_learning_done_elsewhere_on_the_environment_itself_competes():
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    env = gym.make("Pendulum-v1", max_episode_steps=30)
    model = PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64)
    (row,) = compare(SHORT, [model], [1000], workers=1).rows
    expected = own_return(env, 1000, lambda obs: model.predict(obs, deterministic=True)[0])
    assert row["return"] == pytest.approx(expected, rel=1e-5)
    PPO("MlpPolicy", VecNormalize(DummyVecEnv([lambda: env])), n_steps=64).learn(64).save("model")
    with pytest.raises(InputError, match="VecNormalize"):
        compare(SHORT, [PPO.load("model")])
