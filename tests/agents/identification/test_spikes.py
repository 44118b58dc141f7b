"""The one spike filter, on signals whose spikes are known."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import signal

from agents.identification.diagnostics.spikes import find_spikes
from tests.support.helpers import lagged, steps

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.integers(1, 3), st.sampled_from([-1, 1]))
def test_spikes_of_up_to_three_samples_are_found_and_nothing_else(seed, length, sign):
    rng = np.random.default_rng(seed)
    y = lagged(steps(600, [0, 1], seed, (20, 60)), 15).ravel() + rng.normal(0, 0.01, 600)
    spikes = np.zeros(600, dtype=bool)
    for start in 50 + 100 * np.arange(5) + rng.integers(0, 50, 5):
        spikes[start : start + length] = True
    assert_array_equal(find_spikes(y + sign * spikes), spikes)
    assert not find_spikes(y + sign * spikes, min_height=1.5).any()


@given(SEEDS, st.floats(0.1, 1.0), st.floats(0.85, 0.98))
def test_a_resonance_that_rings_after_a_step_has_none(seed, angle, radius):
    u = np.repeat(np.random.default_rng(seed).normal(size=4), 400)
    y = signal.lfilter([0, 1], [1, -2 * radius * np.cos(angle), radius**2], u)
    assert not find_spikes(y).any()


@given(SEEDS)
def test_a_coarse_sensor_that_flickers_has_none(seed):
    y = np.linspace(0, 5, 500) + np.random.default_rng(seed).normal(0, 0.03, 500)
    assert not find_spikes(y.round()).any()
