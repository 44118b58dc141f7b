"""Scores that cannot mislead, and failures that stay with whoever caused them."""

import json
import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose

from agents import SPC
from ddpc_gym import LQG, InputError, LinearPlant
from evaluation import Scenario, compare, get_scenario
from evaluation.benchmark.ranking import statistics
from evaluation.benchmark.running import cluster, fingerprint
from tests.support.helpers import COMMAND, small_mimo, start, wait_until
from tests.support.studies import LOGGING_AGENT, TINY, Misbehaving, lines

AGENT = """
import functools, threading
{top}

class Mine:
    {member}
    def fit(self, data, task):
        return self
    def act(self, obs):
        {line}
        return [{value}]
"""


def write_agent(path, value, top="", line="", member=""):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(AGENT.format(top=top, line=line, value=value, member=member))


def efforts(agents, workers=1, **options):
    results = compare(TINY, agents, seeds=2, workers=workers, out="out", **options)
    return [entry.scores["effort"][0] for entry in results.entries], results.reused


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(
    "kind", ["cached", "global", "imported late", "sibling", "installed sibling"]
)
def test_an_edit_never_meets_a_stale_result(kind, monkeypatch):
    def write(level):
        if kind == "cached":
            write_agent("agent.py", "level()", top=f"@functools.cache\ndef level(): return {level}")
        elif kind == "global":
            write_agent("agent.py", "globals()['LEVEL']", top=f"LEVEL = {level}")
        elif kind == "installed sibling":
            write_agent(
                "site-packages/vendor/__init__.py", "gains.LEVEL", top="from vendor import gains"
            )
            Path("site-packages/vendor/gains.py").write_text(f"LEVEL = {level}" + " " * level)
        else:
            write_agent(
                "agent.py",
                "gains.LEVEL",
                **{"top" if kind == "sibling" else "line": "import gains"},
            )
            Path("gains.py").write_text(f"LEVEL = {level}")

    write(1)
    monkeypatch.syspath_prepend(Path("site-packages").resolve())
    name = "vendor:Mine" if kind == "installed sibling" else "agent.py"
    assert [efforts([name]), efforts([name])] == [([1], 0), ([1], 4)]
    write(2)
    assert efforts([name]) == ([2], 2)


LEVEL = 1


class Global:
    def fit(self, data, task):
        return self

    def act(self, obs):
        return [LEVEL]


@pytest.mark.usefixtures("no_report")
def test_globals_and_versions_are_part_of_the_key(monkeypatch, request):
    efforts([Global])
    monkeypatch.setattr(sys.modules[__name__], "LEVEL", 3)
    assert efforts([Global]) == ([3], 2)
    request.addfinalizer(fingerprint.installation.cache_clear)
    monkeypatch.setattr(fingerprint.metadata, "version", lambda name: "99")
    fingerprint.installation.cache_clear()
    assert efforts([Global])[1] == 0


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("where", ["top", "line"])
def test_modules_of_one_name_stay_apart(where):
    for level in (1, 2):
        write_agent(f"v{level}/agent.py", "gains.LEVEL", **{where: "import gains"})
        Path(f"v{level}/gains.py").write_text(f"LEVEL = {level}")
    assert efforts(["v1/agent.py", "v2/agent.py"])[0] == [1, 2]


@pytest.mark.usefixtures("no_report")
def test_caches_locks_and_open_files_work_with_two_workers():
    cached = "@functools.lru_cache(4)\ndef f(n): return n and 1 + f(n - 1)"
    write_agent("a.py", "f(1)", top=cached)
    write_agent("b.py", "self.level", member="level = functools.cached_property(lambda self: 2)")
    write_agent("c.py", "3", top="LOCK = threading.Lock()", line="with LOCK: print('noise')")
    write_agent(
        "d.py", "4", top="import socket\nPAIR = socket.socketpair()", line="PAIR[0].fileno()"
    )
    assert efforts(["a.py", "b.py", "c.py", "d.py"], workers=2)[0] == [1, 2, 3, 4]


class Uncopyable(Global):
    def __reduce__(self):
        return int, ("not a number",)


