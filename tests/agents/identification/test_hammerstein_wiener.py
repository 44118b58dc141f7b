"""Curves: learning them, and the controller between them in Python, in files and in C."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import agents
from agents import N4SID, SPC, CausalSPC, Loop
from agents.analysis.simulation import ControllerBatch, at_rest
from agents.base import with_nonlinearities
from agents.identification.plant_models import identify_plant
from agents.models.hammerstein_wiener import (
    ChannelNonlinearities,
    HammersteinWiener,
    StaticNonlinearity,
)
from benchmarks import real_plants
from ddpc_gym import InputError, Task, Trajectory
from evaluation import design_controller, review_controller
from tests.support.helpers import compiled, lagged, noisy, opened, steps, write_csv

pytestmark = pytest.mark.filterwarnings("ignore:Alarm")
GRID = np.linspace(0, 100, 21)
VALVE, PROBE = (
    StaticNonlinearity(GRID, 100 * (20 ** (GRID / 100) - 1) / 19),
    StaticNonlinearity(GRID, (GRID + 20) ** 2 / 140),
)
CURVES = HammersteinWiener(ChannelNonlinearities({0: VALVE}), ChannelNonlinearities({1: PROBE}))
MIXING = np.array([[0.8, 0.2], [0.3, 0.7]])
LEVELS = [10, 25, 40, 55, 70, 85, 95]


def between_curves(method=SPC, stride=1, curves=CURVES, **settings):
    """An agent that knows CURVES, for the plant of `run`."""
    v = np.column_stack([steps(900, LEVELS, seed) for seed in (1, 2)])
    task = Task(2, 2, 6, 10, **{"input_min": 0, "input_max": 100} | settings)
    linear = method().fit(Trajectory(v, noisy(lagged(v @ MIXING.T, 5))), task, stride=stride)
    return with_nonlinearities(curves, linear)


def run(make_loop, set_points, extras=lambda k: {}, curves=CURVES):
    """Inputs and outputs, from rest at linearised signals of 40."""
    z = np.full(2, 40.0)
    u, y = [curves.inputs.inverse(z)], [curves.outputs.inverse(z)]
    loop = make_loop(u[0], y[0])
    for k, set_point in enumerate(set_points):
        u.append(loop.step(y[-1] * (np.nan if k % 19 == 7 else 1), set_point, **extras(k)))
        y.append(curves.outputs.inverse(z))
        z = z + (MIXING @ curves.inputs.forward(u[-1]) - z) * (1 - np.exp(-1 / 5))
    return np.array(u), np.array(y)


SET_POINTS = np.repeat([[60.0, 70.0], [25.0, 40.0]], 60, axis=0)


@given(
    st.lists(st.tuples(*[st.floats(1e-3, 1e3)] * 2), min_size=1, max_size=9), st.floats(-1e4, 1e4)
)
def test_a_curve_is_the_interpolation_of_its_points_and_has_an_inverse(gaps, x):
    knots, values = np.cumsum([(0, 0), *gaps], axis=0).T
    curve, inside = StaticNonlinearity(knots, values), np.clip(x, 0, knots[-1])
    assert curve(inside) == pytest.approx(np.interp(inside, knots, values), abs=1e-6)
    assert curve.inverse(curve(np.array(x))) == pytest.approx(x, abs=1e-5)


def test_the_loop_is_the_linear_one_in_linearised_signals():
    curved = between_curves(input_max=[80, 100], output_max=[np.inf, 65])
    limits = {
        "input_max": [VALVE(np.array(80.0)), 100],
        "output_max": [np.inf, PROBE(np.array(65.0))],
    }
    linear = between_curves(curves=HammersteinWiener(), **limits)
    u, y = run(functools.partial(Loop, curved), SET_POINTS)
    v, _ = run(
        functools.partial(Loop, linear),
        CURVES.outputs.forward(SET_POINTS),
        curves=HammersteinWiener(),
    )
    assert_allclose(CURVES.inputs.forward(u), v, atol=1e-7)
    assert u[:, 0].max() == pytest.approx(80) and y[55, 1] == pytest.approx(65, abs=0.1)
    assert_array_equal(curved.plan.inputs[0], u[-1])
    assert_allclose(curved.plan.outputs, CURVES.outputs.inverse(linear.plan.outputs), atol=1e-6)
    assert_allclose(curved.predict(u[-16:-10], y[-16:-10], u[-10:]), y[-10:], atol=0.05)


def manual(k):
    """The valve is held for a while, and later gets a lower limit that it cannot reach at once."""
    if 20 <= k < 30:
        return {"input_min": [50, 0], "input_max": [50, 100]}
    return {"input_min": [70, 0]} if 70 <= k < 80 else {}


@pytest.mark.parametrize("stride", [1, 3])
def test_hard_limits_hold_exactly_in_the_users_units(stride):
    agent = between_curves(stride=stride, rate_max=2.3, joint_limits=[1, 1, 140])
    u, y = run(functools.partial(Loop, agent), np.repeat([[90.0, 95.0], [25.0, 40.0]], 120, axis=0))
    assert 2.299 < np.abs(np.diff(u, axis=0)).max() <= 2.3 and 139.99 < u.sum(axis=1).max() <= 140
    assert np.ptp(u[100:120], axis=0).max() < 0.5 and agent.failures == 0
    assert_allclose(y[-1], [25, 40], atol=0.1)
    u = run(functools.partial(Loop, agent), SET_POINTS, manual)[0]
    assert (u[21:31, 0] == 50).all() and (u[71:81, 0] >= 70).all()


@pytest.mark.parametrize(
    ("method", "stride", "settings"),
    [
        (functools.partial(CausalSPC, offset_free=True), 1, {"output_max": [np.inf, 65]}),
        (N4SID, 3, {"rate_max": 2.3, "joint_limits": [1, 1, 140]}),
    ],
)
def test_c_gives_the_same_inputs(method, stride, settings):
    agent = between_curves(method, stride, **settings)
    in_c = run(compiled(agent), SET_POINTS, manual)[0]
    assert_allclose(in_c, run(functools.partial(Loop, agent), SET_POINTS, manual)[0], atol=1e-6)


def test_a_batch_of_loops_gets_the_inputs_that_each_would_get_alone():
    agent = between_curves(rate_max=2.3, input_max=[80, 100], joint_limits=[1, 1, 140])
    controller, task, rng = agent._any_controller, agent.task, np.random.default_rng(1)
    batch, alone = ControllerBatch(controller, 20), [controller.clone() for _ in range(20)]
    obs = at_rest(task, rng.uniform(40, 70, (20, 2)), rng.uniform(20, 80, (20, 2)))
    for _ in range(3):
        task.split(obs)[2][:] += rng.normal(0, 1, (20, 1, 2))
        expected = [each.act(row) for each, row in zip(alone, obs, strict=True)]
        assert_allclose(batch.act(obs), expected, atol=1e-9)


def test_a_saved_and_retuned_controller_keeps_its_curves():
    agent = between_curves(agents.AdaptiveSPC)
    agent.save("c.npz")
    pair = [a.retune(input_max=75) for a in (agent, agents.load("c.npz"))]
    first, again = (run(functools.partial(Loop, a), SET_POINTS) for a in pair)
    assert_allclose(first[0], again[0], atol=1e-9)
    assert first[0].max() == pytest.approx(75) and first[1][-1] == pytest.approx([25, 40], abs=0.1)
    np.savez("bad.npz", **dict(np.load("c.npz")) | {"input_curve_0": [[0, 1], [1, 0]]})
    with pytest.raises(InputError, match="damaged: a curve must rise"):
        agents.load("bad.npz")


def bend(curve, true, at):
    """The largest difference between two curves, once both run from 0 to 1."""
    shapes = [(c(at) - c(at[:1])) / np.ptp(c(at)) for c in (curve, true)]
    return np.abs(shapes[0] - shapes[1]).max()


@pytest.mark.parametrize("noise", [0, 0.1])
def test_each_channels_curve_is_found_and_no_other(noise):
    u = np.column_stack([steps(900, LEVELS, seed) for seed in (1, 2)])
    y = noisy(CURVES.outputs.inverse(lagged(CURVES.inputs.forward(u) @ MIXING.T, 5)), noise)
    found = identify_plant([Trajectory(u, y)]).curves
    assert ([*found.inputs], [*found.outputs]) == ([0], [1])
    assert bend(found.inputs[0], VALVE, np.linspace(10, 95)) < 0.01
    assert bend(found.outputs[1], PROBE, np.linspace(y[:, 1].min(), y[:, 1].max())) < 0.01


@pytest.mark.parametrize("kind", ["linear", "drift", "uneven"])
def test_a_plant_without_a_curve_gets_none(kind):
    for rng in map(np.random.default_rng, range(300, 303)):
        assert not identify_plant([real_plants.Rig.random(kind, rng).log(kind, rng)]).curves


@pytest.mark.parametrize("kind", ["input curve", "both curves", "uneven", "varying lag"])
def test_a_sample_of_the_real_plants(kind):
    row = real_plants.trial(kind, 300)
    assert row["verdict"] == "go" and row["error / PI's"] < 1.1 and not row["swings"]


@pytest.mark.parametrize("side", ["input", "output"])
def test_the_input_noise_is_stated_and_bounded_from_its_quietest_level_to_its_noisiest(side):
    f, g = (VALVE, np.asarray) if side == "input" else (np.asarray, VALVE)
    u = steps(900, LEVELS)
    data = Trajectory(u, noisy(g(lagged(f(u), 10, 2)), 0.05))
    design = design_controller(data, input_min=0, input_max=100, input_noise_max=1)

    def measured(level):
        u, z, rng = [np.array(level)] * 3, f(np.array(level)), np.random.default_rng(1)
        loop, set_point = Loop(design.agent, level, g(z)), g(z)
        for _ in range(1000):
            u.append(loop.step(g(z) + rng.normal(0, 0.05), set_point)[0])
            z = z + (f(u[-4]) - z) * (1 - np.exp(-1 / 10))
        return np.std(u)

    (low,), (high,) = design.review.input_noise_range
    assert (low, high) == pytest.approx((measured(90.0), measured(20.0)), rel=0.35)
    middle = VALVE(np.array([min(LEVELS), max(LEVELS)])).mean()
    level = np.interp(middle, VALVE(np.arange(100.0)), np.arange(100.0))
    assert design.review.input_noise == pytest.approx([measured(level)], rel=0.35)
    assert 4 * low < high < 1.1 and design.review.verdict == "go"


def test_a_valve_from_the_command_to_its_page_and_its_review(cli):
    u = steps(700, LEVELS)
    data = Trajectory(u, noisy(lagged(VALVE(u), 10, 2), 0.05))
    write_csv("log.csv", data, "time [s],valve [%],flow [l/min]")
    line = "design log.csv --inputs valve --outputs flow --input-min 0 --input-max 100 --out c.npz"
    figures = json.loads(cli(f"{line} --json")[1])
    assert figures["verdict"] == "go" and [*figures["curves"]] == ["valve [%]"]
    assert figures["rise_times"] == [[pytest.approx(10 * np.log(9), abs=1.5)]]
    with opened("c.html", 390, 1200) as page:
        text = page.locator("main").text_content()
    for told in ("go for flow from", "The curve on valve", "over the measurements", "90%: 22 s"):
        assert told in text
    assert "({:.2g} to {:.2g}, by level)".format(*np.ravel(figures["input_noise_range"])) in text
    assert " 0%" not in Path("c.html").read_text()
    again = review_controller(agents.load("c.npz"), data)
    assert again.input_noise == pytest.approx(figures["input_noise"], rel=0.01)
    [load] = again.load_responses
    assert load.u[1, -1, 0] == pytest.approx(-load.size, rel=0.02)
    linear = SPC(offset_free=True, terminal=True).fit(data, Task(1, 1, 10, 10, change_weight=0.01))
    assert "not quite linear" in review_controller(linear, data).reasons[-1]
