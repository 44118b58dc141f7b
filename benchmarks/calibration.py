"""The review's verdict and risk, against what then happened on the true plant."""

import argparse
import warnings
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from agents import SPC, CausalSPC, DeePC, OracleMPC
from benchmarks.random_plants import awkward_scenario
from benchmarks.timing import print_table
from ddpc_gym import InputError
from ddpc_gym.setups.episodic import EpisodicSetup
from evaluation import Scenario, get_scenario, review_controller, run_episode
from evaluation.benchmark.scenarios import SCENARIOS

AGENTS = {"spc": SPC, "deepc": DeePC, "causal-spc": CausalSPC}
# A loop that ran away is worse than no control. A good one is near the oracle, and tracks.
RAN_AWAY, NEAR_ORACLE, TRACKS = 1.0, 2.0, 0.5
RISKS = [0.0, 0.001, 0.051, 0.15, 0.301, 0.7, 1.001]


def scenarios() -> list[Scenario]:
    """Those with one log. It shows no change to come, and without a set-point nothing runs away."""
    logged = (s for s in map(get_scenario, SCENARIOS) if not isinstance(s.setup, EpisodicSetup))
    return [s for s in logged if not (s.setup.plant_changes or s.ranks_by_energy)]


def outcomes(scenario: Scenario, seed: int) -> list[dict[str, Any]]:
    try:
        info = scenario.env().reset(seed=seed)[1]
    except InputError:  # the limits are too tight to excite this unstable plant
        return []
    data, rows = info["data"].last(scenario.given_samples), []
    oracle = run_episode(scenario, lambda: OracleMPC(**scenario.oracle_settings), seed).error
    for name, method in AGENTS.items():
        with warnings.catch_warnings(action="ignore"):
            review = review_controller(method().fit(data, info["task"]), data)
        error = run_episode(scenario, method, seed).error
        is_good = error < min(NEAR_ORACLE * oracle, TRACKS)
        outcome = "ran away" if error > RAN_AWAY else "good" if is_good else "poor"
        rows.append(
            {
                "case": scenario.name,
                "seed": seed,
                "agent": name,
                "error": error,
                "oracle": oracle,
                "outcome": outcome,
                "review": review,
            }
        )
    return rows


def share_of_go(rows: list[dict[str, Any]], outcome: str) -> str:
    verdicts = [row["review"].verdict for row in rows if row["outcome"] == outcome]
    return f"{verdicts.count('go')} of {len(verdicts)}"


def main() -> list[dict[str, Any]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=50_000, help="seed, and random plant")
    parser.add_argument(
        "--seeds", type=int, default=6, help="per scenario; five times as many on noisy ones"
    )
    parser.add_argument("--plants", type=int, default=120)
    arguments = parser.parse_args()
    cases = [(awkward_scenario(arguments.first + k), 0) for k in range(arguments.plants)]
    for scenario in scenarios():
        seeds = arguments.seeds * (5 if scenario.name in ("noisy", "harsh") else 1)
        cases += [(scenario, arguments.first + k) for k in range(seeds)]
    rows = [
        row for found in Parallel(-1)(delayed(outcomes)(*case) for case in cases) for row in found
    ]
    groups = {f"`{name}`": [row for row in rows if row["agent"] == name] for name in AGENTS}
    groups["scenarios"] = [row for row in rows if row["case"] in SCENARIOS]
    groups["random plants"] = [row for row in rows if row["case"] not in SCENARIOS]
    kinds = ("ran away", "poor", "good")
    table = [
        [name, *(share_of_go(group, kind) for kind in kinds)]
        for name, group in (groups | {"all": rows}).items()
    ]
    print_table('Loops that got "go"', ["", *kinds], table)
    risks, ran_away = np.array(
        [[row["review"].risk, row["outcome"] == "ran away"] for row in rows]
    ).T
    bins = [np.digitize(risks, RISKS) == k for k in range(1, len(RISKS))]
    table = [
        [
            f"{risks[b].min():.0%} to {risks[b].max():.0%}",
            int(b.sum()),
            f"{risks[b].mean():.0%}",
            f"{ran_away[b].mean():.0%}",
        ]
        for b in bins
        if b.any()
    ]
    print_table("Risk", ["risk", "loops", "mean risk", "ran away"], table)
    return rows


if __name__ == "__main__":
    main()
