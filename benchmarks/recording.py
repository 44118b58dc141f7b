"""`record_log`, and `design` on its log, on the process batch and on plants that are not linear.

docs/record-and-run.md describes the figures.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from agents import Loop
from benchmarks import real_plants
from benchmarks.process_batch import NOISE, REST_U, REST_Y, Process
from benchmarks.timing import print_table
from ddpc_gym.checks import Array
from evaluation import design_controller, record_log

# Around the batch's set-points of 20 and 25.
BANDS = [(10, 30), (14, 28), (0, 40), (15, 27)]
KINDS = real_plants.KINDS[:7]
BLIND = re.compile("frozen|implausible|no longer follows|run away")


class Sensor(NamedTuple):
    """A sensor that quantises to steps of this `share` of the band, if that is not 0."""

    band: Any
    share: float

    def __call__(self, y: Any) -> Any:
        step = self.share * np.subtract(self.band[1], self.band[0])
        return np.round(y / step) * step if self.share else y


def tried(
    true: Callable[[Array], Array], noise: float, u: Any, sensor: Sensor, seed: int, tests: int
) -> tuple[Any, dict[str, Any]]:
    """The design from so many tests in a row, and their figures. `length` counts samples."""
    rng, outputs, band, stopped = np.random.default_rng(seed), [], sensor.band, 0

    def sample(u: Array) -> Array:
        outputs.append(true(u))
        return sensor(outputs[-1] + rng.normal(0, noise, outputs[-1].shape))

    limits = {"input_min": 0, "input_max": 100, "output_min": band[0], "output_max": band[1]}
    runs = []
    for test in range(tests):
        log = record_log(sample, u=u, **limits, seed=seed + test, progress=False)
        runs, stopped = runs + log.experiments, stopped or any(map(BLIND.search, log.notes))
        for _ in range(len(runs[0]) * (test + 1 < tests)):  # to rest
            true(np.atleast_1d(u))
    y = (np.array(outputs) - band[0]) / np.subtract(band[1], band[0])
    design = design_controller(runs, input_min=0, input_max=100)
    figures = {"excess": max(y.max() - 1, -y.min(), 0.0), "cover": np.ptp(y.clip(0, 1), 0).min()}
    figures |= {"length": len(y), "verdict": design.review.verdict, "blind": stopped}
    return design.agent, figures


def batch_trial(index: int, seed: int, tests: int = 1, step: float = 0.0) -> dict[str, Any]:
    process = Process.numbered(index, seed)
    x, on_its_way = np.zeros(process.plant.states), [np.zeros(1)] * process.delay

    def true(u: Array) -> Array:
        nonlocal x
        on_its_way.append(u - REST_U)
        x, y = process.plant.step(x, on_its_way.pop(0), np.zeros(1))
        return REST_Y + y

    with warnings.catch_warnings(action="ignore"):
        sensor = Sensor(BANDS[(index + seed) % len(BANDS)], step)
        agent, row = tried(true, NOISE, REST_U, sensor, 1000 * seed + index, tests)
        noise = np.random.default_rng(seed).normal(0, NOISE, 24 * process.n)
        loop, pi = Loop(agent, REST_U, REST_Y), process.pi()
        error = process.scores(lambda y, r: loop.step(sensor(y), r), noise)[0]
    ratio = error / process.scores(lambda y, r: pi(sensor(y), r), noise)[0]
    row["blind"] += bool(loop.blind)
    return row | {"length": row["length"] / process.n, "error / PI's": ratio}


def curved_trial(kind: str, seed: int, tests: int = 1, step: float = 0.0) -> dict[str, Any]:
    rig = real_plants.Rig.random(kind, np.random.default_rng([seed, KINDS.index(kind)]))
    plant, u, size = rig.started(50.0), rig.input_for(50.0), len(rig.f)
    # A little more than the set-points of the loop's test, and the start.
    low, high = max(f[20] for f in rig.f), min(f[-20] for f in rig.f)
    ends = min(low + 0.12 * (high - low), 45), max(low + 0.88 * (high - low), 55)
    sensor = Sensor([rig.output(np.full(size, end)) for end in ends], step)
    with warnings.catch_warnings(action="ignore"):
        agent, row = tried(lambda u: plant(u, 0.0), rig.noise, u, sensor, seed, tests)
        loop = Loop(agent, u, rig.output(np.full(size, 50.0)))
        errors = rig.tested(lambda y, r: loop.step(sensor(y), r), seed)[1]
    row["blind"] += bool(loop.blind)
    ratio = np.abs(errors).mean() / rig.best_pi(seed)
    return row | {"length": row["length"] / rig.pace, "error / PI's": ratio}


def summary(name: str, rows: list[dict[str, Any]]) -> list[Any]:
    excess, cover, length, ratio = (
        [row[key] for row in rows] for key in ("excess", "cover", "length", "error / PI's")
    )
    middle_and_worst = [f(each) for each in (length, ratio) for f in (np.median, max)]
    blind = sum(row["blind"] for row in rows)
    go = sum(row["verdict"] == "go" for row in rows)
    return [name, len(rows), max(excess), min(cover), *middle_and_worst, go, blind]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=9500)
    add("--plants", type=int, default=12, help="of each kind that is not the batch")
    add("--every", type=int, default=1, help="take only every so many processes")
    add("--tests", type=int, default=1, help="design from so many tests, to see what more gains")
    add("--sensor-step", type=float, default=0.0, help="round readings to this share of the band")
    given = parser.parse_args()
    seed, options = given.seed, (given.tests, given.sensor_step)
    jobs = {"batch": [delayed(batch_trial)(i, seed, *options) for i in range(0, 133, given.every)]}
    for kind in KINDS if given.plants else ():
        jobs[kind] = [delayed(curved_trial)(kind, seed + i, *options) for i in range(given.plants)]
    titles = ["", "plants", "worst excess", "least cover", "length", "longest"]
    rows = [summary(name, Parallel(-1)(each)) for name, each in jobs.items()]
    print_table("Step tests", [*titles, "error / PI's", "worst", "go", "blind"], rows)


if __name__ == "__main__":
    main()
