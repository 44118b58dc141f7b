"""The model and the PID gains of a design, tried in python-control and simple-pid."""

import html
import json
import re
from functools import cache

import control
import numpy as np
import pytest
from simple_pid import PID

from agents.control.pid import Gains
from agents.identification.plant_models import identify_plant
from agents.tuning.pairing import interacts, pair_by_relative_gain
from agents.tuning.pid import realisable
from ddpc_gym import Trajectory
from evaluation import design_controller
from tests.support.helpers import lagged, noisy, steps

STEP, POLE = 0.5, np.exp(-1 / 10)
LIMITS = {"input_min": 0, "input_max": 100}


@cache
def cooler():
    """A gain of -2, a lag of 5 s and a dead time of 1.5 s, sampled every 0.5 s."""
    u = steps(400, [45, 50, 55])
    log = {"time [s]": STEP * np.arange(400), "valve [%]": u}
    log["temp [K]"] = noisy(400 - 2 * lagged(u, 10, dead=3), 0.05)
    return design_controller(log, "valve", "temp", **LIMITS)


def two_by_two(gains):
    u = np.column_stack([steps(400, [45, 55], seed, (3, 15)) for seed in (1, 2)])
    return Trajectory(u, noisy(lagged(u - 50, 4) @ np.transpose(gains)))


def printed(text, heading):
    row = re.search(rf"^{heading}: +(.*(?:\n +.*)*)", text, re.M)[1]
    return {name: float(value) for name, value in re.findall(r"([KT]\w) ([-\d.e]+)", row)}


def test_python_control_takes_the_model_and_json_holds_it():
    design = cooler()
    plant = control.ss(*design.model)
    times = STEP * np.arange(60)
    true = 2 * np.expm1(-np.maximum(times - 1.5, 0) / 5)
    assert control.step_response(plant, times).outputs == pytest.approx(true, abs=0.02)
    figures = json.loads(json.dumps(design.figures(), allow_nan=False))
    assert control.ss(*figures["model"].values()).dcgain() == pytest.approx(-2, rel=0.01)
    path = figures["paths"]["temp [K]"]["valve [%]"]
    found = [path[name] for name in ("gain", "time_constant", "dead_time")]
    assert found == pytest.approx([-2, 5, 1.5], rel=0.02)


@pytest.mark.parametrize("name", ["PI", "PID"])
def test_the_printed_gains_keep_the_bounds_and_the_margin_on_the_true_plant(name):
    text, z = str(cooler()), control.tf([1, 0], 1, STEP)
    gains = {"Kd": 0, "Tf": 0} | printed(text, f"{name}, parallel")
    s = (z - 1) / (STEP * z)
    law = gains["Kp"] + gains["Ki"] / s + gains["Kd"] * s / (gains["Tf"] * s + 1)
    loop = law * -2 * (1 - POLE) / (z - POLE) / z**4
    assert np.abs(control.feedback(loop).poles()).max() < 1
    circle = np.exp(1j * np.linspace(0.01, np.pi, 500))
    assert 1.5 < np.abs(1 / (1 + loop(circle))).max() < 2.2
    margin = min(
        k for k in np.arange(1, 4, 0.02) if abs(control.feedback(k * loop).poles()).max() > 1
    )
    assert cooler().figures()["pid"][name.lower()]["gain_margin"] == pytest.approx(margin, rel=0.05)


def test_both_forms_are_one_controller_with_units_and_sign():
    text = str(cooler())
    parallel, standard = (printed(text, f"PID, {form}") for form in ("parallel", "standard"))
    kc = standard["Kc"]
    same = {"Kp": kc, "Ki": kc / standard["Ti"], "Kd": kc * standard["Td"], "Tf": standard["Tf"]}
    assert kc < 0 and parallel == pytest.approx(same, rel=2e-3)
    said = " ".join(text.split())
    assert re.search(r"Kp \S+ %/K, Ki \S+ %/\(K s\), Kd \S+ % s/K, Tf \S+ s", said)
    assert "valve falls (direct action)" in said and "PID sample time: 0.5 s" in said


def test_the_drawn_response_is_that_of_the_textbook_law():
    design = cooler()
    [gains] = design.figures()["pid"]["pi"]["loops"].values()
    [drawn] = design._basis.pid.offers["pi"].review.set_point_responses
    u, y = [0.0] * 4, [0.0]
    for k in range(80):
        integral = STEP * sum(drawn.size - reading for reading in y)
        u.append(gains["kp"] * (gains["b"] * drawn.size - y[-1]) + gains["ki"] * integral)
        y.append(POLE * y[-1] - 2 * (1 - POLE) * u[k])
    assert drawn.y[1, :80, 0] == pytest.approx(y[1:], abs=0.02 * drawn.size)


