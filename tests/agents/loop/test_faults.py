"""Sensors that lie and actuators that stick, in Python and in C."""

import copy
import os
from functools import partial

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import agents
from agents import N4SID, SPC, AdaptiveSPC, CausalSPC, Loop
from ddpc_gym import DDPCWarning, SquareWave, Task, Trajectory
from evaluation import design_controller, read_log
from tests.support.helpers import (
    ROOT,
    compiled,
    designed_heater,
    episode,
    fitted,
    heater,
    lag,
    lagged,
    noisy,
    steps,
)

pytestmark = pytest.mark.filterwarnings("ignore:Alarm")
LANGUAGES = ["python", "double", "float"]


def heater_agent(kind):
    if kind == "designed":
        return designed_heater()
    task = Task(1, 1, 8, 10, input_min=0, input_max=100, rate_max=20, change_weight=0.01)
    data = read_log(ROOT / "examples/heater.csv", "power", "temp").experiments
    if kind == "slower":
        return CausalSPC(offset_free=True).fit(data, task, stride=3)
    return {"spc": SPC(offset_free=True), "n4sid": N4SID()}[kind].fit(data, task)


@pytest.fixture(scope="module")
def loops(tmp_path_factory):
    """Makes a heater's loop at rest. Each controller is compiled once."""
    made = {}

    def make(kind, language):
        if (kind, language) not in made:
            os.chdir(tmp_path_factory.mktemp("export"))
            agent, is_python = heater_agent(kind), language == "python"
            made[kind, language] = (
                partial(Loop, agent) if is_python else compiled(agent, language == "float")
            )
        return made[kind, language](50, 45)

    return make


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("kind", ["designed", "slower"])
@pytest.mark.parametrize("when", [0, 100])
def test_one_wild_reading_is_a_lost_one(loops, kind, language, when):
    def inputs(value):
        return heater(loops(kind, language), 140, read=lambda k, y: value if k == when else y)[0]

    for wild in (85.0, -127.0, 0.0, 9.9e37, 1.7e308, -np.inf):
        assert_array_equal(inputs(wild), inputs(np.nan))


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_jump_that_lasts_is_believed_one_sample_late(loops, language):
    u, y = heater(loops("designed", language), 400, read=lambda k, y: y + 10 * (k >= 100))
    assert abs(u[100] - u[99]) < 5 and u[101] < 1e-4 and y[-1] == pytest.approx(38, abs=0.2)


def test_a_wild_disturbance_is_lost_but_its_usual_steps_are_not():
    u, d = steps(400, [0, 1, 2]), steps(400, [3, 5, 7], seed=1)
    task = Task(1, 1, 4, 6, disturbances=1, input_min=-9, input_max=9)
    agent = SPC().fit(Trajectory(u, noisy(lagged(u + d, 5)), d), task)
    for make in (partial(Loop, agent), compiled(agent)):
        wild, lost, stepped = (make(1, 6, d=5).step(6, 6, disturbance=v) for v in (85, np.nan, 8))
        assert wild == lost and stepped < lost - 1


ANY_FLOAT = st.floats() | st.floats(-1e5, 1e5) | st.floats(-200, 200)


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("kind", ["designed", "spc", "n4sid", "slower"])
@given(bursts=st.lists(st.tuples(ANY_FLOAT, st.integers(1, 8)), min_size=1, max_size=30))
def test_after_any_floats_the_loop_comes_back_within_its_limits(loops, kind, language, bursts):
    wild = [value for value, count in bursts for _ in range(count)]
    loop = loops(kind, language)
    u, y = heater(loop, len(wild) + 300, read=lambda k, y: wild[k] if k < len(wild) else y)
    assert ((u >= 0) & (u <= 100)).all() and np.abs(y[-50:] - 48).max() < 0.5
    assert kind == "designed" or np.abs(np.diff(u)).max() <= 20


@pytest.mark.filterwarnings("ignore:The set-point", "ignore:No solver", "ignore::RuntimeWarning")
@pytest.mark.parametrize("language", LANGUAGES)
@given(rows=st.lists(st.tuples(*[st.floats(-3e38, 3e38) | st.floats(-200, 200)] * 3), max_size=20))
def test_no_argument_of_any_size_does_lasting_harm(loops, language, rows):
    loop = loops("designed", language)
    for set_point, applied, price in rows:
        assert 0 <= loop.step(45.0, set_point, applied, input_price=price) <= 100
    assert np.abs(heater(loop, 300)[1][-50:] - 48).max() < 0.5


