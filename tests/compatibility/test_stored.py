"""What earlier releases stored. Never write tests/stored again: a new format gets a new folder."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import agents
from evaluation import read_log
from tests.support.helpers import ROOT
from tests.support.live_rigs import rows_of

FOLDERS = sorted(ROOT.glob("tests/stored/*"))
FROM_FEW_SEEDS = ("rank", "tied_with", "vs_oracle_low", "vs_oracle_high")
SECOND, THIRD = ROOT / "tests/stored/format-2", ROOT / "tests/stored/format-3"


@pytest.mark.parametrize(
    "path",
    [p for p in sorted(ROOT.glob("tests/stored/*/*.npz")) if p.stem not in ("steps", "designed")],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_an_agent_goes_on_as_it_did_after_it_was_saved(path):
    agent, steps, name = agents.load(path), np.load(path.with_stem("steps")), path.stem
    inputs = [agent.act(obs) for obs in steps[f"{name} observations"]]
    assert_allclose(inputs, steps[f"{name} inputs"], atol=1e-6)


@pytest.mark.parametrize(
    ("folder", "rest", "set_point", "sample_time"), [(SECOND, 40, 45, 0.5), (THIRD, 52, 55, 1)]
)
def test_a_designed_controller_runs_at_its_own_rate_as_it_did(folder, rest, set_point, sample_time):
    agent, steps = agents.load(folder / "designed.npz"), np.load(folder / "steps.npz")
    loop = agents.Loop(agent, 40, rest)
    inputs = [loop.step(y, set_point)[0] for y in steps["designed measurements"]]
    assert_allclose(inputs, steps["designed inputs"], atol=1e-6)
    assert (agent.stride > 1) == (folder == SECOND) and agent.channels.sample_time == sample_time


@pytest.mark.parametrize(("folder", "rival"), [(SECOND, "oracle"), (THIRD, "pid")])
def test_a_scenario_file_gives_its_stored_scores_beside_an_old_store(
    folder, rival, cli, no_figures
):
    shutil.copy(folder / "episodes.sqlite", ".")
    options = f"--agent spc --agent {rival} --seeds 6 --workers 1 --out ."
    assert cli(f"compare --scenario {folder / 'scenario.toml'} {options}")[0] == 0
    then, now = (
        [entry["scores"]["error"] for entry in json.loads(path.read_text())["entries"]]
        for path in (folder / "results.json", Path("results.json"))
    )
    if folder == THIRD:
        # No PID is stable on this seed's model, so which unstable one the tuner ends at is open.
        assert now[1][3] <= then[1][3]
        now[1][3] = then[1][3]
    # One episode of format 3 oscillates against its limits, which amplifies round-off.
    assert_allclose(now, then, rtol=0.02)
    assert np.count_nonzero(~np.isclose(now, then, rtol=1e-6, atol=0)) <= (folder == THIRD)


@pytest.mark.parametrize("name", ["record.csv", "run.csv"])
def test_a_rigs_log_opens_whole(name):
    log, rows = read_log(THIRD / name), rows_of(THIRD / name)
    assert (log.inputs, log.outputs, log.sampling.sample_time) == (["drive [%]"], ["temp [C]"], 1)
    assert log.limits == {"input_min": [0], "input_max": [100], "rate_max": [60]}
    assert_allclose(np.hstack([log.experiments[0].u, log.experiments[0].y]), rows[:, 1:3])


def test_a_rig_file_and_its_controller_give_the_stored_run(cli):
    for name in ("rig.toml", "oven.py", "designed.npz"):
        shutil.copy(THIRD / name, ".")
    assert cli("run rig.toml designed.npz --set-point 100 --duration 100 --yes --out a.csv")[0] == 0
    assert_allclose(rows_of("a.csv"), rows_of(THIRD / "run.csv"), atol=1e-5)


def test_the_exported_header_keeps_its_declarations():
    def declarations(path):
        code = re.sub(r"/\*.*?\*/", "", path.read_text(), flags=re.S)
        code = re.sub(r"typedef struct {[^}]*} oven_state;", "", code)  # its fields are private
        found = re.findall(r"^#define .*|^typedef struct {[^}]*}.*|^\w[^;{]*;", code, re.M)
        return {" ".join(declaration.split()) for declaration in found}

    agents.export_c(agents.load(THIRD / "designed.npz"), "oven", "c")
    then = declarations(THIRD / "oven.h")
    assert len(then) > 30 and then <= declarations(Path("c/oven.h"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_results_give_the_same_leaderboard(folder, cli):
    shutil.copy(folder / "results.json", ".")
    assert cli("report .")[0] == 0
    then, now = (json.loads((p / "leaderboard.json").read_text())["rows"] for p in (folder, Path()))
    for old, new in zip(then, now, strict=True):
        # Format 1 gave ties and intervals that its few seeds could not support.
        wrong = FROM_FEW_SEEDS if new["too_few_seeds"] and "too_few_seeds" not in old else ()
        assert all(new[name] == pytest.approx(old[name]) for name in old if name not in wrong)
