import os
from functools import partial
from pathlib import Path

import pytest
from PIL import Image

from agents import Agent
from ddpc_gym import InputError
from evaluation import learning_curves, load_learning_curves
from tests.support.learners import Busy, Counting, Echo, LikeSB3, Recurrent
from tests.support.studies import lines

QUICK = {"steps": 20, "points": [4, 10], "episodes": 2, "workers": 1}


def test_every_interface_gives_its_known_curve():
    agents = {
        "bare": Counting,
        "batches": partial(Counting, batch=12),
        "state": Recurrent,
        "callback": LikeSB3,
    }
    result = learning_curves(Echo, agents, [3], **QUICK)
    assert {run.agent: (run.steps, run.mean_returns) for run in result.runs} == {
        "bare": ([4, 10, 20], [14, 26, 46]),
        "batches": ([12, 24], [30, 54]),
        "state": ([4, 10, 20], [3, 3, 3]),
        "callback": ([4, 10, 20], [0, 20, 40]),
    }
    assert "took 24 steps, where its budget was 20" in str(result)
    # Each agent trained from seed 3 alone, and all met the same two evaluation episodes.
    seeds = list(map(int, lines("seeds.txt")))
    assert seeds.count(3) == 4 and 10**9 not in seeds
    assert [seeds.count(seed) for seed in set(seeds) - {0, 3}] == [11, 11]


def test_the_clock_leaves_evaluation_out():
    (run,) = learning_curves(Echo, Busy, 1, **QUICK).runs
    assert run.seconds == pytest.approx([0.03, 0.06, 0.09], abs=0.025)


def test_a_fault_costs_one_run_and_is_reported():
    faults = {name: partial(Counting, fault=name) for name in ("raise", "crash", "idle", "endless")}
    result = learning_curves(Echo, faults, 2, target=40, out="out", **QUICK)
    assert [(row["failed"], row["reached"], row["iqm"]) for row in result.rows] == [
        *[(1, 1, 40)] * 2,
        *[(2, 0, None)] * 2,
    ]
    for cause in ("unlucky</b> (learners.py, line", "status 3", "took no step", "far beyond"):
        assert cause in str(load_learning_curves("out"))
    assert "<b>" not in Path("out/report.html").read_text()


MODULE = """
import gymnasium as gym
from tests.support.learners import Echo

if "Echo-v0" not in gym.registry:
    gym.register("Echo-v0", Echo, max_episode_steps=2, reward_threshold=20)
"""
AGENT = """
from tests.support.learners import Counting

class Mine(Counting):
    def learn(self, env, steps):
        if not self.steps:
            with open("started.txt", "a") as file:
                print(self.seed, file=file)
        super().learn(env, steps)
"""


def test_the_command_resumes_until_settings_or_code_change(cli, monkeypatch):
    monkeypatch.setattr("evaluation.benchmark.learning.results.write_report", lambda *_: None)
    Path("echo_envs.py").write_text(MODULE)
    Path("mine.py").write_text(AGENT)
    line = "learn --env echo_envs:Echo-v0 --steps 20 --at 5,10 --workers 1 --quiet --agent "
    assert cli(line + "mine.py --seeds 1")[0] == 0
    status, printed, _ = cli(line + "mine.py --seeds 2")
    assert status == 0 and "to a return of 20" in printed and lines("started.txt") == ["0", "1"]
    assert load_learning_curves("results/learn").rows[0]["steps_to_target"] == 10
    cli(line + "'mine.py(gain=2)' --seeds 1 --steps 'mine.py(gain=2)=30' --target 5")
    (row,) = load_learning_curves("results/learn").rows
    assert (row["steps"], row["iqm"], row["target"]) == (30, 120, 5)
    Path("mine.py").write_text(AGENT + "        self.gain = 3\n")
    cli(line + "mine.py --seeds 1")
    assert load_learning_curves("results/learn").rows[0]["iqm"] == 120
    assert len(lines("started.txt")) == 4


class Compiling(Counting):
    """Like a built-in agent, it checks its spaces, and is slow on its first use in a process."""

    @staticmethod
    def check_spaces(env):
        if env.action_space.shape != (1,):
            raise InputError("It takes one action.")

    def learn(self, env, steps):
        if "COMPILED" not in os.environ:
            Busy(0).predict(None)
            os.environ["COMPILED"] = "yes"
        super().learn(env, steps)


