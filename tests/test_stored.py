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
pytestmark = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@pytest.mark.parametrize("name", ["spc", "deepc", "adaptive-spc", "policy"])
def test_an_agent_goes_on_as_it_did_after_it_was_saved(folder, name):
    agent, steps = agents.load(folder / f"{name}.npz"), np.load(folder / "steps.npz")
    inputs = [agent.act(obs) for obs in steps[f"{name} observations"]]
    assert_allclose(inputs, steps[f"{name} inputs"], atol=1e-6)


def test_results_give_the_same_leaderboard(folder, cli):
    shutil.copy(folder / "results.json", ".")
    assert cli("report .")[0] == 0
    then, now = (json.loads((p / "leaderboard.json").read_text())["rows"] for p in (folder, Path()))
    for old, new in zip(then, now, strict=True):
        # Format 1 gave ties and intervals that its few seeds could not support.
        wrong = FROM_FEW_SEEDS if new["too_few_seeds"] and "too_few_seeds" not in old else ()
        assert all(new[name] == pytest.approx(old[name]) for name in old if name not in wrong)
