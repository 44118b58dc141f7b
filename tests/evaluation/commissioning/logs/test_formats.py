"""Logs as rigs write them. Each form holds the same experiment, unless its test says otherwise."""

import datetime as dt
import gzip
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from scipy import signal
from scipy.io import savemat

from ddpc_gym import DDPCWarning, InputError
from evaluation import design_controller, fit_log, read_log
from evaluation.commissioning.logs import table
from tests.support.helpers import ROOT, bump_test, write_csv
from tests.support.log_files import (
    ROWS,
    START,
    WHOLE,
    T,
    U,
    Y,
    assert_whole,
    quietly,
    text,
    version_7_3,
)

CASES, REAL = ROOT.parent / "shared/log-cases", ROOT.parent / "shared/logs"


@pytest.mark.parametrize(
    ("head", "row", "columns", "sample_time"),
    [
        ("", "u:{u},y:{y}", "uy", None),
        ("Booting, please wait\n.5 y: 3\n", "u: {u} y: {y}", "uy", None),
        ("", "u: {u} y: {y}", (2, 4), None),
        ("", "Heat in = {u} % Room temp = {y} \u00b0C", ("Heat in", "Room temp"), None),
        ("", "u={u}%\ty={y}C", "uy", None),
        ("", "u: {u}\ny: {y}", "uy", None),
        ("", "{at:%H:%M:%S.%f} -> u:{u}, y:{y}", "uy", 0.25),
        ("", "{at:%H:%M:%S.%f} -> {u},{y}", (1, 2), 0.25),
        ("", "{at:%H:%M:%S.%f} -> {k},{u},{y}", (2, 3), 0.25),
        ("", "{at:%H:%M:%S.%f} -> {u} {y}", (3, 4), 0.25),
        ("", "[{at:%Y-%m-%d %H:%M:%S.%f}] {u};{y}", (1, 2), 0.25),
        ("t,u,y\n", "{t} s,{u} %,{y}\u00b0C", "uy", 0.25),
        ("== PuTTY log 2025.05.06 ==\n\0\0\0t,u,y\n", "{t},{u},\0{y}", "uy", 0.25),
        ("Ready, v2\n5,21.0\n", "{t},{u},{y}", (2, 3), 0.25),
        ("", "{u}\t{y}\t", (1, 2), None),
        ("Group,Signals,\ntime,u,y\n", "{t},{u},{y}", "uy", 0.25),
        (
            "Samples\t200\t200\t\nDelta_X\t0.25\t0.25\t\n***End***\nX_Value\tu\ty\tComment\n",
            "{t}\t{u}\t{y}",
            "uy",
            0.25,
        ),
        ("X,u,y,Start,Increment,\nSequence,Volt,Volt,-1e-3,4e-06\n", "{k},{u},{y},", "uy", 4e-6),
        ("# Sample time: 0.1 s\nu,y\n", "{u},{y}", "uy", 0.1),
        ("Sample rate (kHz);2\nu;y\n", "{u};{y}", "uy", 5e-4),
        ("Sample rate (mHz);100\nu;y\n", "{u};{y}", "uy", 10),
        ("t,u,y,note\n", '{t},{u},{y},"two\nlines, 3"', "uy", 0.25),
        ("t,u,y,note\n", '{t},{u},{y},"stray', "uy", 0.25),
        ("time(ms),u(10bit),y(1/s)\n", "{t},{u},{y}", "uy", 0.25),
        ("tag,time,value\n", "u,{at},{u}\ny,{at},{y}\nother,{at},1", "uy", 0.25),
        ("Time;Name;Value;Quality\n", "{at};u;{u};Good\n{at};y;{y};Good", "uy", 0.25),
    ],
)
@quietly
def test_text(head, row, columns, sample_time):
    log = read_log(text(row, head), *columns)
    assert_whole(log, sample_time)
    assert isinstance(columns[0], int) or log.inputs[0].startswith(columns[0])


@pytest.mark.parametrize(
    ("form", "step", "start"),
    [
        ("%Y-%m-%d %H:%M:%S", 1.13, START),
        ("%Y-%m-%d %H:%M:%S", 0.9, START),
        ("%H:%M:%S", 2.5, START),
        ("%H:%M:%S", 0.2, START),
        ("%d.%m.%Y %H:%M", 70, START),
        (" %m/%d  %H:%M:%S", 900, dt.datetime(2025, 2, 27, 12)),
        (" %m/%d  %H:%M:%S", 900, dt.datetime(2024, 2, 28, 12)),
        ("%b %d %H:%M:%S", 600, dt.datetime(2025, 12, 31, 12)),
    ],
)
def test_stamps_that_are_coarse_or_lack_a_year(form, step, start):
    assert_whole(
        read_log(text(f"{{at:{form}}},{{u}},{{y}}", "time,u,y\n", step, start), "u", "y"), step, "s"
    )


