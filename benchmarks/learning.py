"""GP-MPC on the reward alone: its returns after a fixed budget, and its curves beside SAC and DQN.

`returns` needs gymnasium[mujoco,box2d] and shimmy[dm-control], and `curves` the extra rl. Both go
on from what is stored in `--out`.
"""

import argparse
import functools
import os
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from agents import OracleMPC
from benchmarks.timing import print_table
from ddpc_gym.envs.episodic import EpisodicEnv
from evaluation import LearningCurves, get_scenario, learning_curves, load_learning_curves
from evaluation.benchmark.learning.figure import curves_figure
from evaluation.benchmark.learning.runs import Run
from evaluation.benchmark.learning.schedule import evaluation_seeds
from evaluation.report import style

SWING_UP = "cartpole-swingup"
# The budget of steps and the return to reach. The pendulum's follows from the oracle's.
TASKS: dict[str, tuple[int, float | None]] = {
    "Pendulum-v1": (400, None),
    "CartPole-v1": (500, 490),
    "MountainCar-v0": (1200, -110),
    "Acrobot-v1": (2000, -95),
    "MountainCarContinuous-v0": (2000, 90),
    "InvertedPendulum-v5": (1000, 950),
    "Reacher-v5": (2000, -5),
    SWING_UP: (5000, 800),
    "LunarLander-v3": (3000, None),
    "Hopper-v5": (3000, None),
}
# The baseline, and its budget where that is not the RL Zoo's: SAC has long converged by then.
BASELINES = {
    "Pendulum-v1": ("sac", 10_000),
    "CartPole-v1": ("dqn", None),
    "MountainCar-v0": ("dqn", None),
    "Acrobot-v1": ("dqn", None),
}
# GP-MPC's curves have fewer points than the baselines', since its evaluations take longer.
POINTS = (25, 50, 100, 200, 300, 500, 700, 1000)
EPISODES, BASELINE_SEEDS = 10, 3


def swing_up() -> gym.Env:
    """dm_control's cart-pole swing-up, with each action held for two steps."""
    os.environ.setdefault("MUJOCO_GL", "off")
    env = gym.make(f"shimmy:dm_control/{SWING_UP}-v0")
    return gym.wrappers.RepeatAction(env, 2)


@functools.cache
def oracle_return(seeds: range) -> float:
    """The mean return of MPC with the true pendulum, in the evaluation episodes of these seeds."""
    setup, total = get_scenario("pendulum").setup, 0.0
    env = EpisodicEnv(setup)
    _, info = env.reset(seed=0)
    for seed in (each for run in seeds for each in evaluation_seeds(run, EPISODES)):
        agent, is_over = OracleMPC(setup.plant).fit(info["data"], info["task"]), False
        obs, _ = env.start(seed)
        while not is_over:
            obs, _, terminated, truncated, step = env.step(agent.act(obs))
            total, is_over = total + step["reward"], terminated or truncated
    return total / (len(seeds) * EPISODES)


def target_of(name: str, seeds: range) -> float | None:
    """The return to reach. On the pendulum it is within 10% of the oracle's."""
    return 1.1 * oracle_return(seeds) if name == "Pendulum-v1" else TASKS[name][1]


def study(name: str, agent: str, seeds: range, out: Path, **options: Any) -> LearningCurves:
    envs = {name: swing_up if name == SWING_UP else name}
    return learning_curves(
        envs, agent, seeds, episodes=EPISODES, out=out, progress=False, **options
    )


def returns(names: list[str], seeds: range, out: Path) -> None:
    """One call of `learn` per seed, and the mean return over all evaluation episodes."""
    rows = []
    for name in names:
        steps, target = TASKS[name][0], target_of(name, seeds)
        curves = study(name, "gp-mpc", seeds, out / "returns" / name, steps=steps, points=[steps])
        (row,), worst = curves.rows, min(np.min(run.returns) for run in curves.runs if run.returns)
        is_met = target is not None and row["mean"] >= target and not row["failed"]
        verdict = "" if target is None else f"{target:.1f}, {'met' if is_met else 'missed'}"
        scores = (f"{value:.1f}" for value in (row["mean"], row["worst"], worst))
        rows.append((name, steps, *scores, row["seconds"], row["failed"], verdict))
    header = ["", "steps", "mean", "worst seed", "worst episode", "seconds", "failed", "target"]
    print_table("Returns of gp-mpc", header, rows)


def curves(names: list[str], seeds: range, out: Path, figure: Path | None) -> None:
    """The steps and the processor time with which each agent first reaches the same return."""
    folders = []
    for name in names:
        (baseline, budget), steps = BASELINES[name], TASKS[name][0]
        ours, theirs = out / "curves" / name / "gp-mpc", out / "curves" / name / baseline
        study(name, "gp-mpc", seeds, ours, steps=steps, points=[n for n in POINTS if n < steps])
        study(name, baseline, seeds[:BASELINE_SEEDS], theirs, steps=budget)
        folders += [ours, theirs]
    print_curves(load_learning_curves(*folders), seeds, figure)


def first_passage(run: Run) -> tuple[float, float]:
    """The steps and seconds at which a run first meets the target for its own episodes.

    On the pendulum, some seeds' starts cost far more than others' whatever the controller.
    """
    target = target_of(run.env, range(run.seed, run.seed + 1))
    met = np.flatnonzero(np.array(run.mean_returns) >= target)
    return (run.steps[met[0]], run.seconds[met[0]]) if met.size else (np.inf, np.inf)


def print_curves(joined: LearningCurves, seeds: range, figure: Path | None) -> None:
    joined.targets |= {name: target_of(name, seeds) for name in joined.envs}
    rows = []
    for row in joined.rows:
        runs = joined.by_agent(row["env"])[row["agent"]]
        steps, seconds = np.transpose([first_passage(run) for run in runs])
        span = f"{steps.min():,.0f} to {steps.max():,.0f}"
        scores = f"{np.median(steps):,.0f}", span, np.median(seconds), f"{row['mean']:.1f}"
        rows.append((row["env"], row["agent"], len(runs), *scores))
    header = ["", "agent", "seeds", "steps", "range", "seconds", "final mean"]
    print_table("Medians over the seeds, to first reach the target", header, rows)
    if figure:
        with style.drawing():
            style.save(curves_figure(joined), figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["returns", "curves"])
    parser.add_argument("--env", action="append", choices=TASKS, help="repeatable (default: all)")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--out", type=Path, default=Path("results/learning"))
    parser.add_argument("--figure", type=Path, help="the PNG file for the curves")
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    if given.part == "returns":
        returns(given.env or [*TASKS], seeds, given.out)
    else:
        names = [name for name in given.env or BASELINES if name in BASELINES]
        curves(names, seeds, given.out, given.figure)


if __name__ == "__main__":
    main()
