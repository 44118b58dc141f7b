import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from ddpc_gym import DDPCWarning, InputError, Trajectory
from evaluation import read_log
from evaluation.commissioning.logs import table

SIGNALS = np.random.default_rng(0).normal([0, 20], [1, 5], (150, 2)).round(5)
TABLE = np.column_stack([np.arange(150) / 2, SIGNALS])
NAMES = ["time", "heat", "T\u00fcr \u00b0C"]
WHOLE = [Trajectory(SIGNALS[:, 0], SIGNALS[:, 1])]
STAMPS = [datetime.datetime(2024, 1, 31, 23, 59) + datetime.timedelta(0, k) for k in range(150)]


def as_lines(separator=",", decimal="."):
    return [separator.join(str(value).replace(".", decimal) for value in row) for row in TABLE]


def read(lines, inputs=2, outputs=3, **options):
    Path("log.csv").write_text("\n".join(lines), "utf-8")
    return read_log("log.csv", inputs, outputs, **options)


@given(
    form=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    extras=st.sets(st.sampled_from(["title", "header", "units", "comments", "trailing"])),
)
def test_text_in_any_form_gives_the_same_values(form, encoding, newline, extras):
    separator, decimal = form
    lines = as_lines(separator, decimal)
    if "comments" in extras:
        lines[70:70] = ["# operator changed, all well"]
    if "units" in extras:
        lines.insert(0, separator.join(["s", "W", "K"]))
    if "header" in extras:
        lines.insert(0, separator.join(f'"{name}"' for name in NAMES))
    if "trailing" in extras:
        lines = [line + separator for line in lines]
    if "title" in extras:
        lines[:0] = ["Rig 3 on 2024-05-01", ""]
    Path("log.txt").write_text("\n".join(lines) + "\n", encoding, newline=newline)
    wanted = NAMES[1:] if "header" in extras else [2, 3]
    log = read_log("log.txt", *wanted)
    assert log.experiments == WHOLE and log.sampling.sample_time == 0.5


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%y %r", "%X"])
def test_time_stamps_across_midnight(form):
    log = read([f"{at:{form}},{u},{y}" for at, (u, y) in zip(STAMPS, SIGNALS, strict=True)])
    assert log.experiments == WHOLE and log.sampling.sample_time == 1


def test_a_workbook():
    book = openpyxl.Workbook()
    book.active.append(["Notes on the rig"])
    page = book.create_sheet("run")
    for row in (["Rig 3"], [], NAMES, *([at, *s] for at, s in zip(STAMPS, SIGNALS, strict=True))):
        page.append(row)
    book.save("log.xlsx")
    assert read_log("log.xlsx", *NAMES[1:]).experiments == WHOLE
    book.copy_worksheet(page)
    book.save("log.xlsx")
    with pytest.raises(InputError, match="--sheet"):
        read_log("log.xlsx", 2, 3)
    assert read_log("log.xlsx", 2, 3, sheet="run").experiments == WHOLE


@pytest.mark.parametrize("save", [savemat, lambda path, arrays: np.savez(path, **arrays)])
@pytest.mark.parametrize(
    ("arrays", "wanted"),
    [
        ({"y": SIGNALS[:, 1], "u": SIGNALS[:, :1], "dt": 0.5}, "uy"),
        ({"data": TABLE}, (2, 3)),
        ({"data": TABLE.T}, (2, 3)),
    ],
)
def test_matlab_and_npz_files(save, arrays, wanted):
    with Path("log").open("wb") as file:
        save(file, arrays)
    assert read_log("log", *wanted).experiments == WHOLE


@pytest.mark.parametrize(
    "row", ["30.0,,1", "30.0,NaN,1", "30.0,1,#N/A", "30.0,1", "30.0,inf,1", None]
)
def test_a_missing_value_or_row_splits_the_log_with_a_warning(row):
    lines = as_lines()
    lines[60:61] = [row] if row else []
    with pytest.warns(DDPCWarning, match="line 61; the log is split"):
        assert read(lines).experiments == [WHOLE[0][:60], WHOLE[0][61:]]


def test_two_logs_in_one_file_are_not_joined():
    with pytest.warns(DDPCWarning, match="split"):
        assert read(["t,u,y", *as_lines()] * 2).experiments == WHOLE * 2


@pytest.mark.parametrize(
    ("lines", "wanted", "message"),
    [
        ([], (1, 2), "no row with two numbers"),
        (["t,u,y", *as_lines(",", ",")], (2, 3), "decimal marks"),
        ([f"{k},1.{k:03},2" if k % 9 else f"{k},1,5,2" for k in range(1, 99)], (2, 3), "separator"),
        ([f"{k}\t1,{k:03}\t2" for k in range(99)], (2, 3), "decimal or thousands"),
        (["t,u,u", *as_lines()], ("u", 3), "names columns 2 and 3"),
        (["t,u,y", *as_lines()], ("v", 3), "The columns are: 1 't', 2 'u'"),
        (as_lines(), (0, 3), "number from 1"),
        (as_lines(), (2, 2), "no column twice"),
        ([*as_lines(), "75,12 V,3"], (2, 3), "'12 V' on line 151"),
    ],
)
def test_an_ambiguous_file_is_refused_with_the_cause(lines, wanted, message):
    with pytest.raises(InputError, match=message):
        read(lines, *wanted)


def test_nothing_is_unpickled():
    np.savez("log.npz", u=np.array([{}] * 20))
    with pytest.raises(InputError, match="plain arrays"):
        read_log("log.npz", 1, 2)


def test_a_log_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(table, "MAX_SAMPLES", 120)
    with pytest.raises(InputError, match="limit of 120 rows"):
        read(as_lines())


RECORDED = ["# ddpc-gym log format 1", "# role,input,output", "time [s],heat,temp", *as_lines()]


@pytest.mark.parametrize("cut", ["75,1,9", "75,1,9\0\0", "75,1,", "7"])
def test_a_recorded_row_without_its_line_end_is_left_out(cut):
    with pytest.warns(DDPCWarning, match="Line 154 has no line end"):
        log = read([*RECORDED, cut])
    assert log.experiments == WHOLE and len(log.notes) == 1


@pytest.mark.parametrize(
    "row", ['# aborted,"Hot, 9 C."', "# aborted,Hot, 9 C.,", "# Aborted;Hot, 9 C."]
)
def test_the_mark_of_an_aborted_test_survives_an_editor(row):
    log = read(["# ddpc-gym log format 2", row, *RECORDED[1:], ""])
    assert (log.aborted, log.experiments) == ("Hot, 9 C.", WHOLE)
    assert read([*RECORDED, ""]).aborted is None


@pytest.mark.parametrize("key", ["# input_mx", "# Input_max", "#input_max"])
def test_a_misspelt_limit_in_a_recorded_header_earns_a_warning(key):
    with pytest.warns(DDPCWarning, match=f"'{key}' is ignored.*input_max"):
        log = read([*RECORDED[:2], f"{key},100,", "# new fan, door shut", *RECORDED[2:], ""])
    assert not log.limits and len(log.notes) == 1


@pytest.mark.parametrize(
    "lines", [[*RECORDED, ""], RECORDED[2:], [RECORDED[0] + ",,", *RECORDED[1:]]]
)
def test_any_other_last_row_is_kept(lines):
    assert read(lines).experiments == WHOLE
