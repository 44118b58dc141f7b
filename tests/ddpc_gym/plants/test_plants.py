import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from scipy.integrate import solve_ivp

from benchmarks.random_plants import random_plant
from ddpc_gym import (
    PRBS,
    InputError,
    Multisine,
    QuadrupleTank,
    Setup,
    SquareWave,
    Steps,
    TrackingEnv,
    flexible_transmission,
)

U = np.random.default_rng(0).standard_normal((80, 2))


def outputs(plant, u):
    return plant.simulate(u, np.zeros((len(u), plant.outputs)))[1]


@given(st.integers(0, 10**6), st.integers(1, 100))
def test_block_simulation_equals_scipys(seed, samples):
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, 2, 3, feedthrough=True)
    u, e = rng.standard_normal((samples, 2)), rng.standard_normal((samples, 3))
    system = (plant.A, np.hstack([plant.B, plant.K]), plant.C, np.hstack([plant.D, np.eye(3)]), 1)
    assert_allclose(plant.simulate(u, e)[1], signal.dlsim(system, np.hstack([u, e]))[1], atol=1e-9)


@pytest.mark.parametrize(
    ("load", "b", "a"),
    [
        ("none", [0.28261, 0.50666], [-1.41833, 1.58939, -1.31608, 0.88642]),
        ("half", [0.10276, 0.18123], [-1.99185, 2.20265, -1.84083, 0.89413]),
        ("full", [0.06408, 0.10407], [-2.09679, 2.31962, -1.93353, 0.87129]),
    ],
)
def test_the_transmission_has_its_published_transfer_function(load, b, a):
    expected = signal.lfilter([0, 0, 0, *b], [1, *a], U[:, 0])
    assert_allclose(outputs(flexible_transmission(load), U[:, :1])[:, 0], expected, atol=1e-12)


def test_the_transmission_meets_its_published_checks():
    plant = flexible_transmission()
    moduli = np.sort(np.abs(np.linalg.eigvals(plant.A)))[-4:]
    assert_allclose(moduli, [0.965, 0.965, 0.976, 0.976], atol=5e-4)
    assert outputs(plant, np.ones((2000, 1)))[-1, 0] == pytest.approx(1.065, abs=5e-4)


def test_the_boeing_is_the_sampled_continuous_model():
    A = [[-0.003, 0.039, 0, -0.322], [-0.065, -0.319, 7.74, 0], [0.02, -0.101, -0.429, 0]]
    B = [[0.01, 1], [-0.18, -0.04], [-1.16, 0.598], [0, 0]]
    sampled = control.ss([*A, [0, 0, 1, 0]], B, [[1, 0, 0, 0], [0, -1, 0, 7.74]], 0).sample(0.1)
    expected = control.forced_response(sampled, inputs=U.T).outputs.T
    assert_allclose(outputs(TrackingEnv("Boeing747-v0").setup.plant, U), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("phase", "levels", "time_constants"),
    [
        ("minimum", [12.263, 12.783, 1.634, 1.409], [62, 90, 23, 30]),
        ("non-minimum", [12.442, 13.167, 4.730, 4.986], [63, 91, 39, 56]),
    ],
)
def test_the_tank_meets_its_published_checks(phase, levels, time_constants):
    tank = QuadrupleTank(phase)
    assert_allclose(tank.levels, levels, atol=5e-4)
    assert_allclose(outputs(tank, 0 * U), 0, atol=1e-12)
    # The published constants belong to the measured levels, which differ a little.
    assert_allclose(-tank.dt / np.log(np.diag(tank.linearised().A)), time_constants, rtol=0.06)


