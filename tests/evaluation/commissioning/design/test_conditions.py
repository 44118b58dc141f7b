"""A verdict speaks only for what was tested: varying plants, large steps, peaks, spare inputs."""

import dataclasses
from collections import deque

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import agents
from agents import Loop
from agents.identification.plant_models import identify_plant
from agents.models.uncertainty.step_responses import StepResponses
from agents.models.uncertainty.varying_set import VaryingModelSet
from benchmarks.verdicts import draw
from ddpc_gym import DDPCWarning, InputError, Trajectory
from evaluation import design_controller, fit_log, review_controller

PERCENT = {"input_min": 0, "input_max": 100}


def held(rng, levels, hold, samples):
    return rng.choice(np.array(levels, dtype=float), samples // hold + 1).repeat(hold)[:samples]


def lagged(v, rng, noise=0.05, time_constant=8):
    pole = np.exp(-1 / time_constant)
    return (
        v[0] + signal.lfilter([0, 0, 1 - pole], [1, -pole], v - v[0]) + rng.normal(0, noise, len(v))
    )


def reasons(review):
    return " ".join(review.reasons)


class Pipe:
    """A heated pipe with the gain 1 / flow, and a dead time of volume / flow samples."""

    def __init__(self, volume=9):
        self.volume, self.temp, self.line = volume, 20.0, deque([20.0] * 11, 11)

    def __call__(self, heat, flow):
        self.temp += (heat / flow - self.temp) / 6
        self.line.appendleft(self.temp)
        return np.interp(self.volume / flow, range(11), self.line)


@pytest.fixture(scope="module")
def pipe_log():
    rng = np.random.default_rng(1000)
    flow = np.tile([2, 1, 3, 1.5, 2.5], 2).repeat(180)
    heat = flow * held(rng, [10, 15, 20, 25, 30], 15, len(flow))
    return Trajectory(heat, rng.normal([*map(Pipe(), heat, flow)], 0.05), flow)


@pytest.fixture(scope="module")
def pipe(pipe_log):
    return design_controller(pipe_log, "heat", "temp", disturbances="flow", **PERCENT)


def run_pipe(agent, flows, volume=9):
    plant, loop, rows = Pipe(volume), Loop(agent, 20 * flows[0], 20, d=flows[0]), []
    y = 20.0
    for flow in flows:
        heat = loop.step(y, 24, disturbance=flow).item()
        rows.append((heat, y := plant(heat, flow)))
    return np.transpose(rows)


def test_the_local_models_have_the_plants_gain_and_dead_time(pipe):
    models = pipe._basis.spec.models
    for region in (models.regions[0], models.regions[-1]):
        local, scaling = models.within(region), models.scaling
        gain = local.low_frequency_gain[0, 0] * scaling.y_scale[0] / scaling.u_scale[0]
        assert gain == pytest.approx(1 / region.level, rel=0.1)
        assert local.step_responses.dead_times[0, 0] == pytest.approx(9 / region.level, abs=2)
    assert "Gain schedule:   on flow" in str(pipe) and "at 1, heat to temp: gain" in str(pipe)
    assert pipe.figures()["schedule"]["disturbance"] == "flow"


def test_each_logged_flow_has_a_local_model_and_the_loop_bears_a_wrong_dead_time(pipe):
    assert_allclose(pipe._basis.spec.models.lifting.knots, [1, 1.5, 2, 2.5, 3])
    for volume in (7, 11):  # it was 9 in the log
        temp = run_pipe(pipe.agent, np.repeat([2, 1.1], 200), volume)[1]
        assert_allclose(temp[-50:], 24, atol=0.05)


def test_a_scheduled_loop_settles_at_every_flow_and_warns_beyond_them(pipe):
    assert pipe.review.verdict == "go" and "flow from 1 to 3" in pipe.review.headline
    flows = np.repeat([2, 1, 1.23, 3, 1.77], 150)
    heat, temp = run_pipe(pipe.agent, flows).reshape(2, 5, 150)[..., -30:]
    assert_allclose(temp, 24, atol=0.05)
    assert_allclose(heat, 24 * flows.reshape(5, 150)[:, -30:], rtol=0.01)
    with pytest.warns(DDPCWarning, match="flow"):
        run_pipe(pipe.agent, [2, 2.5, 3, 3.5, 3.5])


def test_a_schedule_is_stored_whole_and_a_damaged_one_is_refused(pipe):
    pipe.agent.save("c.npz")
    flows = np.linspace(1, 3, 60)
    assert_allclose(run_pipe(agents.load("c.npz"), flows), run_pipe(pipe.agent, flows), atol=1e-8)
    with np.load("c.npz") as stored:
        arrays = dict(stored)
    np.savez("bad.npz", **arrays | {"schedule_B": arrays["schedule_B"][1:]})
    with pytest.raises(InputError, match="schedule_B"):
        agents.load("bad.npz")


def test_a_fixed_controller_is_tested_at_all_logged_flows(pipe_log):
    """It suits the middle flow, and the review of that part of the log alone says so."""
    middle = [pipe_log[k : k + 180] for k in (0, 900)]
    middle = [
        Trajectory(r.u, r.y, r.d + np.random.default_rng(0).normal(0, 0.01, r.d.shape))
        for r in middle
    ]
    design = design_controller(middle, response="fast", **PERCENT)
    assert design.review.verdict == "go" and design.agent.controller.schedule is None
    review = review_controller(design.agent, pipe_log)
    assert review.verdict != "go" and "One fixed controller does not suit" in reasons(review)
    assert "margins and overshoots hold only near 1." in reasons(review)


@pytest.mark.parametrize("effect", [lambda d: 3 * d, np.square], ids=["linear", "square"])
def test_a_disturbance_that_only_adds_gives_no_schedule(effect):
    rng = np.random.default_rng(1000)
    u, d = held(rng, [20, 30, 40, 50], 20, 1500), held(rng, [1, 2, 3, 4, 5], 70, 1500)
    y = lagged(u + effect(d), rng) + rng.normal(0, 0.02, 1500).cumsum()
    assert not isinstance(identify_plant([Trajectory(u, y, d)]).models, VaryingModelSet)


def test_a_gain_whose_sign_follows_a_disturbance_gets_stop():
    rng = np.random.default_rng(1000)
    u, mode = held(rng, [20, 30, 40, 50], 20, 1200), np.tile([1.0, 0.0], 3).repeat(200)
    log = Trajectory(u, lagged((u - 35) * (1.5 * mode - 0.5), rng), mode)
    review = fit_log(log, disturbances="mode", **PERCENT).review
    assert review.verdict == "stop" and "changes its sign with mode" in reasons(review)


def burner_log(highest):
    rng = np.random.default_rng(1000)
    air = held(rng, np.linspace(10, highest, 7), 25, 1000)
    return Trajectory(air, lagged(90 - (air - 60) ** 2 / 40, rng))


def test_a_peak_in_the_log_gets_stop_and_its_cure_gives_a_good_loop():
    review = design_controller(burner_log(85), **PERCENT).review
    assert review.verdict == "stop" and "Set input_max to 53.8," in review.reasons[0]
    design = design_controller(burner_log(85), input_min=0, input_max=53.8)
    assert design.review.verdict == "go"
    loop, y, air = Loop(design.agent, 20, 50), 50.0, [20.0, 20.0]
    for _ in range(200):
        air.append(loop.step(y, 85).item())
        y += (90 - (air[-3] - 60) ** 2 / 40 - y) * (1 - np.exp(-1 / 8))
    assert (y, air[-1]) == pytest.approx((85, 60 - 200**0.5), abs=0.3)


def test_a_peak_just_beyond_the_log_gets_caution_but_a_dead_zone_does_not():
    review = design_controller(burner_log(56), **PERCENT).review
    assert review.verdict == "caution" and "seems to vanish near" in review.reasons[0]
    rng = np.random.default_rng(1000)
    u = held(rng, np.linspace(0, 100, 7), 25, 1000)
    dead_zone = Trajectory(u, lagged((u - 25).clip(0), rng))
    assert design_controller(dead_zone, **PERCENT).review.verdict == "go"


def test_an_unstable_plant_gets_a_ramp_or_else_a_narrower_range():
    ball = draw("unstable", 1017)
    design = design_controller(ball.log, **ball.settings)
    assert design.review.verdict == "go" and "Set-point ramp:" in str(design)
    assert ball.is_safe(ball.run(ball.loop(design.agent)))

    (low,), (high,) = design.review.set_point_range
    design.agent.retune(set_point_rate=None)
    review = review_controller(design.agent, ball.log, set_point_min=low)
    assert review.verdict == "caution" and "A set_point_rate of" in review.reasons[0]
    assert np.ptp(review.set_point_range) < 0.8 * (high - low)


def test_set_points_that_cannot_be_held_together_are_remarked_on():
    rng = np.random.default_rng(1000)
    u = np.column_stack([held(rng, [10, 30, 50, 70, 90], hold, 700) for hold in (20, 27)])
    log = Trajectory(u, np.column_stack([lagged(u @ g, rng) for g in ([1, 0.6], [0.6, 1])]))
    design = design_controller(log, **PERCENT)
    assert design.review.verdict == "go" and "Not every combination" in reasons(design.review)
    review = review_controller(design.agent, log, set_point_min=70, set_point_max=90)
    assert "Not every combination" not in reasons(review)  # it takes inputs of 25 to 75


@pytest.mark.parametrize(
    ("level", "set_point", "least_effort"),
    [(None, 20, [20, 0]), (None, -10, [0, 20]), ([50, 50], 5, [34, 58])],
)
def test_spare_inputs_settle_at_the_least_effort(level, set_point, least_effort):
    """With y = heat - cool / 2, the least effort is the projection of the levels onto y = r."""
    rng = np.random.default_rng(1000)
    u = np.column_stack([held(rng, [0, 20, 40, 60], hold, 900) for hold in (20, 27)])
    log = Trajectory(u, lagged(u @ [1, -0.5], rng))
    design = design_controller(log, input_level=level, **PERCENT)
    assert design.review.verdict == "go" and "Resting levels:" in [
        f"{row[0]}:" for row in design.choices
    ]
    loop, y, inputs = Loop(design.agent, [30, 40], 10), 10.0, [np.array([30, 40])] * 2
    for _ in range(400):
        inputs.append(loop.step(y, set_point))
        y += (inputs[-3] @ [1, -0.5] - y) * (1 - np.exp(-1 / 8))
    assert_allclose(inputs[-1], least_effort, atol=0.5)
    assert y == pytest.approx(set_point, abs=0.01 * log.y.std())


def test_an_aborted_test_gets_no_go():
    design = design_controller(burner_log(40), input_min=10, input_max=40)
    aborted = dataclasses.replace(design.log, aborted="The output tripped.")
    review = review_controller(design.agent, aborted)
    assert (design.review.verdict, review.verdict) == ("go", "caution")
    assert "aborted. The output tripped." in review.reasons[0]


def test_no_go_stands_beside_a_gain_that_is_barely_known():
    """The logs are short for their plant and drift, so their gains' intervals vary widely."""
    vague = 0
    for seed in range(1000, 1003):
        rng = np.random.default_rng(seed)
        u = held(rng, [45, 48, 50, 52, 55], 25, 200)
        y = lagged(u, rng, 0.2, 70) + rng.normal(0, 0.03, 200).cumsum()
        design = design_controller(Trajectory(u, y), **PERCENT)
        path = design.figures()["paths"]["output 1"]["input 1"]
        if path and path["uncertainty"]["gain"] > 0.5 * abs(path["gain"]):
            vague += 1
            assert design.review.verdict != "go" and "barely known" in reasons(design.review)
    assert vague


def test_a_fast_paths_gain_is_judged_at_its_own_time_scale():
    """Two ramps get half-way in 4 and 16 steps. Their relative errors grow by 1% a step."""
    t, spread = np.arange(100.0)[:, None, None], np.r_[0, np.repeat([-1, 1], 20)]
    y = t / [[8], [32]] * (1 + 0.01 * t * spread[:, None, None, None])
    assert_allclose(StepResponses(y, 1).gain_errors, [[0.12], [0.48]])
