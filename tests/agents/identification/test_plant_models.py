"""What a model set says of a plant's times, gains and noise, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from agents import Dataset
from agents.analysis.frequency_response import FrequencyResponses
from agents.identification.arx.order_selection import ArxOrderSelection
from agents.identification.plant_models import _has_stray_pole, identify_plant
from agents.identification.validation import simulate_log
from ddpc_gym import Task, Trajectory
from tests.support.helpers import bump_test, lagged, noisy, steps


@pytest.mark.parametrize(("rows", "lag", "dead"), [(1500, 100, 35), (30_000, 8, 4)])
def test_the_time_scale_is_the_time_to_half_of_the_outputs_size(rows, lag, dead):
    data = bump_test(rows, lag, dead)[0]
    found = identify_plant([data], linear=True).models.step_responses
    half = dead - lag * np.log(1 - data.y.std() / 2 / (0.5 * data.u.std()))
    assert found.time_scale == pytest.approx(half, abs=1.5)
    assert found.dead_time == pytest.approx(dead, abs=1.5)


@pytest.mark.parametrize("dead", [32, 48, 56])
def test_a_short_log_shows_a_dead_time_beyond_the_first_models_window(dead):
    for seed in range(3):
        u = steps(10 * dead, [-1.0, 0.0, 1.0], seed, holds=(dead // 5, dead))
        data = Trajectory(u, noisy(lagged(u, 0.5, dead)))
        found = identify_plant([data], linear=True).models.step_responses
        assert found.dead_time == pytest.approx(dead, abs=1.5)


@pytest.mark.parametrize("offset", [0.0, 3.0])
def test_a_short_log_around_zero_gets_a_constant_only_if_it_needs_one(offset):
    constants = []
    for seed in range(7):
        u = steps(200, [-1.0, 1.0], seed, holds=(2, 12))
        y = lagged(u, 4) + offset + np.random.default_rng(seed).normal(0, 0.3, len(u))
        models = identify_plant([Trajectory(u, y)], linear=True).models
        origin = models.scaling.sample_map()[:, -1]
        constants.append(models.coefficients[0, 0] @ origin[:-1] - origin[-1])
    assert (np.median(np.abs(constants)) < 1e-9) == (offset == 0)


@pytest.mark.parametrize("lag", [2, 8, 20])
@pytest.mark.parametrize("slow", [0.995, 1.0, 1.004])
def test_a_slow_pole_is_stray_unless_the_arx_model_has_it_too_however_slow_the_plant(lag, slow):
    def polynomial(*poles):
        return np.poly([*poles, *np.zeros(45 - len(poles))])

    own = np.exp(-1 / lag)
    assert _has_stray_pole(polynomial(own, slow), polynomial(own))
    assert not _has_stray_pole(polynomial(own, slow), polynomial(own, 0.99))
    assert not _has_stray_pole(polynomial(own), polynomial(own, slow))


def test_weak_and_slow_crosstalk_sets_no_time_scale():
    u = np.random.default_rng(1).choice([-1.0, 1.0], (30, 2)).repeat(30, axis=0)
    y = np.column_stack([lagged(u[:, 0], 5) + 0.1 * lagged(u[:, 1], 30, 8), lagged(u[:, 1], 5)])
    found = identify_plant([Trajectory(u, noisy(y))], linear=True).models.step_responses
    assert found.detected[0].all() and found.time_scale <= 4


def test_a_square_wave_whose_period_is_a_first_rate_is_modelled():
    u = np.resize([1.0] * 5 + [-1.0] * 5, 3200)
    found = identify_plant([Trajectory(u, noisy(lagged(u, 4)))], linear=True).models.step_responses
    assert found.detected.all() and found.time_scale <= 2


LEVELS = steps(1200, [30, 40, 50, 60, 70], holds=(5, 60))


def test_the_rise_time_runs_from_10_to_90_percent_and_an_integrator_has_none():
    models = identify_plant([Trajectory(LEVELS, noisy(lagged(LEVELS, 20, 5)))], linear=True).models
    assert models.rise_times.item() == pytest.approx(20 * np.log(9), abs=1.5)
    assert models.time_constant == pytest.approx(25, abs=1.5)
    models = identify_plant(
        [Trajectory(LEVELS, noisy(np.cumsum(LEVELS - 50) / 50))], linear=True
    ).models
    assert np.isnan(models.rise_times.item()) and not models.settles and not models.is_unstable


def test_the_simulation_follows_the_plant_and_not_the_noise():
    true = lagged(LEVELS, 20, 5)
    data = [Trajectory(LEVELS, noisy(true, 0.5))]
    run = simulate_log(identify_plant(data, linear=True).models, data)
    assert run.measured == pytest.approx(data[0].y) and run.restarts is None
    assert (run.simulated[200:, 0] - true[200:]).std() < 0.1


def sensor_std(y):
    models = identify_plant([Trajectory(LEVELS, y)], linear=True).models
    density = FrequencyResponses(models, 1, 1, 2048).sensor_noise
    return np.sqrt(density.real.mean()) * models.scaling.y_scale.item()


def test_loads_are_no_sensor_noise_but_colour_and_hum_are():
    true, white = lagged(lagged(LEVELS, 20, 2), 4), noisy(0 * LEVELS, 1)
    loads = lagged(lagged(steps(1200, [-8, 0, 8], 1, (50, 300)), 20), 4)
    assert sensor_std(true + loads + 0.1 * white) == pytest.approx(0.1, rel=0.2)
    coloured = signal.lfilter([1], [1, -0.7], white)
    assert sensor_std(true + coloured) == pytest.approx(coloured.std(), rel=0.25)
    filtered = signal.lfilter(*signal.butter(2, 0.3), 0.1 * white)
    assert sensor_std(true + filtered) == pytest.approx(filtered.std(), rel=0.25)
    hum = np.sin(1.1 * np.arange(1200))
    assert sensor_std(true + hum + 0.1 * white) == pytest.approx(np.sqrt(0.51), rel=0.15)


def test_a_gain_that_changes_widens_the_set_and_a_steady_one_does_not():
    steady = identify_plant(
        [Trajectory(LEVELS, noisy(lagged(LEVELS, 10), 0.1))], linear=True
    ).models
    assert (steady.with_gain_errors(1).coefficients == steady.coefficients).all()
    ageing = lagged((LEVELS - 50) * np.linspace(1.4, 0.6, 1200), 10)
    early, late = identify_plant(
        [Trajectory(LEVELS, noisy(ageing, 0.1))], linear=True
    ).models.misfit.gains[4:]
    assert (early.item(), late.item()) == pytest.approx((1.3, 0.7), abs=0.12)


def test_the_bursts_of_misfit_at_a_sensors_end_stop_are_no_noise():
    clipped = lagged(lagged(LEVELS, 20, 2), 4).clip(max=63)
    assert sensor_std(noisy(clipped, 0.02)) == pytest.approx(0.02, rel=0.5)


def conical_tank(u, noise):
    """Its lag is 28 h^2.5 at the level h."""
    levels = [1.0]
    for inflow in lagged(u, 2, 2)[1:]:
        levels.append(levels[-1] + (inflow - levels[-1] ** 0.5) / (14 * levels[-1] ** 2))
    return [Trajectory(u, noisy(np.array(levels), noise))]


@pytest.mark.parametrize("seed", range(1000, 1008))
def test_a_conical_tank_gets_a_curve_or_else_an_uncertain_gain(seed):
    u = steps(700, [0.55, 0.7, 0.85, 1, 1.1], seed, holds=(20, 100))
    curves, _, models = identify_plant(conical_tank(u, 0.004))
    assert curves or models.misfit.notable == [0]


@pytest.mark.parametrize("seed", range(1000, 1008))
def test_a_conical_tank_gets_no_unstable_mode_that_the_inputs_cannot_reach(seed):
    u = steps(900, [0.9, 1.1], seed, holds=(8, 80))
    models = identify_plant(conical_tank(u, 0.002)).models
    assert max(np.abs(np.roots(A.ravel())).max() for A in models.polynomials()[0]) < 1


@pytest.mark.parametrize("seed", range(3))
def test_the_noise_floor_is_what_white_noise_would_do_on_average(seed):
    u = steps(4000, [-1, 0, 1], seed)
    y, task = lagged(lagged(u, 10, 1), 3), Task(1, 1, 12, 1)
    noise = 0.05 * y.std() * np.random.default_rng(seed).standard_normal(len(y))
    searches = (
        ArxOrderSelection(Dataset(Trajectory(u, y), task), False, noise_floor=np.array([0.05])),
        ArxOrderSelection(Dataset(Trajectory(u, y + noise), task), False),
    )
    floored, measured = ([*s.armax(s.families(0, [0])[0], [2], 1)] for s in searches)
    assert_allclose(floored[0].error, measured[0].error, atol=0.03)
    floored, measured = (s.dense_arx(s.families(0, [0])[0], 6).error for s in searches)
    assert_allclose(floored, measured, atol=0.05)
