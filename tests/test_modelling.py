"""The time scale and the dead time of a model set, against closed forms."""

import numpy as np
import pytest
from scipy import signal

from ddpc_gym import Trajectory
from evaluation.commissioning.modelling.estimation import estimated_models
from tests.helpers import bump_test


def lagged(u, lag, dead=0):
    pole = np.exp(-1 / lag)
    return signal.lfilter([0] * (dead + 1) + [1 - pole], [1, -pole], u)


def noisy(y):
    return y + np.random.default_rng(0).normal(0, 0.01, y.shape)


@pytest.mark.parametrize(("rows", "lag", "dead"), [(1500, 100, 35), (30_000, 8, 4)])
def test_the_time_scale_is_the_time_to_half_of_the_outputs_size(rows, lag, dead):
    data = bump_test(rows, lag, dead)[0]
    found = estimated_models([data]).step_responses
    half = dead - lag * np.log(1 - data.y.std() / 2 / (0.5 * data.u.std()))
    assert found.time_scale == pytest.approx(half, abs=1.5)
    assert found.dead_time == pytest.approx(dead, abs=1.5)


def test_weak_and_slow_crosstalk_sets_no_time_scale():
    u = np.random.default_rng(1).choice([-1.0, 1.0], (30, 2)).repeat(30, axis=0)
    y = np.column_stack([lagged(u[:, 0], 5) + 0.1 * lagged(u[:, 1], 30, 8), lagged(u[:, 1], 5)])
    found = estimated_models([Trajectory(u, noisy(y))]).step_responses
    assert found.detected[0].all() and found.time_scale <= 4


def test_a_square_wave_whose_period_is_a_first_rate_is_modelled():
    u = np.resize([1.0] * 5 + [-1.0] * 5, 3200)
    found = estimated_models([Trajectory(u, noisy(lagged(u, 4)))]).step_responses
    assert found.detected.all() and found.time_scale <= 2