def test_the_tank_follows_its_differential_equations():
    def rise(_, h, v1, v2):
        q = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981 * h)
        pumps = [0.7 * 3.33 * v1, 0.6 * 3.35 * v2, 0.4 * 3.35 * v2, 0.3 * 3.33 * v1]
        return (pumps - q + [q[2], q[3], 0, 0]) / [28, 32, 28, 32]

    tank = QuadrupleTank()
    levels = [tank.levels]
    for u in U[:-1]:
        levels.append(solve_ivp(rise, (0, 3), levels[-1], args=3 + u.clip(-3), rtol=1e-9).y[:, -1])
    assert_allclose(outputs(tank, U), 0.5 * (levels - tank.levels)[:, :2], atol=1e-5)


def test_tank_levels_are_never_negative():
    tank = QuadrupleTank()
    state, y = tank.simulate(np.full((300, 2), -5.0), np.zeros((300, 2)))
    assert (state + tank.levels >= 0).all() and (y >= -0.5 * tank.levels[:2]).all()


@pytest.mark.parametrize(
    ("system", "dt"),
    [
        (([[-2]], [[1]], [[4]]), 0.1),
        (control.tf(4, [1, 2]), 0.1),
        (control.ss(-2, 1, 4, 0), 0.1),
        (control.tf(4, [1, 2]).sample(0.1), None),
        (signal.lti([4], [1, 2]), 0.1),
        (signal.ZerosPolesGain([], [-2], 4), 0.1),
        (signal.StateSpace(-2, 1, 4, 0).to_discrete(0.1), None),
    ],
)
def test_every_form_of_a_model_has_the_closed_form_step_response(system, dt):
    y = outputs(Setup.of(system, dt).plant, np.ones((20, 1)))
    assert_allclose(y[:, 0], 2 * (1 - np.exp(-0.2 * np.arange(20))), atol=1e-12)


def test_a_transfer_matrix_keeps_its_channels_apart():
    numerators, denominators = [[[1], [2, 0]], [[3], [1]]], [[[1, -0.5]] * 2, [[1, 0.3], [1, 0]]]
    plant = Setup.of(control.tf(numerators, denominators, True)).plant
    first = signal.lfilter([0, 1], [1, -0.5], U[:, 0]) + signal.lfilter([2], [1, -0.5], U[:, 1])
    assert_allclose(outputs(plant, U)[:, 0], first, atol=1e-12)


@pytest.mark.parametrize(
    ("system", "dt", "message"),
    [
        (control.tf(1, [1, 1]), None, "give a sample time"),
        (control.tf(1, [1, 0.5], 0.2), 0.1, "leave dt out"),
        (([[1, 0]], [[1]], [[1]]), None, "A has shape"),
        ("motor", None, "Cannot make a plant"),
    ],
)
def test_unusable_models_are_refused(system, dt, message):
    with pytest.raises(InputError, match=message):
        Setup.of(system, dt)


def test_an_unstable_plant_is_named_as_such():
    with pytest.raises(InputError, match="unstable"):
        TrackingEnv(Setup.of(([[2.0]], [[1]], [[1]]))).reset()


def test_references():
    k = np.arange(6)
    assert_array_equal(SquareWave(1, [2, 3], period=4)(k)[:, 1], [1, 1, 3, 3, 1, 1])
    assert_array_equal(Steps([5, 7], hold=2)(k)[:, 0], [5, 5, 7, 7, 5, 5])
    held = Setup.of(([[0.5]], [[1]], [[1]]), reference=[1, 2, 3]).set_points(0, 5)
    assert_array_equal(held[:, 0], [1, 2, 3, 3, 3])


def test_excitations():
    rng = np.random.default_rng(0)
    binary = PRBS([1, 2], hold=3)(rng, 300, 2)
    assert set(binary[:, 1]) == {-2, 2} and (binary[::3] == binary[2::3]).all()
    sines = Multisine(rms=2, band=0.5)(rng, 400, 1)[:, 0]
    spectrum = np.abs(np.fft.rfft(sines))
    assert sines.std() == pytest.approx(2)
    assert np.ptp(spectrum[1:100]) < 1e-9 and spectrum[101:].max() < 1e-9
