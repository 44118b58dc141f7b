"""GP-MPC's step on the pendulum beside do-mpc's, and how its step and its refit grow with data."""

import copy
from itertools import pairwise

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

from agents import GPMPC
from benchmarks.speed.nonlinear import PENDULUM, SEEDS, DoMPC, episodes
from benchmarks.timing import SEED, Trial, durations, in_turns, print_table, print_verdicts

BUDGETS = 400, 4000, 40_000


def steps_of(agent: GPMPC) -> Trial:
    """A trial of all steps of five episodes, their first searches included."""
    env, calls = gym.make("Pendulum-v1"), []
    for seed in SEEDS:
        obs, _ = env.reset(seed=seed)
        for step in range(env.spec.max_episode_steps):
            calls.append((obs, None, step == 0))
            obs = env.step(agent.predict(*calls[-1])[0])[0]
    return lambda: durations(lambda call: agent.predict(*call), calls)


def refit_of(agent: GPMPC) -> Trial:
    """A trial of the fit and the policy search with which a call of `learn` ends."""
    env = gym.make("Pendulum-v1")

    def refit(own: GPMPC) -> None:
        own.learn(env, 1, progress=False)

    return lambda: durations(refit, [copy.deepcopy(agent)])


def main(rounds: int = 5) -> None:
    trials = {"do-mpc": episodes(PENDULUM, DoMPC)[0]}
    agent = GPMPC(SEED)
    for budget in BUDGETS:
        agent.learn(gym.make("Pendulum-v1"), budget - agent.num_timesteps, progress=False)
        trials[f"refit {budget}"] = refit_of(copy.deepcopy(agent))
        trials[f"step {budget}"] = steps_of(copy.deepcopy(agent))
    # Each call's median over the rounds, so that the operating system's pauses drop out.
    mean = {name: np.median(t, axis=0).mean() for name, t in in_turns(trials, rounds).items()}
    rows = [(f"gp-mpc, {n:,} steps", mean[f"step {n}"], mean[f"refit {n}"] / 1000) for n in BUDGETS]
    header = ["", "mean step, microseconds", "refit, ms"]
    print_table("GP-MPC on the pendulum", header, [("do-mpc", mean["do-mpc"], ""), *rows])
    targets = [("mean step / do-mpc's", mean[f"step {BUDGETS[0]}"] / mean["do-mpc"], "<=", 0.333)]
    for part, bound in (("step", 1.1), ("refit", 10)):
        for few, many in pairwise(BUDGETS):
            ratio = mean[f"{part} {many}"] / mean[f"{part} {few}"]
            targets.append((f"{part} after {many:,} steps / after {few:,}", ratio, "<=", bound))
    print_verdicts("GP-MPC targets", targets)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
