"""What earlier releases stored. Never write tests/stored again: a new format gets a new folder."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import agents
from tests.helpers import ROOT

FOLDERS = sorted(ROOT.glob("tests/stored/*"))
FROM_FEW_SEEDS = ("rank", "tied_with", "vs_oracle_low", "vs_oracle_high")
SECOND = ROOT / "tests/stored/format-2"


@pytest.mark.parametrize(
    "path",
    [p for p in sorted(ROOT.glob("tests/stored/*/*.npz")) if p.stem not in ("steps", "designed")],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_an_agent_goes_on_as_it_did_after_it_was_saved(path):
    agent, steps, name = agents.load(path), np.load(path.with_stem("steps")), path.stem
    inputs = [agent.act(obs) for obs in steps[f"{name} observations"]]
    assert_allclose(inputs, steps[f"{name} inputs"], atol=1e-6)


def test_a_designed_controller_runs_at_its_own_rate_as_it_did():
    agent, steps = agents.load(SECOND / "designed.npz"), np.load(SECOND / "steps.npz")
    loop = agents.Loop(agent, 40, 40)
    inputs = [loop.step(y, 45)[0] for y in steps["designed measurements"]]
    assert_allclose(inputs, steps["designed inputs"], atol=1e-6)
    assert agent.stride > 1 and agent.channels.sample_time == 0.5


def test_a_scenario_file_gives_its_stored_scores_beside_an_old_store(cli, no_figures):
    shutil.copy(SECOND / "episodes.sqlite", ".")
    options = "--agent spc --agent oracle --seeds 6 --workers 1 --out ."
    assert cli(f"compare --scenario {SECOND / 'scenario.toml'} {options}")[0] == 0
    then, now = (json.loads((p / "leaderboard.json").read_text())["rows"] for p in (SECOND, Path()))
    assert [row["error"] for row in now] == pytest.approx([row["error"] for row in then])


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_results_give_the_same_leaderboard(folder, cli):
    shutil.copy(folder / "results.json", ".")
    assert cli("report .")[0] == 0
    then, now = (json.loads((p / "leaderboard.json").read_text())["rows"] for p in (folder, Path()))
    for old, new in zip(then, now, strict=True):
        # Format 1 gave ties and intervals that its few seeds could not support.
        wrong = FROM_FEW_SEEDS if new["too_few_seeds"] and "too_few_seeds" not in old else ()
        assert all(new[name] == pytest.approx(old[name]) for name in old if name not in wrong)
