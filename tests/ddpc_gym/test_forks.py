"""Parts of a command on other cores."""

import multiprocessing
import os
import signal
import sys
import time
from functools import partial
from pathlib import Path

import pytest

from ddpc_gym import InputError, forks
from tests.support.helpers import small_mimo

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="there are forks on Linux alone")


@pytest.fixture
def cores(monkeypatch):
    """Sets how many the machine seems to have."""
    return lambda count: monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(count))


@pytest.mark.parametrize(("count", "most", "used"), [(1, None, 1), (3, None, 3), (8, 2, 2)])
def test_results_come_in_order_from_as_many_processes_as_allowed(cores, count, most, used):
    cores(count)
    with forks.cores(most):
        results = forks.run_in_parallel([lambda k=k: (k, os.getpid()) for k in range(7)])
        assert forks.run_in_parallel([]) == []
    assert [k for k, _ in results] == [*range(7)] and len({pid for _, pid in results}) == used


def test_a_program_that_imports_us_is_never_forked():
    assert forks.start_job(os.getpid) is os.getpid


def test_a_job_whose_fork_fails_runs_here(cores, capfd):
    here = os.getpid()

    def refused():
        raise InputError("No.")

    def killed(by):
        return os.kill(os.getpid(), by) if os.getpid() != here else "done"

    cores(2)
    with forks.cores():
        for by in (signal.SIGKILL, signal.SIGINT):
            assert forks.start_job(partial(killed, by))() == "done"
        assert forks.start_job(lambda: lambda: "cannot be pickled")()() == "cannot be pickled"
        with pytest.raises(InputError, match="No"):
            forks.start_job(refused)()
    assert capfd.readouterr() == ("", "")


def test_no_fork_outlives_the_command(cores):
    cores(2)
    before = set(multiprocessing.active_children())
    with pytest.raises(KeyboardInterrupt), forks.cores():
        forks.start_job(partial(time.sleep, 600))
        assert set(multiprocessing.active_children()) > before
        raise KeyboardInterrupt
    assert set(multiprocessing.active_children()) == before


@pytest.mark.parametrize(("command", "file"), [("design", "c.html"), ("fit", "c-fit.png")])
def test_a_command_gives_the_same_on_any_number_of_cores(cores, cli, command, file):
    data = small_mimo().reset(seed=1000)[1]["data"]
    rows = "\n".join(",".join(map(str, [*u, *y])) for u, y in zip(data.u, data.y, strict=True))
    Path("log.csv").write_text(rows)
    inputs, outputs = data.u.shape[1], data.y.shape[1]
    columns = f"--inputs 1,{inputs} --outputs {inputs + 1},{inputs + outputs}"
    results = []
    for count in (1, 3):
        cores(count)
        said = cli(f"{command} log.csv {columns} --out c.npz --json")[:2]
        results.append((said, Path(file).read_bytes()))
    assert results[0] == results[1] and results[0][0][0] == 0