def test_rows_that_are_really_lost_still_split_a_log_of_whole_seconds():
    lines = Path(text("{at},{u},{y}", step=1)).read_text().splitlines()
    Path("log.txt").write_text("\n".join(np.delete(lines, [20, 33, 90, 101, 170])))
    with pytest.warns(DDPCWarning, match="split"):
        assert len(read_log("log.txt", 2, 3).experiments) == 6


@pytest.mark.parametrize("step", [600, 3600])
@pytest.mark.parametrize(
    ("zone", "day"), [("Europe/Berlin", "2025-03-29"), ("America/Chicago", "2025-11-01")]
)
def test_daylight_saving(zone, day, step):
    local = pd.date_range(day, periods=ROWS, freq=f"{step}s", tz=zone).tz_localize(None)
    pd.DataFrame({"time": local, "u": U, "y": Y}).to_csv("log.csv", index=False)
    with pytest.warns(DDPCWarning, match="daylight saving"):
        assert_whole(read_log("log.csv", "u", "y"), step)


def test_durations_past_a_day_show_their_gaps():
    book, kept = openpyxl.Workbook(), np.delete(np.arange(ROWS), 150)
    for row in (["t", "u", "y"], *([dt.timedelta(0, 900 * int(k)), U[k], Y[k]] for k in kept)):
        book.active.append(row)
    book.save("log.xlsx")
    pd.DataFrame({"t": pd.to_timedelta(900 * kept, "s"), "u": U[kept], "y": Y[kept]}).to_csv(
        "log.csv", index=False
    )
    for path in ("log.xlsx", "log.csv"):
        with pytest.warns(DDPCWarning, match="time jumps"):
            assert read_log(path, "u", "y").experiments == [WHOLE[0][:150], WHOLE[0][151:]]


def test_a_simulators_event_rows_are_no_samples():
    rows = [
        (t, u, y)
        for k, (t, now, y) in enumerate(zip(T, U, Y, strict=True))
        for u in dict.fromkeys([U[max(k - 1, 0)], now])
    ]
    rows = sorted([*rows, (10.1, 0.0, 1.0), (10.1, 1.0, 1.0)], key=lambda row: row[0])
    np.savetxt("log.csv", rows, "%g", ",", header="time,u,y", comments="")
    with pytest.warns(DDPCWarning, match="the last row of each"):
        assert_whole(read_log("log.csv", "u", "y"), 0.25)


def test_signals_with_stamps_of_their_own_hold_and_never_look_ahead():
    changes = np.flatnonzero(np.diff(U, prepend=0))
    rows = [f"{1.7e9 + T[k] - 0.2:.3f},{U[k]}," for k in changes] + [
        f"{1.7e9 + t:.3f},,{y}" for t, y in zip(T, Y, strict=True)
    ]
    Path("log.csv").write_text("\n".join(["time,u,y", *sorted(rows)]))
    with pytest.warns(DDPCWarning, match="one grid of 200 rows, every 0.25"):
        assert_whole(read_log("log.csv", "u", "y"), 0.25)
    with pytest.warns(DDPCWarning, match="every 0.5"):
        assert read_log("log.csv", "u", "y", sample_time=0.5).experiments == [WHOLE[0][::2]]


@quietly
def test_two_rates_meet_on_the_slower_outputs_grid():
    fast = np.arange(4 * ROWS) / 16
    savemat("log.mat", {"t_u": fast, "u": U.repeat(4), "t_y": T, "y": Y})
    assert_whole(read_log("log.mat", "u", "y"), 0.25)


def test_status_texts_are_gaps():
    lines = Path(text("{at},{u},{y}", "time,u,y\n")).read_text().splitlines()
    for line, status in ((51, "Comm Fail"), (121, "[-10722] PINET: Timeout")):
        lines[line - 1] = f"{lines[line - 1].rpartition(',')[0]},{status}"
    Path("log.txt").write_text("\n".join(lines))
    with pytest.warns(DDPCWarning, match="line 51, line 121"):
        assert [len(run) for run in read_log("log.txt", "u", "y").experiments] == [49, 69, 80]


def dymola(path):
    def letters(names):
        return np.array([list(name.ljust(11)) for name in names])

    info = np.array([[0, 1, 0, -1], [1, 2, 0, -1], [2, -2, 0, -1], [2, 3, 0, -1]], np.int32)
    variables = {
        "Aclass": ["Atrajectory", "1.1", "", "binTrans"],
        "name": ["".join(row) for row in letters(["Time", "gain", "u", "y"]).T],
        "dataInfo": info.T,
        "data_1": np.ones((2, 2)),
        "data_2": np.array([T, -U, Y]),
    }
    savemat(path, variables, format="4")


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(text("{t},{u},{y}", "t,u,y\n"), "run/log.csv")
        archive.writestr("__MACOSX/._log.csv", "")