def test_a_fault_in_our_copying_stops_the_study_and_counts_against_nobody():
    with pytest.raises(InputError, match="Cannot copy Uncopyable"):
        compare(TINY, [Uncopyable()], seeds=1)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_hang_or_a_crash_counts_against_its_own_row(workers, no_figures):
    write_agent("hang.py", "0", line="sum(range(10**12))")
    write_agent("crash.py", "0", line="import ctypes; ctypes.string_at(0)")
    results = compare(
        TINY, ["hang.py", "crash.py", "spc"], [0], workers=workers, timeout=2, out="out"
    )
    assert {row["agent"]: row["failures"] for row in results.rows} == {
        "hang.py": 1,
        "crash.py": 1,
        "spc": 0,
    }
    assert "Timeout" in results.notes[0] and "Segmentation fault" in results.notes[1]


def test_no_ctrl_c_is_lost_inside_osqp():
    env, agent = small_mimo(rate_max=0.01, future=40), SPC(solver="osqp")
    obs, rng = start(env, agent), np.random.default_rng(0)
    agent.act(obs)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for delay in rng.uniform(0.01, 0.03, 12):
            with pytest.raises(KeyboardInterrupt):
                killer = subprocess.Popen(["sh", "-c", f"sleep {delay}; kill -INT {os.getpid()}"])
                for _ in range(3000):
                    agent.act(obs + rng.normal(0, 0.3, len(obs)))
            killer.wait()
    finally:
        signal.signal(signal.SIGINT, previous)
    assert agent.failures == 0


def test_ctrl_c_with_two_workers_leaves_no_traceback():
    Path("slow.py").write_text(LOGGING_AGENT)
    command = [
        COMMAND,
        "compare",
        "--agent",
        "slow.py",
        "--seeds",
        "99",
        "--workers",
        "2",
        "--quiet",
    ]
    default = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        command, start_new_session=True, stderr=subprocess.PIPE, text=True, preexec_fn=default
    ) as process:
        wait_until(lambda: len(lines("started.txt")) >= 3)
        os.killpg(process.pid, signal.SIGINT)
        error = process.stderr.read()
    assert (process.returncode, error.count("\n")) == (130, 1) and "Interrupted" in error


def test_too_few_seeds_give_no_tie_and_no_interval():
    results = compare(TINY, {"crash": Misbehaving("fit"), "oracle": "oracle"}, seeds=5, workers=1)
    summary = [(row["rank"], row["tied_with"], row["vs_oracle_low"]) for row in results.rows]
    assert summary == [(1, [], None), (2, [], None)] and "too few seeds" in str(results)


@pytest.mark.parametrize("seeds", [6, 9, 12])
def test_an_interval_covers_about_what_it_says(seeds):
    samples = np.random.default_rng(0).standard_normal((200, seeds))
    assert np.mean([low < 0 < high for low, high in map(statistics.interval, samples)]) > 0.9


@pytest.mark.parametrize(
    ("system", "settings"),
    [
        (control.tf([2], [1], 1), {}),
        (control.ss([], [], [], [[2]], 1), {}),
        (LinearPlant(0.5, 1, 1, K=2.0), {}),
        (LinearPlant(1.1, 1, 1), {"feedback": LQG()}),
    ],
)
def test_the_oracle_takes_a_static_gain_and_an_unstable_predictor(system, settings):
    scenario = Scenario.of(system, episode_steps=400, excitation_steps=500, **settings)
    assert 0.9 < compare(scenario, ["causal-spc"], seeds=1, workers=1).rows[0]["vs_oracle"] < 1.2


def test_a_failed_oracle_gives_no_ratio():
    scenario = get_scenario("four-tank").replace(oracle_terminal=False)
    results = compare(scenario, ["spc(terminal=True)", "oracle"], seeds=1, workers=1, out="out")
    assert [(row["agent"], row["vs_oracle"]) for row in results.rows] == [
        ("spc(terminal=True)", None),
        ("oracle", None),
    ]
    assert "oracle failed" in Path("out/report.html").read_text("utf-8")


def test_an_oracle_that_mostly_diverges_is_no_yardstick_on_the_other_seeds():
    scenario = get_scenario("noisy").replace(future=10)
    results = compare(scenario, ["oracle"], seeds=20, workers=1)
    assert 10 < results.rows[0]["failures"] < 20 and results.rows[0]["vs_oracle"] is None


