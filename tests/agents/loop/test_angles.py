"""Outputs that wrap: in logs, in `Loop` and in C."""

import copy
import json
import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import agents
from agents import PID, Loop
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory
from evaluation import design_controller, fit_log, read_log, review_controller
from tests.support.helpers import compiled, lagged, noisy, steps, write_csv

TURN = 2 * math.pi
LIMITS = {"input_min": -1, "input_max": 1}


def wrapped(angle, period=TURN):
    return (angle + period / 2) % period - period / 2


def joint_log():
    torque = steps(1200, [-1, -0.4, 0.1, 0.5, 1], holds=(5, 40))
    return Trajectory(torque, wrapped(noisy(2.5 + 0.08 * lagged(torque, 8).cumsum(), 0.002)))


def turned(loop, set_points, angle=3.0):
    """The joint's true angles."""
    speed, rng, angles = 0.0, np.random.default_rng(0), []
    for set_point in set_points:
        torque = loop.step(wrapped(angle + rng.normal(0, 0.002)), wrapped(set_point)).item()
        angle, speed = angle + 0.08 * speed, speed + (torque - speed) * -math.expm1(-1 / 8)
        angles.append(angle + 0.08 * speed)
    return np.array(angles)


@pytest.fixture(scope="module")
def designed():
    return design_controller(joint_log(), output_period=TURN, **LIMITS)


@given(st.integers(0, 10**6), st.sampled_from([TURN, 360.0, 4096.0]))
def test_a_log_is_unwrapped_to_what_it_was(seed, period):
    rng = np.random.default_rng(seed)
    angle, other = np.cumsum(rng.uniform(-0.3, 0.45, (2, 100)), axis=1) * period
    table = {"u": rng.normal(size=100), "other": other, "angle": angle % period}
    log = read_log(table, "u", ["other", "angle"], time="none", output_period=[0, period])
    assert_allclose(
        log.experiments[0].y.T, [other, angle - angle[0] + angle[0] % period], atol=1e-6
    )


def test_an_error_code_is_still_a_fault_and_parts_share_a_turn():
    angle = 3.1 + 0.5 * np.sin(np.arange(300) / 10)
    readings = wrapped(angle)
    readings[[110, 200]] = np.nan, 9.9e37
    with pytest.warns(DDPCWarning, match="missing"):
        log = read_log({"u": angle, "y": readings}, "u", "y", time="none", output_period=TURN)
    assert len(log.without_faults()) == 3
    for run in log.without_faults():
        assert_allclose(run.y, run.u)


@pytest.mark.parametrize(("period", "text"), [(TURN, "2pi"), (360, "360")])
def test_a_period_is_suggested_where_a_log_wraps_and_not_where_it_steps(cli, period, text):
    log = joint_log()
    write_csv("log.csv", Trajectory(log.u, log.y / TURN * period))
    with pytest.warns(DDPCWarning, match=f"give --output-period {text},"):
        read_log("log.csv", "u", "y")
    assert f"--output-period {text}" in cli("inspect log.csv")[1]
    u = steps(500, [0, 0.3, 0.7, 1])
    assert not read_log({"u": u, "y": noisy(period * u)}, "u", "y", time="none").notes


@pytest.mark.parametrize("language", ["python", "double", "float"])
def test_a_joint_takes_the_shortest_way_and_may_turn_for_ever(designed, language):
    agent = designed.agent
    make = partial(Loop, agent) if language == "python" else compiled(agent, language == "float")
    goals = np.r_[np.repeat([3.14, TURN - 3, 2], 100), 2 + 0.04 * np.arange(1500)]
    angles = turned(make(0, 3.0), goals)
    assert designed.review.verdict == "go" and angles[:300].max() < 3.4
    assert_allclose(angles[[99, 199, 299]], goals[[99, 199, 299]], atol=0.01)
    assert np.ptp((angles - goals)[500:]) < 0.02  # no turn gives a bump
    assert_allclose(angles, turned(Loop(agent, 0, 3.0), goals), atol=1e-4)


def test_a_preview_across_the_wrap_agrees_in_c_at_a_slower_rate():
    log = read_log(vars(joint_log()) | {"d": [0] * 1200}, "u", "y", time="none", output_period=TURN)
    agent = agents.CausalSPC().fit(log.experiments, Task(1, 1, 5, 8, **LIMITS), stride=3)
    agent.output_period = TURN
    previews = 3 + 0.03 * (np.arange(400)[:, None] + np.arange(20))
    python, c = (turned(make(0, 3.0), previews) for make in (partial(Loop, agent), compiled(agent)))
    assert_allclose(python, c, atol=1e-8)
    assert_allclose(python[100:], previews[100:, 0], atol=0.1)


def test_a_joint_with_limits_goes_the_long_way_round(designed):
    designed.agent.save("c.npz")
    agent = agents.load("c.npz")
    with pytest.raises(InputError, match="only if its task has some"):
        Loop(agent, 0, 3.0).step(3.0, 3.0, output_max=3.1)
    with pytest.raises(InputError, match="both limits"):
        Loop(agent.retune(output_max=2.5), 0, 2.0)
    agent.retune(output_min=-2.5)
    for make in (partial(Loop, agent), compiled(agent)):
        assert turned(make(0, 2.0), [-2.0] * 200, angle=2.0)[-1] == pytest.approx(-2, abs=0.01)


def test_any_agent_can_be_given_a_period(designed):
    loop = Loop(PID().fit(designed.log.experiments, Task(**LIMITS)), 0, 3.0, output_period=TURN)
    assert turned(loop, [-3.0] * 400)[-1] == pytest.approx(TURN - 3, abs=0.02)
    with pytest.raises(InputError, match="output_period must be above 0"):
        Loop(designed.agent, 0, 3.0, output_period=-360)


def test_fit_and_review_keep_the_period(cli):
    write_csv("log.csv", joint_log())
    assert cli("fit log.csv --inputs u --outputs y --output-period 2pi --out c.npz")[0] == 0
    _, printed, error = cli("review c.npz log.csv --json")
    assert json.loads(printed)["verdict"] == "go" and not error
    agent = fit_log(joint_log(), None, None, output_period=TURN).agent
    assert agent.output_period == agents.load("c.npz").output_period == [TURN]
    assert review_controller(agent, joint_log()).verdict == "go"


def test_a_ramp_goes_on_when_whole_turns_are_taken_back(designed):
    agent = copy.deepcopy(designed.agent).retune(set_point_rate=0.02)
    agent.set_point_range, set_points = None, 3 + 2.0 * (1 + np.arange(900) // 100)
    angles = turned(Loop(agent, 0, 3.0), set_points)
    assert_allclose(angles[50:850], 3 + 0.02 * np.arange(52, 852), atol=0.05)
    assert_allclose(turned(compiled(agent)(0, 3.0), set_points), angles, rtol=0, atol=1e-8)
