"""A reading that is a guess is checked against the data, and is named or refused if in doubt."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from ddpc_gym import DDPCWarning, InputError, Trajectory
from evaluation import read_log
from evaluation.commissioning.logs import table
from evaluation.commissioning.logs.formats import matlab
from tests.support.log_files import ROWS, WHOLE, T, U, Y, assert_whole, quietly, text, version_7_3


def short_stamps(head="time,u,y\n", first=0, step=2, wrap=10**6, row="{stamp},{u},{y}"):
    counts = (first + step * np.arange(ROWS)) % wrap
    lines = [
        row.format(stamp=f"{n // 60:02}:{n % 60:02}", u=u, y=y)
        for n, u, y in zip(counts, U, Y, strict=True)
    ]
    Path("log.txt").write_text(head + "\n".join(lines))
    return "log.txt"


@pytest.mark.parametrize(
    ("form", "given", "sample_time"),
    [
        ({"head": "time [mm:ss],u,y\n"}, None, 2),
        ({"head": "time,u,y\nmin:sec,%,C\n"}, None, 2),
        ({"head": "time (hh:mm),u,y\n"}, None, 120),
        ({"head": "Date:03.04.2021 CHARGE:00:20\nTime1,u,y\n"}, None, 2),
        ({"head": "# Sample time: 2 s\ntime,u,y\n"}, None, 2),
        ({"head": "# Interval: 2 min\ntime,u,y\n"}, None, 120),
        ({}, 2, 2),
        ({}, 120, 120),
        ({"first": 1300, "wrap": 1440}, None, 120),
        ({"head": "day,time,u,y\n", "row": "2024-05-06,{stamp},{u},{y}"}, None, 120),
        ({"head": "time [mm:ss],u,y\n", "first": 3500, "wrap": 3600}, None, 2),
    ],
)
def test_what_tells_minutes_from_hours(form, given, sample_time):
    assert_whole(read_log(short_stamps(**form), "u", "y", sample_time=given), sample_time, "s")


@pytest.mark.parametrize(
    ("form", "reading", "sample_time"),
    [({"first": 570}, "hours and minutes", 120), ({"step": 10}, "minutes and seconds", 10)],
)
def test_a_likely_reading_of_short_stamps_is_named(form, reading, sample_time):
    with pytest.warns(DDPCWarning, match=f"time is read as {reading}, which is a guess"):
        assert_whole(read_log(short_stamps(**form), "u", "y"), sample_time)


def test_short_stamps_that_could_be_either_are_refused_with_the_cure(cli):
    cure = "--sample-time 2 if they are minutes and seconds, or 120"
    with pytest.raises(InputError, match=cure):
        read_log(short_stamps(), "u", "y")
    assert cure in cli("inspect log.txt")[1]
    assert_whole(read_log("log.txt", "u", "y", time="none"), None)


def scope_export(signals, separator="\t", ticks=1, scale=1):
    """Each signal is (name, unit, its step in ms, values)."""
    facts = {
        "Name": [s[0] for s in signals],
        "SampleTime[ms]": [s[2] for s in signals],
        "SymbolName": [f"GVL.{s[0]}" for s in signals],
        "Unit": [s[1] for s in signals],
        "Unit ScaleFactor": [scale] * len(signals),
    }
    rows = [["Name", "Rig 4"], []]
    rows += [[cell for value in values for cell in (key, value)] for key, values in facts.items()]
    for k in range(max(len(s[3]) for s in signals)):
        pairs = [(k * dt * ticks, v[k]) if k < len(v) else (" ", " ") for _, _, dt, v in signals]
        rows.append([cell for pair in pairs for cell in pair])
    lines = [separator.join(map(str, row)).rstrip(f" {separator}") for row in [*rows, ["EOF"]]]
    Path("log.csv").write_text("\n".join(lines))
    return "log.csv"


@pytest.mark.parametrize(("separator", "ticks"), [("\t", 1), (";", 10_000), (",", 1)])
def test_a_header_of_keys_and_values(separator, ticks):
    signals = [("u", "%", 5, U), ("y", "bar", 5, Y), ("fast", "(None)", 1, Y.repeat(5))]
    log = read_log(scope_export(signals, separator, ticks), "u", "GVL.y")
    assert_whole(log, 5, "ms")
    assert (log.outputs, log.units) == (["y"], {"u": "%", "y": "bar"})
    with pytest.warns(DDPCWarning, match="every 1 ms from 0 to 995,"):
        log = read_log("log.csv", 2, 6)
    assert log.experiments == [Trajectory(U.repeat(5), Y.repeat(5))[:996]]


def test_keys_above_one_time_column():
    head = "Name,u,y\nSampleTime[ms],2,2\nUnit,%,bar\nUnit Offset,0,0\n"
    log = read_log(text("{t},{u},{y}", head, step=2), "u", "y")
    assert_whole(log, 2, "ms")
    assert log.units == {"u": "%", "y": "bar"}


@pytest.mark.parametrize(
    ("form", "doubt"), [({"ticks": 3}, "steps of 15, not the 5 ms"), ({"scale": 10}, "Factor 10")]
)
def test_a_header_that_the_data_may_not_bear_out_is_named(form, doubt):
    with pytest.warns(DDPCWarning, match=doubt):
        read_log(scope_export([("u", "%", 5, U), ("y", "bar", 5, Y)], **form), "u", "y")


@pytest.mark.parametrize(
    ("head", "units"),
    [
        ("tagname,u,y\ndesc,Steam valve,Flow\n", {}),
        ("time,u,y\n,Steam valve,Outlet temperature\n", {}),
        ("time,u,y\nUnits,%,furlong\nDescription,Valve,Way\n", {"u": "%", "y": "furlong"}),
        ("time,u,y\nseconds,% open,kg/h\n", {"u": "% open", "y": "kg/h"}),
        ("time,u(V),y (counts)\n", {"u(V)": "V", "y (counts)": "counts"}),
        ('time,tank.der(h),"x[2, 1]"\n', {}),
        ("time,V(in),I(mA)\n", {"I(mA)": "mA"}),
        ("t,u(t),y(t)\n", {}),
        ("time,u,y\n-,-,-\n", {}),
        ("time,u\uff08V\uff09,y\n", {"u\uff08V\uff09": "V"}),
    ],
)
def test_only_units_count_as_units(head, units):
    log = read_log(text("{t},{u},{y}", head), 2, 3)
    assert_whole(log, 0.25)
    assert log.units == units and log.inputs[0][0] in "utV"


@pytest.mark.parametrize(
    ("columns", "doubt"),
    [
        ({"ramp": 3 * T}, "ramp is taken for the time"),
        ({"time": T % 2}, "time is not used as the time: it does not keep rising"),
        ({"time": T, "cpu time": T / 3}, "though cpu time might be it"),
        ({"time": T, "dt": 0 * T + 2, "sample time [s]": 0 * T + 2}, None),
        ({"time [s]": T, "time [min]": T / 60, "timestamp": 1000 * T}, None),
        ({"time [s]": T, "sample time [s]": 0 * T + 2}, "states a sample time of 2 s"),
    ],
)
def test_a_clock_in_doubt_is_named(columns, doubt, recwarn):
    log = read_log({"u": U, "y": Y} | columns, "u", "y")
    assert log.experiments == WHOLE and len(recwarn) == bool(doubt)
    assert not doubt or doubt in log.notes[0]


@quietly
def test_signals_beside_clocks_that_do_not_meet_are_not_paired_in_silence():
    assert "row by row" in read_log({"t_u": T, "u": U, "t_y": T + 99, "y": Y}, "u", "y").notes[0]


def test_a_scopes_axis_labels_name_no_channels():
    def signals(name, values):
        return np.column_stack([values, 0 * values]), np.array(["Time (s)", name], dtype=object)

    shown = [signals("DRIVE", U), signals("SPEED", Y), signals("SPEED", -Y)]
    fields = [("values", "O"), ("label", "O")]
    savemat("log.mat", {"S": {"time": T, "signals": np.array(shown, dtype=fields)}})
    with pytest.raises(InputError, match="give one in full: ") as error:
        read_log("log.mat", "DRIVE(1)", "SPEED(1)")
    advised = str(error.value).partition("in full: ")[2].split(", ")[0]
    assert_whole(read_log("log.mat", "DRIVE(1)", advised), 0.25)


@pytest.mark.filterwarnings("ignore:duration_to_mat", "ignore:The 'future")
@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_a_timetable_keeps_its_times(version):
    from matio import save_to_mat

    index = pd.to_timedelta(T + 30 * (T >= 25), "s").rename("Time")
    save_to_mat("log.mat", {"TT": pd.DataFrame({"u": U, "y": Y}, index=index)}, version=version)
    with pytest.warns(DDPCWarning, match="jumps at row 101"):
        log = read_log("log.mat", "u", "y")
    assert log.experiments == [WHOLE[0][:100], WHOLE[0][100:]] and log.sampling.sample_time == 0.25


def test_a_matlab_file_is_known_by_its_version_bytes():
    version_7_3("log.bin")
    with Path("log.bin").open("r+b") as file:
        file.write(b"MATLAB 5.0 or whatever")
    assert_whole(read_log("log.bin", "u", "y"), 0.25)


def test_objects_that_cannot_be_read_are_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matio", None)
    assert "extra `formats`" in matlab._read_with_objects({"u": U}, Path("log.mat")).notes[0]


def test_the_row_before_a_step_at_the_first_stamp_is_kept():
    data = {"time": np.append(0, T), "u": np.append(0, 0 * U + 40), "y": np.append(Y[0], Y)}
    with pytest.warns(DDPCWarning, match="row 1 is taken for the rest"):
        log = read_log(data, "u", "y")
    assert log.experiments == [Trajectory(data["u"], data["y"])] and log.sampling.jitter == 0


@pytest.mark.parametrize(
    ("head", "row", "part"),
    [("u,y\nabout 1,2\n", "", "a header"), ("t,u,y\n-1,off,2\n", "{t},", "data")],
)
def test_a_row_between_header_and_data_is_named(head, row, part):
    with pytest.warns(DDPCWarning) as said:
        read_log(text(row + "{u},{y}", head), "u", "y")
    doubt = f"Line 2 has both words and numbers, and is taken for {part}"
    assert any(doubt in str(warning.message) for warning in said)


def test_klippers_statistics():
    row = "Stats {t}: mcu: srtt=0.1 bed: temp=20 pwm=0 print_time={k}.5 hot end: temp={y} pwm={u}"
    path = text(row + "\nSent 12: seq=3", "[printer]\nmax_velocity = 300\n" * 400, step=1)
    log = read_log(path, "hot end pwm", "hot end temp")
    assert_whole(log, 1, "s")
    with pytest.raises(InputError, match="'temp' names columns 2 and 5"):
        read_log(path, "hot end pwm", "temp")


def test_inspect_names_a_column_of_flags_and_claims_no_split(cli):
    flags = np.where(np.arange(ROWS) % 3, "ARMED", "0")
    pd.DataFrame({"time": T, "u": U, "y": Y, "mode": flags}).to_csv("log.csv", index=False)
    printed = cli("inspect log.csv")[1]
    assert "no number for mode" in printed and "split" not in printed and "grid" not in printed


@pytest.mark.parametrize("round_off", [0, 1e-13, 1e-4])
def test_a_speed_in_whole_counts_is_not_frozen(round_off):
    u = np.repeat([10.2, 12.5, 12, 11.5, 14, 9.5, 11, 10.5], 60)
    counts = 1.0 * np.diff(np.floor(u.cumsum() + 0.01), prepend=0)
    counts[0] += round_off
    counts[30] += round_off
    assert read_log({"u": u, "y": counts}, "u", "y").faults == []


def tdms(path, channels):
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(path) as writer:
        for half in (0, 1):
            writer.write_segment(
                [ChannelObject(g, n, np.array_split(v, 2)[half], p) for g, n, v, p in channels]
            )
    return path


def waveform(step, unit="", late=0):
    start = np.datetime64("2025-05-06T09:00:00") + np.timedelta64(late, "s")
    return {"wf_increment": step, "wf_start_time": start, "unit_string": unit}


def mdf(path, groups, version="4.10"):
    from asammdf import MDF, Signal

    with MDF(version=version) as file:
        for group in groups:
            file.append([Signal(values, t, name=name, **more) for name, t, values, more in group])
        Path(file.save("saved", overwrite=True)).rename(path)
    return path


RECORDED = {
    "waveforms": lambda path: tdms(
        path, [("a", "u", U, waveform(0.25, "%")), ("b", "y", Y, waveform(0.25))]
    ),
    "arrays": lambda path: tdms(
        path, [("a", "t [s]", T, {}), ("a", "u", U, waveform(1, "%")), ("a", "y", Y, {})]
    ),
    "mdf 4": lambda path: mdf(path, [[("u", T, U, {"unit": "%"}), ("y", T, Y, {})]]),
    "mdf 3": lambda path: mdf(path, [[("u", T, U, {"unit": "%"})], [("y", T, Y, {})]], "3.30"),
}


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("kind", RECORDED)
def test_tdms_and_mdf(kind, cli, monkeypatch):
    log = read_log(RECORDED[kind]("log.bin"), "u", "y")
    assert_whole(log, 0.25, "s")
    assert log.units == {"u": "%"} and "every 0.25 s" in cli("inspect log.bin")[1]
    Path("cut.bin").write_bytes(Path("log.bin").read_bytes()[:90])
    with pytest.raises(InputError, match=r"cut\.bin"):
        read_log("cut.bin", "u", "y")
    monkeypatch.setattr(table, "MAX_SAMPLES", ROWS - 1)
    with pytest.raises(InputError, match="beyond the limit"):
        read_log("log.bin", "u", "y")
    monkeypatch.setitem(sys.modules, "asammdf" if "mdf" in kind else "nptdms", None)
    with pytest.raises(InputError, match="extra `formats`"):
        read_log("log.bin", "u", "y")


@quietly
def test_channels_meet_by_their_own_times():
    fast = np.append(np.zeros(32), U.repeat(4))
    tdms("log.tdms", [("a", "u", fast, waveform(1 / 16)), ("b", "y", Y, waveform(0.25, late=2))])
    assert_whole(read_log("log.tdms", "u", "b.y"), 0.25)
    invalid = {"invalidation_bits": np.arange(ROWS) == 50}
    mdf("log.mf4", [[("u", np.arange(len(fast)) / 16, fast, {})], [("y", T + 2, Y, invalid)]])
    assert read_log("log.mf4", "u", "y").experiments == [WHOLE[0][:50], WHOLE[0][51:]]


@quietly
def test_a_tdms_file_that_is_cut_short_says_so():
    path = Path(RECORDED["waveforms"]("log.tdms"))
    path.write_bytes(path.read_bytes()[:-80])
    log = read_log(path, "u", "y")
    assert "not closed properly" in log.notes[0] and log.experiments == [WHOLE[0][:190]]


@pytest.mark.parametrize(
    ("unit", "headings"),
    [
        ("min", ["time_min", "time/min", "time in minutes", "Time (in min)", "minutes", "t / min"]),
        ("ms", ["t_ms", "timeMs", "millis", "sim_time_mS", "data.t_ms", "Timestamp_msec"]),
        ("h", ["elapsed_h", "hours since start", "Time since start in hours", "Zeit in Stunden"]),
        ("", ["time", "temp_min", "min", "h", "time_of_day", "time_100ms", "time_ds", "min_time"]),
    ],
)
def test_the_times_heading_gives_the_sampling_its_unit(unit, headings):
    for heading in headings:
        assert_whole(read_log({heading: T, "u": U, "y": Y}, "u", "y"), 0.25, unit)


def test_a_time_is_found_by_its_unit_and_no_signal_gains_one():
    columns = {"n": np.arange(ROWS), "t_min": U, "minutes": np.arange(ROWS), "temp_min": Y}
    log = read_log(columns, "t_min", "temp_min")
    assert (log.sampling.column, log.sampling.unit, log.units) == ("minutes", "min", {})


@quietly
def test_a_given_sample_time_counts_in_the_headings_unit():
    log = read_log(text("{t},{u},{y}", "time_min,u,y\n"), "u", "y", sample_time=0.5)
    assert (log.sampling.sample_time, log.sampling.unit) == (0.5, "min")
    assert log.experiments == [Trajectory(U[::2], Y[::2])]


def test_a_row_of_units_may_state_only_the_times():
    assert_whole(read_log(text("{t},{u},{y}", "time,u,y\nmin,,\n"), "u", "y"), 0.25, "min")
