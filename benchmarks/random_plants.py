"""The agents' defaults on 50 random stable plants: the distribution of vs_oracle."""

import argparse
from typing import Any

import numpy as np
from scipy.linalg import block_diag, null_space, solve_discrete_are, solve_discrete_lyapunov

from agents.identification import regularisation
from ddpc_gym import LQG, PRBS, LinearPlant, Steps
from ddpc_gym.dynamics.feedback import with_noise
from evaluation import Scenario, compare
from evaluation.benchmark.ranking import statistics

AGENTS = ["adaptive-spc", "causal-spc", "deepc", "gamma-ddpc", "spc"]


def random_plant(
    rng: np.random.Generator, inputs: int, outputs: int, feedthrough: bool = False, delay: int = 0
) -> LinearPlant:
    """Two to eight states, outputs of unit variance for unit white inputs, and coloured noise."""
    n = int(rng.integers(2, 9))
    A = rng.standard_normal((n, n))
    A *= rng.uniform(0.5, 0.97) / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.standard_normal((n, inputs)), rng.standard_normal((outputs, n))
    C /= np.sqrt(np.diag(C @ solve_discrete_lyapunov(A, B @ B.T) @ C.T))[:, None]
    D = 0.5 * rng.standard_normal((outputs, inputs)) * feedthrough
    P = solve_discrete_are(A.T, C.T, rng.uniform(0.01, 1) * np.eye(n), np.eye(outputs))
    K = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(outputs))
    for _ in range(delay):
        A = np.block([[A, B], [np.zeros((inputs, len(A) + inputs))]])
        B, C, D = np.eye(len(A))[:, -inputs:], np.hstack([C, D]), 0 * D
        K = np.pad(K, ((0, inputs), (0, 0)))
    return LinearPlant(A, B, C, D, K)


def random_scenario(seed: int) -> Scenario:
    """A third each are plain, have direct feedthrough, or delay the input by one to three steps."""
    rng = np.random.default_rng(seed)
    inputs, outputs = (int(count) for count in rng.integers(1, 4, size=2))
    delay = int(rng.integers(1, 4)) * (seed % 3 == 2)
    plant = random_plant(rng, inputs, outputs, feedthrough=seed % 3 == 1, delay=delay)
    gain = plant.C @ np.linalg.solve(np.eye(plant.states) - plant.A, plant.B) + plant.D
    return Scenario.of(
        plant,
        name=f"plant {seed}",
        reference=Steps(rng.uniform(-2.5, 2.5, (6, inputs)) @ gain.T, hold=100),
        noise_std=rng.uniform(0.02, 0.2),
        excitation_steps=600,
        episode_steps=800,
        past=15,
        future=15,
        input_min=-3,
        input_max=3,
        rate_max=1,
    )


def awkward_scenario(seed: int) -> Scenario:
    """A quarter each are stable, integrating, unstable, or delayed by 4 to 25 steps.

    Their noise, data and windows vary so widely that many loops fail.
    """
    rng = np.random.default_rng([seed, 1])
    kind, channels = (
        ("stable", "integrating", "unstable", "delayed")[seed % 4],
        int(rng.integers(1, 3)),
    )
    plant = random_plant(
        rng, channels, channels, delay=int(rng.integers(4, 26)) * (kind == "delayed")
    )
    settings: dict[str, Any] = {"excitation": PRBS(1.0, hold=int(rng.integers(1, 4)))}
    if kind in ("integrating", "unstable"):
        pole = 1.0 if kind == "integrating" else rng.uniform(1.01, 1.1)
        # A further mode, fed by the first output, takes that output's place.
        A = block_diag(plant.A, pole)
        A[-1, :-1] = 0.1 * plant.C[0]
        C = np.pad(plant.C, ((0, 0), (0, 1)))
        C[0] = np.eye(len(A))[-1]
        plant = LinearPlant(A, np.pad(plant.B, ((0, 1), (0, 0))), C)
        plant = with_noise(plant, [0.3] * len(A), [1.0] * channels)[0]
    if kind == "unstable":
        settings["feedback"] = LQG(1.0, 10.0)
    # Set-points that inputs well within the limits can hold.
    steady = null_space(np.hstack([plant.A - np.eye(plant.states), plant.B])) @ rng.standard_normal(
        (channels, 6)
    )
    levels, inputs = plant.C @ steady[: plant.states], steady[plant.states :]
    levels /= np.maximum(np.abs(inputs).max(axis=0) / 2, np.abs(levels).max(axis=0) / 3)
    window = int(rng.choice([5, 10, 20]))
    return Scenario.of(
        plant,
        name=f"{kind} {seed}",
        reference=Steps(levels.T, hold=150),
        noise_std=10 ** rng.uniform(-2, -0.7),
        excitation_steps=int(rng.choice([250, 600, 1500])),
        episode_steps=900,
        past=window,
        future=window,
        input_min=-8,
        input_max=8,
        rate_max=rng.choice([2.0, np.inf]),
        oracle_terminal=True,
        **settings,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-plant", type=int, default=0)
    parser.add_argument(
        "--caution", type=float, default=regularisation.CAUTION, help="of deepc and gamma-ddpc"
    )
    parser.add_argument("--agent", action="append", help=f"(default: {', '.join(AGENTS)})")
    arguments = parser.parse_args()
    agents = arguments.agent or AGENTS
    regularisation.CAUTION = arguments.caution
    ratios: dict[str, list[float]] = {agent: [] for agent in agents}
    for seed in range(arguments.first_plant, arguments.first_plant + 50):
        # One worker, so that the episodes see this process's CAUTION.
        for row in compare(random_scenario(seed), agents, seeds=[seed], workers=1).rows:
            ratios[row["agent"]].append(row["vs_oracle"])
    print("| agent | 10th | median | 90th | worst |\n|---|--:|--:|--:|--:|")
    for agent, values in ratios.items():
        cells = [f"{statistics.quantile(values, level):.3f}" for level in (0.1, 0.5, 0.9, 1)]
        print(f"| `{agent}` | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
