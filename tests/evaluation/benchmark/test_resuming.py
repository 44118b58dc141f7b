"""Studies that are killed, run side by side, or spread over a cluster."""

import json
import os
import signal
import sqlite3
import subprocess
import threading
from contextlib import closing
from pathlib import Path

import pytest

from ddpc_gym import InputError
from evaluation import compare, load_results
from tests.support.helpers import COMMAND, wait_until
from tests.support.studies import LOGGING_AGENT, SHORT, lines, scores

STUDY = [COMMAND, "compare", "--scenario", "paper", "--set", "episode_steps=300", "--out", "out"]


def stored_episodes():
    with closing(sqlite3.connect("out/episodes.sqlite")) as database:
        return database.execute("SELECT COUNT(*) FROM episodes").fetchone()[0]


def test_a_killed_run_resumes_without_redoing_finished_episodes():
    Path("slow.py").write_text(LOGGING_AGENT)
    command = [*STUDY, "--agent", "slow.py", "--seeds", "40", "--workers", "2", "--quiet"]
    with subprocess.Popen(command, start_new_session=True) as process:
        wait_until(lambda: len(lines("started.txt")) >= 20)
        os.killpg(process.pid, signal.SIGKILL)
    finished = stored_episodes()
    # A worker outlives the kill for a moment, and may still write to the first run's list.
    environment = os.environ | {"STARTED": "resumed.txt"}
    subprocess.run(command, check=True, capture_output=True, env=environment)
    resumed, unbroken = load_results("out"), compare(SHORT, ["spc"], seeds=40, workers=1)
    assert 0 < finished == resumed.reused < 40
    assert len(lines("resumed.txt")) == 40 - finished
    assert resumed.entries[0].scores["error"] == unbroken.entries[0].scores["error"]


def test_two_runs_into_one_folder_leave_it_whole():
    processes = [
        subprocess.Popen([*STUDY, "--agent", agent, "--seeds", "20", "--workers", "1", "--quiet"])
        for agent in ("spc", "deepc")
    ]
    assert [process.wait() for process in processes] == [0, 0]
    [entry] = load_results("out").entries
    assert json.loads(Path("out/leaderboard.json").read_text())["rows"][0]["agent"] == entry.agent
    assert f"--agent {entry.agent}" in Path("out/report.html").read_text("utf-8")
    assert stored_episodes() == 60


def test_a_damaged_store_is_named_with_its_cure():
    Path("out").mkdir()
    Path("out/episodes.sqlite").write_text("not a database" * 100)
    with pytest.raises(InputError, match="delete it"):
        compare(SHORT, ["spc"], seeds=1, out="out")


def test_a_dask_cluster_gives_joblibs_scores_even_if_a_worker_is_killed():
    from distributed import Client, LocalCluster

    Path("slow.py").write_text(LOGGING_AGENT)
    agents = ["slow.py", "causal-spc"]
    expected = scores(compare(SHORT, agents, seeds=16, workers=2))
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert scores(compare(SHORT, agents, 16, scheduler=cluster.scheduler_address)) == expected
        victim = min(client.run(os.getpid).values())
        Path("started.txt").unlink()

        def kill():
            wait_until(lambda: len(lines("started.txt")) >= 4)
            os.kill(victim, signal.SIGKILL)

        killer = threading.Thread(target=kill)
        killer.start()
        assert scores(compare(SHORT, agents, 16, scheduler=cluster.scheduler_address)) == expected
        killer.join()
        assert victim not in client.run(os.getpid).values()
