"""`design` on single step tests, as docs/model-and-pid.md describes them."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from agents import Loop
from benchmarks.process_batch import typed_in
from benchmarks.timing import print_table
from evaluation import design_controller

FIGURES = ("gain", "time_constant", "dead_time")


def step_test(seed: int, noise: float = 0.01) -> tuple[dict[str, Any], dict[str, float]]:
    """A lag with a dead time, logged for 4 to 8 time constants; and its true figures."""
    rng = np.random.default_rng(seed)
    lag, gain = np.exp(rng.uniform(np.log([5, 0.2]), np.log([200, 5])))
    dead, rest = lag * rng.uniform(0, 1) ** 2 * 1.5, int(rng.integers(5, 101))
    gain, size = gain * rng.choice([-1, 1]), rng.uniform(5, 20) * rng.choice([-1, 1])
    t = np.arange(-rest, round(dead + lag * rng.uniform(4, 8)), dtype=float)
    y = -gain * size * np.expm1(-np.maximum(t - dead, 0) / lag)
    y += 150 + noise * abs(gain * size) * rng.standard_normal(len(t))
    truth = dict(zip(FIGURES, (gain, lag, dead), strict=True))
    return {"time": t + rest, "u": 50 + size * (t >= 0), "y": y}, truth


def settles(step: Callable[[float, float], Any], truth: dict[str, float], noise: float) -> bool:
    """Whether the true loop ends within 5% of a set-point step that takes 10 of the input."""
    gain, lag, dead = truth.values()
    (wait, part), rng = divmod(dead, 1), np.random.default_rng(0)
    u, y, errors = [50.0] * (int(wait) + 1), 0.0, []
    for _ in range(round(30 * (lag + dead))):
        u.append(np.asarray(step(150 + y + noise * rng.standard_normal(), 150 + 10 * gain)).item())
        for held, time in ((u.pop(0), part), (u[0], 1 - part)):
            y += (y - gain * (held - 50)) * np.expm1(-time / lag)
        errors.append(y / (10 * gain) - 1)
    return bool(np.abs(errors[-len(errors) // 4 :]).max() < 0.05)


def trial(seed: int, noise: float = 0.01) -> dict[str, Any]:
    log, truth = step_test(seed, noise)
    with warnings.catch_warnings(action="ignore"):
        design = design_controller(log, "u", "y", input_min=0, input_max=100)
    figures = design.figures()
    path = figures["paths"]["y"]["u"]
    off = {name: abs(path[name] - truth[name]) if path else np.inf for name in FIGURES}
    allowed = {name: max(0.1 * abs(v), 2 * (name == "dead_time")) for name, v in truth.items()}
    loops = {"predictive": Loop(design.agent, 50, 150).step}
    loops |= {
        name.upper(): typed_in(figures["pid"], name)
        for name in ("pi", "pid")
        if figures["pid"][name]
    }
    size = noise * abs(truth["gain"]) * np.ptp(log["u"])
    with warnings.catch_warnings(action="ignore"):  # the set-point may lie beyond the log
        settled = {
            f"{name} loop settles": name in loops and settles(loops[name], truth, size)
            for name in ("predictive", "PI", "PID")
        }
    return (
        settled
        | {
            "not stopped": design.review.verdict != "stop",
            "one lag": bool(path) and path["form"] == "lag",
            "all three within 10%": all(off[name] <= allowed[name] for name in FIGURES),
        }
        | {
            f"{name} within its uncertainty": bool(path) and off[name] <= path["uncertainty"][name]
            for name in FIGURES
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=9000)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--noise", type=float, default=0.01, help="as a share of the output's step")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.steps)
    rows = Parallel(-1)(delayed(trial)(seed, options.noise) for seed in seeds)
    counts = [[name, sum(bool(row[name]) for row in rows)] for name in rows[0]]
    print_table(f"{len(rows)} single steps", ["", "count"], counts)


if __name__ == "__main__":
    main()