def open_document(path):
    def cell(value):
        kind = (
            'office:value-type="string"'
            if isinstance(value, str)
            else f'office:value-type="float" office:value="{value}"'
        )
        return f"<table:table-cell {kind}><text:p>{value}</text:p></table:table-cell>"

    rows = "".join(
        f"<table:table-row>{''.join(map(cell, row))}</table:table-row>"
        for row in ["tuy", *zip(T, U, Y, strict=True)]
    )
    table = f'<table:table table:name="a">{rows}</table:table>'
    body = f"<office:body><office:spreadsheet>{table}</office:spreadsheet></office:body>"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml", f"<office:document-content>{body}</office:document-content>"
        )


FRAME = pd.DataFrame({"t": T, "u": U, "y": Y})
SCOPE = np.array([(U[:, None], "u"), (Y[:, None], "y")], dtype=[("values", "O"), ("label", "O")])
CONTAINERS = {
    "simulink.mat": lambda path: savemat(path, {"out": {"time": T, "signals": SCOPE}}),
    "iddata.mat": lambda path: savemat(
        path, {"z": {"OutputData": Y, "InputData": U, "Ts": 0.25}}, do_compression=True
    ),
    "dymola.mat": dymola,
    "hdf5.mat": version_7_3,
    "log.parquet": FRAME.to_parquet,
    "log.feather": FRAME.to_feather,
    "log.csv.gz": lambda path: FRAME.to_csv(path, index=False),
    "log.zip": zipped,
    "log.ods": open_document,
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers(name):
    CONTAINERS[name](name)
    assert_whole(read_log(name, "u", "y"), 0.25)
    Path(name).write_bytes(Path(name).read_bytes()[:300])
    with pytest.raises(InputError, match=name):
        read_log(name, "u", "y")


@pytest.mark.parametrize(
    ("name", "module"),
    [("log.parquet", "pyarrow"), ("log.ods", "python_calamine"), ("hdf5.mat", "h5py")],
)
def test_a_missing_extra_is_named(name, module, monkeypatch):
    CONTAINERS[name](name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install '.\[formats\]'"):
        read_log(name, "u", "y")


@pytest.mark.parametrize("name", ["iddata.mat", "log.csv.gz", "log.zip"])
def test_the_size_limit_counts_unpacked_bytes(name, monkeypatch):
    CONTAINERS[name](name)
    monkeypatch.setattr(table, "MAX_FILE_BYTES", Path(name).stat().st_size + 100)
    with pytest.raises(InputError, match="unpacks to"):
        read_log(name, "u", "y")


def test_packing_without_end_and_json_are_refused():
    Path("log.gz").write_bytes(gzip.compress(gzip.compress(gzip.compress(b"1,2"))))
    Path("log.json").write_text(json.dumps({"run": np.column_stack([U, Y]).tolist()}, indent=1))
    for name, message in (("log.gz", "packed many times"), ("log.json", "JSON.*DataFrame")):
        with pytest.raises(InputError, match=message):
            read_log(name, 1, 2)


@pytest.mark.parametrize(
    "runs",
    [
        {"first": {"u": U, "y": Y}, "second": {"u": U[:50], "y": Y[:50]}},
        {"runs": np.array([(U, Y), (U[:50], Y[:50])], dtype=[("u", "O"), ("y", "O")])},
        {"u": np.array([U, U[:50]], dtype=object), "y": np.array([Y, Y[:50]], dtype=object)},
    ],
)
def test_several_runs_in_a_matlab_file_are_several_experiments(runs):
    savemat("log.mat", runs)
    assert read_log("log.mat", "u", "y").experiments == [WHOLE[0], WHOLE[0][:50]]


def test_a_name_in_several_structs_must_be_given_in_full():
    savemat("log.mat", {"wanted": {"u": U + 1}, "applied": {"u": U}, "y": Y})
    with pytest.raises(InputError, match=r"wanted\.u, applied\.u"):
        read_log("log.mat", "u", "y")
    assert read_log("log.mat", "applied.u", "y").experiments == WHOLE


STAMPS = pd.date_range(START, periods=ROWS, freq="250ms", tz="Europe/Paris")


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("t"),
        pd.DataFrame({"u": pd.array(U, "Int64"), "y": Y, "who": "me"}, index=STAMPS),
        pd.DataFrame({"at": STAMPS, "u": U, "y": Y}),
        pl.DataFrame({"at": STAMPS.to_pydatetime().tolist(), "u": U, "y": Y}),
        {"t": T.tolist(), "u": U, "y": FRAME["y"]},
        FRAME.melt("t", var_name="tag"),
    ],
)
@quietly
def test_frames_and_mappings(frame):
    assert_whole(read_log(frame, "u", "y"), 0.25)


