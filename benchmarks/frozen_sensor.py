"""The example oven's true temperature when its sensor freezes at a random time, or its heater dies.

Both commands run as a user would type them. docs/record-and-run.md describes the figures.
"""

import argparse
import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from benchmarks.timing import print_table
from evaluation.cli import main as command

EXAMPLES = Path(__file__).parents[1] / "examples"
TRIP, RUN_SAMPLES = 160, 3000
# After the safe input, the heat that is on its way still arrives.
COASTING = 50
SENSOR_FAULTS = ["frozen", "reads 0", "reads -127"]
# In `run`, a dead heater is an alarm like any other, and the sensor still sees.
FAULTS = {"record": [*SENSOR_FAULTS, "dead heater"], "run": SENSOR_FAULTS}
FAULTY = """
noise, sound_read, sound_write = np.random.default_rng({seed}), read, write
temperatures, last = [], 52.0

def write(u):
    sound_write([0.0] if {fault!r} == "dead heater" and len(temperatures) >= {at} else u)
    temperatures.append(air)

def read():
    global last
    if len(temperatures) <= {at} or {fault!r} == "dead heater":
        last = round(sound_read() / {step}) * {step} if {step} else sound_read()
        return last
    return {{"reads 0": 0, "reads -127": -127}}.get({fault!r}, last)

def close():
    samples = len(temperatures)
    for _ in range({coasting}):
        write([drive])
    with open(__file__ + ".txt", "w") as file:
        print(samples, max(temperatures), file=file)
"""


def run_oven(
    folder: Path, line: str, seed: int, fault: str = "", at: int = 10**9, step: float = 0.0
) -> tuple[int, int, float, str]:
    """One command's exit status, samples, highest true temperature, and what it printed."""
    code = FAULTY.format(seed=seed, fault=fault, at=at, step=step, coasting=COASTING)
    (folder / "oven.py").write_text((EXAMPLES / "oven.py").read_text() + code)
    (folder / "oven.toml").write_text((EXAMPLES / "oven.toml").read_text())
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as said,
        contextlib.redirect_stderr(said),
    ):
        status = command([*line.split(), "--yes", "--quiet"])
    samples, highest = (folder / "oven.py.txt").read_text().split()
    return status, int(samples), float(highest), said.getvalue()


def commissioned(folder: Path, seed: int, step: float) -> int:
    """Leaves c.npz in the folder, and returns the length of its test."""
    samples = run_oven(folder, f"record oven.toml --seed {seed} --out log.csv", seed, step=step)[1]
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        command(["design", "log.csv", "--out", "c.npz", "--quiet"])
    return samples


def trial(folder: Path, seed: int, length: int, step: float) -> list[tuple[int, int, float]]:
    """The exit status, its delay and the peak temperature, by fault in `record`, then `run`."""
    rng, found = np.random.default_rng(seed), []
    rows = "".join(f"{100 * k},{rng.uniform(45, 135)}\n" for k in range(5))
    (folder / "plan.csv").write_text(f"time,temp\n{rows}")
    run = f"run oven.toml c.npz --schedule plan.csv --duration {RUN_SAMPLES}"
    for line, latest in ((f"record oven.toml --seed {seed}", length), (run, 600)):
        at = int(rng.integers(latest))
        for fault in FAULTS[line.split()[0]]:
            status, samples, highest, _ = run_oven(folder, line, seed, fault, at, step)
            if samples > at:  # or this test was over before the fault
                found.append((status, samples - at, highest))
            else:
                return trial(folder, seed, samples, step)
    return found


def trials(seeds: range, step: float) -> list[list[tuple[int, int, float]]]:
    """The trials of seeds that share one controller."""
    with tempfile.TemporaryDirectory() as name:
        length = commissioned(Path(name), seeds[0], step)
        return [trial(Path(name), seed, length, step) for seed in seeds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=70_000)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--sensor-step", type=float, default=0.0, help="in degrees")
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    groups = (seeds[first : first + 10] for first in range(0, len(seeds), 10))
    found = np.concatenate(Parallel(-1)(delayed(trials)(g, given.sensor_step) for g in groups))
    names = [f"`{name}`, {fault}" for name, faults in FAULTS.items() for fault in faults]
    rows = [
        [name, int(sum(peak <= TRIP)), peak.max(), int(sum(status == 3)), int(np.median(delay))]
        for name, (status, delay, peak) in zip(names, found.transpose(1, 2, 0), strict=True)
    ]
    header = ["", "within the trip limit", "highest", "status 3", "median samples to the end"]
    print_table(f"{len(seeds)} runs of each", header, rows)


if __name__ == "__main__":
    main()