@pytest.mark.filterwarnings("ignore:No solver")
@settings(max_examples=12, phases=[Phase.generate])
@given(st.lists(ANY_FLOAT, min_size=1, max_size=60))
def test_a_learning_loop_comes_back_too(wild):
    wild = np.repeat(wild, 2)
    loop = Loop(designed_heater(adaptive=True), 50, 45)
    u, y = heater(loop, len(wild) + 500, read=lambda k, y: wild[k] if k < len(wild) else y)
    assert ((u >= 0) & (u <= 100)).all() and np.abs(y[-50:] - 48).max() < 0.5


def test_a_wild_first_reading_and_a_curve_do_no_lasting_harm():
    u = steps(700, np.linspace(20, 90, 7), holds=(10, 60))
    log = Trajectory(u, noisy(np.sqrt(lagged(u, 20)) * 7, 0.01))
    agent = design_controller(log, input_min=0, input_max=100).agent
    assert agent.curves
    for make in (partial(Loop, agent), compiled(agent)):
        loop, level, u = make(50, 9.9e37), 50.0, 50.0
        for k in range(300):
            reading, level = 7 * level**0.5, level + (u - level) / 20
            u = loop.step(1.7e308 if k % 50 == 7 else reading, 56).item()
        assert level == pytest.approx(64, abs=0.1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_state_that_has_overflowed_starts_again():
    env = lag(input_min=-3, input_max=3)
    agent = fitted(env, N4SID())
    sound, obs = copy.deepcopy(agent), env.reset(seed=5)[0]
    with pytest.warns(DDPCWarning, match="No solver"):
        agent.act(np.resize([1.7e308, -1.7e308, 1.7e308], len(obs)))
    assert_allclose(agent.act(obs), sound.act(obs))


def stuck(k, wanted, before):
    return before if 200 <= k < 400 else wanted


@pytest.mark.parametrize("seed", range(200, 216))
def test_a_learning_loop_recovers_from_a_stuck_actuator_also_after_loading(seed):
    designed_heater(adaptive=True).save("c.npz")
    y = heater(Loop(agents.load("c.npz"), 50, 45), 700, apply=stuck, seed=seed)[1]
    assert np.abs(y[600:] - 48).max() < 0.5


def test_a_plant_that_has_truly_turned_round_stays_learnt():
    turned = {100: ([[0.8]], [[-0.4]], [[1.0]])}
    env = lag(plant_changes=turned, episode_steps=700, input_min=-3, input_max=3, noise_std=0.01)
    assert np.abs(episode(env, AdaptiveSPC())[1][300:] - 2).max() < 0.2


def test_it_goes_back_to_the_fitted_model_when_the_plant_does():
    changes = {100: ([[0.8]], [[0.1]], [[1.0]]), 300: ([[0.8]], [[0.4]], [[1.0]])}
    env = lag(plant_changes=changes, episode_steps=340, reference=SquareWave(-1, 1, 20))
    agent, pulse = AdaptiveSPC(), (np.zeros(6), np.zeros(6), np.eye(8)[0])
    episode(env, agent)
    assert agent.predict(*pulse)[1, 0] == pytest.approx(0.4, abs=0.02)


def test_a_pid_comes_back_too():
    data = read_log(ROOT / "examples/heater.csv", "power", "temp").experiments
    loop = Loop(agents.PID().fit(data, Task(input_min=0, input_max=100)), 50, 45)
    wild = np.r_[np.geomspace(1e40, 1e3, 12), -1e20, -1e15, 1e9, -1e12, -1e3]
    y = heater(loop, 600, read=lambda k, y: wild[k] if k < len(wild) else y)[1]
    assert y[-1] == pytest.approx(48, abs=0.3)


def test_the_input_that_was_applied_counts_however_far_off_the_last_one_was():
    agent = fitted(lag(), SPC())
    for make in (partial(Loop, agent), compiled(agent)):
        loops = [make(0, 0), make(0, 0)]
        assert loops[0].step(0.0, 1e9) > 1e8 > loops[1].step(0.0, 1.0)
        assert loops[0].step(0.0, 1.0, applied=0.5) == loops[1].step(0.0, 1.0, applied=0.5)
