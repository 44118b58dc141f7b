import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import agents
from agents import Loop
from benchmarks import process_batch
from benchmarks.random_plants import random_scenario
from ddpc_gym import DDPCWarning, InputError, Trajectory
from evaluation import compare, design_controller, get_scenario
from tests.support.helpers import bump_test, opened, write_csv
from tests.support.measured_logs import BASELINES, REAL_LOGS

pytestmark = pytest.mark.filterwarnings("ignore:Alarm")
QUICK = bump_test(400, lag=8, dead=2, noise=0.1)


@pytest.mark.parametrize("index", [0, 20, 33, 55, 71, 100, 121])
def test_a_sample_of_the_process_batch(index):
    row = process_batch.trial(index, seed=77)
    assert row["verdict"] == "go" and row["error / PI's"] < 1.1
    assert row["offset"] < 0.25 and row["jitter"] < 0.5


def test_a_long_dead_time_through_the_command_and_a_loop_at_the_logs_rate(cli):
    data, closed_loop = bump_test()
    write_csv("log.csv", data, "time (s),heat [%],T [C]")
    line = "design log.csv --inputs heat --outputs T --input-min 0 --input-max 100 --rate-max 2"
    status, printed, _ = cli(f"{line} --out c.npz --json")
    agent = agents.load("c.npz")
    assert (status, json.loads(printed)["verdict"]) == (0, "go") and agent.stride > 1
    assert (agent.channels.inputs, agent.channels.sample_time, agent.task.rate_max) == (
        ["heat [%]"],
        1,
        2,
    )
    u, y = closed_loop(Loop(agent, 40, 40), 900, load=-10)
    assert np.abs(y[-300:] - 45).max() < 0.1 and np.abs(np.diff(u)).max() <= 2 and u.max() <= 100


def test_the_same_log_gives_the_same_controller():
    matrices = [design_controller(QUICK[0]).agent.controller.program.gain for _ in range(2)]
    assert_array_equal(*matrices)


def test_the_knob_trades_speed_for_calm():
    reviews = [design_controller(QUICK[0], response=r).review for r in ("calm", "normal", "fast")]
    noise = [review.input_noise[0] for review in reviews]
    errors = [np.abs(review.load_responses[0].y[1]).mean() for review in reviews]
    assert noise[0] < noise[1] < noise[2] and errors[0] > errors[2]
    # A sensitivity peak M leaves a gain margin of M / (M - 1); the log's input has a size of 20.
    for review, peak, jitter in zip(reviews, (1.5, 2, 2.5), (0.025, 0.05, 0.08), strict=True):
        assert review.gain_margin > 0.97 * peak / (peak - 1)
        assert review.input_noise[0] < 1.05 * 20 * jitter


def test_given_settings_are_kept():
    given = {
        "change_weight": 0.3,
        "error_weight": 2.0,
        "input_weight": 0.01,
        "past": 12,
        "future": 15,
    }
    agent = design_controller(QUICK[0], **given).agent
    assert {
        name: np.squeeze(getattr(agent.task, name)) for name in given
    } == given and agent.stride == 1
    assert design_controller(QUICK[0], change_weight=0.3).agent.task.change_weight == 0.3
    with pytest.raises(InputError, match="Did you mean 'response'"):
        design_controller(QUICK[0], respons="calm")


def test_weights_mean_the_same_at_a_slower_rate():
    data, closed_loop = bump_test(4000, lag=60, dead=0, noise=1e-3)
    task = design_controller(QUICK[0], error_weight=1, change_weight=500).agent.task.replace(past=8)
    runs = []
    for stride in (1, 4):
        agent = agents.CausalSPC(terminal=True).fit(data, task, stride=stride)
        runs.append(closed_loop(Loop(agent, 40, 40), 300)[1])
    # Holding the input makes its changes four times as dear, as it does at the log's rate.
    slower = closed_loop(
        Loop(agents.CausalSPC(terminal=True).fit(data, task.replace(change_weight=2000)), 40, 40),
        300,
    )[1]
    assert np.abs(runs[1] - slower).max() < 0.25 < np.abs(runs[1] - runs[0]).max()


def test_an_adaptive_design_goes_on_learning():
    agent = design_controller(QUICK[0], adaptive=True, input_min=0, input_max=100).agent
    before = agent.prediction_matrix.copy()
    y = QUICK[1](Loop(agent, 40, 40), 400, load=5)[1]
    assert (
        agent.learns_online
        and (agent.prediction_matrix != before).any()
        and abs(y[-50:].mean() - 45) < 0.1
    )


def test_a_measured_disturbance_is_fed_forward():
    column = get_scenario("column").replace(episode_steps=500)
    assert compare(column, ["designed"], [1000], workers=1).rows[0]["vs_oracle"] < 1.2


@pytest.mark.parametrize("scenario", ["paper", "reactor", "four-tank", random_scenario(7)])
def test_it_is_near_the_oracle(scenario):
    assert compare(scenario, ["designed"], [1000], workers=1).rows[0]["vs_oracle"] < 1.2


def test_bad_stretches_are_left_out():
    data = Trajectory(QUICK[0].u, QUICK[0].y)
    data.y[100], data.y[200:260] = -127, data.y[200]
    with pytest.warns(DDPCWarning, match="row 101.*frozen on rows 201 to 260"):
        design = design_controller(data)
    assert design.review.verdict == "go" and design.review.step_responses[0].y[
        1, -1
    ] == pytest.approx(10, rel=0.03)


def test_a_go_and_a_stop_with_their_pages(cli):
    wrong = bump_test(400, lag=8, dead=2, seed=5)[0].u
    write_csv(
        "log.csv",
        Trajectory(QUICK[0].u, QUICK[0].y, wrong),
        "t,<script>alert(1)</script>,y,<script>",
    )
    for column, verdict, status in ((2, "go", 0), (4, "stop", 3)):
        result = cli(f"design log.csv --inputs {column} --outputs y --out {verdict}.npz")
        assert result[0] == status and Path(f"{verdict}.npz").exists() == (verdict == "go")
        with opened(f"{verdict}.html", 390, 1200) as page:
            assert page.locator("h2").first.text_content() == f"Verdict: {verdict}"
            assert (
                "<script>" in page.locator("h1").text_content()
                and page.locator("script").count() == 0
            )
            assert page.evaluate(
                "document.images.length > 1 && [...document.images].every(i => i.naturalWidth)"
            )
    assert "record a new log" in result[1]
    assert cli("design log.csv --inputs 4 --outputs y --out stop.npz --force")[0] == 0
    assert Path("stop.npz").exists()


@pytest.mark.skipif(not REAL_LOGS.exists(), reason="the real logs are not part of the project")
@pytest.mark.parametrize("name", BASELINES)
def test_each_real_log_gets_a_controller_or_a_reason(name):
    design = design_controller(REAL_LOGS / name, *BASELINES[name][:2])
    assert design.log.faults == [] and design.review.reasons
    assert design.review.verdict == "stop" or design.review.gain_margin > 1.2
