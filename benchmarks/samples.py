"""Return against samples: kernel-spc beside the learning curves, on the same validation seeds."""

import argparse
import json
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from agents import KernelSPC, OracleMPC
from agents.files import SHIPPED_POLICIES
from benchmarks.nonlinear import outcomes
from benchmarks.timing import print_table
from evaluation import get_scenario
from evaluation.benchmark.training.validation import RETURN_SEEDS
from evaluation.report import style

SAMPLES = (50, 100, 200, 400, 1000)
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


def mean_return(name: str, make: object, **changes: int) -> float:
    return outcomes(get_scenario(name).replace(**changes), make, RETURN_SEEDS)["return"].mean()


def pendulum_figure() -> Figure:
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes, looks = figure.subplots(), style.looks_of(["kernel-spc", "sac", "ppo", "oracle"])
    oracle = mean_return("pendulum", partial(OracleMPC, get_scenario("pendulum").setup.plant))
    axes.axhline(oracle, color=looks["oracle"].color, linewidth=0.8, label="MPC, true model")
    ours = [mean_return("pendulum", KernelSPC, excitation_steps=n) for n in SAMPLES]
    print_table(
        "Pendulum", ["samples", "return"], zip(SAMPLES, map(str, np.round(ours, 1)), strict=True)
    )
    axes.plot(SAMPLES, ours, label="kernel-spc", **looks["kernel-spc"]._asdict())
    for run, curve in learning_curves("pendulum").items():
        algorithm, _, other_seed = run.partition("-")
        line = {"alpha": 0.35} if other_seed else {"label": algorithm}
        axes.plot(*curve.T, color=looks[algorithm].color, linewidth=1.2, **line)
    style.log_axis(axes.xaxis)
    axes.set(xlabel="samples used to learn", ylabel="mean return")
    axes.set_title(f"Pendulum-v1, from the same {len(RETURN_SEEDS)} starts")
    axes.legend(loc="lower left")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", type=Path, help="the PNG file to write")
    path, rows = parser.parse_args().figure, []
    for name in ("pendulum", "mountain-car"):
        ours = mean_return(name, KernelSPC)
        rows.append((name, "kernel-spc", f"{ours:.1f}", get_scenario(name).given_samples))
        for run, curve in learning_curves(name).items():
            good = curve[curve[:, 1] >= ours - AS_WELL * abs(ours), 0]
            rows.append(
                (name, run, f"{curve[:, 1].max():.1f}", int(good[0]) if len(good) else "never")
            )
    print_table("Samples", ["", "agent", "best return", "samples to do as well"], rows)
    with style.drawing():
        style.save(pendulum_figure(), path)


if __name__ == "__main__":
    main()