@pytest.mark.parametrize("form", ["control", "scipy", "zeros", "toml"])
def test_a_slow_plant_keeps_its_zero(form):
    numerator, denominator = [2000, 1], np.poly([-1 / 3600] * 5) * 3600.0**5
    Path("s.toml").write_text(
        f"[plant]\nnumerator = {numerator}\ndenominator = {denominator.tolist()}\ndt = 600"
    )
    systems = {
        "control": control.tf(numerator, denominator),
        "zeros": scipy.signal.ZerosPolesGain([-1 / 2000], [-1 / 3600] * 5, 2000 / 3600.0**5),
    }
    if form == "scipy":  # SciPy's own class drops the zero as it is made, so it is put back
        systems[form] = scipy.signal.TransferFunction([1], [1, 1])
        systems[form].num, systems[form].den = numerator, denominator
    scenario = get_scenario("s.toml") if form == "toml" else Scenario.of(systems[form], dt=600)
    y = scenario.setup.plant.simulate(np.ones((60, 1)), np.zeros((60, 1)))[1].ravel()
    erlang = scipy.stats.gamma(5, scale=3600)
    assert_allclose(
        y, erlang.cdf(600 * np.arange(60)) + 2000 * erlang.pdf(600 * np.arange(60)), atol=1e-8
    )


@pytest.mark.parametrize(
    "system", [([1.0], [1.0, 2.0]), tuple(np.array([[v]]) for v in (-2.0, 1.0, 1.0, 0.0))]
)
def test_the_tuple_of_cont2discrete_ends_in_its_sample_time(system):
    plant = Scenario.of(scipy.signal.cont2discrete(system, 0.1)).setup.plant
    assert plant.K == 0 and pytest.approx(np.exp(-0.2)) == plant.A
    assert pytest.approx((1 - np.exp(-0.2)) / 2) == plant.C @ plant.B


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(
    "damage",
    [
        "'{'",
        "'[1]'",
        "x'ff00'",
        "NULL",
        "json_set(scores, '$.error', 'x')",
        "json_remove(scores, '$.effort')",
    ],
)
def test_a_damaged_row_is_run_again(damage):
    expected, _ = efforts(["spc"])
    with closing(sqlite3.connect("out/episodes.sqlite")) as database, database:
        database.execute(f"UPDATE episodes SET scores = {damage} WHERE seed = 0")
    assert efforts(["spc"]) == (expected, 2)


def test_a_read_only_store_is_not_to_be_deleted(monkeypatch):
    Path("out").mkdir()
    Path("out/episodes.sqlite").touch()
    connect = sqlite3.connect
    monkeypatch.setattr(
        sqlite3, "connect", lambda path, **o: connect(f"file:{path}?mode=ro", uri=True, **o)
    )
    with pytest.raises(InputError, match="read-only") as caught:
        compare(TINY, ["spc"], seeds=1, out="out")
    assert "delete" not in str(caught.value)


def test_a_reused_folder_keeps_no_earlier_figure_of_ours():
    compare(TINY.replace(name="first"), ["spc"], seeds=1, workers=1, out="out")
    Path("out/figures/my-errors.png").write_text("mine")
    compare(TINY.replace(name="second"), ["spc"], seeds=1, workers=1, out="out")
    assert {path.name.split("-")[0] for path in Path("out/figures").iterdir()} == {"second", "my"}


def test_a_cluster_without_workers_and_a_lost_scheduler_are_named(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(cluster, "CLUSTER_WAIT_SECONDS", 2.0)
    with LocalCluster(n_workers=0, dashboard_address=None, host="127.0.0.1") as local:
        with pytest.raises(InputError, match="has no workers"):
            compare(TINY, ["spc"], seeds=1, scheduler=local.scheduler_address)
        monkeypatch.setattr(cluster, "CLUSTER_WAIT_SECONDS", 60.0)
        closer = threading.Thread(target=lambda: (time.sleep(2), local.close()))
        closer.start()
        with pytest.raises(InputError, match="was lost"):
            compare(TINY, ["spc"], seeds=1, scheduler=local.scheduler_address)
        closer.join()


@pytest.mark.parametrize("path", ["agents.py", "agents/__init__.py"])
def test_a_package_that_shadows_ours_is_named(path):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).touch()
    done = subprocess.run(
        [COMMAND, "list"], env=os.environ | {"PYTHONPATH": "."}, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and "hides ours" in done.stderr


def test_the_cost_shows_chatter_that_the_error_hides(no_figures):
    scenario = TINY.replace(episode_steps=300, noise_std=0.1, change_weight=10.0)
    results = compare(
        scenario,
        ["spc(offset_free=True, change_weight=0)", "oracle"],
        seeds=2,
        workers=1,
        out="out",
    )
    rows = json.loads(Path("out/leaderboard.json").read_text())["rows"]
    assert (
        rows[0]["cost"] == 1
        and rows[1]["cost"] > 3 * rows[1]["vs_oracle"] ** 2
        and "cost" in str(results)
    )
