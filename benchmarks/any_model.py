"""A user's own model beside the oracle, and kernel-spc on tasks with discrete actions."""

import argparse
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from agents import KernelSPC, OracleMPC, from_model
from benchmarks.timing import print_table
from ddpc_gym.checks import Array
from evaluation import Scenario, get_scenario, run_episode

# Each has its settings, and the lowest return that counts as solved: the whole episode upright, or
# the goal before the time is up.
DISCRETE: dict[str, tuple[dict[str, Any], int]] = {
    "CartPole-v1": ({"excitation_steps": 500, "set_point": [0, 0, 0, 0]}, 500),
    "MountainCar-v0": ({"set_point": [10, 0], "error_weight": [1, 0], "future": 110}, -199),
    "Acrobot-v1": (
        {"set_point": [-1, 0, 1, 0, 0, 0], "error_weight": [1, 0, 0, 0, 0, 0], "future": 20},
        -499,
    ),
}


def pendulum(x: Array, u: Array) -> Array:
    """The equations of Pendulum-v1 on its observation [cos, sin, speed], in plain NumPy."""
    speed = np.clip(x[:, 2] + 0.75 * x[:, 1] + 0.15 * u[:, 0], -8, 8)
    angle = np.arctan2(x[:, 1], x[:, 0]) + 0.05 * speed
    return np.column_stack([np.cos(angle), np.sin(angle), speed])


def pendulum_reward(y: Array, u: Array) -> Array:
    """Minus the environment's own reward, which has a kink at the bottom."""
    return np.arctan2(y[:, 1], y[:, 0]) ** 2 + 0.1 * y[:, 2] ** 2


def run(scenario: Scenario, make: Any, seeds: range) -> tuple[Array, float]:
    """The return of each seed, and the mean time of a step in milliseconds."""
    episodes = Parallel(-1)(delayed(run_episode)(scenario, make, seed) for seed in seeds)
    assert not any(episode.failure for episode in episodes), episodes
    returns = np.array([episode.own_return for episode in episodes])
    return returns, 1000 * float(np.median([episode.step_seconds for episode in episodes]))


def pendulum_rows(seeds: range) -> list[list[Any]]:
    scenario = get_scenario("pendulum")
    task, rows = scenario.setup.task, []
    for name, make in {
        "the oracle": partial(OracleMPC, **scenario.oracle_settings),
        "from_model": partial(from_model, pendulum, task),
        "with the reward as its cost": partial(from_model, pendulum, task, cost=pendulum_reward),
    }.items():
        returns, step = run(scenario, make, seeds)
        rows.append([name, f"{returns.mean():.2f}", f"{returns.min():.1f}", step])
    return rows


def discrete_row(env_id: str, seeds: range) -> list[Any]:
    settings, solved = DISCRETE[env_id]
    scenario = Scenario.from_gymnasium(env_id, **settings)
    returns, step = run(scenario, KernelSPC, seeds)
    spread = [f"{value:.0f}" for value in (np.median(returns), returns.min())]
    return [env_id, scenario.given_samples, str((returns >= solved).sum()), *spread, step]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--only", choices=["pendulum", *DISCRETE])
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    if arguments.only in (None, "pendulum"):
        header = ["", "mean return", "worst", "step, ms"]
        print_table("The true pendulum", header, pendulum_rows(seeds))
    if rows := [discrete_row(name, seeds) for name in DISCRETE if arguments.only in (None, name)]:
        header = ["", "samples", "solved", "median return", "worst", "step, ms"]
        print_table("kernel-spc with discrete actions", header, rows)


if __name__ == "__main__":
    main()
