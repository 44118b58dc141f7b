"""How `fit` and `act` grow with the data, the horizon and the number of channels."""

import numpy as np

from agents import SPC, AdaptiveSPC
from benchmarks.random_plants import random_plant
from benchmarks.timing import SEED, Replay, print_table
from ddpc_gym import Sine
from evaluation import Scenario

SIZES = [
    *((samples, 20, 1) for samples in (1000, 10_000, 100_000)),
    *((1000, horizon, 1) for horizon in (10, 40, 80)),
    *((1000, 20, channels) for channels in (2, 4)),
]


def main() -> None:
    rows = []
    for samples, horizon, channels in SIZES:
        scenario = Scenario.of(
            random_plant(np.random.default_rng(SEED), channels, channels),
            reference=Sine(1.0),
            noise_std=0.05,
            excitation_steps=samples,
            episode_steps=600,
            past=horizon,
            future=horizon,
            input_min=-3,
            input_max=3,
            rate_max=1,
        )
        row = [f"{samples:,}", horizon, f"{channels} x {channels}"]
        for replay in (Replay(scenario, SPC()), Replay(scenario, AdaptiveSPC())):
            row += [np.median(replay.fits()) / 1000, replay.steps().mean()]
        rows.append(row)
    header = ["samples", "p = f", "channels", "spc `fit`, ms", "mean `act`, us"]
    print_table("Growth", [*header, "adaptive-spc `fit`, ms", "mean `act`, us"], rows)
