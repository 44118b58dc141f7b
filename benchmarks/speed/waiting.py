"""What users wait for, beside an earlier commit. They take turns, as a machine's speed drifts."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.speed.scale import write_log
from benchmarks.timing import print_table

ROOT = Path(__file__).parents[2]
_COMMAND = "import sys; from evaluation.cli import main; sys.exit(main())"
_LOG = "log.csv --inputs 2,3 --outputs 4,5"
# These run on each commit's own benchmarks, and print seconds.
_ADAPTIVE_STEP = """
import numpy as np
from agents import AdaptiveSPC
from benchmarks.random_plants import random_plant
from benchmarks.timing import SEED, Replay
from ddpc_gym import Sine
from evaluation import Scenario
from threadpoolctl import threadpool_limits
threadpool_limits(1)
plant = random_plant(np.random.default_rng(SEED), 4, 4)
limits = dict(input_min=-3, input_max=3, rate_max=1)
steps = dict(excitation_steps=1000, episode_steps=600)
scenario = Scenario.of(plant, reference=Sine(1.0), noise_std=0.05, **limits, **steps)
print(Replay(scenario, AdaptiveSPC()).steps().mean() / 1e6)
"""
_C_STEP = """
from pathlib import Path
from agents import SPC
try:
    from benchmarks.speed.embedded import exported_step
except ImportError:  # the other commit's benchmarks have no subfolder
    from benchmarks.embedded import exported_step
from benchmarks.timing import Replay
from evaluation import get_scenario
exported_step(Replay(get_scenario("paper"), SPC()), Path.cwd())
"""
# The seconds of one turn, given its number.
Turn = Callable[[int], float]


class Checkout:
    """One commit's code, with a folder to work in."""

    def __init__(self, code: Path, folder: Path) -> None:
        self._code, self._folder = code, folder
        folder.mkdir()
        write_log(folder / "log.csv", 3000)
        packages = (code / name for name in ("agents", "ddpc_gym", "evaluation"))
        subprocess.run([sys.executable, "-m", "compileall", "-q", *packages], check=True)
        self._python(_C_STEP)

    def turns(self) -> dict[str, tuple[Turn, int]]:
        """Each with its number of turns. `reproduce` runs its 100 seeds in four parts."""
        study = "{} --quiet --out {}{}"
        return {
            "`compare`": (lambda k: self._command(study.format("compare", "c", k)), 3),
            "`reproduce`, 25 seeds": (
                lambda k: self._command(
                    study.format("reproduce", "r", k) + f" --seeds 25 --first-seed {25 * k}"
                ),
                4,
            ),
            "`design`": (lambda _: self._command(f"design {_LOG} --quiet"), 7),
            "`fit`": (lambda _: self._command(f"fit {_LOG}"), 7),
            "`adaptive-spc`'s step, 4 x 4": (lambda _: float(self._python(_ADAPTIVE_STEP)), 3),
            "the C step": (lambda _: self._c_step(), 201),
        }

    def _command(self, line: str) -> float:
        start = time.perf_counter()
        self._python(_COMMAND, *line.split())
        return time.perf_counter() - start

    def _c_step(self) -> float:
        steps = np.frombuffer(subprocess.check_output([self._folder / "ours-O3"]))
        return float(steps[::2].mean()) / 1e6

    def _python(self, code: str, *arguments: str) -> bytes:
        environment = os.environ | {"PYTHONPATH": str(self._code)}
        command = [sys.executable, "-c", code, *arguments]
        return subprocess.check_output(command, cwd=self._folder, env=environment)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the commit or tag to compare with")
    parser.add_argument("--without", action="append", default=[], help="a word of a row to skip")
    arguments, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        (old := Path(scratch, "old")).mkdir()
        archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        then, now = (Checkout(c, Path(scratch, n)).turns() for c, n in ((old, "a"), (ROOT, "b")))
        for name, (_, turns) in now.items():
            if any(word in name for word in arguments.without):
                continue
            seconds = np.array([[side[name][0](k) for side in (then, now)] for k in range(turns)])
            shares = np.quantile(seconds[:, 1] / seconds[:, 0], [0.5, 0.25, 0.75])
            rows.append((name, *np.median(seconds, axis=0), *shares))
    header = ["seconds", arguments.commit, "now", "share", "its lower quartile", "upper"]
    print_table("Waiting", header, rows)


if __name__ == "__main__":
    main()
