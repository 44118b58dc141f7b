"""The published simulation studies that `reproduce`, and so `ddpc-gym reproduce`, repeats.

    iv-deepc        van Wingerden, Mulders, Dinkla, Oomen and Verhaegen (2022), "Data-enabled
                    predictive control with instrumental variables: the direct equivalence with
                    subspace predictive control"
    robust-deepc    Berberich, Koehler, Mueller and Allgoewer (2021), "Data-Driven Model Predictive
                    Control With Stability and Robustness Guarantees"
    cl-deepc        Dinkla, Mulders, Oomen and van Wingerden, "Closed-loop Data-Enabled Predictive
                    Control and its equivalence with Closed-loop Subspace Predictive Control"

Each is a Monte Carlo study on the benchmark's own runner. `ranking.claims` judges the outcome, and
docs/paper.md gives the sources of the settings.
"""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from agents import SPC, IVDeePC, RobustDeePC
from ddpc_gym import InputError
from ddpc_gym.errors import lookup
from evaluation.benchmark.ranking.claims import CLOSED_LOOP_MEDIANS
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
# Berberich et al. weight g and the slack by these.
ROBUST_WEIGHTS: dict[str, Any] = {"lambda_g": 0.1, "lambda_y": 1000.0}


def default_seeds(quick: bool, name: str = "iv-deepc") -> int:
    """The number of noise realisations per point of the quick or the full study."""
    return 20 if quick else 120 if name == "cl-deepc" else 100


def reproduce(
    quick: bool = False,
    seeds: int | Iterable[int] | None = None,
    *,
    name: str = "iv-deepc",
    **options: Any,
) -> Results:
    """Run a paper's simulation study, and judge its claims.

    Args:
        quick: Whether to use 20 seeds by default, and for "iv-deepc" fewer sweep points.
        seeds: A number n for seeds 0 to n - 1, or the seeds themselves. By default 100, or the
            paper's 120 for "cl-deepc".
        name: The study: "iv-deepc", "robust-deepc" or "cl-deepc".
        **options: `out`, `workers`, `scheduler`, `timeout`, `progress` and `command`, as for
            `compare`.

    Returns:
        The results. Printing them shows a verdict on each of the paper's claims, with any
            published figures beside ours.

    Raises:
        InputError: The name, the seeds or an option's value are invalid, or `out` or the cluster
            cannot be used.
    """
    if isinstance(quick, str):
        raise InputError(f"Give the study as a keyword: reproduce(name={quick!r}).")
    lookup("study", name, dict.fromkeys(("iv-deepc", "robust-deepc", "cl-deepc")))
    chosen = checked_seeds(default_seeds(quick, name) if seeds is None else seeds)
    run = partial(run_study, "reproduce", seeds=chosen, options=RunOptions(**options), paper=name)
    if name != "iv-deepc":
        return run(_robust_study() if name == "robust-deepc" else _closed_loop_study())
    gap = max(_max_input_difference(get_scenario("paper"), s) for s in chosen[:_TRACKING_RUNS])
    return run(_iv_study(_QUICK_GRID if quick else _FULL_GRID), equivalence=gap)


def _iv_study(grid: dict[str, Any]) -> list[Pairing]:
    """IV-DeePC against random averaging: tracking runs, and three sweeps."""
    paper, noisy = get_scenario("paper"), get_scenario("noisy")
    entrants = as_entrants(["iv-deepc", "deepc-averaged", "oracle"])
    horizons = {"future,past,columns": [(f, f, 6 * f) for f in grid["horizon"]]}
    return [
        *(Pairing(paper, entrant, traces=_TRACKING_RUNS) for entrant in entrants),
        *sweep_pairings("window", noisy, entrants, {"columns": grid["columns"]}),
        *sweep_pairings("noise", noisy, entrants, {"noise_std": grid["noise"]}),
        *sweep_pairings("horizon", noisy, entrants, horizons),
    ]


def robust_scenario() -> Scenario:
    """The four tanks as Berberich et al. set them up, with uniform noise of at most 0.002."""
    return get_scenario("four-tank").replace(
        past=4,
        future=30,
        set_point=[0.65, 0.77],
        input_level=1.0,
        noise_kind="uniform",
        noise_std=0.002 / math.sqrt(3),
        episode_steps=600,
    )


def _robust_study() -> list[Pairing]:
    """The three schemes of robust DeePC, with the published weights."""
    scenario, scheme = robust_scenario(), partial(RobustDeePC, **ROBUST_WEIGHTS)
    agents = {
        "no equality": partial(scheme, terminal_equality=False),
        "one-step": scheme,
        "n-step": partial(scheme, replan_every=scenario.setup.task.past),
        "oracle": "oracle",
    }
    return [Pairing(scenario, entrant, traces=1) for entrant in as_entrants(agents)]


def _closed_loop_study() -> list[Pairing]:
    """IV-DeePC against CL-DeePC on sliding windows, scored once no open-loop data is left."""
    agents = {"oracle": "oracle", "iv-deepc": "iv-deepc", "cl-deepc": "cl-deepc(feedthrough=False)"}
    windows = {"samples,sliding_window,score_from": list(CLOSED_LOOP_MEDIANS)}
    return sweep_pairings("sliding", get_scenario("harsh"), as_entrants(agents), windows)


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
