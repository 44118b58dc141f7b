"""Return against samples: kernel-spc beside the learning curves, on the same validation seeds."""

import json

import numpy as np

from agents import KernelSPC
from agents.files import SHIPPED_POLICIES
from benchmarks.nonlinear import outcomes
from benchmarks.timing import print_table
from evaluation import get_scenario
from evaluation.benchmark.training.validation import RETURN_SEEDS

# A policy does as well once its mean return is within this share of kernel-spc's.
AS_WELL = 0.05
Curves = dict[str, np.ndarray]


def learning_curves(name: str) -> Curves:
    """Rows of (steps, mean return) of each training run that is shipped."""
    folder, curves = SHIPPED_POLICIES / str(get_scenario(name).env_id), {}
    for path in sorted(folder.glob("*.json"), key=lambda path: path.stem):
        points = json.loads(path.read_text())["curve"]
        curves[path.stem] = np.array([(p["steps"], p["scores"][name]["return"]) for p in points])
    return curves


def main() -> None:
    rows = []
    for name in ("pendulum", "mountain-car"):
        ours = outcomes(get_scenario(name), KernelSPC, RETURN_SEEDS)["return"].mean()
        rows.append((name, "kernel-spc", f"{ours:.1f}", get_scenario(name).given_samples))
        for run, curve in learning_curves(name).items():
            good = curve[curve[:, 1] >= ours - AS_WELL * abs(ours), 0]
            rows.append(
                (name, run, f"{curve[:, 1].max():.1f}", int(good[0]) if len(good) else "never")
            )
    print_table("Samples", ["", "agent", "best return", "samples to do as well"], rows)


if __name__ == "__main__":
    main()
