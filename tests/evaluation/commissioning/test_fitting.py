import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import agents
from ddpc_gym import Task, Trajectory
from evaluation import fit_log
from tests.support.helpers import hankel
from tests.support.measured_logs import BASELINES, REAL_LOGS


def record(feedback=0.0, hold=1, jitter=0.0, rows=1000):
    """Write log.csv: y_k = 0.8 y_{k-1} + u_{k-1} + e_k, around (5, 40)."""
    dither, e, late = np.random.default_rng(0).standard_normal((3, rows))
    dither = np.repeat(dither, hold)[:rows]
    y = signal.lfilter([1], [1, -0.8, feedback], np.r_[0, dither[:-1]] + 0.3 * e)
    u = dither - feedback * np.r_[0, y[:-1]]
    table = np.column_stack([np.arange(rows) + jitter * late, u + 5, y + 40])
    np.savetxt("log.csv", table, delimiter=",", header="t,u,y", comments="")
    return Trajectory(table[:, 1], table[:, 2])


def test_the_fit_is_that_of_held_out_multi_step_predictions(cli):
    data = record()
    (*z, y_future), (*z_held, y_held) = (hankel(part, 6, 4) for part in (data[:700], data[700:]))
    z, z_held = (np.vstack([*rows, np.ones(rows[0].shape[1])]) for rows in (z, z_held))
    y, predicted = y_held[-1], y_future[-1] @ np.linalg.pinv(z) @ z_held
    expected = 100 * (1 - np.linalg.norm(y - predicted) / np.linalg.norm(y - y.mean()))
    printed = cli("fit log.csv --inputs u --outputs y --past 6 --future 4 --agent spc --json")[1]
    assert json.loads(printed)["fit"] == pytest.approx([expected])


def test_the_saved_controller_has_the_options_and_holds_a_set_point(cli):
    record()
    options = "--input-min -1e1 --rate-max 0.5 --agent adaptive-spc --out c.npz"
    status, printed, _ = cli(f"fit log.csv --inputs 2 --outputs 3 {options}")
    agent = agents.load("c.npz")
    assert (status, agent.task.input_min, agent.task.rate_max) == (0, -10, 0.5)
    assert "Held-out fit" in printed and Path("c-fit.png").read_bytes().startswith(b"\x89PNG")
    loop, u, y = agents.Loop(agent, u=5, y=40), 5.0, 40.0
    for _ in range(100):
        u, y = loop.step(y, 44).item(), 40 + 0.8 * (y - 40) + (u - 5)
    assert y == pytest.approx(44, abs=0.2)


@pytest.mark.parametrize(
    ("recording", "expected"),
    [
        ({}, ("good", False, False)),
        ({"feedback": 0.5}, ("good", True, False)),
        ({"jitter": 0.05}, ("good", False, True)),
        ({"hold": 345, "rows": 700}, ("weak", False, False)),
    ],
)
def test_the_checks_tell_logs_apart(recording, expected):
    record(**recording)
    fit = fit_log("log.csv", "u", "y")
    assert (fit.excitation.verdict, fit.feedback.suspected, "uneven" in str(fit)) == expected


@pytest.mark.parametrize("method", [agents.SPC, agents.CausalSPC, agents.DeePC])
def test_the_hankel_matrix_is_never_held_whole(method):
    u, noise = np.random.default_rng(0).standard_normal((2, 100_000, 2))
    data = Trajectory(u, np.roll(u, 1, axis=0) + noise)
    tracemalloc.start()
    method().fit(data, Task(2, 2, 10, 10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000 * 80 * 8 / 3


@pytest.mark.skipif(not REAL_LOGS.exists(), reason="the real logs are not part of the project")
@pytest.mark.filterwarnings("ignore::ddpc_gym.DDPCWarning")
def test_real_logs_fit_as_well_as_the_baseline():
    leads = []
    for name, (inputs, outputs, baseline) in BASELINES.items():
        spc = fit_log(REAL_LOGS / name, inputs, outputs, agent="spc")
        assert spc.fit == pytest.approx(baseline, abs=0.06)
        leads += np.subtract(fit_log(REAL_LOGS / name, inputs, outputs).fit, baseline).tolist()
    assert min(leads) > -3 and np.mean(leads) > 0
