import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from evaluation import compare, load_results
from evaluation.benchmark.report.tracking import tracking
from evaluation.report import design_figures
from evaluation.report.style import looks_of
from tests.support.helpers import opened
from tests.support.studies import SHORT

NAMES = ["<script>alert(1)</script>", "=1+1", "$x^$ | _\u6f22"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    agents = dict(zip(NAMES, ["spc", "deepc-averaged", "ppo"], strict=True)) | {"oracle": "oracle"}
    compare(SHORT.replace(name="../<b>"), agents, seeds=6, workers=1, out=out)
    return out


def test_the_page_sorts_offline_and_names_stay_text(folder):
    with opened(folder / "report.html", 390) as page:
        table = page.locator("table.sortable")
        rows = sorted(load_results(folder).rows, key=lambda row: row["effort"])
        for order in (rows, rows[::-1]):
            table.get_by_role("button", name="effort").click()
            assert table.locator("tbody th").all_text_contents() == [r["agent"] for r in order]
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 4
        assert (page.locator("script").count(), page.locator("b").count()) == (1, 0)


def test_names_stay_text_in_the_csv_and_the_markdown(folder):
    with (folder / "leaderboard.csv").open(encoding="utf-8-sig", newline="") as file:
        names = {row["agent"] for row in csv.DictReader(file)}
    assert names == {NAMES[0], "'=1+1", NAMES[2], "oracle"}
    markdown = (folder / "leaderboard.md").read_text("utf-8")
    assert "<script>" not in markdown and r"\$x^\$ \| \_" in markdown


def test_report_redraws_the_same_files_from_stored_results(folder, cli):
    Path("copy").mkdir()
    shutil.copy(folder / "results.json", "copy")
    assert cli("report copy")[0] == 0
    figures = sorted(path.relative_to(folder) for path in folder.glob("figures/*"))
    assert [path.suffix for path in figures] == [".pdf", ".png"] * 4
    for name in [*figures, "report.html", "leaderboard.json", "leaderboard.csv"]:
        assert Path("copy", name).read_bytes() == (folder / name).read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format": 5}, "Upgrade"), ({"seeds": [1]}, "damaged"), ({"kind": "other"}, "damaged")],
)
def test_damaged_or_newer_results_are_refused(folder, cli, change, message):
    stored = json.loads((folder / "results.json").read_text())
    Path("results.json").write_text(json.dumps(stored | change))
    status, _, error = cli("report .")
    assert status == 2 and message in error


def test_the_winning_chances_of_as_many_agents_as_are_built_in_fit_their_column(
    folder, monkeypatch
):
    results = load_results(folder)
    names = [f"deepc-averaged{letter}" for letter in "abcdefghijklm"]
    results.entries[:] = [
        replace(results.entries[k % 4], agent=name) for k, name in enumerate(names)
    ]
    for name, width in (
        ("sections.tracking", 11),
        ("scores.distributions", 1),
        ("scores.against_samples", 1),
        ("scores.against_time", 1),
    ):
        monkeypatch.setattr(
            f"evaluation.benchmark.report.{name}", lambda *_, w=width: Figure((w, 1))
        )
    results.write(Path())
    with opened("report.html", 1200) as page:
        table = page.locator("table.duels")
        assert table.locator("tbody tr").count() == 13
        assert table.evaluate("t => t.offsetWidth <= t.parentElement.clientWidth")


def test_a_runaway_is_drawn_until_it_leaves_the_scale_and_is_named():
    results = compare("four-tank", ["spc", "oracle"], seeds=1, workers=1)
    figure = tracking(results.entries, [0], looks_of(["spc", "oracle"]))
    assert max(results.entries[0].traces[0]["y"][1], key=abs) > 1e12
    assert max(abs(end) for axes in figure.axes for end in axes.get_ylim()) < 1e5
    assert [axes.get_ylabel() for axes in figure.axes[::4]] == ["spc\n(ran away)", "oracle"]


def test_an_agent_keeps_its_look_and_shares_it_with_no_other():
    looks = looks_of(["spc", *map(str, range(25)), "ppo"])
    assert len(set(looks.values())) == 27
    assert looks["ppo"] == looks_of(["ppo"])["ppo"]
    assert len({looks[name].color for name in ["spc", "ppo", *"01234567"]}) == 10


@pytest.mark.parametrize(
    ("level", "size"), [(0, 0.6), (101_325, 0.02), (0, 1e-7), (0, 1e17), (5, 0)]
)
def test_the_numbers_of_a_designs_figures_are_exact_and_inside_the_picture(level, size):
    times = np.arange(0, 100_001, 1000)
    trace = design_figures.Trace("p", times, level + size * np.sin(times / 9000))
    figure = design_figures.traces([trace], "time")
    figure.draw_without_rendering()
    [axes] = figure.axes
    shown = [float(text.get_text().replace("\u2212", "-")) for text in axes.get_yticklabels()]
    assert shown == pytest.approx(axes.get_yticks(), rel=0, abs=1e-3 * (size or 1))
    assert all(len(text.get_text()) < 11 for text in axes.get_yticklabels())
    box = axes.get_tightbbox()
    assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
