"""The alarm names what is wrong, in Python and in C, and leaves a good loop alone."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from agents import SPC, Loop
from agents.control.qp import solvers
from ddpc_gym import DDPCWarning, Task
from evaluation import get_scenario
from tests.support.helpers import (
    compiled,
    designed_heater,
    episode,
    fitted,
    heater,
    lag,
    start,
    through_loop,
)

pytestmark = pytest.mark.filterwarnings("ignore:Alarm", "ignore:The set-point")


def delayed(samples, gain):
    line = [50.0] * samples
    return lambda k, u, _: (line.append(50 + gain * (u - 50)), line.pop(0))[1]


def dead_zone(k, u, _):
    return 56 + np.sign(u - 56) * max(abs(u - 56) - 4, 0)


# The reason in Python and in C, the controller's settings, and the rig's.
CASES = {
    "sound": (None, "NO_ALARM", {}, dict),
    "load": (None, "NO_ALARM", {}, lambda: {"apply": lambda k, u, _: u - 25 * (k > 200)}),
    "dead zone": (None, "NO_ALARM", {}, lambda: {"apply": dead_zone}),
    "nearly out of reach": (None, "NO_ALARM", {}, lambda: {"set_point": 69.9}),
    "beyond a limit": (None, "NO_ALARM", {"output_max": 47}, lambda: {"set_point": 55.0}),
    "lost": ("lost", "SENSOR_LOST", {}, lambda: {"read": lambda k, y: y if k < 99 else 9.9e37}),
    "frozen": ("frozen", "SENSOR_FROZEN", {}, lambda: {"read": lambda k, y: y if k < 99 else 47.0}),
    "limit cycle": ("swing", "SWINGING", {}, lambda: {"apply": delayed(6, 1.0)}),
    "out of reach": ("upper limit", "SATURATED", {}, lambda: {"set_point": 80.0}),
    "stuck": ("lower limit", "SATURATED", {}, lambda: {"apply": lambda *_: 70.0}),
    "stuck, with no limit in reach": (
        "lasts, with no input saturated",
        "LASTING_ERROR",
        {"input_min": -1e9, "change_weight": 1e6},
        lambda: {"apply": lambda *_: 70.0},
    ),
    "ramping load": (
        "has changed or is disturbed",
        "POOR_PREDICTIONS",
        {"input_min": -1e9},
        lambda: {"apply": lambda k, u, _: u + 25 * max(k - 99, 0)},
    ),
    "chatter": (
        "oscillates against its limits",
        "LIMIT_TO_LIMIT",
        {"input_min": 55, "input_max": 57, "change_weight": 1e-9},
        dict,
    ),
}


def first_alarm(loop, rig):
    """Its sample, and the alarm at the end."""
    heard = []

    class Listening:
        def step(self, y, r):
            heard.append(loop.alarm not in (None, (0, 0)))
            return loop.step(y, r)

    heater(Listening(), 500, **rig())
    return np.argmax(heard), loop.alarm


@pytest.mark.parametrize("case", CASES)
def test_each_trouble_is_named_at_the_same_sample_in_python_and_in_c(case):
    words, symbol, changes, rig = CASES[case]
    agent = designed_heater().retune(**changes)
    sample, reason = first_alarm(Loop(agent, 50, 45), rig)
    assert reason is None if words is None else words in reason
    in_c = first_alarm(compiled(agent)(50, 45), rig)
    number = int(re.search(rf"ctl_{symbol} (\d)", Path("c/ctl.h").read_text())[1])
    assert in_c == (sample, (number, 0))


def test_a_swing_that_touches_no_limit_is_named():
    loop, valve = Loop(designed_heater(response="calm"), 50, 45), delayed(6, 1.0)
    u, y = heater(loop, 400, 45.0, apply=lambda k, u, _: valve(k, min(max(u, 41), 59), _))
    assert np.ptp(y[-100:]) > 1.5 and u.min() > 0 and u.max() < 100 and "swing" in loop.alarm


def test_the_c_alarm_can_be_cleared_and_sounds_again():
    loop = compiled(designed_heater())(50, 45)
    heater(loop, 200, set_point=80.0)
    before = loop.alarm
    loop._library.call("clear_alarm", loop._state)
    assert loop.alarm == (0, 0) != before
    for _ in range(12):
        loop.step(70 + np.random.default_rng(_).normal(0, 0.05), 80)
    assert loop.alarm == before


def test_the_alarm_sounds_once_after_a_load_change_and_changes_no_input():
    env, heard = get_scenario("load-change").replace(episode_steps=750).env(), []
    expected = episode(env, SPC())[0]
    with pytest.warns(DDPCWarning, match="Alarm") as caught:
        obs = start(env, agent := SPC())
        u, y, _ = env.task.split(obs)
        loop = Loop(agent, u[:-1], y[:-1], on_alarm=lambda reason: heard.append((k, reason)))
        for k in range(750):  # noqa: B007
            u, y, r = env.task.split(obs)
            obs = env.step(loop.step(y[-1], r, applied=u[-1]))[0]
    assert len(caught) == len(heard) == 1 and heard[0][0] > 650 and heard[0][1] == loop.alarm
    assert_array_equal(env.signals()[0], expected)


@pytest.mark.parametrize("name", ["paper", "boeing"])
def test_a_sound_loop_raises_no_alarm(name):
    env = get_scenario(name).env()
    assert through_loop(env, fitted(env, SPC())).alarm is None


def test_the_alarm_names_a_frozen_sensor_an_oscillation_and_solver_failures(monkeypatch):
    env = lag(episode_steps=200)
    assert (
        "frozen"
        in through_loop(env, fitted(env, SPC()), measure=lambda k, y: y if k < 50 else 2.0).alarm
    )

    class Relay:
        task = Task(1, 1, 6, 8, input_min=-1, input_max=3)

        def act(self, obs):
            return np.array([3.0 if obs[11] < 2 else -1.0])

    assert "oscillates" in through_loop(env, Relay()).alarm
    for solver in (solvers.DAQP, solvers.OSQP):
        monkeypatch.setattr(solver, "solve", lambda *_: None)
    env = lag(input_max=0.5)
    with pytest.warns(DDPCWarning):
        assert "solver failed" in through_loop(env, agent := fitted(env, SPC())).alarm
    monkeypatch.undo()
    assert through_loop(lag(input_max=0.5, reference=0.5), agent).alarm is None
