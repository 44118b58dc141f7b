"""What the commands do when sample times, agents or users get in the way."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evaluation
from agents import SPC
from agents.channels import Channels
from agents.export.compiled import compiler
from ddpc_gym import InputError, Task, shell
from evaluation import compare, read_log
from evaluation.benchmark.running.fingerprint import scoring_files
from evaluation.cli.commands import COMMANDS
from tests.support.helpers import COMMAND, ROOT, bump_test, wait_until
from tests.support.studies import TINY, lines

POOLED_AGENT = """
import os, time
from concurrent.futures import ProcessPoolExecutor

class Pooled:
    def fit(self, data, task):
        self.pool = ProcessPoolExecutor(1)
        with open("children.txt", "a") as file:
            print(self.pool.submit(os.getpid).result(), file=file)
        return self
    def act(self, obs):
        self.pool.submit(time.sleep, {seconds}).result()
        return [0.0]
"""


def is_alive(pid):
    """One that has ended may wait a while for its parent."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize(("seconds", "failures"), [(1000, 1), (0, 0)])
def test_an_agents_own_processes_end_with_its_worker(seconds, failures):
    Path("pooled.py").write_text(POOLED_AGENT.format(seconds=seconds))
    results = compare(TINY, ["pooled.py"], [0], workers=1, timeout=2 if failures else 60)
    assert results.rows[0]["failures"] == failures
    wait_until(lambda: not is_alive(lines("children.txt")[0]))


def test_they_end_too_if_the_command_is_killed():
    Path("pooled.py").write_text(POOLED_AGENT.format(seconds=1000))
    options = ["--agent", "pooled.py", "--seeds", "1", "--timeout", "1000", "--quiet"]
    with subprocess.Popen([COMMAND, "compare", *options]) as process:
        wait_until(lambda: lines("children.txt"))
        assert is_alive(lines("children.txt")[0])
        os.kill(process.pid, signal.SIGKILL)
    wait_until(lambda: not any(map(is_alive, lines("children.txt"))))


@pytest.mark.parametrize(
    ("function", "line", "resumes"),
    [("design_controller", "design a --inputs 1 --outputs 2", False), ("compare", "compare", True)],
)
def test_ctrl_c_promises_to_go_on_only_where_it_will(cli, monkeypatch, function, line, resumes):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(evaluation, function, interrupted)
    status, _, error = cli(line)
    assert status == 130 and ("goes on" in error) == resumes


def test_the_key_of_a_score_holds_every_file_that_its_agent_loads():
    program = (
        "import sys, evaluation.benchmark.running.entrants, evaluation.benchmark.running.jobs;"
        "print(*(getattr(m, '__file__', None) for m in list(sys.modules.values())), sep='\\n')"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    ours = {Path(f) for f in loaded if f.startswith(str(ROOT)) and "site-packages" not in f}
    assert ROOT / "evaluation/commissioning/logs/log.py" in ours and ours <= set(scoring_files())


def write_log(path, data, step, unit):
    table = np.column_stack([step * np.arange(len(data)), data.u, data.y])
    np.savetxt(path, table, "%.8g", ",", header=f"time [{unit}],u,y", comments="")


@pytest.mark.parametrize(
    ("step", "unit", "differs"), [(1, "min", True), (1000, "ms", False), (1e6, "\u00b5s", False)]
)
def test_sample_times_are_compared_with_their_units(cli, step, unit, differs):
    data = bump_test(200, lag=5, dead=0)[0]
    agent = SPC().fit(data, Task(1, 1, 5, 5))
    agent.channels = Channels(["u"], ["y"], sample_time=1.0, time_unit="s")
    agent.save("c.npz")
    write_log("first.csv", data, 1, "seconds")
    write_log("other.csv", data, step, unit)
    assert ("sample time of 1 s" in cli("review c.npz other.csv")[2]) == differs
    if differs:
        with pytest.raises(InputError, match="every 1 min, but the first log every 1 seconds"):
            read_log(["first.csv", "other.csv"], "u", "y")
    else:
        assert len(read_log(["first.csv", "other.csv"], "u", "y").experiments) == 2


@pytest.mark.parametrize(("dead", "status"), [(0, 0), (12, 3)])
def test_a_strict_review_exits_with_3_on_stop(cli, dead, status):
    data = bump_test(400, lag=5, dead=dead)[0]
    SPC().fit(data, Task(1, 1, 5, 5)).save("c.npz")
    write_log("log.csv", data, 1, "s")
    line = "review c.npz log.csv --inputs u --outputs y"
    assert (cli(line)[0], cli(f"{line} --strict")[0]) == (0, status)


@pytest.mark.parametrize(
    ("platform", "command", "words"),
    [
        ("win32", r"C:\mingw\bin\gcc.exe -m64", [r"C:\mingw\bin\gcc.exe", "-m64"]),
        ("win32", r'"C:\My Tools\cc" -I\\lab\inc', [r"C:\My Tools\cc", r"-I\\lab\inc"]),
        ("win32", r"'C:\My Tools\cc' -IC:\O'Neil", [r"C:\My Tools\cc", r"-IC:\O'Neil"]),
        ("linux", r"my\ tools/cc '-I a'", ["my tools/cc", "-I a"]),
        ("linux", " ", ["cc"]),
    ],
)
def test_the_compiler_is_split_by_the_platforms_rules(monkeypatch, platform, command, words):
    monkeypatch.setenv("CC", command)
    with monkeypatch.context() as faked:
        faked.setattr(sys, "platform", platform)
        found = compiler()
    assert found == words


def test_a_compiler_with_an_open_quote_is_refused(monkeypatch):
    monkeypatch.setenv("CC", "'gcc")
    monkeypatch.setattr(sys, "platform", "linux")
    with pytest.raises(InputError, match="Close the quote"):
        compiler()


@pytest.mark.parametrize(("platform", "quote"), [("win32", '"'), ("linux", "'")])
def test_a_recorded_command_has_the_platforms_quotes(cli, monkeypatch, platform, quote):
    monkeypatch.setitem(COMMANDS, "report", lambda arguments: print(arguments.typed))
    with monkeypatch.context() as faked:
        faked.setattr(sys, "platform", platform)
        printed = cli(r"report 'my runs\a'")[1]
    assert printed == f"ddpc-gym report {quote}my runs\\a{quote}\n"


@given(st.sampled_from(["win32", "linux"]), st.lists(st.text('a \t\\"', max_size=6), max_size=4))
def test_splitting_a_command_undoes_joining_it(platform, words):
    with pytest.MonkeyPatch.context() as faked:
        faked.setattr(sys, "platform", platform)
        found = shell.split(shell.join(words))
    assert found == words
