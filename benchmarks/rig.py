"""What a `Loop` makes of lost samples, and when its alarm sounds."""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed

from agents import Loop
from agents.methods.registry import DATA_DRIVEN
from benchmarks.timing import print_table
from evaluation import Scenario, get_scenario, metrics

AGENTS = ("spc", "deepc", "causal-spc")
LOAD_CHANGE = 650
# Of the band: the step of a coarse sensor.
COARSE = 0.02


def through_loop(
    scenario: Scenario, agent: str, seed: int, lost: float = 0.0, sensor_step: float = 0.0
) -> tuple[float, int | None, bool]:
    """The episode's error, the step of the alarm, and whether the loop was called blind.

    The share `lost` of the measurements is lost. In the loop, the others are rounded to
    `sensor_step` times the band: the range of the set-points and the data.
    """
    env, rng, alarm = scenario.env(), np.random.default_rng(seed), None
    obs, info = env.reset(seed=seed)
    data, task = info["data"].last(scenario.given_samples), info["task"]
    loop = Loop(DATA_DRIVEN[agent]().fit(data, task), data.u[:-1], data.y[:-1])
    reference = scenario.setup.set_points(0, scenario.setup.episode_steps)
    step = sensor_step * np.ptp(np.vstack([reference, data.y]), axis=0)
    with warnings.catch_warnings(action="ignore"):
        for k in range(scenario.setup.episode_steps):
            u, y, r = task.split(obs)
            measurement = np.where(rng.random(task.outputs) < lost, np.nan, y[-1])
            measurement = np.round(measurement / step) * step if sensor_step else measurement
            obs = env.step(loop.step(measurement, r, applied=u[-1]))[0]
            alarm = k if loop.alarm and alarm is None else alarm
    _, y, r = (signal[scenario.first_scored :] for signal in env.signals())
    return float(metrics.tracking_error(y, r)), alarm, bool(loop.blind)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=60_000)
    parser.add_argument("--seeds", type=int, default=100)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)

    blind: dict[float, list[bool]] = {0.0: [], COARSE: []}

    def runs(
        name: str, agent: str, lost: float = 0.0, some: range = seeds
    ) -> list[tuple[float, int | None]]:
        """Each is also made with a coarse sensor, which only counts for `blind`."""
        scenario = get_scenario(name)
        for step in (COARSE, 0.0):
            found = Parallel(-1)(
                delayed(through_loop)(scenario, agent, s, lost, step) for s in some
            )
            blind[step] += [is_blind for *_, is_blind in found]
        return [(error, alarm) for error, alarm, _ in found]

    rows = []
    for agent in AGENTS:
        delays = [k - LOAD_CHANGE for _, k in runs("load-change", agent) if k is not None]
        false = [sum(k is not None for _, k in runs(name, agent)) for name in ("paper", "boeing")]
        rows.append(
            [f"`{agent}`", sum(0 <= d <= 100 for d in delays), max(delays, default=0), *false]
        )
    header = [
        "",
        "within 100 steps of the load change",
        "latest",
        "false on `paper`",
        "on `boeing`",
    ]
    print_table(f"Alarms in {len(seeds)} episodes", header, rows)
    rows, few = [], seeds[: max(len(seeds) // 5, 1)]
    for agent in (*AGENTS, "adaptive-spc"):
        rows.append([f"`{agent}`"])
        for name in ("paper", "noisy", "transmission", "boeing"):
            whole, holed = (
                np.array([e for e, _ in runs(name, agent, lost, few)]) for lost in (0, 0.1)
            )
            rows[-1].append(f"{np.median(holed / whole):.3f}")
    print_table(
        "Error with one measurement in ten lost, over that with none",
        ["", "`paper`", "`noisy`", "`transmission`", "`boeing`"],
        rows,
    )
    rows = [[f"{step:.0%}", len(each), sum(each)] for step, each in blind.items()]
    print_table("Sound loops that were called blind", ["sensor's step", "loops", "blind"], rows)


if __name__ == "__main__":
    main()
