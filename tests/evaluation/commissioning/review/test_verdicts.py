"""A verdict's range, logs that must not be stopped, and logs that must not get "go"."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import agents
from agents import SPC, Loop
from agents.identification.diagnostics.coverage import visited_range
from agents.models.quantiser import Quantiser
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory
from evaluation import design_controller, fit_log, review_controller
from tests.support.helpers import ROOT, lagged, noisy, steps, write_csv

pytestmark = pytest.mark.filterwarnings("ignore:Alarm")
U = steps(500, [30, 40, 50, 60, 70], holds=(5, 40))
LOG = Trajectory(U, noisy(lagged(U, 8, 2), 0.1))
LIMITS = {"input_min": 0, "input_max": 100}


def reviewed(data, **limits):
    task = Task(data.u.shape[1], data.y.shape[1], 10, 10, change_weight=30, **limits)
    with warnings.catch_warnings(action="ignore"):
        agent = SPC(offset_free=True, terminal=True).fit(data, task)
    return review_controller(agent, data)


def test_the_range_is_printed_stored_exported_and_needed(cli):
    write_csv("log.csv", LOG, "time [s],power,temp [C]")
    log = "log.csv --inputs power --outputs temp"
    printed = cli(f"design {log} --set-point-min 35 --set-point-max 65 --out c.npz")[1]
    (low,), (high,) = agents.load("c.npz").set_point_range
    assert (low, high) == pytest.approx((LOG.y.min(), LOG.y.max()), abs=1.2)
    span = f"temp from {low:g} to {high:g} C"
    assert f"go for {span} (risk below 1 in 40)" in printed and "0%" not in printed
    assert cli("export c.npz --name c --out c")[0] == 0 and span in Path("c/c.h").read_text()
    for command in (f"design {log}", f"fit {log} --change-weight 1", "review c.npz log.csv"):
        figures = json.loads(cli(f"{command} --set-point-max 90 --json")[1])
        assert figures["verdict"] == "caution" and figures["set_point_range"] == [[low], [high]]
        assert any(f"temp from {low:g} to 90 C" in reason for reason in figures["reasons"])
    status, _, error = cli(f"design {log} --set-point-min 60 --set-point-max 50")
    assert status == 2 and "no higher than set_point_max" in error


def test_a_brief_flare_does_not_extend_the_range_far():
    y = LOG.y.copy()
    y[200:208] += 150
    (low,), (high,) = visited_range([Trajectory(U, y)])
    assert low == pytest.approx(30, abs=1.5) and 70 < high < 85


def test_a_loop_warns_once_at_the_sample_at_which_a_set_point_leaves_the_range():
    agent = SPC().fit(LOG, Task(1, 1, 5, 5), stride=4)
    agent.set_point_range = fit_log(LOG, None, None).agent.set_point_range
    loop = Loop(agent, 50, 50)
    loop.step(50, 60), loop.step(50, [60, 90])
    with pytest.warns(DDPCWarning, match="set-point of 90 is outside"):
        loop.step(50, [90, 60])
    loop.step(50, 10)
    assert agent.fit(LOG, agent.task).set_point_range is None


def test_the_users_bound_on_the_input_noise_is_what_the_loop_shows():
    design = design_controller(LOG, input_noise_max=0.1, **LIMITS)
    loop, u, y, rng = Loop(design.agent, 50, 50), [50.0] * 3, 50.0, np.random.default_rng(1)
    for _ in range(2000):
        u.append(loop.step(y + rng.normal(0, 0.1), 50).item())
        y += (u[-4] - y) * (1 - np.exp(-1 / 8))
    assert design.review.input_noise == pytest.approx([0.1], rel=0.1)
    assert np.std(u) == pytest.approx(0.1, rel=0.25)
    with pytest.raises(InputError, match="input_noise_max must be above 0"):
        design_controller(LOG, input_noise_max=0)


@pytest.mark.parametrize("noise", [0, 0.5])
def test_hunting_between_a_coarse_sensors_steps_is_in_the_input_noise(noise):
    coarse = Trajectory(U, 2 * np.round(noisy(lagged(U, 8, 2), noise) / 2))
    design = design_controller(coarse, **LIMITS)
    loop, u, y, rng = Loop(design.agent, 50, 50), [50.0] * 3, 50.0, np.random.default_rng(1)
    for _ in range(2000):
        u.append(loop.step(2 * round(rng.normal(y, noise) / 2), 50.5).item())
        y += (u[-4] - y) * (1 - np.exp(-1 / 8))
    assert design.review.input_noise == pytest.approx([np.std(u[200:])], rel=0.25)
    assert design.review.verdict == "go"
    assert noise or "in steps of 2" in design.review.reasons[-1]


def test_a_staircase_is_measured_and_a_last_digit_needs_no_word():
    slow = np.linspace(0, 100, 20_000)[:, None] + np.random.default_rng(0).normal(
        0, 0.3, (20_000, 2)
    )
    found = Quantiser.of(np.column_stack([2 * np.round(slow[:, 0] / 2), slow[:, 1]]))
    assert np.ravel(found) == pytest.approx([2, 0, 0.3, 0], rel=0.1)
    assert "hunts" not in str(reviewed(Trajectory(U, lagged(U, 8, 2).round(4))))


def test_after_a_gentle_test_the_actuators_range_allows_a_quicker_loop():
    u = steps(600, [-1, -0.5, 0, 0.5, 1], holds=(3, 15))
    u -= u.mean()
    data = Trajectory(u, noisy(np.cumsum(lagged(u, 30)) / 50, 0.02))
    small, wide = (design_controller(data, input_min=-r, input_max=r).review for r in (1, 100))
    errors = [
        np.abs(r.load_responses[0].y[1]).mean() / r.load_responses[0].size for r in (small, wide)
    ]
    assert wide.input_noise[0] > 2 * small.input_noise[0] and errors[1] < errors[0] / 1.5


def one_step(rest, resolution=0.0):
    u = np.repeat([20.0, 50.0], [rest, 600])
    y = lagged(lagged(4 * u, 50, 10), 50)
    return Trajectory(u, resolution * np.round(y / resolution) if resolution else noisy(y, 1.0))


@pytest.mark.parametrize(
    ("data", "gain"),
    [
        (Trajectory(U, LOG.y[:, 0] + np.linspace(0, 25, 500)), 1),
        (Trajectory(U, LOG.y[:, 0] + np.cumsum(noisy(0 * U, 0.15)[::-1])), 1),
        (one_step(rest=5), 4),
        (one_step(rest=40, resolution=0.5), 4),
        (Trajectory(U, lagged(U, 8, 2)), 1),
        (Trajectory(U, np.sqrt(lagged(U**2, 8, 2))), None),
    ],
    ids=["drift", "wander", "step", "staircase", "no noise", "no noise and not linear"],
)
def test_a_sound_log_is_not_stopped(data, gain):
    review = design_controller(data, **LIMITS).review
    [response] = review.step_responses
    assert review.verdict == "go"
    assert gain is None or response.y[1, -1] == pytest.approx(gain * response.size, rel=0.1)


def test_outputs_without_a_weight_are_only_measured_and_too_many_with_one_are_named():
    data = Trajectory(U, noisy(np.column_stack([lagged(U, lag) for lag in (3, 6, 12)]), 0.1))
    review = reviewed(data, error_weight=[0, 0, 1])
    assert (
        review.verdict == "go" and review.scope.startswith("output 3") and len(review.reasons) == 1
    )
    assert [response.name for response in review.set_point_responses] == ["output 3"]
    assert "1 input cannot hold 3 outputs" in reviewed(data).reasons[-1]


def under_pi(set_points, pole=0.95, gain=1.0, dither=0.0, reads_first=False):
    rng, x, integral, load, rows = np.random.default_rng(0), 0.0, 0.0, 0.0, []
    for set_point in set_points:
        y = x + rng.normal(0, 0.05)
        integral += 0.05 * gain * (set_point - y)
        u = gain * (set_point - y) + integral + rng.normal(0, dither)
        load = 0.99 * load + rng.normal(0, 0.1)
        x = pole * x + 0.05 * (u + load)
        rows.append((u, y))
    u, y = np.transpose(rows)
    return Trajectory(u, y) if reads_first else Trajectory(u[:-1], y[1:])


@pytest.mark.parametrize("reads_first", [False, True])
def test_feedback_needs_excitation_and_its_columns_the_right_way_round(reads_first):
    def swapped(data):
        return Trajectory(data.y, data.u)

    held, stepped = (
        under_pi(size * steps(900, [-1, 0, 1], holds=(40, 120)), reads_first=reads_first)
        for size in (0, 5)
    )
    assert reviewed(stepped).verdict == "go"
    for data, told in [
        (held, "feedback but no excitation"),
        (swapped(held), "may be swapped"),
        (swapped(stepped), "may be swapped"),
        (swapped(LOG), "may be swapped"),
    ]:
        review = reviewed(data)
        assert review.verdict == "stop" and told in review.reasons[0]


def test_an_unstable_plant_is_to_be_recorded_under_a_controller():
    data = under_pi(np.zeros(600), pole=1.06, gain=4.0, dither=3.0)
    agent = SPC(terminal=True).fit(data, Task(1, 1, 10, 10))
    assert "under a controller" in review_controller(agent, data, set_point_max=50).reasons[0]
    assert (
        "under a"
        not in review_controller(agent.fit(LOG, agent.task), LOG, set_point_max=90).reasons[0]
    )


def test_one_sine_is_named_and_three_are_not():
    sines = np.sin(np.outer(np.arange(800), [0.113, 0.031, 0.47]))
    for u, named in ((sines[:, 0], True), (sines.sum(axis=1), False)):
        review = reviewed(Trajectory(u, noisy(lagged(u, 8))))
        assert ("a single sine" in " ".join(review.reasons)) == named
        assert review.verdict != "go" or not named


@pytest.mark.parametrize(
    ("levels", "verdict", "remarks"),
    [([0, 100], "caution", 1), ([30, 70], "go", 1), ([45, 55], "go", 0), ([0, 50, 100], "go", 0)],
)
def test_two_levels_are_named_where_a_curve_could_hide_between_them(levels, verdict, remarks):
    u = steps(500, levels)
    review = reviewed(Trajectory(u, noisy(lagged(u, 8), 0.1)), **LIMITS)
    assert review.verdict == verdict
    assert sum("Two levels cannot show a curve" in r for r in review.reasons) == remarks


CASES = ROOT.parent / "shared/log-cases"


@pytest.mark.skipif(not CASES.exists(), reason="these logs are not part of the project")
@pytest.mark.parametrize(
    ("name", "columns", "verdict"),
    [
        ("single_step", "CO PV", "go"),
        ("air_to_sun", "air sun", "stop"),
        ("closed_loop", "PV OP", "stop"),
    ],
)
def test_logs_that_were_misjudged(name, columns, verdict):
    review = design_controller(CASES / f"{name}.csv", *columns.split(), **LIMITS).review
    assert review.verdict == verdict and (verdict == "go" or "swapped" in review.reasons[0])
