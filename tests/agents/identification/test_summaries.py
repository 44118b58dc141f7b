"""Each path's gain, time constant and dead time, against plants whose own are known."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from agents import Dataset
from agents.channels import Channels
from agents.identification.diagnostics.causality import has_same_sample_feedback
from agents.identification.plant_models import identify_plant
from agents.identification.process.summaries import NO_EFFECT, ChannelSummary, summarised_paths
from agents.models.process_model import ProcessModel
from benchmarks.single_steps import step_test
from ddpc_gym import Task, Trajectory
from evaluation.commissioning.design.channel_text import path_facts, quotient_unit
from tests.support.helpers import lagged, noisy, steps

U = steps(500, [-5, 0, 5], holds=(5, 40))


def summaries(*runs, sample_time=1.0):
    curves, _, models = identify_plant(runs)
    return summarised_paths([*map(curves.trajectory, runs)], models, curves, sample_time)


def through(numerator, denominator, u=U, dead=2):
    sampled = signal.cont2discrete((numerator, denominator), 1.0)
    return signal.lfilter(np.pad(sampled[0][0], (dead, 0)), sampled[1], u)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 40), st.floats(0.3, 30), st.floats(0.05, 0.7))
def test_each_form_is_its_transfer_function(quarters, time, last):
    u = U[:60] - U[0]
    denominators = {
        "lag": [time, 1],
        "integrator": [time, 1, 0],
        "two lags": [last * time**2 / 4, time, 1],
        "resonance": [time**2, 2 * last * time, 1],
    }
    for form, denominator in denominators.items():
        plant = control.c2d(control.ss(control.tf(1, denominator)), 0.25)
        fine = control.forced_response(plant, inputs=np.pad(u.repeat(4), (quarters, 0))).outputs
        numbers = [quarters / 4, time, last][: 2 + (form in ("two lags", "resonance"))]
        assert ProcessModel(form, np.array(numbers)).response(u) == pytest.approx(
            fine[:240:4], abs=1e-6
        )


@pytest.mark.parametrize(
    ("numerator", "denominator", "form", "expected"),
    [
        (-2, [12, 1], "lag", {"gain": -2, "time_constant": 6}),
        (3, [60, 19, 1], "two lags", {"gain": 3, "time_constant": 7.5, "second_lag": 2}),
        (1, [64, 16, 1], "two lags", {"gain": 1, "time_constant": 4, "second_lag": 4}),
        (0.1, [4, 1, 0], "integrator", {"gain": 0.2, "time_constant": 2}),
        (2, [16, 1.6, 1], "resonance", {"gain": 2, "time_constant": 2, "damping": 0.2}),
    ],
)
def test_the_data_picks_the_form_and_its_figures_are_in_the_logs_time(
    numerator, denominator, form, expected
):
    run = Trajectory(50 + U, 20 + noisy(through([numerator], denominator)))
    [[path]] = summaries(run, sample_time=0.5)
    assert path.form == form
    assert path.values == pytest.approx(expected | {"dead_time": 1.0}, rel=0.03)
    assert path.uncertainty["gain"] < 0.02 * abs(expected["gain"])


@pytest.mark.parametrize(
    ("numerator", "why"), [([-12, 1], "first goes the wrong way"), ([40, 1], "overshoots")]
)
def test_a_path_that_no_form_fits_says_why(numerator, why):
    [[path]] = summaries(Trajectory(50 + U, noisy(through(numerator, [60, 19, 1]))))
    assert path.startswith("no simple form fits") and why in path


def test_many_lags_are_no_resonance_and_the_interval_admits_the_misfit():
    [[path]] = summaries(Trajectory(50 + U, noisy(through([1], np.poly([-1 / 3] * 6) * 3**6))))
    assert path.form == "two lags"
    assert abs(path.values["gain"] - 1) < path.uncertainty["gain"] < 0.2


def test_drift_and_a_start_away_from_rest_do_not_bias_it():
    y = noisy(lagged(U, 15, 3) + np.linspace(0, 12, len(U)))
    [[path]] = summaries(Trajectory(50 + U, y)[47:])
    assert path.values == pytest.approx({"gain": 1, "time_constant": 15, "dead_time": 3}, rel=0.03)


def test_each_input_and_disturbance_has_a_path_of_its_own_over_all_experiments():
    idle, d = (steps(500, [-3, 3], seed) for seed in (1, 2))
    y = noisy(2 * lagged(U, 8, 1) - lagged(d, 20, 5))
    run = Trajectory(np.column_stack([U, idle]), y, d)
    [[first, second, third]] = summaries(run[:240], run[260:])
    assert second == NO_EFFECT
    assert [*first.values.values()] == pytest.approx([2, 8, 1], rel=0.03)
    assert [*third.values.values()] == pytest.approx([-1, 20, 5], rel=0.03)


def test_a_curve_gives_the_gain_a_range():
    u = steps(600, [20, 40, 60, 80])
    [[path]] = summaries(Trajectory(u, noisy(lagged(u**2 / 100, 8))))
    assert path.values["gain"] == pytest.approx(1.0, rel=0.03)
    assert path.gain_range == pytest.approx([0.6, 1.4], abs=0.2)


def test_single_steps_whose_dead_time_is_a_good_part_of_the_log():
    drawn = map(step_test, range(1000, 1100))
    delayed = [(log, truth) for log, truth in drawn if truth["dead_time"] > len(log["u"]) / 7]
    assert len(delayed) >= 4
    for log, truth in delayed[:4]:
        [[path]] = summaries(Trajectory(log["u"], log["y"]))
        assert path.values == pytest.approx(truth, rel=0.05)


def test_figures_are_rounded_to_their_doubt_and_have_units():
    channels = Channels(["flow [l/min]"], ["level"], [], 2.0, "s", {"flow [l/min]": "l/min"})
    values = {"gain": 0.012345, "time_constant": 123.456, "dead_time": 7.654}
    doubts = {"gain": 0.00052, "time_constant": 31.0, "dead_time": 0.123}
    [(_, told, _)] = path_facts([[ChannelSummary("integrator", values, doubts, None)]], channels)
    assert told == (
        "flow to level: an integrator, gain 0.0123 +- 0.0005 unit/((l/min) s), "
        "time constant 120 +- 30 s, dead time 7.65 +- 0.12 s"
    )
    assert quotient_unit(Channels(["u"], ["y"]), "u", "y", time=-1) == "per sample"


def test_a_gentle_controller_in_the_log_is_no_feedthrough():
    rng, pole, y, total, rows = np.random.default_rng(7), np.exp(-1 / 8), 0.0, 0.0, []
    for set_point in np.repeat([0, 2, 4], 200):
        total += 0.01 * (set_point - y)
        u, reading = 0.05 * (set_point - y) + total, y
        y = pole * y + 2 * (1 - pole) * u + rng.normal(0, 0.02)
        rows.append((50 + u, 50 + reading))
    models = identify_plant([Trajectory(*np.transpose(rows))]).models
    assert models.step_responses.y[0, 0] == 0 < models.step_responses.y[0, 1]


def test_a_true_feedthrough_is_not_taken_for_a_controller():
    smooth = lagged(np.random.default_rng(1).normal(0, 5, 500), 10)
    for u in (smooth, steps(500, [-5, -2, 0, 2, 5], holds=(1, 6))):
        run = Trajectory(u, noisy(lagged(u, 5) - u - 0.1 * u**2, 0.002))
        assert not has_same_sample_feedback(Dataset(run, Task(1, 1, 5, 1)), inputs=1)
