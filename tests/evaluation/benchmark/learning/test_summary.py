import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from ddpc_gym import InputError
from evaluation import LearningCurves, load_learning_curves
from evaluation.benchmark.learning.runs import Run
from evaluation.benchmark.learning.summary import curve_of
from evaluation.benchmark.ranking import statistics


def curves(scores, agent="a", **targets):
    """One run per row of scores, evaluated every 10 steps and every second."""
    counts = range(1, len(scores[0]) + 1)
    runs = [
        Run("e", agent, seed, [10 * n for n in counts], list(counts), [[x - 1, x + 1] for x in row])
        for seed, row in enumerate(scores)
    ]
    return LearningCurves(runs, targets, "test", {}, [])


@pytest.mark.parametrize("seeds", [1, 3, 4, 10, 11])
def test_the_interquartile_mean_is_scipys_trimmed_mean(seeds):
    values = np.random.default_rng(seeds).normal(size=(5, seeds))
    assert statistics.interquartile_mean(values) == pytest.approx(stats.trim_mean(values, 0.25, 1))


def test_the_interval_is_scipys_percentile_bootstrap():
    values = np.random.default_rng(0).exponential(size=20)
    expected = stats.bootstrap(
        [values], lambda x, axis: stats.trim_mean(x, 0.25, axis), method="percentile", rng=1
    ).confidence_interval
    assert curves(values[:, None]).rows[0]["interval"] == pytest.approx(expected, rel=0.05)


def test_the_target_counts_at_its_first_passage():
    result = curves([[0, 5, 1], [0, 0, 7], [0, 0, 4]], e=5)
    (row,) = result.rows
    assert (row["reached"], row["steps_to_target"], row["seconds_to_target"]) == (2, 30, 3)
    assert (row["mean"], row["worst"]) == (4, 1)
    result.targets["e"] = 6
    assert (result.rows[0]["reached"], result.rows[0]["steps_to_target"]) == (1, math.inf)


def test_without_a_target_it_is_nine_tenths_of_the_improvement():
    result = curves([[-100, -5, 0]])
    assert (result.rows[0]["target"], result.rows[0]["steps_to_target"]) == (-10, 20)
    assert "90% of the best improvement" in str(result)


def test_runs_on_different_grids_hold_their_latest_score():
    runs = [
        Run("e", "a", 0, [10, 30], [1, 2], [[0], [4]]),
        Run("e", "a", 1, [20, 40], [1, 2], [[2], [8]]),
    ]
    curve = curve_of(runs)
    assert (curve.steps.tolist(), curve.iqm.tolist()) == ([20, 30, 40], [1, 3, 6])


def test_stored_studies_merge_and_draw_and_names_stay_text(cli):
    name = "=<script>$x$"
    curves([[1, 2], [3, 6]], name).write("one")
    curves([[0, 9]], "sac").write("two")
    axes = Figure().subplots()
    load_learning_curves("one", "two").plot(axes)
    assert axes.get_xscale() == "log"
    assert [list(line.get_ydata()) for line in axes.lines[:2]] == [[2, 4], [0, 9]]
    with pytest.raises(InputError, match="twice"):
        load_learning_curves("one", "one")
    Path("one/report.html").unlink()
    assert cli("report one")[0] == 0
    assert "=&lt;script&gt;" in Path("one/report.html").read_text()
    lines = list(csv.reader(Path("one/curves.csv").read_text().splitlines()))
    assert len(lines) == 5 and lines[-1] == ["e", f"'{name}", "1", "20", "2.0", "6.0", "2"]


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format": 99}, "Upgrade"), ({"runs": []}, "damaged"), ({"runs": [{}]}, "damaged")],
)
def test_a_later_or_damaged_file_is_refused(change, message):
    stored = {"format": 1, "runs": [vars(curves([[1]]).runs[0])], "targets": {}, "command": ""}
    stored |= {"versions": {}, "notes": []}
    Path("curves.json").write_text(json.dumps(stored))
    assert load_learning_curves(".").rows[0]["iqm"] == 1
    Path("curves.json").write_text(json.dumps(stored | change))
    with pytest.raises(InputError, match=message):
        load_learning_curves(".")
