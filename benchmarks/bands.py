"""Whether designed loops reach a band from outside it, and keep it, on random linear plants."""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import linalg, signal

from agents import Loop
from benchmarks.timing import print_table
from ddpc_gym import LinearPlant, Trajectory
from ddpc_gym.checks import Array
from evaluation import design_controller

# Where the set-point lies, in half widths from the band's middle. Without one, inputs have a price.
GOALS = {"set-point inside": 0.3, "set-point beyond": 2.0, "price": None}
# A band is kept if the last third of a run stays within it, or so many noise levels or this share
# of its width beyond. A loop that rides a soft limit cannot do better. Its mean must also
# be within a fifth of that width of the set-point, or of the limit nearest to that.
NOISE_LEVELS, SHARE = 5, 0.05


@dataclass(frozen=True)
class Case:
    """A plant with a gain near 1, which rests at 0, and a band that lies beyond 0."""

    plant: LinearPlant
    pace: int
    noise: float
    band: Array
    limits: dict[str, Any]

    @classmethod
    def random(cls, seed: int) -> "Case":
        """Two lags or a resonance, and a dead time. Every third has an inverse response.

        Every fourth has two inputs and outputs.
        """
        rng, size = np.random.default_rng([seed, 2]), 1 + (seed % 4 == 3)
        lag, paths, pace = np.exp(rng.uniform(np.log(4), np.log(30))), [], 0
        for channel in range(size):
            other, zero = lag * rng.uniform(0.1, 1), lag * rng.uniform(0.3, 2.5)
            zero *= seed % 3 == 0 and channel == 0
            damping = rng.uniform(0.3, 0.8) if rng.random() < 0.2 else 1.0
            poles = [lag * other, damping * (lag + other), 1]
            b, a, _ = signal.cont2discrete((np.trim_zeros([-zero, 1], "f"), poles), 1.0)
            dead = round(lag * rng.uniform(0, 0.6))
            paths.append(signal.tf2ss(b[0, 1:], np.pad(a, (0, dead))))
            pace = max(pace, round(lag + other + zero + dead))
        A, B, C, _ = (linalg.block_diag(*matrices) for matrices in zip(*paths, strict=True))
        mixing = np.eye(size) + rng.uniform(-0.4, 0.4, (size, size))
        middle = rng.choice([-1, 1], size) * rng.uniform(1, 4, size)
        band = middle + np.outer([-1, 1], np.abs(middle) * rng.uniform(0.1, 0.7, size))
        needed = (np.abs(np.linalg.inv(mixing)) @ np.abs(band).max(axis=0)).max()
        reach = needed * np.exp(rng.uniform(np.log(1.3), np.log(10)))
        limits = {"input_min": -reach, "input_max": reach}
        if rng.random() < 0.3:
            limits["rate_max"] = reach * rng.uniform(0.05, 0.5)
        return cls(LinearPlant(A, B, mixing @ C), pace, 10 ** rng.uniform(-2.3, -1.3), band, limits)

    def log(self, rng: np.random.Generator) -> Trajectory:
        rows, size = 40 * self.pace, self.plant.inputs
        holds = np.ceil(rng.uniform(0.2, 2, (size, 200)) * self.pace).astype(int)
        u = np.transpose([np.repeat(rng.uniform(-3, 3, 200), hold)[:rows] for hold in holds])
        return Trajectory(u, self.plant.simulate(u, rng.normal(0, self.noise, u.shape))[1])

    def run(self, make_loop: Callable[..., Any], set_point: Any, seed: int) -> Array:
        """The true outputs."""
        plant, rng = self.plant, np.random.default_rng(seed)
        x, outputs = np.zeros(plant.states), [np.zeros(plant.outputs)]
        loop = make_loop(np.zeros(plant.inputs), outputs[0])
        for _ in range(30 * self.pace):
            u = loop.step(outputs[-1] + rng.normal(0, self.noise, plant.outputs), set_point)
            outputs.append(plant.C @ x)
            x = plant.A @ x + plant.B @ u
        return np.array(outputs)


def trial(goal: str, seed: int) -> dict[str, Any]:
    case, place = Case.random(seed), GOALS[goal]
    (low, high), settings = case.band, dict(case.limits)
    if place is None:
        settings |= {"error_weight": 0, "input_price": 1}
    with warnings.catch_warnings(action="ignore"):
        log = case.log(np.random.default_rng(seed))
        design = design_controller(log, output_min=low, output_max=high, **settings)
        set_point = None if place is None else (low + high + place * (high - low)) / 2
        y = case.run(partial(Loop, design.agent), set_point, seed)
    end = y[-10 * case.pace :]
    is_stuck = set_point is not None and bool(
        (np.abs(end.mean(axis=0) - set_point.clip(low, high)) > 4 * SHARE * (high - low)).any()
    )
    beyond = np.abs(y - y.clip(low, high)) > np.maximum(
        NOISE_LEVELS * case.noise, SHARE * (high - low)
    )
    return {
        "seed": seed,
        "verdict": design.review.verdict,
        "kept": not beyond[-10 * case.pace :].any() and not is_stuck,
        "paces": np.flatnonzero(beyond.any(axis=1)).max(initial=0) / case.pace,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=90_000, help="the first plant")
    parser.add_argument("--plants", type=int, default=200)
    parser.add_argument("--goal", action="append", choices=GOALS)
    options = parser.parse_args()
    table = []
    for goal in options.goal or GOALS:
        seeds = range(options.first, options.first + options.plants)
        rows = Parallel(-1)(delayed(trial)(goal, seed) for seed in seeds)
        lost = [f"{row['seed']} ({row['verdict']})" for row in rows if not row["kept"]]
        went = sum(row["verdict"] == "go" for row in rows)
        paces = np.median([row["paces"] for row in rows])
        table.append([goal, len(rows) - len(lost), went, paces, ", ".join(lost)])
    titles = ["", "kept", "go", "median paces until then", "not kept"]
    print_table(f"Designed loops on {options.plants} plants", titles, table)


if __name__ == "__main__":
    main()
