"""The extended Kalman filter, its likelihood, and the noise levels that maximise it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

from agents import Loop, Model, OracleMPC, from_model
from agents.identification.dataset import Dataset
from agents.identification.noise_levels import noise_levels
from agents.identification.segments import FOLDS, cut
from agents.models import kalman_loops
from agents.models.extended_kalman import filtered
from agents.models.model import NoiseLevels
from ddpc_gym import DDPCWarning, Task, Trajectory
from evaluation import get_scenario, run_episode

A, B, C = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([0.1, 0.5]), np.array([[1, 0], [0.5, 1.0]])


class Linear(Model):
    def state(self, u_past, y_past):
        return np.linalg.solve(C, y_past[:, -1].T).T

    def step(self, x, u):
        return x @ A.T + u * B

    def output(self, x):
        return x @ C.T


def linear_run(steps, r, q, seed=0):
    rng, x, y = np.random.default_rng(seed), np.zeros(2), []
    u = rng.normal(size=(steps, 1))
    for value in u:
        x = A @ x + B * value + np.sqrt(q) * rng.normal(size=2)
        y.append(C @ x + np.sqrt(r) * rng.normal(size=2))
    return u, np.array(y)


def record_of(u, y, variances):
    return filtered(Linear(), [(u, y)], 1, NoiseLevels(*variances.reshape(2, 2), np.ones(2)), 1.0)[
        0
    ]


def test_its_likelihood_is_that_of_the_joint_gaussian():
    r, q, steps = np.array([0.2, 0.1]), np.array([0.05, 0.3]), 8
    u, y = linear_run(steps + 1, r, q)
    y[3, 1] = np.nan
    # Each output is affine in the first state and the process noises.
    x, by_noise, means, rows = np.linalg.solve(C, y[0]), np.eye(2, 2 * steps + 2), [], []
    for k in range(1, steps + 1):
        x, by_noise = A @ x + B * u[k], A @ by_noise + np.eye(2, 2 * steps + 2, 2 * k)
        means.append(C @ x)
        rows.append(C @ by_noise)
    rows, seen = np.vstack(rows), ~np.isnan(y[1:].ravel())
    covariance = rows * np.r_[1, 1, np.tile(q, steps)] @ rows.T + np.diag(np.tile(r, steps))
    joint = multivariate_normal(np.ravel(means)[seen], covariance[seen][:, seen])
    expected = -2 * joint.logpdf(y[1:].ravel()[seen]) - seen.sum() * np.log(2 * np.pi)
    assert record_of(u, y, np.r_[r, q]).deviance == pytest.approx(expected)


def test_the_smoother_gives_the_slope_of_the_likelihood():
    (u, y), variances = linear_run(40, 0.1, 0.1), np.array([0.2, 0.1, 0.05, 0.3])
    found, expected = kalman_loops.noise_scores(*record_of(u, y, variances)[1:])
    slope = approx_fprime(variances, lambda v: record_of(u, y, v).deviance, 1e-7)
    assert_allclose(expected - found, slope, rtol=1e-3)


def test_the_noise_levels_are_those_of_the_plant():
    r, q = np.array([0.04, 0.16]), np.array([0.01, 0.02])
    dataset = Dataset(Trajectory(*linear_run(1000, r, q)), Task(1, 2, 1, 5))
    noise = noise_levels(Linear(), dataset)
    assert_allclose(noise.measurement, r, rtol=0.2)
    assert_allclose(noise.process, q, rtol=0.5)


@pytest.mark.parametrize("process_noise", [0.0, 0.1])
def test_exact_readings_get_no_filter(process_noise):
    dataset = Dataset(Trajectory(*linear_run(300, 0.0, process_noise)), Task(1, 2, 1, 5))
    assert noise_levels(Linear(), dataset) is None


@pytest.mark.parametrize("offset_free", [False, True])
def test_a_given_model_is_filtered_and_still_rejects_a_load(offset_free):
    task = Task(1, 2, 2, 10, error_weight=[1, 0], change_weight=0.01)
    errors = {}
    for data in (Trajectory(*linear_run(500, 0.04, 0.0)), None):
        agent = from_model(Linear(), task, data=data, offset_free=offset_free)
        loop, rng, x, outputs = Loop(agent, 0, [0, 0]), np.random.default_rng(1), np.zeros(2), []
        for k in range(600):
            u = loop.step(C @ x + 0.2 * rng.normal(size=2), [1, 0])
            x = A @ x + B * u + 0.1 * (k >= 150)
            outputs.append(x[0] - 1)
        errors[data is None] = np.std(outputs[30:150]), abs(np.mean(outputs[450:]))
    assert errors[False][0] < 0.6 * errors[True][0] and errors[False][1] < 0.05


def draining(x, u):
    return x + 0.1 * u - 0.2 * np.sqrt(x)


def draining_data():
    rng, y = np.random.default_rng(0), [np.full(1, 0.1)]
    for value in (u := rng.uniform(0.3, 2, 40).repeat(10)):
        y.append(draining(y[-1], value))
    return Trajectory(u, y[1:] + 0.1 * rng.normal(size=(400, 1)))


def test_readings_at_which_the_model_is_undefined_leave_the_filter_on():
    data = draining_data()
    assert data.y.min() < 0
    agent = from_model(draining, Task(1, 1, 1, 5, input_min=0, input_max=2), data=data)
    assert agent.chosen["noise_std"] == pytest.approx([0.1], rel=0.15)


def test_a_model_that_contradicts_its_data_earns_a_warning():
    with pytest.warns(DDPCWarning, match="contradicts the data.* next state"):
        from_model(lambda x, u: 0.1 * u, Task(1, 1, 1, 5), data=draining_data())


def test_the_oracle_balances_the_pendulum_under_heavy_noise():
    clean, noisy = (
        run_episode(scenario, lambda s=scenario: OracleMPC(**s.oracle_settings), 1001).own_return
        for scenario in (get_scenario("pendulum").replace(noise_std=std) for std in (0, 0.1))
    )
    assert noisy == pytest.approx(clean, rel=0.05)


@given(st.lists(st.integers(1, 90), min_size=1, max_size=6), st.integers(1, 5), st.integers(3, 40))
def test_segments_hold_each_sample_once_in_blocks_of_time(lengths, lags, longest):
    time = np.arange(float(sum(lengths)))[:, None]
    segments = cut([(t, t) for t in np.split(time, np.cumsum(lengths)[:-1])], lags, longest)
    assert np.vstack([s.y[s.overlap :] for s in segments]).tolist() == time.tolist()
    assert all(len(s.y) - s.overlap <= longest and s.overlap <= lags for s in segments)
    folds = [s.fold for s in segments]
    assert folds == sorted(folds) and set(folds) <= set(range(FOLDS))
