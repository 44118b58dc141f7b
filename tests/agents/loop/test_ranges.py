"""The range of the measured disturbances, and its watch in Python and in C."""

import subprocess
import warnings

import numpy as np
import pytest
from scipy import signal

import agents
from agents import SPC, Loop
from agents.channels import Channels
from agents.identification.diagnostics.coverage import disturbance_range
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory
from tests.support.helpers import compiled, sh

NAN = np.nan


def range_of(d):
    (low,), (high,) = disturbance_range([Trajectory(0 * d, 0 * d, d)])
    return low, high


@pytest.fixture
def agent():
    rng = np.random.default_rng(0)
    u, d = rng.normal(0, 1, 300), rng.uniform([1, 10], [3, 20], (300, 2))
    y = signal.lfilter([0, 0.2], [1, -0.8], u + d @ [1, 0.1]) + rng.normal(0, 0.01, 300)
    agent = SPC().fit(Trajectory(u, y, d), Task(1, 1, 3, 3, disturbances=2))
    agent.channels = Channels(["steam"], ["temp"], ["flow", "inlet"], units={"flow": "l/s"})
    agent.set_point_range, agent.disturbance_range = [[2], [5]], [[1, 10], [3, 20]]
    return agent


@pytest.mark.parametrize("step", [1e-9, 0.01, 0.025])
@pytest.mark.parametrize("levels", [[2.0], [1.9, 2.1, 2.0]])
def test_noise_at_a_logged_level_stays_in_the_range_for_long(levels, step):
    rng = np.random.default_rng(1)

    def readings(count):
        d = np.repeat(levels, count)
        return np.round((d + rng.normal(0, 0.01, len(d))) / step) * step

    (low, high), later = range_of(readings(200)), readings(300_000)
    assert min(levels) - 0.12 < low <= later.min() and later.max() <= high < max(levels) + 0.12


def test_the_range_holds_switches_and_pulses_but_no_lone_wild_value():
    rng, time = np.random.default_rng(0), np.arange(1000)
    noise, pulse = rng.normal(0, 0.002, 1000), 1.0 * (time // 2 == 250)
    assert range_of(rng.choice([0.0, 1.0], 1000)) == range_of(pulse) == (0, 1)
    assert range_of(pulse + noise) == pytest.approx((0, 1), abs=0.051)
    assert range_of(np.sin(time / 4)) == pytest.approx((-1, 1), abs=0.21)
    assert range_of(np.where(time == 7, -999, pulse + noise)) == range_of(pulse + noise)
    assert range_of(0 * time + 2.5) == (2.5, 2.5)
    assert disturbance_range([Trajectory(pulse, pulse)]) is None


def test_the_range_is_saved_and_checked(agent):
    agent.save("c.npz")
    assert agents.load("c.npz").disturbance_range == ([1, 10], [3, 20])
    for ends in ([[3, 10], [1, 20]], [1, 3], [[1, 10], [3, NAN]]):
        with pytest.raises(InputError, match="disturbance_range"):
            agent.disturbance_range = ends


def test_python_and_c_tell_what_is_outside_now_and_python_warns_once_of_each(agent):
    loop, c = Loop(agent, 0, 3.5, d=[2, 15]), compiled(agent)(0, 3.5, [2, 15])
    words = {(0, 0): "None", (1, 0): "temp from 2 to 5", (2, 0): "flow from 1 to 3 l/s"}
    words[2, 1] = "inlet from 10 to 20"
    readings = iter(np.random.default_rng(0).normal(3.5, 0.01, 10))
    for r, d, expected, is_new in [
        (3, [3, 10], (0, 0), False),
        (3, [500, 15], (0, 0), False),  # an outlier
        (3, [NAN, 15], (0, 0), False),
        (3, [0.9, 15], (2, 0), True),
        (3, [NAN, 15], (2, 0), False),
        (3, [2, 15], (0, 0), False),
        (6, [2, 15], (1, 0), True),
        (6, [2, 21], (2, 1), True),
        (6, [3.1, 21], (2, 0), False),
        (5, [2, 15], (0, 0), False),
    ]:
        with warnings.catch_warnings(record=True, action="always") as said:
            loop.step(y := next(readings), r, disturbance=d)
        c.step(y, r, disturbance=d)
        assert c.out_of_range == expected and words[expected] in str(loop.out_of_range)
        assert [str(w.message) for w in said] == [loop.out_of_range] * is_new
    assert loop.alarm is None


def test_a_start_outside_is_told_by_the_loop_and_by_the_example(agent):
    loop = Loop(agent, 0, 3.5, d=[0.5, 15])
    with pytest.warns(DDPCWarning, match="disturbance of 0.5 l/s is outside"):
        loop.step(3.5, 3, disturbance=[NAN, 15])
    compiled(agent)
    sh("cc", "c/example/main.c", "c/ctl.c", "-o", "example")
    done = subprocess.run(["./example"], input=b"3.5 3 2 25\n" * 3, capture_output=True)
    assert done.stderr.count(b"d[1] is outside") == 1
    macros = sh("cc", "-E", "-dM", "c/ctl.h")
    assert "ctl_DISTURBANCE_MIN { 1.0, 10.0 }" in macros and "_MAX { 3.0, 20.0 }" in macros