def test_several_files_are_several_experiments(cli):
    text("{t},{u},{y}", "t,u,y\n", name="a.csv"), text("{y};{u};{t}", "y;u;t\n", name="b.csv")
    for command in ("fit", "design", "review results/controller.npz"):
        assert cli(f"{command} a.csv b.csv --inputs u --outputs y")[0] == 0
    assert fit_log([FRAME, "a.csv"], "u", "y").figures()["experiments"] == 2
    assert design_controller(FRAME, "u", "y").agent.channels.sample_time == 0.25
    with pytest.raises(InputError, match="--sample-time"):
        read_log(["a.csv", text("{t},{u},{y}", "t,u,y\n", step=1)], "u", "y")


@pytest.mark.parametrize(
    ("rows", "value", "found"),
    [
        (slice(90, 91), -127, "sensor fault (-127) on line 92"),
        (slice(90, 140), -9999, "sensor fault (-9999) on lines 92 to 141"),
        (slice(0, 1), 0, "sensor fault (0) on line 2"),
        (slice(300, 302), 58, "on lines 302 to 303"),
        (slice(300, 500), None, "frozen on lines 302 to 501"),
        (slice(700, 800), None, "frozen on lines 702 to 801"),
    ],
)
def test_a_bad_stretch_is_named_by_its_lines(rows, value, found):
    data = bump_test(800, lag=15, dead=0)[0]
    data.y[rows] = data.y[rows.start] if value is None else value
    write_csv("log.csv", data)
    with pytest.warns(DDPCWarning, match="spoils the fit") as caught:
        log = fit_log("log.csv", "u", "y", agent="spc").log
    assert len(log.faults) == 1 and found in str(caught[0].message)
    assert sum(map(len, log.without_faults())) == 800 - (rows.stop - rows.start)


NOISE = np.random.default_rng(0).normal(0, 0.02, 600)
STEP, PULSE, SLOW = (
    (np.arange(600) >= 400) * 10.0,
    (np.arange(600) == 300) * 10.0,
    np.arange(600) // 100 % 3 * 5.0,
)


@pytest.mark.parametrize(
    ("u", "y"),
    [
        (STEP, STEP + NOISE),
        (STEP, (STEP + NOISE).clip(max=8)),
        (PULSE, np.roll(PULSE, 4) + NOISE),
        (SLOW, (signal.lfilter([0.2], [1, -0.8], SLOW) + NOISE).clip(1, 9)),
        (SLOW, signal.lfilter([0] * 30 + [0.3], [1, -0.7], SLOW).round(2)),
        (SLOW, signal.lfilter([0.1], [1, -0.9], SLOW)),
        (SLOW, (signal.lfilter([0.02], [1, -0.98], SLOW) + NOISE).round()),
        (STEP, signal.lfilter([1], [1, 1.2, 0.9], STEP) + NOISE),
    ],
)
def test_a_step_a_saturation_or_a_quiet_sensor_is_no_fault(u, y):
    assert read_log({"u": u, "y": y}, "u", "y").faults == []


def test_a_held_out_part_without_movement_is_said_to_say_nothing():
    u = (np.arange(300) >= 30) * 10.0
    fit = fit_log({"u": u, "y": signal.lfilter([0, 0.2], [1, -0.8], u) + NOISE[:300]}, "u", "y")
    assert "says nothing" in str(fit) and fit.figures()["held_out_is_still"]


def test_inspect_lists_columns_the_time_base_and_gaps(cli):
    lines = Path(text("{t},{u},{y},ok,", "time (ms),u [%],y,note,\n")).read_text().splitlines()
    Path("log.txt").write_text("\n".join(lines[:50] + lines[60:]))
    status, printed, _ = cli("inspect log.txt --plot p.png")
    rows = [line.split() for line in printed.splitlines()]
    assert (
        status == 0 and ["2", "u", "[%]", "%", "190", "25", "70"] in rows and rows[5][-1] == "text"
    )
    assert "every 0.25 ms by time (ms)" in printed and "jumps at line 51" in printed
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert (
        "FC1" in cli(f"inspect {text('FC1,{at},{u}' + chr(10) + 'TI1,{at},{y}')} --plot p.svg")[1]
    )


@pytest.mark.skipif(not CASES.exists(), reason="these samples are not part of the project")
@pytest.mark.parametrize(
    ("path", "columns", "lengths"),
    [(CASES / "log.xls", "uy", [300]), (REAL / "motor_timeseries.mat", (2, 3), [230])],
)
def test_files_that_only_excel_or_matlab_can_write(path, columns, lengths):
    log = read_log(path, *columns)
    assert [len(run) for run in log.experiments] == lengths and log.sampling.sample_time in (
        0.5,
        0.015,
    )
