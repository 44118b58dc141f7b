"""`design` on random plants with curves, uneven dynamics and drift, against a PI.

The PI is tuned on the true plant and on the very test. docs/design.md describes both.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from agents import Loop
from benchmarks.timing import print_table
from ddpc_gym import DDPCWarning, Trajectory
from ddpc_gym.checks import Array
from evaluation import design_controller

KINDS = (
    "linear",
    "input curve",
    "output curve",
    "both curves",
    "two by two",
    "uneven",
    "varying lag",
    "drift",
    "narrow log",
)
# All signals run from 0 to 100. The sensor stops there too, which a drift can reach.
GRID = np.linspace(0, 100, 201)
# Set-points as shares of the linearised range that a wide log covers, each with a load.
TEST = [(0.8, 0), (0.8, -5), (0.2, -5), (0.2, 0), (0.5, 0)]
# A loop swings if its error ends a stretch with more than this from peak to peak.
SWING = 2.5


def random_curve(rng: np.random.Generator, may_stall: bool) -> Array:
    """Its slope varies 3 to 20 times. One in three that `may_stall` has a dead zone too."""
    shape = sum(rng.normal() / k**2 * np.cos(k * np.pi * GRID / 100) for k in (1, 2, 3))
    slopes = np.exp(shape / np.ptp(shape) * np.log(rng.uniform(3, 20)))
    if may_stall and rng.random() < 1 / 3:
        slopes[np.abs(GRID - rng.uniform(10, 90)) < rng.uniform(4, 10)] *= 1e-3
    values = np.cumsum(slopes) - slopes[0]
    return 100 * values / values[-1]


@dataclass(frozen=True)
class Rig:
    """y = g(z),  z = two lags and a dead time of  mixing (f(u) + load).

    The slower lag is `rising` times as long on the way up, and `varying` times as long at z = 100
    as at 0.
    """

    f: list[Array]
    g: list[Array]
    mixing: Array
    lags: tuple[float, float]
    dead: int
    noise: float
    rising: float = 1.0
    varying: float = 1.0

    @classmethod
    def random(cls, kind: str, rng: np.random.Generator) -> "Rig":
        size, lag = 2 if kind == "two by two" else 1, np.exp(rng.uniform(np.log(8), np.log(40)))
        has_f = kind in ("input curve", "both curves", "two by two", "narrow log")
        f = [random_curve(rng, True) if has_f else GRID for _ in range(size)]
        has_g = kind in ("output curve", "both curves")
        g = [random_curve(rng, False) if has_g else GRID for _ in range(size)]
        mixing = np.eye(size) + rng.uniform(0, 0.4, (size, size)) * (1 - np.eye(size))
        lags, dead = (lag * rng.uniform(0.02, 0.5), lag), round(lag * rng.uniform(0, 0.5))
        factor = rng.uniform(2, 5) ** rng.choice([-1, 1])
        uneven = {"uneven": {"rising": factor}, "varying lag": {"varying": factor**2}}.get(kind, {})
        mixing /= mixing.sum(axis=1, keepdims=True)
        return cls(f, g, mixing, lags, dead, 10 ** rng.uniform(-1.7, -0.5), **uneven)

    @property
    def pace(self) -> int:
        """About the time to 63% of a step."""
        return round(sum(self.lags) + self.dead)

    def output(self, z: Array) -> Array:
        return np.stack([np.interp(z[..., i], GRID, g) for i, g in enumerate(self.g)], axis=-1)

    def input_for(self, z: float) -> Array:
        return np.array([np.interp(z, f, GRID) for f in self.f])

    def started(self, z: float) -> Callable[[Array, float], Array]:
        """`step(u, load) -> y` from rest, for u by (..., channel)."""
        line, fast, slow = [z] * self.dead, z, z

        def step(u: Array, load: float) -> Array:
            nonlocal fast, slow
            v = np.stack([np.interp(u[..., i], GRID, f) for i, f in enumerate(self.f)], axis=-1)
            line.append((v + load) @ self.mixing.T)
            fast = fast + (line.pop(0) - fast) * -np.expm1(-1 / self.lags[0])
            lag = self.lags[1] * self.varying ** (slow / 100 - 0.5)
            lag = lag * self.rising ** np.where(fast > slow, 0.5, -0.5)
            slow = slow + (fast - slow) * -np.expm1(-1 / lag)
            return self.output(slow + 0 * v)

        return step

    def log(self, kind: str, rng: np.random.Generator) -> Trajectory:
        """Random holds at seven levels, for 35 paces. Every level comes in each round."""
        levels = np.linspace(5, 25 if kind == "narrow log" else 95, 7) + rng.uniform(-2, 2, 7)
        rows, columns = 35 * self.pace, []
        for _ in self.f:
            order = np.concatenate([rng.permutation(levels) for _ in range(17)])
            holds = np.ceil(rng.uniform(0.3, 3, len(order)) * self.pace).astype(int)
            columns.append(np.repeat(order, holds)[:rows])
        u, loads = np.transpose(columns), np.zeros(rows)
        if kind == "drift":
            loads = np.cumsum(rng.normal(rng.normal(0, 10 / rows), 5 / np.sqrt(rows), rows))
        step = self.started(50.0)
        y = np.array([step(row, load) for row, load in zip(u, loads, strict=True)])
        return Trajectory(u, y + rng.normal(0, self.noise, y.shape))[self.pace * 3 :]

    def tested(self, control: Callable[[Array, Array], Array], seed: int) -> tuple[Array, Array]:
        """Inputs and true errors by (stretch, time, ..., channel), of `control(y, set_point)`."""
        step, rng, size = self.started(50.0), np.random.default_rng(seed), len(self.f)
        y, rows = self.output(np.full(size, 50.0)), []
        low, high = max(f[20] for f in self.f), min(f[-20] for f in self.f)
        for share, load in TEST:
            set_point = self.output(np.full(size, low + share * (high - low)))
            for _ in range(8 * self.pace):
                u = control(y + rng.normal(0, self.noise, size), set_point)
                y = step(u, load)
                rows.append((u, y - set_point))
        u, errors = np.swapaxes(rows, 0, 1)
        return u.reshape(len(TEST), -1, *u.shape[1:]), errors.reshape(len(TEST), -1, *u.shape[1:])

    def best_pi(self, seed: int) -> float:
        """The error of the PI on a grid that does best as it is and with 1.5 times its gain."""
        grid = itertools.product(np.geomspace(0.03, 30, 31), np.geomspace(0.15, 3, 12) * self.pace)
        gains, times = np.transpose([*grid])[..., None, None]
        gains, integral = gains * [[1.0], [1.5]], self.input_for(50.0)

        def control(y: Array, set_point: Array) -> Array:
            nonlocal integral
            push = gains * (set_point - y)
            wanted = integral + push * (1 + 1 / times)
            integral = integral + push / times * ((wanted >= 0) & (wanted <= 100))
            return wanted.clip(0, 100)

        errors = np.abs(self.tested(control, seed)[1]).mean(axis=(0, 1, -1))
        return errors[errors.sum(axis=1).argmin(), 0]


def trial(kind: str, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    rig = Rig.random(kind, rng)
    with warnings.catch_warnings(action="ignore"):
        design = design_controller(rig.log(kind, rng), input_min=0, input_max=100)
    loop = Loop(design.agent, rig.input_for(50.0), rig.output(np.full(len(rig.f), 50.0)))
    with warnings.catch_warnings(record=True, action="always", category=DDPCWarning) as caught:
        u, errors = rig.tested(loop.step, seed)
    ends = slice(-2 * rig.pace, None)
    measured = np.median(u[:, ends].std(axis=1), axis=0)
    found = design.agent.curves
    return {
        "kind": kind,
        "seed": seed,
        "verdict": design.review.verdict,
        "warned": any("outside the range" in str(warning.message) for warning in caught),
        "curves": "u" * len(found.inputs) + "y" * len(found.outputs),
        "error / PI's": np.abs(errors).mean() / rig.best_pi(seed),
        "swings": bool(np.ptp(errors[:, ends], axis=1).max() > SWING),
        "alarm": loop.alarm is not None,
        "noise / measured": np.max(design.review.input_noise) / measured.max(),
    }


def summary(kind: str, rows: list[dict[str, Any]]) -> list[Any]:
    ratios = [row["error / PI's"] for row in rows]
    counts = (
        lambda row: row["curves"] != "",
        lambda row: row["verdict"] == "go",
        lambda row: row["warned"],
        lambda row: row["swings"],
        lambda row: row["alarm"] and row["swings"],
        lambda row: row["alarm"] and not row["swings"],
        lambda row: bool(0.5 < row["noise / measured"] < 2),
    )
    return [kind, np.median(ratios), max(ratios), *(sum(map(count, rows)) for count in counts)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=81_000, help="the first plant of each kind")
    parser.add_argument("--plants", type=int, default=20, help="of each kind")
    parser.add_argument("--kind", action="append", choices=KINDS)
    parser.add_argument("--each", action="store_true", help="print a row for each plant")
    options = parser.parse_args()
    kinds, seeds = options.kind or KINDS, range(options.first, options.first + options.plants)
    rows = Parallel(-1)(delayed(trial)(kind, seed) for kind in kinds for seed in seeds)
    if options.each:
        print_table("Plants", list(rows[0]), [list(row.values()) for row in rows])
    titles = ["", "median", "worst", "curve", "go", "warned", "swings", "with an alarm"]
    titles += ["other alarms", "noise within 2"]
    table = [summary(kind, [row for row in rows if row["kind"] == kind]) for kind in kinds]
    print_table(
        f"{options.plants} plants of each kind: error / the PI's, and counts", titles, table
    )


if __name__ == "__main__":
    main()
