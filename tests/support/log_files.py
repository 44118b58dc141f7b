"""One experiment, and the ways to write it to a file and check what is read back."""

import datetime as dt
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import signal

from ddpc_gym import Trajectory

START = dt.datetime(2025, 5, 6, 9, 30)
ROWS = 200
U = np.repeat(np.resize([25.0, 70.0], 40), np.random.default_rng(3).integers(3, 12, 40))[:ROWS]
Y = (
    signal.lfilter([0, 0.1], [1, -0.8], U - 25)
    + 21
    + np.random.default_rng(4).normal(0, 0.03, ROWS)
).round(2)
T, WHOLE = np.arange(ROWS) / 4, [Trajectory(U, Y)]
quietly = pytest.mark.filterwarnings("ignore::ddpc_gym.DDPCWarning")


def text(row, head="", step=0.25, start=START, name="log.txt"):
    lines = [
        row.format(k=k, t=k * step, u=u, y=y, at=start + dt.timedelta(0, k * step))
        for k, (u, y) in enumerate(zip(U, Y, strict=True))
    ]
    Path(name).write_text(head + "\n".join(lines) + "\n", "utf-8")
    return name


def assert_whole(log, sample_time, unit=None):
    assert log.experiments == WHOLE
    found = log.sampling.sample_time if log.sampling else 0
    assert found == pytest.approx(sample_time or 0, rel=1e-3)
    assert unit is None or log.sampling.unit == unit


def version_7_3(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in {"t": T, "u": U, "y": Y}.items():
            file.create_dataset(name, data=values[None]).attrs["MATLAB_class"] = np.bytes_("double")
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
