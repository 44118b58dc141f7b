"""kernel-spc on the nonlinear scenarios, on the pendulum with noisy sensors, and on MuJoCo."""

import argparse
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from agents import KernelSPC, OracleMPC
from benchmarks.timing import print_table
from evaluation import Scenario, get_scenario, run_episode

SCENARIOS = ["pendulum", "mountain-car", "disk", "swing-up", "extraction"]
# The output that is the cosine of the angle. Up is within 18 degrees of its set-point.
COSINE, UP = {"pendulum": 0, "disk": 0, "swing-up": 2}, 0.95
_SEEN = get_scenario("pendulum").replace(excitation_steps=1000)
_HIDDEN = Scenario.from_gymnasium("Pendulum-v1", outputs=[0, 1], set_point=[1, 0])
NOISY = {f"noise of {std}": _SEEN.replace(noise_std=std) for std in (0.05, 0.1)} | {
    f"its speed hidden, noise of {std}": _HIDDEN.replace(noise_std=std) for std in (0.01, 0.05)
}
MUJOCO: dict[str, dict[str, Any]] = {
    "InvertedPendulum-v5": {"set_point": 0, "excitation_steps": 500},
    "InvertedDoublePendulum-v5": {"outputs": range(8), "set_point": [0, 0, 0, 1, 1, 0, 0, 0]},
    "Reacher-v5": {
        "set_point": 0,
        "excitation_steps": 2000,
        "error_weight": [0] * 8 + [10, 10],
        "input_weight": 1,
    },
}


def outcome(scenario: Scenario, make: Any, seed: int) -> dict[str, float]:
    """`held`: it is up for the last fifth of the episode."""
    episode, held = run_episode(scenario, make, seed, trace=True), False
    if scenario.name in COSINE and not episode.failure:
        y, r = (np.array(episode.trace[name][COSINE[scenario.name]]) for name in "yr")
        held = bool((y * r)[-len(y) // 5 :].min() > UP)
    return {"return": episode.own_return, "error": episode.error, "held": held}


def outcomes(scenario: Scenario, make: Any, seeds: range) -> dict[str, np.ndarray]:
    rows = Parallel(-1)(delayed(outcome)(scenario, make, seed) for seed in seeds)
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def beside_the_oracle(name: str, seeds: range) -> dict[str, Any]:
    scenario = get_scenario(name)
    makers = KernelSPC, partial(OracleMPC, **scenario.oracle_settings)
    ours, oracle = (outcomes(scenario, make, seeds) for make in makers)
    solved = ours["return"] >= 90 if name == "mountain-car" else ours["held"]
    return {
        "scenario": name,
        "samples": scenario.given_samples,
        "mean return": ours["return"].mean(),
        "the oracle's": oracle["return"].mean(),
        "worst": ours["return"].min(),
        "median return / oracle's": np.median(ours["return"] / oracle["return"]),
        "median error / oracle's": np.median(ours["error"] / oracle["error"]),
        "solved": "" if name == "extraction" else int(solved.sum()),
    }


def under_noise(name: str, seeds: range) -> list[str]:
    scenario, oracle = NOISY[name], ""
    returns = outcomes(scenario, KernelSPC, seeds)["return"]
    if scenario.setup.task.outputs == _SEEN.setup.task.outputs:
        make = partial(OracleMPC, **scenario.oracle_settings)
        oracle = f"{outcomes(scenario, make, seeds)['return'].mean():.1f}"
    return [
        name,
        f"{returns.mean():.1f}",
        f"{np.median(returns):.1f}",
        f"{returns.min():.0f}",
        oracle,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=100)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    rows = [beside_the_oracle(name, seeds) for name in SCENARIOS]
    cells = [[f"{v:.4g}" if isinstance(v, float) else v for v in row.values()] for row in rows]
    print_table("Scenarios", list(rows[0]), cells)
    heads = ["", "mean return", "median", "worst", "the oracle's mean"]
    print_table("The pendulum with 1,000 samples", heads, [under_noise(n, seeds) for n in NOISY])
    lines = []
    for env_id, settings in MUJOCO.items():
        scenario = Scenario.from_gymnasium(env_id, **settings)
        returns = outcomes(scenario, KernelSPC, seeds[:20])["return"]
        spread = [f"{value:,.1f}" for value in np.quantile(returns, [0.5, 0.1, 0])]
        lines.append([env_id, scenario.given_samples, *spread])
    print_table("Returns on the first 20 seeds", ["", "samples", "median", "10th", "worst"], lines)


if __name__ == "__main__":
    main()
