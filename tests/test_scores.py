"""The scores that the project promises, on fewer seeds than the docs' tables."""

import numpy as np
import pytest

from benchmarks.random_plants import random_scenario
from evaluation import compare, get_scenario, reproduce
from evaluation.ranking.claims import judge


def ratios(scenario, agents, seeds):
    return {
        row["agent"]: row["vs_oracle"] for row in compare(scenario, agents, seeds, workers=1).rows
    }


def test_the_paper_scenario():
    most = {"iv-deepc": 1.08, "deepc": 1.06, "gamma-ddpc": 1.06, "causal-spc": 1.015}
    most |= {"adaptive-spc": 1.005, "ppo": 1.08, "sac": 1.25, "td3": 1.25}
    rows = {row["agent"]: row for row in compare("paper", seeds=30, workers=1).rows}
    assert rows["oracle"]["error"] == pytest.approx(0.096, abs=0.002)
    assert [name for name in most if rows[name]["vs_oracle"] > most[name]] == []
    assert rows["deepc-averaged"]["vs_oracle"] > 2


@pytest.mark.parametrize(
    ("scenario", "adaptive", "causal"), [("noisy", 1.03, 1.7), ("harsh", 1.055, 2.5)]
)
def test_the_noisy_scenarios(scenario, adaptive, causal):
    agents = ["adaptive-spc", "causal-spc", "deepc", "gamma-ddpc", "spc", "td3"]
    found = ratios(scenario, agents, seeds=20)
    assert found["adaptive-spc"] < adaptive and found["causal-spc"] < causal and found["td3"] < 1.3
    assert max(found["deepc"], found["gamma-ddpc"]) < found["spc"]


def test_caution_keeps_short_noisy_data_from_swinging_the_loop_up():
    rows = compare("noisy", ["causal-spc", "deepc"], range(1000, 1040), workers=1).rows
    assert all(row["vs_oracle_p90"] < 2.5 and not row["failures"] for row in rows)


@pytest.mark.parametrize("scenario", ["transmission", "boeing", "tank"])
def test_the_other_plants(scenario):
    results = compare(scenario, ["causal-spc", "oracle", "sac"], seeds=3, workers=1)
    rows = {row["agent"]: row for row in results.rows}
    assert rows["causal-spc"]["vs_oracle"] < 1.1 and rows["oracle"]["error"] < 0.25
    assert "No sac policy is shipped" in str(results)
    assert ("oracle (linearised)" in str(results)) == (scenario == "tank")


def test_only_the_adaptive_agent_recovers_from_the_load_change():
    late = get_scenario("load-change").replace(score_from=1000)
    found = ratios(late, ["adaptive-spc", "causal-spc", "spc"], seeds=5)
    assert found["adaptive-spc"] < 1.1 and min(found["causal-spc"], found["spc"]) > 2


def test_the_defaults_hold_up_on_random_plants():
    agents = ["adaptive-spc", "causal-spc", "deepc", "gamma-ddpc"]
    found = [[*ratios(random_scenario(seed), agents, [seed]).values()] for seed in range(9)]
    assert np.median(found) < 1.05 and np.max(found) < 1.5


def test_the_papers_claims_are_judged_from_the_scores():
    results = reproduce(quick=True, seeds=8, workers=1)
    verdicts = {claim.statement: claim.held for claim in judge(results)}
    assert verdicts["No difference up to 60 columns"] and 0 < results.equivalence < 1e-6
    assert verdicts["IV improves beyond that"]
    for entry in results.entries:
        entry.agent = {"iv-deepc": "deepc-averaged", "deepc-averaged": "iv-deepc"}.get(entry.agent)
    assert not judge(results)[1].held
