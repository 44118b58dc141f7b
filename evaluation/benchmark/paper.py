"""The simulation study of van Wingerden, Mulders, Dinkla, Oomen and Verhaegen (2022)."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from agents import SPC, IVDeePC
from evaluation.benchmark.results import Results
from evaluation.benchmark.running.entrants import as_entrants
from evaluation.benchmark.running.pairings import Pairing
from evaluation.benchmark.running.runner import RunOptions, checked_seeds, run_study
from evaluation.benchmark.scenarios import Scenario, get_scenario
from evaluation.benchmark.studies import sweep_pairings

_TRACKING_RUNS = 3
_FULL_GRID: dict[str, Any] = {
    "columns": [30, 40, 50, 56, 58, 60, 62, 64, 70, 80, 100, 125, 150, 200, 250, 300],
    "noise": [0.0001, 0.001, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0],
    "horizon": [10, 20, 30, 40, 60, 80, 100],
}
_QUICK_GRID: dict[str, Any] = {
    "columns": [30, 50, 60, 70, 100, 200, 300],
    "noise": [0.0001, 0.01, 0.1, 0.5, 1.0],
    "horizon": [10, 20, 40],
}


def default_seeds(quick: bool) -> int:
    return 20 if quick else 100


def reproduce(
    quick: bool = False, seeds: int | Iterable[int] | None = None, **options: Any
) -> Results:
    """The paper's tracking runs and three sweeps. Printing the results judges its claims.

    Args:
        quick: Fewer points and 20 seeds, instead of 100.
        seeds, options: As for `compare`.
    """
    grid = _QUICK_GRID if quick else _FULL_GRID
    chosen = checked_seeds(default_seeds(quick) if seeds is None else seeds)
    paper, noisy = get_scenario("paper"), get_scenario("noisy")
    entrants = as_entrants(["iv-deepc", "deepc-averaged", "oracle"])
    horizons = {"future,past,columns": [(f, f, 6 * f) for f in grid["horizon"]]}
    pairings = [
        *(Pairing(paper, entrant, traces=_TRACKING_RUNS) for entrant in entrants),
        *sweep_pairings("window", noisy, entrants, {"columns": grid["columns"]}),
        *sweep_pairings("noise", noisy, entrants, {"noise_std": grid["noise"]}),
        *sweep_pairings("horizon", noisy, entrants, horizons),
    ]
    gap = max(_max_input_difference(paper, seed) for seed in chosen[:_TRACKING_RUNS])
    return run_study("reproduce", pairings, chosen, RunOptions(**options), equivalence=gap)


def _max_input_difference(scenario: Scenario, seed: int) -> float:
    """Between the inputs of IV-DeePC and of SPC, each in a closed loop of its own."""
    inputs = []
    for agent in (IVDeePC(), SPC()):
        env = scenario.env()
        obs, info = env.reset(seed=seed)
        agent.fit(info["data"].last(scenario.given_samples), info["task"])
        for _ in range(scenario.setup.episode_steps):
            obs = env.step(agent.act(obs))[0]
        inputs.append(env.signals()[0])
    return float(np.abs(inputs[0] - inputs[1]).max())
