"""The printed PID code, its cold start, its review over the range, and its contest with the MPC."""

import ctypes
import math
import re
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from agents import Loop
from agents.analysis.pid_range import RangeTests
from agents.control.pid import Gains, PidLaw
from benchmarks.cold_starts import AMBIENT, Heater, in_simple_pid
from benchmarks.process_batch import printed_code
from ddpc_gym import Task, Trajectory
from evaluation import design_controller
from evaluation.commissioning.design import supplements
from evaluation.commissioning.design.pid_code import CodedLoop, source_code
from tests.support.helpers import lagged, need, noisy, steps

LIMITS = {"input_min": 0, "input_max": 100}
BOILER = Heater(93, 12, 0, lag=60, element=6, sensor=1, dead_time=2, noise=0.05, resolution=0.01)
HOSTILE = 'a */ #error\nraise SystemExit\r{0} """ ??/ \u2028 \\'


@cache
def boiler():
    log = BOILER.log("steps around the set-point", np.random.default_rng(100))
    return design_controller(log, **LIMITS)


def in_python(code):
    exec(code["python"], namespace := {})
    return namespace["pid"].step


def in_c(code):
    need("cc")
    source = code["c"] + "double step(double y, double r) { return pid_step(&pid, y, r); }\n"
    Path("pid.c").write_text(source)
    flags, library = "-std=c99 -Wall -Wextra -pedantic -Werror", Path("pid.so").resolve()
    subprocess.run(f"cc {flags} -shared -fPIC pid.c -lm -o pid.so", shell=True, check=True)
    step = ctypes.CDLL(library).step
    step.argtypes, step.restype = [ctypes.c_double] * 2, ctypes.c_double
    return step


@pytest.mark.parametrize("language", [in_python, in_c])
@pytest.mark.parametrize(
    ("sign", "low", "high", "move"), [(1, 0, 10, math.inf), (-1, -math.inf, 6, 1.5)]
)
def test_the_code_is_the_simulated_law_whatever_the_names(language, sign, low, high, move):
    gains = {"kp": 3 * sign, "ki": 0.8 * sign, "kd": 2 * sign, "tf": 1.5, "b": 0.4, "dt": 0.5}
    settings = gains | {"low": low, "high": high, "move": move, "u": 2}
    step = language(source_code([CodedLoop("pid", HOSTILE, HOSTILE, settings)]))
    task = Task(1, 1, input_min=low, input_max=high, rate_max=move)
    per_step = Gains(*sign * np.reshape([3, 0.4, 4], (3, 1, 1)), pole=0.75)
    u, y = np.full((1, 1), 2.0), noisy(lagged(steps(300, [0, 5, 20]), 8), 0.1)
    law, limited = PidLaw(per_step, task, u, np.array([0.4])), []
    for k, r in enumerate([y[0], *steps(299, [0, 5, 20], seed=1)]):
        u = law.step(np.array([[r - y[k]]]), np.array([[y[k] - y[max(k - 1, 0)]]]), u)
        assert step(y[k], r) == pytest.approx(u.item(), abs=1e-9)
        limited.append(law.is_limited.item())
    assert 0.1 < np.mean(limited) < 0.9


@pytest.mark.parametrize("language", [in_python, in_c])
def test_the_code_starts_without_a_bump(language):
    gains = {"kp": 3, "ki": 0.1, "kd": 2, "tf": 1.5, "b": 0.4, "dt": 0.5}
    settings = gains | {"low": 0, "high": 100, "move": math.inf, "u": 30}
    step = language(source_code([CodedLoop("pid", "u", "y", settings)]))
    assert [step(20, 40), step(20, 40)] == pytest.approx([31, 32])  # only the integral moves


@pytest.mark.parametrize("name", ["pi", "pid"])
def test_from_cold_the_printed_code_does_not_overshoot_where_simple_pid_does(name):
    figures, text = boiler().figures()["pid"], str(boiler())
    assert boiler().review.set_point_range.low[0] > 50  # the log was never near cold
    exec(text.partition("In Python:")[2].partition("In C:")[0], printed := {})
    assert vars(printed[name]) == vars(printed_code(figures, name))
    overshoot, time_constants = BOILER.start(printed[name].step, every=1)
    assert overshoot < 0.04 and time_constants < 2
    running = printed_code(figures, name)
    running.step(AMBIENT, AMBIENT)
    assert BOILER.start(running.step, every=1)[0] < 0.04
    assert BOILER.start(in_simple_pid(printed[name]), every=1)[0] > 0.15
    [loop] = figures[name]["loops"].values()
    assert loop["cold_start_overshoot"] == pytest.approx(overshoot, abs=0.02)
    assert figures[name]["verdict"] == "go" and "Pid pid = {.kp=" in text


