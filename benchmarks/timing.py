"""Time calls one by one, and print tables."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from agents import Agent
from ddpc_gym.checks import Array
from evaluation import Scenario
from evaluation.benchmark.episodes import given_data

SEED = 1000
Trial = Callable[[], Array]


def durations(call: Callable[[Any], Any], arguments: Iterable[Any]) -> Array:
    """Microseconds of each call."""
    clock, seconds = time.perf_counter, []
    for argument in arguments:
        start = clock()
        call(argument)
        seconds.append(clock() - start)
    return 1e6 * np.array(seconds)


def in_turns(trials: Mapping[str, Trial], rounds: int) -> dict[str, Array]:
    """Each trial's durations, a row per round, so that a busy moment hits all of them alike."""
    runs = [{name: trial() for name, trial in trials.items()} for _ in range(rounds)]
    return {name: np.array([run[name] for run in runs]) for name in trials}


class Replay:
    """One closed-loop episode of an agent, to be timed again without the plant."""

    def __init__(self, scenario: Scenario, agent: Agent, seed: int = SEED) -> None:
        env = scenario.env()
        obs, info = env.reset(seed=seed)
        self.data, self.task = given_data(scenario, info), info["task"]
        self.agent, self.observations = agent.fit(self.data, self.task), []
        for _ in range(scenario.setup.episode_steps):
            self.observations.append(obs)
            obs = env.step(agent.act(obs))[0]
        self.inputs = env.signals()[0]

    def fits(self) -> Array:
        return durations(lambda _: self.agent.fit(self.data, self.task), range(3))

    def steps(self) -> Array:
        return durations(self.agent.fit(self.data, self.task).act, self.observations)


def print_verdicts(title: str, targets: Iterable[tuple[str, float, str, float]]) -> None:
    """Each target is (name, measured, "<=" or ">=", bound)."""
    rows = [
        (name, value, f"{sign} {bound}", "met" if (value <= bound) == (sign == "<=") else "missed")
        for name, value, sign, bound in targets
    ]
    print_table(title, ["ratio", "measured", "target", ""], rows)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def text(cell: Any) -> str:
        if isinstance(cell, str):
            return cell
        return f"{cell:,.0f}" if cell >= 100 or isinstance(cell, int) else f"{cell:#.3g}"

    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    print(f"\n{title}\n", *(f"| {' | '.join(map(text, line))} |" for line in lines), sep="\n")
