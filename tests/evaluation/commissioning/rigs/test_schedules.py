"""Set-points over time: a schedule is read as its writer meant it, or refused with the cure."""

import datetime as dt
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

from ddpc_gym import DDPCWarning, InputError
from evaluation.commissioning.rigs.description import Output
from evaluation.commissioning.rigs.set_points import Schedule

ONE = [Output(name="T1", unit="C", min=0, max=60)]
TWO = [*ONE, Output(name="T2", unit="C", min=0, max=60)]


def written(content):
    """Text as a CSV file, or rows as a workbook whose first sheet holds only a remark."""
    if isinstance(content, str):
        Path("plan.csv").write_text(content, "utf-8")
        return "plan.csv"
    book = openpyxl.Workbook()
    book.active.append(["Batch 7", "for the oven"])
    sheet = book.create_sheet()
    for row in content:
        sheet.append(row)
    book.save("plan.xlsx")
    return "plan.xlsx"


def followed(content, times, outputs=ONE, **options):
    """Each output's set-points at the times, from a start at 10."""
    schedule = Schedule.read(outputs, written(content), **options)
    schedule.start_from(np.full(len(outputs), 10.0))
    return schedule.at(np.array(times, dtype=float)).T.tolist()


def assert_refused(path, reason, **options):
    with pytest.raises(InputError, match=reason) as refusal:
        Schedule.read(ONE, path, **options)
    assert not re.search(r"\blogs?\b|sample|--\w|from 1|input", str(refusal.value))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("T1,time [h]\n20,0\n,\n30,1\n", None),
        ("time,T1\n0,20\n9,25\n5,30\n", "does not on line 4"),
        ("time,T1\nabout 0,20\n5,25\n9,30\n", "'about 0' on line 2"),
        ("time,T1\n0,20\n5,hot\n9,30\n12,30\n", "'hot' on line 3"),
        ("time,T1 [F]\n0,20\n5,30\n", "is in F, not C"),
        ("step,T1\n0,20\n5,30\n", "needs a column named time"),
    ],
)
def test_a_schedule_is_read_as_meant_or_refused(text, reason):
    if reason:
        assert_refused(written(text), reason)
    else:
        assert followed(text, [3599, 3600]) == [[20, 30]]


@pytest.mark.parametrize(
    "content",
    [
        "time,T1\n0,20\n5400,30\n",
        "Elapsed time,T1\n0,20\n5400,30\n",
        "time_h,T1\n0,20\n1.5,30\n",
        "time/min,T1\n0,20\n90,30\n",
        "time in minutes,T1\n0,20\n90,30\n",
        "minutes,T1\n0,20\n90,30\n",
        "t_ms\tT1\n0\t20\n5400000\t30\n",
        "elapsed_h;T1\n0;20\n1,5;30,0\n",
        "time,T1\nmin,C\n0,20\n90,30\n",
        "time,T1\n[min],\n0,20\n90,30\n",
        "valve,time,T1\n%,min,C\n1,0,20\n1,90,30\n",
        "Length,90,min\ntime,T1\n0,20\n5400,30\n",
        "min,C\ntime,T1\n0,20\n90,30\n",
        "time,T1\n0 min,20 C\n90 min,30 C\n",
        "time,T1\n0:05:00,20\n1:30:00,30\n",
        "time,T1\n0,20\n1:30:00,30\n23:00:00,40\n48:00:00,50\n",
        "time [hh:mm],T1\n0:00,20\n1:30,30\n",
        "time [mm:ss],T1\n0:00,20\n90:00,30\n",
        "T_min,time,hold time,T1\n5,0,9,20\n6,5400,9,30\n",
        "time [h],time [s],T1\n0,0,20\n1.5,5400,30\n",
        "Time plan, T1\n\ntime_h,T1\n0,20,warm up\n# 1,25\n1.5,30 # soak\n",
        "# time_h T1\n0 20\n1.5 30\n",
        [["time_h", "T1"], [0, 20], [1, None], [1.5, 30]],
        [["time", "T1"], [dt.time(0), 20], [dt.timedelta(hours=1.5), 30]],
    ],
)
def test_a_schedules_time_is_read_in_its_unit(content):
    assert followed(content, [5399, 5400]) == [[20, 30]]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("time_fortnights,T1\n0,20\n1,30\n", r"'time_fortnights' gives no known.*time \[min\]"),
        ("time [cycles],T1\n0,20\n1,30\n", "no known unit"),
        ("time_m,T1\n0,20\n1,30\n", "no known unit"),
        ("hold time,T1\n0,20\n1,30\n", "no known unit"),
        ("time,T1\ncycles,\n0,20\n1,30\n", "no known unit"),
        ("time_min,T1\ns,C\n0,20\n1,30\n", "in min by its name, but also in s"),
        ("hours,minutes,T1\n0,0,20\n1,30,30\n", "Both hours and minutes"),
        ("time,T1\n0:00,20\n5:30,30\n", r"minutes or hours.*\[mm:ss\]"),
        ("time,T1\n08:00:00,20\n09:30:00,30\n", "times of day.*0:00:00"),
        ("time,T1\n2026-01-05 00:00,20\n2026-01-05 01:00,30\n", "line 2 is no duration"),
        ("time,T1\n0:00:00,20\n90,30\n", "line 3 is no duration"),
        ("time,T1\n0,20\n,30\n", "missing on line 3"),
        ("time,T1,remark\nn/a,n/a,preheat\n5,30,\n", "line 2 is no number"),
        ("time,T1\n-1,20\n5,30\n", "does not on line 2"),
    ],
)
def test_a_time_in_doubt_is_refused(text, reason):
    assert_refused(written(text), reason)


