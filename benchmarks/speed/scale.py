"""Time and peak memory of whole commands, at one size and at ten times that. Needs Linux."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.random_plants import random_plant
from benchmarks.timing import SEED, print_table


def measure(command: str, folder: str) -> tuple[float, float]:
    """Seconds, and megabytes in the largest process."""
    start, program = time.perf_counter(), Path(sys.executable).with_name("ddpc-gym")
    with subprocess.Popen(
        [program, *command.split()], cwd=folder, stdout=subprocess.DEVNULL
    ) as run:
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        raise SystemExit(f"ddpc-gym {command} failed.")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def write_log(path: Path, rows: int) -> None:
    rng = np.random.default_rng(SEED)
    u, e = rng.standard_normal((2, rows, 2))
    y = random_plant(rng, 2, 2).simulate(u, 0.1 * e)[1]
    table = np.column_stack([np.arange(rows) / 10, u, y])
    np.savetxt(path, table, "%.8g", ",", header="time,u1,u2,y1,y2", comments="")


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for seeds in (200, 2000):
            command = f"compare --scenario paper --agent spc --seeds {seeds} --out {seeds} --quiet"
            rows.append((f"`compare`, {2 * seeds:,} episodes", *measure(command, folder)))
        for size in (3000, 100_000, 1_000_000):
            write_log(Path(folder, "log.csv"), size)
            for name in ("fit", "design"):
                command = f"{name} log.csv --inputs 2,3 --outputs 4,5"
                rows.append((f"`{name}`, {size:,} rows", *measure(command, folder)))
    print_table("Scale", ["", "seconds", "MB"], rows)


if __name__ == "__main__":
    main()
