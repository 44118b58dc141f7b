"""Each method against an independent answer."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from agents import SPC, AveragedDeePC, CausalSPC, DeePC, GammaDDPC, IVDeePC, OracleMPC
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory
from tests.support.helpers import ACCURATE, episode, hankel, rms, small_mimo, start, two_plate
from tests.support.literal import literal_deepc, literal_plan, plans


@pytest.mark.parametrize(
    "weights",
    [
        {"lambda_g": 0},
        {"lambda_g": 5},
        {"lambda_projection": 50},
        {"lambda_g": 1, "lambda_projection": 20, "lambda_y": 30},
        {"lambda_1": 0.5},
        {"lambda_1": 0.5, "lambda_projection": 20},
        {"lambda_1": 1, "lambda_g": 2, "lambda_y": 100},
    ],
)
def test_deepc_solves_the_papers_problem(weights):
    env = small_mimo()
    for data, obs, plan in plans(env, DeePC(**weights), samples=110):
        u, y, cost, g, sigma = literal_deepc(data, env.task, obs, **weights)
        assert_allclose(plan.inputs, u, atol=1e-4)
        assert_allclose(plan.outputs, y, atol=1e-4)
        assert plan.cost == pytest.approx(cost, rel=1e-5, abs=1e-7)
        if any(weights.values()):  # or else g is not unique
            assert_allclose(plan.g, g, atol=2e-4)
        assert plan.slack is None if sigma is None else np.abs(plan.slack - sigma).max() < 1e-4


@pytest.mark.parametrize("weights", [{}, {"lambda_g": 1e4}, {"lambda_1": 1e3, "lambda_y": 1e5}])
def test_deepc_solves_the_papers_problem_on_the_two_plates(weights):
    env, agent = two_plate(), DeePC(**weights)
    for data, obs, plan in plans(env, agent, samples=239, steps=(0, 3)):
        chosen = {name: value for name, value in agent.chosen.items() if name.startswith("lambda")}
        assert_allclose(plan.inputs, literal_deepc(data, env.task, obs, **chosen)[0], atol=2e-3)
    assert agent.failures == 0


@pytest.mark.parametrize("own_instruments", [False, True])
def test_iv_deepc_solves_the_papers_problem(own_instruments):
    env = small_mimo()
    given = np.random.default_rng(0).standard_normal((40, 100)) if own_instruments else None
    for data, obs, plan in plans(env, IVDeePC(instruments=given), samples=110):
        U_p, Y_p, U_f, Y_f = hankel(data, 6, 5)
        Z = given if own_instruments else np.vstack([U_p, Y_p, U_f])
        g = Z.T / 100 @ cp.Variable(40)
        equations = [np.vstack([U_p, Y_p]) @ g == obs[:30]]
        u, *_ = literal_plan(env.task, obs, U_f @ g, Y_f @ g, equations=equations)
        assert_allclose(plan.inputs, u, atol=1e-4)
        assert_allclose(plan.g, g.value, atol=1e-3)


def test_averaging_is_iv_deepc_with_gaussian_instruments():
    instruments = np.random.default_rng(7).spawn(1)[0].standard_normal((190, 40)).T
    ours, other, iv = (
        episode(small_mimo(), agent)[0]
        for agent in (AveragedDeePC(seed=7), AveragedDeePC(), IVDeePC(instruments=instruments))
    )
    assert_allclose(ours, iv, atol=1e-7)
    assert rms(ours - other) > 1e-2


def test_gamma_ddpc_solves_its_lq_form():
    env = small_mimo()
    for data, obs, plan in plans(env, GammaDDPC(beta_2=0.3, beta_3=2), samples=200):
        L = np.linalg.qr(np.vstack(hankel(data, 6, 5)).T / np.sqrt(190), mode="r").T
        gamma = cp.Variable(55)
        cost = 0.3 * cp.sum_squares(gamma[30:40]) + 2 * cp.sum_squares(gamma[40:])
        equations = [L[:30] @ gamma == obs[:30]]
        u, *_ = literal_plan(env.task, obs, L[30:40] @ gamma, L[40:] @ gamma, cost, equations)
        assert_allclose(plan.inputs, u, atol=1e-4)


def test_the_oracle_is_mpc_on_the_kalman_state():
    env = small_mimo(feedthrough=True)
    A, B, C, D, K = (getattr(env.setup.plant, name) for name in "ABCDK")
    for data, obs, plan in plans(env, OracleMPC(env.setup.plant), samples=200):
        x = np.zeros(len(A))
        u_now, y_now, _ = env.signals()
        for u, y in zip([*data.u, *u_now], [*data.y, *y_now], strict=True):
            x = A @ x + B @ u + K @ (y - C @ x - D @ u)
        u, y = cp.Variable((5, 2)), []
        for k in range(5):
            y.append(C @ x + D @ u[k])
            x = A @ x + B @ u[k]
        assert_allclose(plan.inputs, literal_plan(env.task, obs, u, cp.hstack(y))[0], atol=1e-5)


def test_spc_is_least_squares_over_several_experiments():
    env = small_mimo(excitation_steps=3000)
    runs = [env.reset(seed=seed)[1]["data"] for seed in (0, 1)]
    U_p, Y_p, U_f, Y_f = map(np.hstack, zip(*(hankel(data, 6, 5) for data in runs), strict=True))
    expected = Y_f @ np.linalg.pinv(np.vstack([U_p, Y_p, U_f]))
    u, y = runs[0].u, runs[0].y
    predicted = SPC().fit(runs, env.task).predict(u[:6], y[:6], u[6:11])
    assert_allclose(predicted.ravel(), expected @ np.r_[U_p[:, 0], Y_p[:, 0], U_f[:, 0]])


@pytest.mark.parametrize("make", [two_plate, small_mimo])
def test_iv_deepc_equals_spc_through_a_whole_episode(make):
    samples = 539 if make is two_plate else None
    iv, spc = (episode(make(), agent, samples=samples)[0] for agent in (IVDeePC(), SPC()))
    assert_allclose(iv, spc, rtol=0, atol=1e-6)


@pytest.mark.parametrize("make", [two_plate, small_mimo])
@pytest.mark.parametrize("method", [*ACCURATE, AveragedDeePC, lambda: DeePC(lambda_g=0)])
def test_without_noise_every_method_matches_the_oracle(make, method):
    env = make(noise_std=0, episode_steps=400)
    expected = episode(env, OracleMPC(env.setup.plant))[0]
    assert_allclose(episode(env, method())[0], expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("method", [SPC, IVDeePC, DeePC, GammaDDPC, AveragedDeePC])
def test_too_few_columns_work_with_a_warning(method):
    with pytest.warns(DDPCWarning, match="30 Hankel columns are too few"):
        u, _, _ = episode(two_plate(episode_steps=100), method(), samples=69)
    assert np.abs(u).max() <= 15


def test_instruments_of_the_wrong_shape_are_refused():
    with pytest.raises(InputError, match="190 Hankel columns"):
        start(small_mimo(), IVDeePC(instruments=np.ones((40, 10))))


def test_feedback_biases_spc_but_not_causal_spc():
    def error(method, samples):
        """y_k = 0.8 y_{k-1} + u_{k-1} + e_k, recorded under u_k = dither_k - 0.5 y_{k-1}."""
        dither, e = np.random.default_rng(samples).standard_normal((2, samples))
        y = signal.lfilter([1], [1, -0.8, 0.5], np.r_[0, dither[:-1]] + e)
        agent = method().fit(Trajectory(dither - 0.5 * np.r_[0, y[:-1]], y), Task(1, 1, 4, 6))
        pulse = np.eye(6)[2]
        return rms(agent.predict(np.zeros(4), np.zeros(4), pulse).ravel() - [0, 0, 0, 1, 0.8, 0.64])

    causal = [error(CausalSPC, samples) for samples in (300, 100_000)]
    assert causal[1] < min(0.01, causal[0] / 3)
    assert min(error(SPC, 10_000), error(SPC, 100_000)) > 0.1


@pytest.mark.parametrize("feedthrough", [False, True])
def test_causal_spc_is_causal_and_finds_feedthrough(feedthrough):
    agent = CausalSPC()
    start(small_mimo(feedthrough=feedthrough), agent)
    from_inputs = agent.prediction_matrix[:, 30:40].reshape(5, 3, 5, 2).any(axis=(1, 3))
    assert (from_inputs == np.tri(5, k=feedthrough - 1)).all()


def test_weights_follow_the_noise_and_a_given_one_wins():
    def chosen(agent, noise_std):
        start(small_mimo(noise_std=noise_std), agent)
        return agent.chosen

    assert chosen(DeePC(), 0.5)["lambda_g"] > 30 * chosen(DeePC(), 0.05)["lambda_g"] > 0
    assert chosen(DeePC(lambda_g=7), 0.5)["lambda_g"] == 7
    assert chosen(GammaDDPC(beta_2=7), 0.5) == chosen(GammaDDPC(), 0.5) | {"beta_2": 7}
