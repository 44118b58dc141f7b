"""Each faster way gives what the plain way does."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal
from threadpoolctl import threadpool_info, threadpool_limits

from agents import AdaptiveSPC, CausalSPC, Dataset, batched_linalg
from agents.control.optimisers.condensing import Condenser
from agents.control.pid import Gains
from agents.identification.arx import model_average
from agents.identification.arx.model_average import OneStepModel, averaged_model
from agents.identification.arx.moving_average import _minimum_phase
from agents.identification.arx.whitening import Banded, Circulant, autocovariance
from agents.identification.reuse import reusing
from agents.linalg import all_pole_filter, fast_r_factor, max_abs, one_thread, r_factor
from agents.tuning.pid_quadratic import QuadraticObjective
from ddpc_gym import LinearPlant, Task, checks
from evaluation import compare, run_episode
from tests.support.helpers import episode, rms, two_plate
from tests.support.studies import SHORT

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.integers(1, 4), st.lists(st.integers(6, 25), min_size=1, max_size=3))
def test_both_whitenings_are_generalised_least_squares(seed, order, lengths):
    rng, experiment = np.random.default_rng(seed), np.repeat(range(len(lengths)), lengths)
    rows, e = rng.standard_normal((sum(lengths), 2)), rng.standard_normal(sum(lengths))
    c = np.poly(rng.uniform(-0.9, 0.9, order))[1:]
    first = np.pad(autocovariance(c), (0, max(lengths)))
    S = linalg.block_diag(*(linalg.toeplitz(first[:n]) for n in lengths))
    parts = np.split(e, np.cumsum(lengths)[:-1])
    lags = np.vstack([linalg.toeplitz(np.r_[0, part[:-1]], np.zeros(order)) for part in parts])
    both = np.hstack([rows, lags])
    for way in (Banded(rows, experiment), Circulant(rows, experiment, order)):
        white = way.whitened(c)
        factor = r_factor(np.hstack([white.rows, white.lags(e)]))
        R, of_gaps = factor[white.gaps :, white.gaps :], factor.diagonal()[: white.gaps]
        assert_allclose(R.T @ R, both.T @ np.linalg.solve(S, both), rtol=1e-6, atol=1e-6)
        log_determinant = white.log_determinant + np.log(of_gaps**2).sum()
        assert log_determinant == pytest.approx(np.linalg.slogdet(S)[1], abs=1e-6)


@given(SEEDS, st.integers(0, 12))
def test_a_quick_triangle_keeps_a_small_residual(seed, digits):
    regressors, noise = np.hsplit(np.random.default_rng(seed).standard_normal((50, 4)), [3])
    matrix = np.hstack([regressors, regressors.sum(axis=1, keepdims=True) + noise / 10**digits])
    expected = abs(np.linalg.qr(matrix, mode="r")[-1, -1])
    assert abs(fast_r_factor(matrix, 0.0)[-1, -1]) == pytest.approx(expected, rel=1e-3, abs=0)


@given(SEEDS, *[st.integers(1, 3)] * 3)
def test_stacks_are_numpys(seed, rows, inner, columns):
    rng = np.random.default_rng(seed)
    A, B, M = (
        rng.standard_normal((*shape, 2)) @ [1, 1j]
        for shape in ((5, rows, inner), (2, 5, inner, columns), (5, inner, inner))
    )
    assert_allclose(batched_linalg.matmul(A, B), A @ B)
    assert_allclose(batched_linalg.solve(M, B), np.linalg.solve(M, B))
    assert_allclose(batched_linalg.inverse(M), np.linalg.inv(M))
    assert_allclose(batched_linalg.determinant(M), np.linalg.det(M))


@pytest.mark.parametrize("shape", [(1,), (40,), (40, 3)])
def test_a_recursion_is_scipys_filter(shape):
    x, denominator = np.random.default_rng(0).standard_normal(shape), [1, -1.5, 0.7]
    assert_allclose(all_pole_filter(denominator, x), signal.lfilter([1], denominator, x, axis=0))


@given(st.lists(st.floats(), min_size=1, max_size=6))
def test_the_quick_reductions_are_numpys(values):
    values = np.array([values, values]).T
    assert checks.is_finite(values) == np.isfinite(values).all()
    assert_array_equal(max_abs(values), np.abs(values).max())


@given(SEEDS, st.integers(1, 6))
def test_mirrored_roots_lie_inside_and_keep_the_spectrum(seed, order):
    c = 2 * np.random.default_rng(seed).standard_normal(order)
    mirrored = _minimum_phase(c)
    assert np.abs(np.roots([1, *mirrored])).max() < 1 + 1e-9
    before, after = autocovariance(c), autocovariance(mirrored)
    assert_allclose(after / after[0], before / before[0], atol=1e-9)


def test_a_pids_cost_by_frequency_is_that_of_its_responses_in_time():
    model, noise = LinearPlant(0.8, 0.3, 1, K=0.4), 0.05
    P, integral, D, pole, lead = 0.9, 0.3, 0.4, 0.5, 1
    z = control.tf("z")
    G, H, change = 0.3 / (z - 0.8), noise * (1 + 0.4 / (z - 0.8)), 1 - 1 / z
    forward = P + integral / change
    back = (forward + D * (1 - pole) * change / (1 - pole / z)) / z
    # The lead is a delay of the set-point that the error counts from.
    of_r, of_e = forward / (1 + back * G), -back * H / (1 + back * G)
    causes = ((of_r, G * of_r - z**-lead, np.ones(300)), (of_e, G * of_e + H, 10 * np.eye(300)[0]))
    expected = sum(
        np.square(weight * control.forced_response(path.minreal(), U=cause).outputs).sum()
        for u, error, cause in causes
        for weight, path in ((2, error), (3, change * u))
    )
    objective = QuadraticObjective(
        model, *(np.array([[value]]) for value in (noise, 2, 3)), peak=100
    )
    gains = Gains(*np.reshape([P, integral, D], (3, 1, 1)), pole, lead)
    assert np.exp(objective(gains)) == pytest.approx(expected, rel=0.03)


def test_threads_come_back_after_one_thread_even_if_it_fails():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if "scipy" in pool["prefix"]}

    with threadpool_limits(2):
        with pytest.raises(ZeroDivisionError), one_thread():
            assert counts() == {1}
            raise ZeroDivisionError
        assert counts() == {2}


def test_a_task_without_changes_is_a_free_copy():
    task = Task(rate_max=1).locked()
    same = task.replace()
    assert same == task and same.limit([5.0], [0.0]) == [1.0]
    same.rate_max = 2
    assert (same.limit([5.0], [0.0]), task.limit([5.0], [0.0])) == ([2.0], [1.0])


def test_draws_depend_on_the_covariance_and_not_on_its_root():
    rng = np.random.default_rng(0)
    spread, turn = rng.standard_normal((3, 6)), np.linalg.qr(rng.standard_normal((5, 3)))[0]
    one, other = (OneStepModel(np.ones((1, 6)), [s], None, {}) for s in (spread, turn @ spread))
    assert_allclose(one.draws(6), other.draws(6), atol=1e-12)
    assert_allclose(np.cov(one.draws(100_000)[:, 0].T), spread.T @ spread, atol=0.1)


def test_a_study_fits_a_shared_model_once_and_scores_as_without_that(monkeypatch):
    fits, fit = [], model_average._averaged_model
    monkeypatch.setattr(model_average, "_averaged_model", lambda *a: fits.append(1) or fit(*a))
    results = compare(SHORT, ["adaptive-spc", "causal-spc"], [7, 8], workers=1)
    assert len(fits) == 2
    alone = [run_episode(SHORT, CausalSPC, seed).error for seed in (7, 8)]
    assert len(fits) == 4 and results.entries[1].scores["error"] == alone


def test_a_kept_model_is_for_the_same_data_alone_and_cannot_be_spoilt():
    info = two_plate().reset(seed=1000)[1]
    data, task = info["data"].last(200), info["task"]
    datasets = [
        Dataset(data, task),
        Dataset(data, task.replace(past=10)),
        Dataset(data, task, offset_free=True),
        Dataset(data.last(199), task),
    ]
    expected = [averaged_model(dataset, 3).coefficients for dataset in datasets]
    with reusing({}):
        for dataset, coefficients in 2 * [*zip(datasets, expected, strict=True)]:
            assert_array_equal((model := averaged_model(dataset, 3)).coefficients, coefficients)
            model.coefficients[:] = 0


def test_a_slightly_stale_model_tracks_as_well_with_few_new_programs(monkeypatch):
    programs, condense = [], Condenser.condense
    monkeypatch.setattr(Condenser, "condense", lambda *a: programs.append(1) or condense(*a))
    errors, counts = [], []
    for staleness in (0.0, 0.1):
        programs.clear()
        _, y, r = episode(two_plate(noise_std=0.5), AdaptiveSPC(staleness=staleness), samples=239)
        errors.append(rms((y - r)[200:]))
        counts.append(len(programs))
    assert counts[1] < counts[0] / 3 and errors[1] < 1.01 * errors[0]
