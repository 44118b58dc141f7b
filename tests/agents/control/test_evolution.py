"""The compiled simulation of plans, against the plain formulas and against `KernelModel.step`."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agents.control.optimisers.evolution.policy import (
    HIDDEN,
    FeedbackPolicy,
    fill_commands,
    parameter_count,
)
from agents.control.optimisers.evolution.roll_out import Plans, Simulator
from agents.identification.world.fitting import fit_world_model
from agents.models.expansion import Expansion
from tests.support.reward_envs import random_transitions, transitions

STEPS, LIMITS = 12, np.array([[-2.0], [2.0]])


@pytest.fixture(scope="module")
def model():
    y, u, reward, following, *_ = random_transitions(gym.make("Pendulum-v1"), 200)
    following[:, 2] += 0.05 * np.sin(y[:, 2])  # so that the dynamics need a kernel
    fitted = fit_world_model(
        transitions(*(a.astype(float) for a in (y, u, reward, following))), None
    )
    assert fitted.dynamics.amplitude.any()
    return fitted


def open_loop(commands):
    count = commands.shape[2]
    return Plans(np.ones((parameter_count(3, 1), count)), commands, np.zeros((STEPS, count)))


@given(st.integers(0, 999), st.sampled_from([1, 4, 5, 11, 16, 19, 40]), st.integers(0, 70))
def test_an_expansion_is_its_formula(seed, size, centres):
    draw = np.random.default_rng(seed).standard_normal
    shapes = size, (size + 1, size + 1), (size, size + 1), (size, centres), centres
    f, x = Expansion(*map(draw, shapes)), draw((7, size))
    f = f._replace(projection=f.projection / size)
    v = np.column_stack([x - f.origin, np.ones(7)])
    distances = np.square((v @ f.projection.T)[..., None] - f.centres).sum(axis=1)
    expected = ((v @ f.quadratic) * v).sum(axis=1) + (1 + distances / 16) ** -8 @ f.weights
    assert f(x) == pytest.approx(expected)


@given(st.integers(0, 999), st.integers(1, 4), st.integers(1, 3))
def test_a_policy_keeps_its_law_under_another_standardisation(seed, p, m):
    rng = np.random.default_rng(seed)
    y, means, scales = rng.normal(size=p), rng.normal(size=(2, p)), rng.uniform(0.1, 9, (2, p))
    policy = FeedbackPolicy(rng.normal(size=parameter_count(p, m)), means[0], scales[0])
    units = np.zeros((p + HIDDEN + m, 2))
    units[:p] = ((y - means) / scales).T
    both = np.column_stack([policy.parameters, policy.parameters_for(means[1], scales[1])])
    fill_commands(both, units, p)
    assert units[p:, 0] == pytest.approx(units[p:, 1])


def test_a_roll_out_follows_the_kernel_model(model):
    commands = np.random.default_rng(0).uniform(-1.3, 1.3, (STEPS, 1, 5))
    start = np.array([np.cos(2.5), np.sin(2.5), 0.0])
    signals = Simulator(model, LIMITS, False, False).run(start, open_loop(commands)).signals
    x = np.tile([*start, 0.0], (5, 1))
    for k in range(STEPS):
        x = model.dynamics.step(x, 2 * commands[k].T.clip(-1, 1))
        assert pytest.approx(x[:, :3], abs=1e-6) == signals[k + 1, :3].T


def test_the_return_is_a_geometric_series_under_a_constant_risk(model):
    constants = {"termination": 0.0, "terminal_reward": 6.0, "mismatch": -1e9, "density": 1.0}
    parts = {name: Expansion.constant(value, 3) for name, value in constants.items()}
    flat = replace(model, reward=Expansion.constant(-2.0, 4), **parts)
    plans, start = open_loop(np.zeros((STEPS, 1, 1))), np.array([-1.0, 0.0, 0.0])
    series = 1 / (1 - 0.5 * (1 - 1 / STEPS))
    for known, gain in ((None, -2 + 0.5 * 6), (lambda y, u, _: np.full(len(y), 7.0), 7)):
        simulator = Simulator(
            replace(flat, reward_range=np.array([-3, 0.0])), LIMITS, False, False, known
        )
        assert simulator.run(start, plans).returns == pytest.approx(gain * series, rel=2e-3)
