"""Kinds of noise, and controllers that record the data."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from agents import PID, SPC, OracleMPC
from ddpc_gym import LQG, InputError, Outliers, StudentT, TrackingVectorEnv, Uniform
from evaluation import get_scenario
from tests.support.helpers import fitted, lag


def noise_of(**settings):
    env = lag(excitation=lambda rng, *shape: np.zeros(shape), excitation_steps=20_000, **settings)
    return env.reset(seed=0)[1]["data"].y[:, 0]


@pytest.mark.parametrize(
    ("kind", "law"),
    [
        ("gaussian", stats.norm()),
        ("uniform", stats.uniform(-(3**0.5), 12**0.5)),
        ("student-t", stats.t(3, scale=3**-0.5)),
        (StudentT(6), stats.t(6, scale=(4 / 6) ** 0.5)),
        (lambda rng, *shape: rng.laplace(size=shape), stats.laplace()),
    ],
)
def test_noise_has_its_distribution(kind, law):
    assert stats.kstest(noise_of(noise_kind=kind, noise_std=0.3) / 0.3, law.cdf).pvalue > 0.01


def test_outliers_change_only_a_few_samples_of_the_same_noise():
    factors = noise_of(noise_kind=Outliers(0.05, 7)) / noise_of()
    assert set(factors.round(6)) == {1, 7} and (factors > 2).mean() == pytest.approx(0.05, rel=0.15)


def test_an_episodic_environment_takes_the_kind_of_noise_too():
    settings = {"excitation_steps": 300, "excitation": lambda rng, *shape: np.zeros(shape)}
    runs = [
        gym.make("UnbalancedDisk-v0", **settings, noise_kind=Uniform(), noise_std=std).reset(seed=0)
        for std in (0.0, 0.1)
    ]
    clean, noisy = (info["data"][0].y for _, info in runs)
    assert 0.16 < np.abs(noisy - clean).max() < 0.1 * 3**0.5


def test_a_function_records_the_closed_loop_of_its_law():
    dither = lag(noise_std=0).reset(seed=3)[1]["data"].u[:, 0]
    env = lag(noise_std=0, feedback=lambda obs: -0.5 * obs[11:12])
    data = env.reset(seed=3)[1]["data"]
    assert_allclose(data.y[:, 0], signal.lfilter([0, 0.4], [1, -0.8, 0.2], dither), atol=1e-12)
    assert_allclose(data.u[1:, 0], dither[1:] - 0.5 * data.y[:-1, 0], atol=1e-12)


@pytest.mark.parametrize("make", [PID, SPC, lambda: fitted(lag(), SPC(replan_every=3))])
def test_an_agent_records_alike_in_every_reset_and_leaves_the_noise_alone(make):
    env = lag(feedback=make(), excitation_steps=150, input_min=-2, input_max=2)
    first, again = (env.reset(seed=5)[1]["data"] for _ in range(2))
    batch = TrackingVectorEnv(env.setup, num_envs=2).reset(seed=4)[1]["data"]
    assert_allclose([again.y, batch[1].y], [first.y] * 2, atol=1e-12)
    open_loop = lag(excitation_steps=150, input_min=-2, input_max=2).reset(seed=5)[1]["data"]
    noises = [
        d.y[:, 0] - signal.lfilter([0, 0.4], [1, -0.8], d.u[:, 0]) for d in (first, open_loop)
    ]
    assert_allclose(*noises, atol=1e-12)
    assert np.abs(first.u).max() == 2 and np.abs(first.u - open_loop.u).max() > 0.1


def test_an_unfitted_agent_can_record_an_unstable_plant():
    scenario = get_scenario("cart-pendulum").replace(excitation_steps=200)
    env = scenario.env(feedback=OracleMPC(scenario.setup.plant, terminal=True))
    assert np.abs(env.reset(seed=0)[1]["data"].y).max() < 1
    with pytest.raises(InputError, match=r"runs away .* another feedback"):
        scenario.env(feedback=lambda obs: [0.0], excitation_steps=1000).reset(seed=0)


def test_a_scenario_file_names_its_noise_and_feedback():
    text = 'base = "paper"\nfeedback = "{}"\n[noise_kind]\nkind = "student-t"\ndof = 5\n'
    for name, kind in (("lqg(input_weight=9)", LQG), ("spc", SPC)):
        Path("s.toml").write_text(text.format(name))
        setup = get_scenario("s.toml").setup
        assert setup.noise_kind == StudentT(5) and type(setup.feedback) is kind
    Path("s.toml").write_text(text.format("code.py"))
    with pytest.raises(InputError, match="Unknown feedback"):
        get_scenario("s.toml")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lag(noise_kind="student"), "Did you mean 'student-t'"),
        (lambda: lag(noise_kind=Uniform), r"Uniform\(\)"),
        (lambda: lag(noise_kind=lambda rng, n, outputs: np.zeros(3)), "The noise has shape"),
        (lambda: StudentT(2), "above 2"),
        (lambda: Outliers(2), "probability"),
        (lambda: lag(feedback=SPC), "an agent such as"),
        (lambda: lag(feedback=lambda obs: [1, 2]).reset(), "cannot record .* shape"),
        (lambda: lag(feedback=fitted(lag(past=3), SPC())).reset(), "cannot record .* observation"),
    ],
)
def test_bad_settings_name_the_cure(make, message):
    with pytest.raises(InputError, match=message):
        make()