def test_the_default_agent_is_checked_and_compiled_before_the_clock_starts(monkeypatch):
    monkeypatch.setattr("agents.GPMPC", type("GPMPC", (Compiling, Agent), {}), raising=False)
    monkeypatch.setattr("evaluation.benchmark.learning.learners.has_baselines", lambda: False)
    (run,) = learning_curves(Echo, seeds=1, **QUICK).runs
    assert (run.agent, run.mean_returns) == ("gp-mpc", [8, 20, 40]) and run.seconds[-1] < 0.025
    with pytest.raises(InputError, match=r"gp-mpc cannot learn CartPole-v1\. It takes one"):
        learning_curves("CartPole-v1")


def test_a_long_episode_gives_a_small_video():
    result = learning_curves(partial(Echo, 1000), Counting, 2, video=True, out="out", **QUICK)
    with Image.open("out/videos/Echo-Counting.gif") as video:
        assert video.size == (320, 160) and 75 <= video.n_frames <= 150
    assert [bool(run.video) for run in result.runs] == [True, False]
    assert result.runs[0].video in Path("out/report.html").read_text()


def test_a_cluster_gives_the_same_curves():
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        result = learning_curves(Echo, Counting, 2, scheduler=cluster.scheduler_address, **QUICK)
    assert [run.mean_returns for run in result.runs] == [[8, 20, 40], [10, 22, 42]]


def test_baselines_run_with_lanes_normalisation_and_parameters():
    agents = ["dqn(buffer_size=100)", "ppo", "stable_baselines3:A2C"]
    result = learning_curves("MountainCar-v0", agents, 1, episode_steps=5, **QUICK | {"steps": 40})
    assert [(run.steps, run.mean_returns) for run in result.runs] == [([4, 10, 40], [-5] * 3)] * 3
    assert result.targets == {"MountainCar-v0": -110}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--env Nothing-v0", "Cannot load the environment"),
        ("--agent sac", "Use ppo or dqn"),
        ("--env Pendulum-v1 --agent dqn", "dqn cannot learn Pendulum-v1"),
        ("--agent dqm", "Did you mean 'dqn'"),
        ("--agent agents:SPC", "needs the methods learn and predict"),
        ("--agent 'tests.support.learners:Counting(gian=1)'", "Its parameters are"),
        ("--agent 'dqn(seed=1)'", "sets seed itself"),
        ("--agent dqn --agent dqn", "Two agents"),
        ("--agent dqn --steps 0", "steps must be a whole number"),
        ("--agent dqn --steps sac=10", "Unknown agent in steps"),
        ("--agent dqn --steps 5 --steps 6", "given twice"),
        ("--agent dqn --target inf", "target must be a number"),
        ("--agent dqn --target Other-v0=1", "Unknown environment in target"),
        ("--agent dqn --episodes 0", "episodes must be"),
        ("--agent dqn --at 10,x", "must be a whole number"),
        ("--agent dqn --first-seed 1000000", "A training seed"),
    ],
)
def test_mistakes_are_refused_before_any_learning(cli, options, message):
    status, _, error = cli(f"learn --env CartPole-v1 {options}")
    assert status == 2 and message in error and not os.listdir()  # noqa: PTH208


def test_unusable_environments_and_folders_are_refused(monkeypatch):
    with pytest.raises(InputError, match="no time limit"):
        learning_curves(partial(Echo, None), Counting)
    with pytest.raises(InputError, match="renders no image"):
        learning_curves(lambda: Echo(), Counting, video=True)
    with pytest.raises(InputError, match="function that makes the environment"):
        learning_curves(Echo(), Counting)
    with pytest.raises(InputError, match="Every seed needs a new agent"):
        learning_curves(Echo, Counting(0))
    Path("report.html").write_text("mine")
    with pytest.raises(InputError, match="another folder"):
        learning_curves(Echo, Counting, out=".")
    monkeypatch.setattr("evaluation.benchmark.learning.learners.has_baselines", lambda: False)
    with pytest.raises(InputError, match=r"pip install '\.\[rl\]'"):
        learning_curves(Echo, "sac")