def test_the_page_compares_the_errors_that_it_draws(tmp_path, no_figures):
    cooler().write_page(tmp_path / "page.html")
    page, pid = (tmp_path / "page.html").read_text(), cooler().figures()["pid"]
    ours, theirs = (
        sum(map(float, re.findall(rf"{name}: mean error ([\d.]+)[^<\"]*</figcaption>", page)))
        for name in ("Predictive", "PID?")
    )
    ratios = [pid[name]["error_ratio"] for name in ("pi", "pid")]
    assert min(abs(theirs / ours - ratio) for ratio in ratios) < 0.02
    assert ("The predictive loop does better" in page) == (min(ratios) > 1.1)
    ours, theirs = (float(x) for x in re.findall(r"mean error ([\d.]+)", page)[-2:])
    assert theirs / ours in [
        pytest.approx(pid[n]["load_error_ratio"], abs=0.02) for n in ("pi", "pid")
    ]
    assert "PID, standard" in page and "valve to temp: gain" in page
    assert all(line in html.unescape(page) for line in pid["pid"]["code"]["c"].splitlines())


def test_on_one_noisy_lag_the_pi_does_as_well():
    u = steps(600, [45, 55], holds=(10, 60))
    design = design_controller(Trajectory(u, noisy(lagged(u, 4), 0.2)), **LIMITS)
    assert 1 / 1.1 <= design.figures()["pid"]["pi"]["error_ratio"] <= 1.1
    assert "The PI does as well as the predictive loop" in str(design)
    assert design.review.verdict == "go"


def test_crossed_loops_are_paired_and_hold_the_true_plant():
    gains = np.array([[0.3, -1.0], [2.0, 0.5]])
    pid = design_controller(two_by_two(gains), **LIMITS).figures()["pid"]
    assert [pair["input"] for pair in pid["pairing"].values()] == ["input 2", "input 1"]
    assert pid["pairing"]["output 1"]["relative_gain"] == pytest.approx(2 / 2.15, abs=0.02)
    exec(pid["pid"]["code"]["python"], code := {})
    y, u = np.zeros(2), np.full(2, 50.0)
    code["pid_1"].u = code["pid_2"].u = 50
    for _ in range(100):
        y = y + (1 - np.exp(-1 / 4)) * (gains @ (u - 50) - y)
        u = np.array([code["pid_2"].step(y[1], -2), code["pid_1"].step(y[0], 3)])
    assert y == pytest.approx([3, -2], abs=0.01)


@pytest.mark.parametrize(
    ("gains", "relative"), [([[1, 1], [-1, 1.1]], 0.524), ([[1, 1], [1, 1.1]], 11)]
)
def test_loops_that_interact_too_much_get_no_pairing(gains, relative):
    pairs = pair_by_relative_gain(identify_plant([two_by_two(gains)]).models, 2, [0, 1])
    assert interacts(pairs) and pairs[0].relative_gain == pytest.approx(relative, rel=0.05)


def test_a_log_that_shows_no_effect_gives_no_path_and_no_gains():
    design = design_controller(Trajectory(steps(200, [45, 55]), noisy(np.zeros(200))), **LIMITS)
    figures = design.figures()
    assert figures["paths"] == {"output 1": {"input 1": None}}
    assert figures["pid"]["pi"] is figures["pid"]["pid"] is None
    assert "Kp" not in str(design) and "none. No input has a detectable effect" in str(design)


def test_behind_a_curve_the_pi_holds_at_the_steep_end():
    u = steps(500, [10, 30, 50, 70, 90])
    design = design_controller(Trajectory(u, noisy(lagged(u**3 / 1e4, 6, 2), 0.05)), **LIMITS)
    [gains] = design.figures()["pid"]["pi"]["loops"].values()
    pid = PID(gains["kp"], gains["ki"], 0, 65, None, (0, 100), starting_output=85)
    u, y = [85.0] * 3, 61.4
    for k in range(150):
        u.append(pid(y, dt=1))
        y += (1 - np.exp(-1 / 6)) * (u[k] ** 3 / 1e4 - y)
    assert np.ptp(u[-50:]) < 0.01 and "steepest part of the curves" in str(design)


def test_gains_stay_within_what_a_device_takes():
    P, integral, D = np.diag([-1e-9, 2.0]), np.diag([-1.0, 0.1]), np.diag([-1e-12, 8.0])
    gains = realisable(Gains(P, integral, D, 0.0), filter_ratio=1e6)
    assert np.allclose([gains.P, gains.D], [np.diag([-0.1, 2]), np.diag([-0.01, 8])])
    assert gains.filter_time == pytest.approx([0.1 / 20, 4 / 20])
