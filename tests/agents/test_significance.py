"""The one significance test, against its false-alarm rate and closed forms."""

import numpy as np
import pytest
from scipy import signal

from agents.significance import FALSE_ALARM_RATE, is_significant, variance_inflation


@pytest.mark.parametrize(("parameters", "trials"), [(1, 1), (3, 1), (2, 5)])
def test_noise_passes_at_the_false_alarm_rate(parameters, trials):
    statistics = np.random.default_rng(0).chisquare(parameters, (400_000, trials)).max(axis=1)
    rate = is_significant(statistics, parameters, trials).mean()
    assert rate == pytest.approx(FALSE_ALARM_RATE, rel=0.3)


@pytest.mark.parametrize("pole", [-0.5, 0.0, 0.5, 0.8])
def test_the_inflation_of_first_order_noise_is_its_closed_form_and_never_below_one(pole):
    noise = signal.lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=200_000))
    expected = max((1 + pole) / (1 - pole), 1)
    assert variance_inflation(noise, lags=150) == pytest.approx(expected, rel=0.12)
