import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from agents import SPC, CausalSPC, ClosedLoopDeePC, DeePC, Loop, OracleMPC
from agents.analysis import nominal_loop
from benchmarks import calibration
from ddpc_gym import InputError, Task, Trajectory
from evaluation import get_scenario, review_controller
from tests.support.helpers import LAG, bump_test, lag, write_csv


def reviewed(env, agent):
    data = env.reset(seed=1000)[1]["data"]
    return review_controller(agent.fit(data, env.task), data)


def run_lag(agent, steps, gain=1.0, delay=0, load=0.0, set_point=1.0, noise=0.0):
    loop, x, u, rng = Loop(agent, 0, 0), 0.0, [0.0] * (delay + 1), np.random.default_rng(0)
    for _ in range(steps):
        applied = u[-1 - delay]
        u.append(loop.step(x + noise * rng.standard_normal(), set_point).item())
        x = np.clip(0.8 * x + 0.4 * gain * (applied + load), -1e9, 1e9)
    return np.array(u), x


@pytest.mark.filterwarnings("ignore:Alarm")
def test_margins_noise_and_steady_error_are_those_of_the_true_loop():
    agent = SPC(offset_free=True, change_weight=3)
    review = reviewed(lag(noise_std=0.01, excitation_steps=2000), agent)
    assert (review.verdict, review.risk) == ("go", 0)

    def settles(**change):
        return np.ptp(run_lag(agent, 3000, **change)[0][-50:]) < 1e-2

    assert settles(gain=0.93 * review.gain_margin) and not settles(gain=1.1 * review.gain_margin)
    whole = int(review.delay_margin)
    assert settles(delay=whole) and not settles(delay=whole + 1)
    jitter = run_lag(agent, 5000, noise=0.01)[0][100:].std()
    assert review.input_noise == pytest.approx([jitter], rel=0.2)
    assert_allclose(review.steady_error["load"], 0, atol=1e-4)

    plain = OracleMPC(LAG)
    [load] = reviewed(lag(noise_std=0.01), plain).load_responses
    assert load.final_error == pytest.approx([2 * load.size], rel=0.03)
    assert (load.y[0] <= load.y[2]).all()


def test_the_four_tank_is_stopped_for_its_inverse_response():
    env = get_scenario("four-tank").env()
    review = reviewed(env, agent := SPC())
    assert (review.verdict, review.risk) == ("stop", 1) and "inverse response" in review.reasons[0]
    assert "terminal=True" in review.reasons[0] and not nominal_loop.is_nominally_stable(
        agent.controller
    )
    assert reviewed(env, SPC(terminal=True)).verdict == "go"


def test_a_swing_against_the_rate_limit_is_foreseen():
    env = get_scenario("paper").replace(future=8, rate_max=1).env()
    assert reviewed(env, SPC()).verdict == "stop"


def test_fit_sees_a_dead_time_that_its_agent_misses(cli):
    write_csv("log.csv", bump_test()[0])
    status, printed, _ = cli(
        "fit log.csv --inputs u --outputs y --agent 'spc(offset_free=True)' --json"
    )
    figures = json.loads(printed)
    assert status == 0 and figures["fit"][0] > 60 and figures["verdict"] == "stop"
    assert (
        "dead time of about 3" in figures["reasons"][0] and "horizon of 10" in figures["reasons"][0]
    )
    again = json.loads(cli("review results/controller.npz log.csv --json")[1])
    assert again["reasons"] == figures["reasons"]
    assert (
        "Verdict:      stop"
        in cli("review results/controller.npz log.csv --inputs 2 --outputs 3")[1]
    )


@pytest.mark.parametrize("seed", range(4))
def test_an_input_without_effect_is_named_with_what_to_record(seed):
    y, u = bump_test(lag=20, dead=0, seed=seed)[0].y, bump_test(lag=20, dead=0, seed=seed + 10)[0].u
    data = Trajectory(u, y)
    review = review_controller(CausalSPC().fit(data, Task(1, 1, 10, 10)), data)
    assert review.verdict == "stop" and "input 1 has no detectable effect" in review.reasons[0]
    assert "step input 1 by +-40" in review.reasons[0] and "for at least" in review.reasons[0]


def test_a_finely_sampled_dead_time_is_found_at_a_slower_rate():
    data = bump_test(rows=40_000, lag=1500, dead=900)[0]
    review = review_controller(SPC().fit(data, Task(1, 1, 10, 10)), data)
    dead = float(review.reasons[0].split("about ")[1].split()[0])
    assert review.verdict == "stop" and 800 < dead < 1000


def test_the_calibration_tells_a_runaway_from_a_good_loop():
    rows = calibration.outcomes(get_scenario("four-tank").replace(episode_steps=500), 1000)
    found = {row["agent"]: (row["outcome"], row["review"].verdict) for row in rows}
    assert (found["spc"], found["causal-spc"]) == (("ran away", "stop"), ("good", "go"))


@pytest.mark.parametrize(
    ("options", "reason"), [({"sliding_window": 300}, "forgets"), ({"replan_every": 2}, "every 2")]
)
def test_what_the_review_cannot_test_earns_a_caution(options, reason):
    review = reviewed(lag(), ClosedLoopDeePC(**options))
    assert review.verdict == "caution" and reason in review.reasons[-1]


def test_a_review_leaves_the_agent_as_it_was_and_refuses_other_data():
    env, agent = lag(), DeePC(lambda_1=0.1)
    assert "1-norm" in reviewed(env, agent).reasons[-1] and agent.plan is None
    u = np.random.default_rng(0).standard_normal((100, 2))
    with pytest.raises(InputError, match="shape"):
        review_controller(agent, Trajectory(u, signal.lfilter([1], [1, -0.5], u[:, 0])))
    with pytest.raises(InputError, match="predictive agent"):
        review_controller(object(), env.reset(seed=0)[1]["data"])