def test_a_heater_that_cannot_brake_gets_a_lower_weight():
    heater = replace(BOILER, power=6, element=14, dead_time=1, noise=0.03)
    log = heater.log("steps from cold", np.random.default_rng(100))
    running = printed_code(design_controller(log, **LIMITS).figures()["pid"], "pid")
    running.step(AMBIENT, AMBIENT)
    assert heater.start(running.step, every=1)[0] < 0.03  # 10% with the linear loop's weight


def test_the_manual_has_the_printed_laws():
    manual = (Path(__file__).parents[4] / "docs/model-and-pid.md").read_text("utf-8")
    for source in boiler().figures()["pid"]["pid"]["code"].values():
        assert source.rpartition("\n\n")[0] in manual


def test_the_overshoot_from_cold_is_that_of_the_true_plant():
    basis, printed = boiler()._basis, printed_code(boiler().figures()["pid"], "pi", b=1)
    unweighted = replace(basis.pid.offers["pi"].controller, set_point_weights=None)
    span = basis.review.set_point_range._replace(low=[83.0], high=[103.0])
    found = RangeTests(unweighted, basis.spec.models, span).large_steps(0)
    printed.step(AMBIENT, AMBIENT)  # it is running when the set-point steps
    true = BOILER.start(printed.step, every=1)[0]
    assert true > 0.1 and found.cold_overshoot == pytest.approx(true, abs=0.03)
    assert found.failures == 0


def test_a_loop_that_swings_between_its_limits_fails_the_large_steps():
    basis = boiler()._basis
    tuned = basis.pid.offers["pi"].controller
    wild = replace(tuned, scaled_gains=tuned.scaled_gains.scaled(20))
    tests = RangeTests(wild, basis.spec.models, basis.review.set_point_range)
    assert tests.large_steps(0).failures == 1


def test_a_pi_that_can_only_cool_gets_no_go():
    heater, cooler = (steps(400, [0, 20, 40], seed, (5, 25)) for seed in (1, 2))
    y = noisy(20 + lagged(0.6 * heater - 0.8 * cooler, 6))
    log = Trajectory(np.column_stack([heater, cooler]), y)
    pi = design_controller(log, ["heater", "cooler"], "temp", **LIMITS).figures()["pid"]["pi"]
    assert pi["loops"]["temp"]["input"] == "cooler" and pi["verdict"] == "caution"
    assert "cooler can only lower temp" in pi["reasons"][0] and "split range" in pi["reasons"][0]
    reach = pi["reasons"][0].partition("with heater at 0, cooler cannot hold it above ")[2]
    assert float(reach.split()[0].rstrip(".")) == pytest.approx(20, abs=0.5)


def test_limits_that_leave_out_much_of_the_range_give_caution():
    u = steps(300, [20, 50, 80])
    design = design_controller(Trajectory(u, noisy(lagged(u, 4))), input_min=0, input_max=50)
    pi = design.figures()["pid"]["pi"]
    assert pi["verdict"] == "caution" and "cannot hold it above 50" in pi["reasons"][0]


def test_a_predictive_loop_that_clearly_loses_gets_caution():
    u = steps(300, [45, 55])
    log = Trajectory(u, noisy(lagged(u, 6, 1)))
    design = design_controller(log, error_weight=1, change_weight=300, **LIMITS)
    assert design.review.verdict == design.agent.verdict == design.figures()["verdict"] == "caution"
    assert re.search(
        "Use the PI.* design again without your change_weight", design.review.reasons[0]
    )
    assert "The PI does better than the predictive loop" in str(design)

    def error(step, set_point, load):
        u, y, total = [50.0], 50.0, 0.0
        for k in range(80):
            u.append(np.asarray(step(y, set_point)).item())
            y += (1 - np.exp(-1 / 6)) * (u[k] + load - y)
            total += abs(y - set_point)
        return total

    def in_pi():
        step = printed_code(design.figures()["pid"], "pi", u=50).step
        step(50, 50)
        return step

    ours, theirs = (
        error(start(), 54, 0) + error(start(), 50, 4)
        for start in (lambda: Loop(design.agent, 50, 50).step, in_pi)
    )
    stated = float(design.review.reasons[0].partition(" times")[0].split()[-1])
    assert ours / theirs == pytest.approx(stated, rel=0.15)


def test_a_predictive_loop_that_wins_does_not_wait_for_the_pid(monkeypatch):
    monkeypatch.setattr(supplements, "design_pid", lambda *_: pytest.fail("the PID was designed"))
    u = steps(300, [45, 55])
    design = design_controller(Trajectory(u, noisy(lagged(u, 6, 3))), **LIMITS)
    assert design.review.verdict == "go"
