"""The free-run simulation error of kernel-spc and of causal-spc on a measured log."""

import argparse

import numpy as np

from agents import CausalSPC, KernelSPC, PredictiveAgent
from benchmarks.timing import print_table
from ddpc_gym import Task, Trajectory
from ddpc_gym.checks import Array
from evaluation import read_log


def simulation_error(agent: PredictiveAgent, run: Trajectory) -> Array:
    """Each output's RMS error, with `predict` chained on its own results after the first window."""
    past, future = agent.task.past, agent.task.future
    u, y = np.pad(run.u, ((0, future), (0, 0)), mode="edge"), run.y.copy()
    for k in range(past, len(y), future):
        predicted = agent.predict(u[k - past : k], y[k - past : k], u[k : k + future])
        y[k : k + future] = predicted[: len(y) - k]
    return np.sqrt(np.square(y - run.y)[past:].mean(axis=0))


def both_errors(fitted: Trajectory, scored: Trajectory, **windows: int) -> list[Array]:
    """The errors of the two agents, with their defaults, on a task that weighs by variance."""
    task = Task(fitted.u.shape[1], fitted.y.shape[1], **windows)
    task = task.replace(error_weight=1 / fitted.y.var(0), change_weight=0.1 / fitted.u.var(0))
    agents = (kind(operating_point=True).fit(fitted, task) for kind in (KernelSPC, CausalSPC))
    return [simulation_error(agent, scored) for agent in agents]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("columns", nargs=2, help="the inputs and the outputs, each with commas")
    parser.add_argument("--validation", nargs=2, help="other such columns; else the last 30%%")
    parser.add_argument("--past", type=int, default=20)
    arguments = parser.parse_args()

    def read(columns: list[str]) -> Trajectory:
        log = read_log(arguments.log, *(names.split(",") for names in columns))
        return max(log.experiments, key=len)

    run = read(arguments.columns)
    end = int(0.7 * len(run))
    parts = (run, read(arguments.validation)) if arguments.validation else (run[:end], run[end:])
    errors = zip(*both_errors(*parts, past=arguments.past), strict=True)
    rows = [[i, f"{ours:.3g}", f"{linear:.3g}"] for i, (ours, linear) in enumerate(errors)]
    print_table("RMS simulation error", ["output", "kernel-spc", "causal-spc"], rows)


if __name__ == "__main__":
    main()
