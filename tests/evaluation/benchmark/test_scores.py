"""Scores on a few seeds. benchmarks/test_studies.py holds the promises that take many."""

import pytest

from evaluation import compare, get_scenario, reproduce
from evaluation.benchmark.ranking.claims import judge
from tests.support.studies import ratios

# The errors of release 08a352e on seed 0 of paper and noisy. The loop of deepc-averaged oscillates,
# so its error depends on round-off. Those of causal-spc are with its present caution.
RELEASED = {
    "oracle": [0.09648, 0.1177],
    "deepc": [0.09942, 0.1602],
    "iv-deepc": [0.1114, 0.1367],
    "spc": [0.1114, 0.1367],
    "causal-spc": [0.09723, 0.1337],
    "gamma-ddpc": [0.09942, 0.1602],
    "adaptive-spc": [0.09651, 0.1207],
    "n4sid-mpc": [0.09714, 0.1444],
    "pid": [0.4912, 0.5852],
    "ppo": [0.1012, 0.1185],
    "sac": [0.1179, 0.1338],
    "td3": [0.1139, 0.1296],
}


def test_the_default_leaderboard_has_the_released_scores():
    errors = {agent: [] for agent in RELEASED}
    for entry in compare(agents=list(RELEASED), seeds=1, workers=1).entries:
        errors[entry.agent] += entry.scores["error"]
    assert errors == {agent: pytest.approx(then, rel=0.01) for agent, then in RELEASED.items()}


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


def test_a_small_reproduction_judges_only_what_its_seeds_can_tell():
    results = reproduce(quick=True, seeds=1, workers=1)
    assert [claim.held for claim in judge(results)] == [None] * 6 + [True]
    results.seeds *= 8
    for entry in results.entries:
        entry.scores["paper_error"] *= 8
    assert judge(results)[1].held
    for entry in results.entries:
        entry.agent = {"iv-deepc": "deepc-averaged", "deepc-averaged": "iv-deepc"}.get(entry.agent)
    assert not judge(results)[1].held
