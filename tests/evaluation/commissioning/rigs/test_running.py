"""A rig's file, its beat and its safety, and what `run` does with it."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import agents
from ddpc_gym import InputError
from evaluation import design_controller, read_log
from evaluation.commissioning.procedure import channels_of
from evaluation.commissioning.rigs.description import Input
from evaluation.commissioning.rigs.rig import Rig
from evaluation.commissioning.rigs.rig_file import read_rig
from evaluation.commissioning.rigs.scaling import Actuator
from tests.support.helpers import ROOT, bump_test, write_csv
from tests.support.live_rigs import edit, rows_of, write_rig, written

RUN = "run oven.toml c.npz --yes --duration 200"


def test_it_starts_without_a_bump(oven, cli):
    assert cli(RUN)[0] == 0
    rows = rows_of("results/run.csv")
    assert rows[0, 1] == pytest.approx(40, abs=0.01) and np.abs(rows[:, 2] - 52).max() < 0.7


def test_a_schedule_is_followed_and_seen_coming(oven, cli):
    Path("plan.csv").write_text("time [min];temp\n0,5;80\n2;60,5\n")
    assert cli(f"{RUN} --schedule plan.csv")[0] == 0
    time, _, temp, aim = rows_of("results/run.csv").T
    assert aim[[40, 115, 125]] == pytest.approx([80, 80, 60.5]) and abs(aim[0] - 52) < 0.5
    assert temp[[70, 190]] == pytest.approx([80, 60.5], abs=0.5) and temp[time == 30] > 60


def test_a_schedule_can_ramp(oven, cli):
    Path("plan.csv").write_text("time,temp\n0,52\n100,102\n")
    assert cli(f"{RUN} --schedule plan.csv --ramp")[0] == 0
    time, _, temp, aim = rows_of("results/run.csv")[:200].T
    assert aim == pytest.approx(np.minimum(52 + (time + 1) / 2, 102))
    assert np.abs(temp - aim)[20:].max() < 1 and "Give one" in cli(f"{RUN} --ramp")[2]


def test_the_rigs_own_limits_hold_where_they_are_tighter(oven, cli):
    edit("oven.toml", "max = 100", "max = 70\nrate_max = 3")
    assert cli(f"{RUN} --set-point 100")[0] == 0
    assert 70 - 1e-9 < written().max() <= 70 and np.abs(np.diff(written())).max() <= 3 + 1e-9
    assert written()[-1] == 0 and rows_of("results/run.csv")[199, 2] == pytest.approx(100, abs=0.5)


def test_a_dry_run_writes_nothing_and_asks_nothing(oven, cli):
    status, said, _ = cli("run oven.toml c.npz --set-point 90 --duration 20 --dry-run")
    assert status == 0 and "Nothing was written" in said and not written().size
    rows = rows_of("results/run.csv")
    assert (rows[:, 1] == 40).all() and (rows[:, 4] > 60).all()


@pytest.mark.parametrize(("answer", "status"), [("", 2), ("n\n", 2), ("\n", 2), ("Y\n", 0)])
def test_it_asks_first(oven, cli, monkeypatch, answer, status):
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    found, said, _ = cli("run oven.toml c.npz --duration 5")
    assert "moves drive within 0 to 100 %; ends at 0 %" in said and found == status
    assert bool(written().size) == Path("results").exists() == (status == 0)


@pytest.mark.parametrize(
    ("reading", "status", "reason"),
    [
        ("170", 3, "temp is 170 C, beyond its trip limit of 160 C"),
        ("None", 3, "The link is dead"),
        ("1 / 0", 2, "oven.py, line 22, raised ZeroDivisionError"),
        ("[1, 2]", 2, "has shape (2,)"),
    ],
)
def test_a_fault_ends_at_the_safe_input(oven, cli, reading, status, reason):
    edit("oven.py", "air + noise.normal(0, 0.1)", f"air if air < 70 else {reading}")
    found, said, error = cli(f"{RUN} --set-point 100")
    assert found == status and reason in error and "safe input was written: drive 0 %" in said
    assert written()[-1] == 0 and rows_of("results/run.csv")[:, 1] == pytest.approx(written()[:-1])


@pytest.mark.parametrize(("choice", "expected"), [("", 0), ('on_alarm = "stop"', 3)])
def test_the_alarm_is_shown_and_the_rig_file_says_whether_it_stops(oven, cli, choice, expected):
    edit("oven.toml", "[link]", f"{choice}\n[link]")
    edit("oven.py", "air + noise.normal(0, 0.1)", "min(air, 70) + noise.normal(0, 0.1)")
    status, _, error = cli(f"{RUN}0 --set-point 100")
    assert status == expected and "Alarm:" in error and "ALARM |" in error
    assert (len(written()) > 2000) == (not choice) and written()[-1] == 0


def test_a_controller_whose_verdict_is_stop_needs_force(oven, cli):
    assert agents.load("c.npz").verdict == "go"
    write_csv("poor.csv", bump_test(400, lag=5, dead=12)[0], "time [s],drive [%],temp [C]")
    columns = "--inputs drive --outputs temp --past 5 --future 5"
    assert "stop" in cli(f"fit poor.csv {columns} --agent spc --out c.npz")[1]
    for line in (RUN, "record oven.toml --yes --controller c.npz"):
        status, _, error = cli(line)
        assert status == 2 and '"stop"' in error and "--force" in error and not written().size
    for line in (
        f"{RUN} --dry-run",
        f"{RUN} --duration 5 --force",
        "export c.npz --name a --out c",
    ):
        status, _, error = cli(line)
        assert status == 0 and '"stop"' in error
    assert written().size and '"stop"' in Path("c/a.h").read_text()


@pytest.mark.parametrize(
    ("heading", "step", "status", "said"),
    [
        ("time_min", 60, 0, ""),
        ("time_min", 1, 2, "sample time of 1 min, and not 1 s"),
        ("time", 60, 0, "sample time of 1 in an unknown unit, and the rig's is 60 s"),
        ("time [ticks]", 1, 0, "of 1 in an unknown unit, 'ticks', and the rig's is 1 s"),
    ],
)
def test_a_sample_time_is_compared_in_its_unit_or_warned_of(oven, cli, heading, step, status, said):
    edit("log.csv", "time [s]", heading)
    agent = agents.load("c.npz")
    agent.channels = channels_of(read_log("log.csv"))
    agent.save("c.npz")
    edit("oven.toml", "time = 1.0", f"time = {step}")
    found, _, error = cli(f"{RUN} --quiet")
    assert found == status and said in error and bool(error) == bool(said)


def test_a_measured_disturbance_is_logged_and_given_to_the_controller(oven, cli):
    edit("oven.py", "(element - air) / 25", "(element + draught() - air) / 25")
    edit("oven.py", "0.1)", "0.1), draught(0)")
    edit("oven.py", "", "t = [0]\ndef draught(dt=1):\n    t[0] += dt\n    return t[0] // 70 % 2\n")
    edit("oven.toml", "", '[[disturbances]]\nname = "draught"\n')
    assert "0 disturbances, and the rig 1" in cli(RUN)[2]
    assert cli("record oven.toml --yes")[0] == 0
    design = design_controller("results/log.csv")
    assert design.log.disturbances == ["draught"] and design.log.aborted is None
    design.agent.disturbance_range = [[0], [0.5]]
    design.agent.save("c.npz")
    status, _, error = cli(f"{RUN} --set-point 90")
    assert status == 0 and error.count("Warning: The measured disturbance of 1 is outside") == 1
    rows = rows_of("results/run.csv")
    assert set(rows[:, 3]) == {0, 1} and rows[-20:, 2].mean() == pytest.approx(90, abs=0.3)


def test_a_trip_marks_the_log_of_a_test_but_not_that_of_a_run(oven, cli):
    edit("oven.py", "air + noise.normal(0, 0.1)", "air + noise.normal(0, 0.1) + 200 * (air > 60)")
    assert cli("record oven.toml --yes --out a.csv")[0] == cli(f"{RUN} --set-point 100")[0] == 3
    reason = read_log("a.csv").aborted
    assert "beyond its trip limit of 160 C" in reason and not read_log("results/run.csv").aborted
    with Path("a.csv").open() as old, Path("b.csv").open("w", newline="") as new:
        rows = ([*row, "", "", ""][:3] for row in csv.reader(old))
        csv.writer(new, delimiter=";").writerows(rows)  # as a spreadsheet saves it
    assert read_log("b.csv").aborted == reason


def test_no_log_is_overwritten(oven, cli):
    before = Path("log.csv").read_bytes()
    assert "no log is overwritten" in cli("record oven.toml --yes --out log.csv")[2]
    assert Path("log.csv").read_bytes() == before and not written().size
    assert [cli(RUN)[0] for _ in range(2)] == [0, 0]
    assert sorted(path.name for path in Path("results").iterdir()) == ["run-2.csv", "run.csv"]


def test_a_test_under_a_saved_controller_or_a_file(oven, cli):
    Path("hold.py").write_text("def control(y):\n    return 55 + 0.5 * (80 - y[0])\n")
    for number, options in enumerate(("hold.py", "c.npz --set-point 60 --duration 300")):
        status, _, error = cli(f"record oven.toml --yes --controller {options} --out {number}.csv")
        assert status == 0 or "cut short" in error
    assert np.ptp(rows_of("0.csv")[:, 2]) > 60
    assert np.median(rows_of("1.csv")[:, 2]) == pytest.approx(60, abs=3)


@pytest.mark.parametrize(
    ("old", "new", "options", "reason"),
    [
        ('"temp"', '"level"', "", "its outputs are temp [C]"),
        ('"C"', '"F"', "", "temp in C, and the rig in F"),
        ("time = 1.0", "time = 2.0", "", "sample time of 1 s, and not 2 s"),
        ("", "", "--set-point 150", "outside the band of temp, 40 to 140 C"),
        ("", "", "--schedule oven.toml", "Cannot use the schedule"),
        ("min = 0\nmax = 100\nsafe = 0", "min = 50\nmax = 100\nsafe = 50", "", "holds drive 40 %"),
        ("safe = 0", "", "", "missing a required argument: 'safe'"),
        ("safe = 0", "safe = -1", "", "safe of drive must be a number from 0 to 100"),
        ("trip_max", "trip", "", "has no key 'trip'"),
        ("max = 140", 'max = "140"', "", "max of temp must be a number"),
        ('"python"', '"modbus_tcp"', "", "Did you mean 'modbus'?"),
        ("oven.py", "stove.py", "", "Cannot find the file stove.py"),
        ("simulated", "format = 2\nsimulated", "", "Upgrade ddpc-gym"),
    ],
)
def test_what_does_not_fit_is_refused_before_anything_moves(oven, cli, old, new, options, reason):
    edit("oven.toml", old, new)
    status, _, error = cli(f"{RUN} {options}")
    assert status == 2 and reason in error
    assert not written().size and not list(Path().glob("results/*"))


MODBUS = 'kind = "modbus"\nhost = "127.0.0.1"\nport = 1\ndevice = 1\n'
RTU = 'kind = "modbus-rtu"\nport = "no-such-port"\nbaud = 9600\ndevice = 1\n'
OPC_UA = 'kind = "opcua"\nsecurity = "none"\nurl = "opc.tcp://127.0.0.1:1"\n'


@pytest.mark.parametrize(
    ("link", "reason"),
    [
        ('kind = "modbus"\nport = 1\ndevice = 1', "missing a required argument: 'host'"),
        (MODBUS, "word_order"),
        (MODBUS + "write_function = 5", "must be 6 or 16"),
        (RTU, "missing a required argument: 'parity'"),
        (RTU + 'parity = "E"', "Choose from: none, even, odd"),
        (RTU.replace("device = 1", "device = 0") + 'parity = "none"', "device must be"),
        (MODBUS + 'word_order = "big"\nheartbeat = 1', "overlaps"),
        ('kind = "serial"\nbaud = 9600', "missing a required argument: 'port'"),
        (OPC_UA.replace("//", "//me:hunter2@"), "no user or password in it"),
        (OPC_UA.replace("127.0.0.1:1", ""), "host:port"),
        (OPC_UA + 'password = "hunter2"', "never goes into the file"),
        (OPC_UA + 'user = "me"\npassword_env = "hunter2"', "must name an environment variable"),
        (OPC_UA.replace("none", "encrypt"), "Give all of certificate"),
    ],
)
def test_a_link_has_no_default_address_and_tells_no_password(link, reason):
    places = {"modbus": 'type = "float32"\nregister = {}', "opcua": 'node = "i={}"', "serial": ""}
    place = places[link.split('"')[1].removesuffix("-rtu")]
    write_rig(link, place.format(0), place.format(2), "sample_time = 1")
    with pytest.raises(InputError, match=reason) as caught:
        read_rig("rig.toml")
    assert "hunter2" not in str(caught.value)


def test_a_recorded_log_survives_a_spreadsheet_and_yields_to_flags(oven, cli):
    lines = Path("log.csv").read_text().replace(",", ";").replace(".", ",").splitlines()
    Path("saved.csv").write_text("\r\n".join([lines[0] + ";;", *lines[1:]]))
    log = read_log("saved.csv")
    assert (log.inputs, log.limits) == (["drive [%]"], {"input_min": [0], "input_max": [100]})
    assert np.array_equal(log.experiments[0].y, read_log("log.csv", 2, "temp").experiments[0].y)
    assert design_controller(log, input_max=80).agent.task.input_max == [80]
    edit("log.csv", "format 1", "format 3")
    assert "Upgrade" in cli("design log.csv")[2]
    assert "--inputs and --outputs" in cli(f"design {ROOT / 'examples/heater.csv'}")[2]


class Clock:
    """Its sleep is always a little too long, as a real one is."""

    now = 0.0

    def perf_counter(self):
        return self.now

    time = perf_counter

    def sleep(self, seconds):
        self.now += seconds + 0.003


def test_the_beat_does_not_drift_and_an_overrun_is_a_lost_sample(oven, monkeypatch):
    monkeypatch.setattr("evaluation.commissioning.rigs.runtime.clock.time", clock := Clock())
    rows = []
    with Rig(*read_rig("oven.toml", real_time=True), rows.append, threaded=False) as rig:
        for sample in range(500):
            clock.now += 2.2 if sample == 100 else 0.1  # the controller's time
            rig.sample(np.array([sample / 10]))
    assert clock.now == pytest.approx(500.1, abs=0.01) and "2 lost, 2 overruns" in rig.report()
    assert np.flatnonzero(np.isnan(rows).any(axis=1)).tolist() == [100, 101]
    assert np.array(rows)[99:103, 0] == pytest.approx([9.9, 9.9, 9.9, 10.2])


@given(
    st.sampled_from(["int16", "int32", "float32", "float64"]),
    st.sampled_from([0.1, -0.03, 1 / 276.48]),
    st.floats(-10, 10),
    st.floats(-200, 200),
    st.booleans(),
)
def test_rounding_never_takes_an_input_beyond_its_limits(kind, scale, offset, wanted, as_text):
    digits = 5 if as_text and kind == "float64" else None
    signal = Input(name="u", min=0.37, max=99.7, safe=1, scale=scale, offset=offset)
    raw, value = Actuator(signal, np.dtype(kind), digits).nearest(wanted, 0.37, 99.7)
    stored = float(np.dtype(kind).type(raw)) * scale + offset
    assert 0.37 - 1e-7 <= stored <= 99.7 + 1e-7 and value == pytest.approx(stored, abs=1e-7)
    assert abs(stored - np.clip(wanted, 0.37, 99.7)) <= abs(scale)
