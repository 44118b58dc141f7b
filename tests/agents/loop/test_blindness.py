"""A blind loop is told, in Python, in C and by both commands; a plant at rest is left alone."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from agents import SPC, Loop
from benchmarks.frozen_sensor import TRIP, run_oven
from ddpc_gym import DDPCWarning, Task
from evaluation import read_log
from tests.support.helpers import ROOT, compiled, designed_heater, heater
from tests.support.live_rigs import edit, rows_of, written
from tests.support.step_tests import Plant, recorded

pytestmark = pytest.mark.filterwarnings("ignore:Alarm", "ignore:The set-point")


def frozen_from(sample, step=0.0):
    held = []

    def read(k, y):
        held[:] = held if k > sample else [round(y / step) * step if step else y]
        return held[0]

    return read


def coarse(k, y):
    return round(y / 0.5) * 0.5


def load(k, u, _):
    return u - 25 * (k > 150)


# The reason in Python and in C, and the rig.
CASES = {
    "frozen at rest": ("frozen", "FROZEN", lambda: {"read": frozen_from(150)}),
    "frozen at full power": (
        "frozen",
        "FROZEN",
        lambda: {"read": frozen_from(6), "set_point": 60.0},
    ),
    "frozen from the start": ("frozen", "FROZEN", lambda: {"read": lambda k, y: 45.0}),
    "frozen and coarse": (
        "frozen",
        "FROZEN",
        lambda: {"read": frozen_from(8, 0.5), "set_point": 60.0},
    ),
    "loose": ("implausible", "IMPLAUSIBLE", lambda: {"read": lambda k, y: y - 40 * (k > 99)}),
    "lost": ("lost", "LOST", lambda: {"read": lambda k, y: y if k < 99 else np.nan}),
    "frozen, and often lost": (
        "frozen",
        "FROZEN",
        lambda: {"read": lambda k, y: 45.0 if k % 3 == 0 else np.nan},
    ),
    "a burst": (None, None, lambda: {"read": lambda k, y: y - 40 * (99 < k < 104)}),
    "coarse": (None, None, lambda: {"read": coarse}),
    "coarse, between two steps": (None, None, lambda: {"read": coarse, "set_point": 48.2}),
    "coarse, under a load": (None, None, lambda: {"read": coarse, "apply": load}),
    "coarse, out of reach": (None, None, lambda: {"read": coarse, "set_point": 80.0}),
}


def without_integral_action():
    log = read_log(ROOT / "examples/heater.csv", "power", "temp")
    task = Task(1, 1, 10, 10, input_min=0, input_max=100, change_weight=0.002)
    return SPC(operating_point=True).fit(log.experiments, task)


def first_blind(loop, rig):
    """The sample at which the loop is called blind, the reason, and the temperature until then."""
    told = []

    class Listening:
        def step(self, y, r):
            told.append(loop.blind not in (None, (0, 0)))
            return loop.step(y, r)

    y = heater(Listening(), 600, **rig())[1]
    return np.argmax(told), loop.blind, y[: np.argmax(told)]


@pytest.mark.parametrize("make", [designed_heater, without_integral_action])
def test_python_and_c_tell_a_blind_loop_at_the_same_sample_and_no_other(make):
    agent = make()
    in_c, header = compiled(agent), Path("c/ctl.h").read_text()
    for case, (words, symbol, rig) in CASES.items():
        if case == "frozen at rest" and make is without_integral_action:
            words = symbol = None  # nothing drives its input away, so that is only an alarm
        sample, reason, y = first_blind(loop := Loop(agent, 50, 45), rig)
        assert reason is None if words is None else words in reason, case
        assert y.max(initial=0) < rig().get("set_point", 48) + 10 and bool(loop.alarm) >= bool(
            words
        )
        number = int(re.search(rf"ctl_SENSOR_{symbol} (\d)", header)[1]) if symbol else 0
        assert first_blind(in_c(50, 45), rig)[:2] == (sample, (number, 0)), case


def test_lost_samples_are_no_standstill():
    loop = Loop(designed_heater(), 50, 45)
    for reading in [45.0, *[np.nan] * 15, 45.0, np.nan]:
        loop.step(reading, 60)
    assert loop.blind is None


def test_a_loop_that_goes_blind_during_another_alarm_says_so():
    loop = Loop(designed_heater(), 50, 45)
    with pytest.warns(DDPCWarning, match="Alarm: temp.* has been lost"):
        heater(loop, 300, 80.0, read=lambda k, y: y if k < 250 else np.nan)
    assert "saturated" in loop.alarm and "lost" in loop.blind


@pytest.mark.parametrize(
    ("command", "fault", "at", "step"),
    [
        ("record", "frozen", 500, 0),
        ("record", "frozen", 40, 0),
        ("record", "frozen", 0, 0),
        ("record", "frozen", 500, 2),
        ("record", "reads -127", 30, 0),
        ("record", "dead heater", 400, 0),
        ("record", "dead heater", 30, 0),
        ("run", "frozen", 12, 0),
        ("run", "frozen", 100, 0),
        ("run", "reads 0", 100, 0),
        ("run", "reads -127", 100, 0),
    ],
)
def test_a_blind_command_stops_before_the_oven_overheats(oven, command, fault, at, step):
    line = f"{command} oven.toml --duration 1500" + " c.npz --set-point 130" * (command == "run")
    status, samples, highest, said = run_oven(Path(), line, 1000, fault, at, step)
    cause = {"frozen": "frozen", "dead heater": "Check the actuators"}.get(fault, "implausible")
    assert status == 3 and cause in said and highest < TRIP and samples < at + 800
    assert "safe input was written" in said


def test_a_test_ends_when_an_actuator_dies_and_the_output_stays_in_its_band():
    plant = Plant(gain=0.02)

    def dying(u):
        plant.gain, plant.load = (plant.gain, 0.0) if len(plant.u) < 60 else (np.zeros(1), -0.3)
        return plant(u)

    with pytest.warns(DDPCWarning, match="no longer follows"):
        recorded(dying)


@pytest.mark.parametrize(
    ("plant", "sensor", "start"),
    [
        (Plant(), lambda y: round(y / 0.4) * 0.4, 50),
        (Plant(pole=0, gain=0.02), lambda y: round(y / 0.4) * 0.4, 50),
        (Plant(pole=-0.15, gain=0.06, y=0.0), lambda y: max(y, 2.0), 0),
    ],
    ids=["coarse", "coarse integrator", "clipped at the start"],
)
def test_a_sound_test_behind_a_poor_sensor_is_not_stopped(plant, sensor, start):
    assert not recorded(lambda u: sensor(plant(u)), u=start).notes and max(plant.y) > 27


@pytest.mark.parametrize(("swing", "is_frozen"), [(1, False), (3, True)])
def test_a_coarse_sensors_flicker_is_not_taken_for_noise(swing, is_frozen):
    from evaluation.commissioning.rigs.rig_file import read_rig
    from evaluation.commissioning.step_test.online_estimate import OnlineEstimate
    from evaluation.commissioning.step_test.supervision import Supervisor

    supervisor = Supervisor(read_rig(ROOT / "examples/oven.toml")[0], OnlineEstimate(1, 1))
    levels = [20, 21, *[21 + swing, 21] * 3, 20, 19, 18, *[17] * 40]
    inputs = [0.01 * (k > 20) for k in range(len(levels))]
    faults = map(supervisor.fault, np.c_[inputs], 0.02 * np.c_[levels])
    assert any(faults) == is_frozen


@pytest.mark.parametrize(("step", "is_fault"), [((0.3, -0.7), False), ((0, -0.4), True)])
def test_inputs_that_oppose_each_other_may_move_an_output_either_way(step, is_fault):
    """By the model, either step takes the output down by 0.4. It goes up by as much."""
    from agents.models import miso_process
    from evaluation.commissioning.rigs.rig_file import read_rig
    from evaluation.commissioning.step_test.online_estimate import OnlineEstimate
    from evaluation.commissioning.step_test.supervision import Supervisor

    path = miso_process.ChannelModel(
        miso_process.Dynamics(np.array([0, 1, 0, 0.0])), np.array([-1, 1]), np.ones(1), 1
    )
    known, rig = OnlineEstimate(2, 1), read_rig(ROOT / "examples/oven.toml")[0]
    known.models, known.effects = (
        [miso_process.OutputModel({0: path, 1: path})],
        np.ones((1, 2), bool),
    )
    inputs = [replace(rig.inputs[0], name=name) for name in "ab"]
    supervisor = Supervisor(replace(rig, inputs=inputs), known)
    u = np.repeat([(0, 0), (0.3, 0), np.add((0.3, 0), step)], 40, axis=0)
    y = 0.2 + known.models[0].simulate(u)
    y[80:] = 2 * y[79] - y[80:]
    faults = map(supervisor.fault, u, np.c_[y + np.random.default_rng(0).normal(0, 1e-3, len(y))])
    assert any("no longer follows" in fault for fault in faults) == is_fault


def add_draught(samples, afterwards):
    """A measured disturbance for the oven, and d.npz, a controller that takes it."""
    log = read_log("log.csv").experiments[0]
    log = type(log)(log.u, log.y, np.random.default_rng(0).normal(size=len(log)))
    agent = SPC(operating_point=True).fit(log, Task(1, 1, 8, 8, disturbances=1))
    agent.save("d.npz")
    draught = f"noise.normal() if next(count) < {samples} else {afterwards}"
    edit("oven.py", "0.1)\n", f"0.1), {draught}\n")
    edit("oven.py", "", "import itertools\ncount = itertools.count()\n")
    edit("oven.toml", "", '[[disturbances]]\nname = "draught"\n')
    return agent


def test_a_disturbances_fault_code_is_implausible_or_trips(oven, cli):
    loop = compiled(add_draught(30, 3276.7))(40, 52, 0)
    for k in range(20):
        loop.step(52 + k % 2 / 10, 52, disturbance=3276.7 * (k > 10))
    status, _, error = cli("run oven.toml d.npz --yes --duration 200")
    assert status == 3 and "disturbance 1 is implausible" in error and loop.blind == (9, 1)
    edit("oven.toml", "", "trip_max = 50\n")
    assert "draught is 3276.7, beyond its trip limit of 50" in cli("record oven.toml --yes")[2]


@pytest.mark.parametrize("drop", [0, 25], ids=["as predicted", "back with a jump"])
def test_an_outage_of_the_link_is_judged_by_dead_after(oven, cli, monkeypatch, drop):
    monkeypatch.setattr(
        "evaluation.commissioning.rigs.interlocks.CONFIRMING_SAMPLES", 40
    )  # as dead_after does
    reading = f"None if 10 < (k := next(count)) < 45 else air - {drop} * (k > 10)"
    edit("oven.py", "return air +", f"return {reading} +")
    edit("oven.py", "", "import itertools\ncount = itertools.count()\n")
    status, said, _ = cli("run oven.toml c.npz --yes --duration 80")
    assert status == 0 and "80 samples, 34 lost" in said


@pytest.mark.parametrize("lost_from", [0, 30])
def test_a_measured_disturbance_that_does_not_arrive_ends_both_commands(oven, cli, lost_from):
    add_draught(lost_from, "np.nan")
    for name, line in (("log", "record oven.toml"), ("run", "run oven.toml d.npz")):
        status, said, error = cli(f"{line} --yes --duration 200")
        assert status == 3 and "draught has not arrived" in error and ", 0 lost" not in said
        assert written()[-1] == 0 and len(rows_of(f"results/{name}.csv")) <= lost_from + 20
