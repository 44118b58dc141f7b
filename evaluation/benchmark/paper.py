"""The simulation study of van Wingerden, Mulders, Dinkla, Oomen and Verhaegen (2022).

Their paper, "Data-enabled predictive control with instrumental variables: the direct equivalence
with subspace predictive control", compares DeePC with instrumental variables (IV) against DeePC
with random averaging of the data's columns, on a fifth-order plant. `reproduce`, which is behind
`ddpc-gym reproduce`, repeats that Monte Carlo study: tracking runs, and sweeps over the number of
Hankel columns, the noise level and the horizon. It also checks numerically that IV-DeePC and SPC
give the same inputs. `ranking.claims` judges the outcome.
"""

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

# This many seeds are plotted as tracking runs, and serve to compare IV-DeePC with SPC.
_TRACKING_RUNS = 3
# The sweeps run over these numbers of Hankel columns, noise standard deviations and horizons (in
# samples). The grid is finest near 60 columns, where the Hankel data matrix is square.
_FULL_GRID: dict[str, Any] = {
    "columns": [30, 40, 50, 56, 58, 60, 62, 64, 70, 80, 100, 125, 150, 200, 250, 300],
    "noise": [0.0001, 0.001, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0],
    "horizon": [10, 20, 30, 40, 60, 80, 100],
}
# This subset of the full grid gives a quick look at the same trends.
_QUICK_GRID: dict[str, Any] = {
    "columns": [30, 50, 60, 70, 100, 200, 300],
    "noise": [0.0001, 0.01, 0.1, 0.5, 1.0],
    "horizon": [10, 20, 40],
}


def default_seeds(quick: bool) -> int:
    """The number of noise realisations per point of the quick or the full study."""
    return 20 if quick else 100


def reproduce(
    quick: bool = False, seeds: int | Iterable[int] | None = None, **options: Any
) -> Results:
    """Run the paper's tracking runs and its three sweeps.

    Args:
        quick: Whether to use fewer sweep points, and by default 20 seeds instead of 100.
        seeds: A number n for seeds 0 to n - 1, or the seeds themselves.
        **options: `out`, `workers`, `scheduler`, `timeout`, `progress` and `command`, as for
            `compare`.

    Returns:
        The results. Printing them shows a verdict on each of the paper's claims.

    Raises:
        InputError: The seeds or an option's value are invalid, or `out` or the cluster cannot be
            used.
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
    """The largest absolute difference between IV-DeePC's and SPC's inputs, in separate loops."""
    inputs = []
    for agent in (IVDeePC(), SPC()):
        env = scenario.env()
        obs, info = env.reset(seed=seed)
        agent.fit(info["data"].last(scenario.given_samples), info["task"])
        for _ in range(scenario.setup.episode_steps):
            obs = env.step(agent.act(obs))[0]
        inputs.append(env.signals()[0])
    return float(np.abs(inputs[0] - inputs[1]).max())
