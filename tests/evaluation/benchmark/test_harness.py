import json
from pathlib import Path

import numpy as np
import pytest

from agents import SPC
from ddpc_gym import InputError
from evaluation import compare, sweep
from tests.support.helpers import episode, two_plate
from tests.support.studies import SHORT, Misbehaving, scores

PID_FILE = """
class Mine:
    def __init__(self, gain=0.01):
        self.gain = gain
    def fit(self, data, task):
        self.task = task
        return self
    def act(self, obs):
        u, y, r = self.task.split(obs)
        return self.gain * (r[0] - y[-1]) * {factor}
"""


def by_agent(results):
    return {row["agent"]: row for row in results.rows}


def test_a_row_holds_the_scores_of_the_design():
    errors, paper_errors = [], []
    for seed in range(3):
        _, y, r = episode(two_plate(noise_std=0.5), SPC(), seed, samples=239)
        errors.append(np.sqrt(np.sum((y - r)[200:] ** 2) / np.sum(r[200:] ** 2)))
        paper_errors.append(np.mean((y - r) ** 2) / np.linalg.norm(r))
    results = compare("noisy", ["spc", "oracle"], seeds=3, workers=1)
    row, oracle = by_agent(results)["spc"], results.entries[1].scores["error"]
    assert (row["episodes"], row["samples"], row["failures"]) == (3, 239, 0)
    assert row["error"] == pytest.approx(np.median(errors))
    assert row["paper_error"] == pytest.approx(np.median(paper_errors))
    assert row["vs_oracle"] == pytest.approx(np.median(np.divide(errors, oracle)))


def test_scores_are_the_same_with_one_worker_as_with_two():
    one, two = (compare(SHORT, seeds=2, workers=workers) for workers in (1, 2))
    assert scores(one) == scores(two) and len(one.rows) == 13


def test_equal_agents_are_tied_and_online_learners_ranked_apart():
    agents = ["spc", "iv-deepc", "deepc-averaged", "oracle", "adaptive-spc"]
    results = compare(SHORT, agents, seeds=8, workers=1)
    assert [row["rank"] for row in results.rows] == [1, 2, 2, 4, 1]
    assert by_agent(results)["spc"]["tied_with"] == ["iv-deepc"]
    assert by_agent(results)["adaptive-spc"]["samples"] == 539 + 300
    assert "paper, learning in closed loop" in str(results)


def test_a_failing_agent_counts_against_its_own_row_only():
    ways = ["fit", "exit", "nan", "shape", "diverges", "sometimes"]
    agents = {how: Misbehaving(how) for how in ways} | {"spc": "spc"}
    results = compare(SHORT, agents, seeds=6, workers=1, out="out")
    rows = by_agent(results)
    assert [rows[how]["failures"] for how in [*ways[:5], "spc"]] == [6, 6, 6, 6, 6, 0]
    assert 0 < results.entries[5].scores["error"].count(np.inf) < 6
    assert {row["episodes"] for row in results.rows} == {6}
    assert any("SystemExit: gave up" in note for note in results.notes)
    stored = json.loads(Path("out/leaderboard.json").read_text(), parse_constant=pytest.fail)
    assert [row["error"] for row in stored["rows"] if row["agent"] == "nan"] == [None]


def test_a_users_agent_enters_by_file_or_module_and_never_meets_stale_results(no_report):
    def error(agent, workers=1):
        results = compare(SHORT, [agent], seeds=2, workers=workers, out="out")
        return results.rows[0]["error"], results.reused

    Path("my_pid.py").write_text(PID_FILE.format(factor=1))
    first, _ = error("my_pid.py", workers=2)
    assert error("my_pid.py") == (first, 4)
    assert error("my_pid:Mine")[0] == first
    doubled, reused = error("my_pid.py:Mine(gain=0.02)")
    assert doubled != first and reused == 2  # the oracle's
    Path("my_pid.py").write_text(PID_FILE.format(factor=2))
    assert error("my_pid.py", workers=2) == (doubled, 2)


def test_a_sweep_equals_its_comparisons_and_reuses_only_equal_episodes(no_report):
    vary = {"noise_std": [0.1, 0.3], "lambda_g": [1e4, 1e5]}
    results = sweep(vary, SHORT, ["deepc", "spc"], seeds=2, workers=1, out="out")
    entry = results.entries[-2]
    assert entry.point == {"noise_std": 0.3, "lambda_g": 1e5}
    alone = compare(SHORT.replace(noise_std=0.3), ["deepc(lambda_g=1e5)"], seeds=2, workers=1)
    assert entry.scores["error"] == alone.entries[0].scores["error"]
    wider = sweep(vary | {"noise_std": [0.3, 0.4]}, SHORT, ["deepc"], 3, workers=1, out="out")
    assert wider.reused == 6
    assert sweep(vary, SHORT.replace(rate_max=3), ["deepc"], 1, workers=1, out="out").reused == 0


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        ("spcc", "Did you mean 'spc'"),
        ("deepc(lambda=1)", "Cannot read the parameters"),
        ("deepc(weight=1)", "Its parameters are: .*lambda_g"),
        ("deepc(lambda_g=open('ran', 'w'))", "nothing is evaluated"),
        ("spc(error_weight=-1)", "positive semidefinite"),
        ("missing.py", "Cannot find"),
        ("no_such_module:Agent", "Cannot import"),
        ("model.zip", "pickle"),
        (42, "no agent"),
    ],
)
def test_an_unusable_agent_is_refused_before_anything_runs(agent, message):
    with pytest.raises(InputError, match=message):
        compare(SHORT, [agent], out="out")
    assert not list(Path().iterdir())


def test_a_study_beyond_the_limit_is_refused():
    with pytest.raises(InputError, match="at most 1,000,000 episodes"):
        compare(seeds=10**9)
