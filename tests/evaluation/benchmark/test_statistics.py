import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ddpc_gym import Task
from evaluation import metrics
from evaluation.benchmark.ranking import statistics


def test_metrics_on_a_tiny_episode():
    y, r = np.array([[3.0], [8.0]]), np.array([[3.0], [4.0]])
    assert metrics.tracking_error(y, r) == pytest.approx(4 / 5)
    assert metrics.paper_error(y, r) == pytest.approx(8 / 5)
    assert metrics.effort(r) == pytest.approx(12.5**0.5)
    assert metrics.violation(y, Task(output_max=6)) == pytest.approx(2**0.5)
    assert metrics.tracking_error(r, 0 * r) == pytest.approx(12.5**0.5)


@given(st.lists(st.floats(0, 1e6), min_size=1, max_size=20), st.floats(0, 1))
def test_quantiles_equal_numpys(values, level):
    assert statistics.quantile(values, level) == pytest.approx(np.quantile(values, level), abs=1e-6)


def test_failures_stay_in_the_statistics():
    assert statistics.median([1, 2, np.inf]) == 2
    assert statistics.median([1, np.inf, np.inf, np.inf]) == np.inf
    assert statistics.ratios([2, np.inf], [1, 1]).tolist() == [2, np.inf]
    assert statistics.win_probability([1, 1, np.inf, np.inf], [2, np.inf, np.inf, 1]) == 2.5 / 4


def test_the_interval_matches_scipys_bootstrap():
    values = np.random.default_rng(0).lognormal(size=200)
    theirs = stats.bootstrap([values], np.median, method="percentile", random_state=1)
    ours = statistics.bootstrap_interval(values)
    assert ours == pytest.approx(tuple(theirs.confidence_interval), rel=0.03)


@given(st.integers(0, 20), st.integers(1, 20))
def test_ties_follow_the_sign_test(wins, losses):
    errors = np.repeat([1, 3, 2], [wins, losses, 5])
    expected = stats.binomtest(wins, wins + losses).pvalue > 0.05
    assert statistics.tied(errors, np.full(len(errors), 2)) == expected
