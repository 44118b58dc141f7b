"""The one output-error fitter, against true parameters and a closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from agents.identification.process.output_error import OutputError
from agents.models.process_model import ProcessModel
from tests.support.helpers import steps


def lag(dead_time, time_constant):
    return ProcessModel("lag", np.array([dead_time, time_constant]))


def problem(seed, truth, gains, **options):
    u = [steps(400, [-1, 0, 1], seed + channel) for channel in truth]
    y = 3 + sum(gains[c] * model.response(u[c]) for c, model in truth.items())

    def responses(channel, model):
        return model.response(u[channel])[:, None]

    return OutputError(y, responses, np.ones((400, 1)), 400, **options)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(0, 4), st.floats(3, 30), st.sampled_from([0, 0.1]))
def test_two_paths_are_found_from_a_rough_start(seed, dead_time, time_constant, corner):
    truth = {0: lag(dead_time, time_constant), 1: lag(1.5, 8)}
    fitter = problem(seed, truth, [2, -1], corner=corner)
    _, found = fitter.refine(dict.fromkeys(truth, lag(2.2, 12)), [[0], [1]], 1e-12, 100)
    for channel, model in truth.items():
        assert_allclose(found[channel].parameters, model.parameters, rtol=1e-3, atol=1e-2)
    assert_allclose(fitter.solve(found)[0], [2, -1, 3], rtol=1e-3)


def test_a_ridge_gives_the_regularised_normal_equations():
    truth, L = {0: lag(1, 10)}, np.array([[5.0, 0.0]])
    fitter = problem(0, truth, [2], ridge=L)
    X = np.hstack([fitter.responses(0, truth[0]), fitter.fixed])
    assert_allclose(fitter.solve(truth)[0], np.linalg.solve(X.T @ X + L.T @ L, X.T @ fitter.y))


def test_a_tight_prior_holds_a_parameter_and_the_cost_counts_it():
    fitter = problem(0, {0: lag(1, 10)}, [2], prior=lambda _, m: [1e3 * (m.parameters[0] - 2.5)])
    cost, found = fitter.refine({0: lag(1, 10)}, [[0]], 1e-10, 100)
    assert found[0].parameters[0] == pytest.approx(2.5, abs=1e-3)
    assert cost == pytest.approx(fitter.cost(found))