@pytest.mark.parametrize("cell", ["n/a", "NaN", "#DIV/0!", "#N/A", "#NV", "####", "off", "TRUE"])
def test_a_cell_that_is_no_number_is_refused_with_its_line(cell):
    for row, column in ((1, 1), (4, 1), (8, 1), (1, 0), (4, 0)):
        rows = [["time", "T1"], *([str(k), "20"] for k in range(8))]
        rows[row][column] = cell
        text = "\n".join(map(",".join, rows))
        assert_refused(written(text), f"'{cell}' on line {row + 1} is no number")


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "n/a", dt.date(2026, 5, 20)])
def test_a_workbooks_error_is_refused_with_its_line(cell):
    rows = [["time", "T1"], [0, 20], [5, cell], [9, 30], [12, 30]]
    assert_refused(written(rows), "on line 3 is no number")


def test_a_workbook_that_hides_its_errors_earns_a_warning():
    rows = "".join(
        "<table:table-row>"
        + "".join(f'<table:table-cell office:string-value="{cell}"/>' for cell in row)
        + "</table:table-row>"
        for row in (["time", "T1"], [0, 20], [5, ""], [9, 30])
    )
    with zipfile.ZipFile("plan.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr("content.xml", f'<table:table table:name="a">{rows}</table:table>')
    with pytest.warns(DDPCWarning, match="line 3 of plan.ods is read as empty"):
        Schedule.read(ONE, "plan.ods")


def test_a_schedule_without_any_set_point_is_refused():
    assert_refused(written("time,T1\n0,\n5,\n"), "holds no set-point")


def test_an_empty_cell_keeps_the_set_point():
    text = "time,T1,T2\n0,,\n1,20,\n2,,40\n3,30\n"
    assert followed(text, [0, 1, 2, 3], TWO) == [[10, 20, 20, 30], [10, 10, 40, 40]]


@pytest.mark.parametrize("content", ["time,T1\n5,20", "T1;t\n20,0;5\n", [["t", "T1"], [5, 20]]])
def test_a_schedule_may_have_one_row(content):
    assert followed(content, [4, 5, 99]) == [[10, 20, 20]]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "no header.*time, T1"),
        ("0,20\n5,30\n", "no header"),
        ('{"time": [0], "T1": [20]}', "no rows|no header"),
        ("time,T1\n", "no rows"),
        ("time,temp\n0,20\n5,30\n", "needs a column named T1.*'temp'"),
        ("time,T1,T1\n0,20,20\n5,30,30\n", "Several of its columns"),
        ("time,T1\n0,20\n5,30,5\n", "Line 3.*decimal comma"),
        ("time\tT1\n0\t20\n1,500\t30\n", "line 3 could be a decimal or thousands"),
        ("time,T1\n0,20\ntime,T1\n5,30\n", "line 3 is no number"),
    ],
)
def test_no_refusal_gives_advice_for_logs(text, reason):
    assert_refused(written(text), reason)


def test_a_schedule_may_be_arrays_or_packed():
    np.savez("plan.npz", time_min=np.arange(12), T1=[20, np.nan, *[30] * 10])
    with zipfile.ZipFile("plan.zip", "w") as archive:
        archive.writestr("plan.csv", "time_min,T1\n0,20\n2,30\n")
    for path in ("plan.npz", "plan.zip"):
        assert Schedule.read(ONE, path).at(np.array([119, 120])).tolist() == [[20], [30]]


def test_a_ramp_goes_from_each_of_an_outputs_rows_to_its_next():
    text = "time,T1,T2\n0,20,\n10,,30\n20,40,\n30,,20\n"
    found = followed(text, [0, 5, 10, 15, 20, 25, 30, 99], TWO, ramp=True)
    assert_allclose(found, [[20, 25, 30, 35, 40, 40, 40, 40], [10, 20, 30, 27.5, 25, 22.5, 20, 20]])


def test_two_rows_with_one_time_make_a_step_in_a_ramp():
    text = "time,T1\n10,20\n10,50\n20,40\n"
    assert_allclose(followed(text, [0, 9, 10, 15, 20], ramp=True), [[10, 19, 50, 45, 40]])
    assert_refused(written(text), "does not on line 3")
    assert_refused(written(text + "20,30\n20,20\n"), "does not on line 6", ramp=True)


def test_typed_set_points():
    outputs = [Output(name=name, min=0, max=60) for name in ("T1", "T2")]
    for line, meant in (("50 40", [50, 40]), ("50,40\n", [50, 40]), ("t2 = 45.5", [30, 45.5])):
        (schedule := Schedule.typed(outputs, line)).start_from(np.array([30.0, 31.0]))
        assert schedule.at(np.array([7.0])).tolist() == [meant]
    for line in ("50", "T3 = 5", "T1 = 61", "nan nan", "hot", "T1 = 4,5", ""):
        with pytest.raises(InputError):
            Schedule.typed(outputs, line)
