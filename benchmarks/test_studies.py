"""What the project promises over many seeds or steps. `make studies` runs it."""

import numpy as np
import pytest
from scipy import linalg

from agents import Loop
from benchmarks import bands, calibration, nonlinear, real_plants, recording, verdicts
from benchmarks.random_plants import awkward_scenario, random_scenario
from benchmarks.simulation_error import both_errors
from ddpc_gym import Trajectory
from evaluation import compare, design_controller, read_log, reproduce
from evaluation.benchmark.ranking.claims import judge
from tests.support.assertions import (
    NEW,
    assert_it_follows_a_step_as_well_after,
    assert_the_causal_methods_hold,
)
from tests.support.measured_logs import BASELINES, REAL_LOGS
from tests.support.studies import ratios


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


def test_robust_deepc_holds_the_four_tanks_with_its_own_weights():
    (entry,) = compare("four-tank", ["robust-deepc"], range(2000, 2100), workers=1).entries
    assert max(entry.scores["error"]) < 0.1


def test_the_closed_loop_study_gives_the_published_medians():
    claims = judge(reproduce(name="cl-deepc", seeds=range(2000, 2030), workers=1))
    assert [claim.statement for claim in claims if not claim.held] == []


def test_caution_keeps_short_noisy_data_from_swinging_the_loop_up():
    rows = compare("noisy", ["causal-spc", "deepc"], range(1000, 1040), workers=1).rows
    assert all(row["vs_oracle_p90"] < 2.5 and not row["failures"] for row in rows)


@pytest.mark.parametrize("scenario", ["boeing", "reactor", "cart-pendulum"])
def test_designs_for_slow_modes_and_unstable_plants_are_near_the_oracle(scenario):
    (row,) = compare(scenario, ["designed"], range(70_000, 70_006), workers=1).rows
    assert row["vs_oracle_p90"] < 1.06


def test_the_defaults_hold_up_on_random_plants():
    agents = ["adaptive-spc", "causal-spc", "deepc", "gamma-ddpc"]
    found = [[*ratios(random_scenario(seed), agents, [seed]).values()] for seed in range(9)]
    assert np.median(found) < 1.05 and np.max(found) < 1.5


@pytest.mark.parametrize("name", nonlinear.SCENARIOS)
def test_the_kernel_solves_the_nonlinear_scenarios(name):
    row = nonlinear.beside_the_oracle(name, range(1000, 1020))
    assert row["solved"] in ("", 18, 19, 20) and row["median error / oracle's"] < 1.1


@pytest.mark.parametrize("name", nonlinear.NOISY)
def test_the_kernel_swings_the_pendulum_up_with_noisy_sensors(name):
    returns = nonlinear.outcomes(nonlinear.NOISY[name], nonlinear.KernelSPC, range(1000, 1020))
    assert np.median(returns["return"]) > -135 and returns["return"].mean() > -220


@pytest.mark.parametrize("scenario", ["paper", "transmission", "boeing"])
def test_the_kernel_loses_nothing_on_linear_plants(scenario):
    found = ratios(scenario, ["kernel-spc", "causal-spc"], seeds=6)
    assert found["kernel-spc"] < 1.01 * found["causal-spc"]


def test_the_papers_claims_are_judged_from_the_scores():
    results = reproduce(quick=True, seeds=8, workers=1)
    verdicts = {claim.statement: claim.held for claim in judge(results)}
    assert verdicts["No difference up to 60 columns"] and 0 < results.equivalence < 1e-6
    assert verdicts["IV improves beyond that"]
    for entry in results.entries:
        entry.agent = {"iv-deepc": "deepc-averaged", "deepc-averaged": "iv-deepc"}.get(entry.agent)
    assert not judge(results)[1].held


def test_runaways_get_no_go_and_most_good_loops_do():
    rows = [
        row for plant in range(900, 908) for row in calibration.outcomes(awkward_scenario(plant), 0)
    ]
    go = {
        kind: [r["review"].verdict == "go" for r in rows if r["outcome"] == kind]
        for kind in ("good", "ran away")
    }
    assert go["ran away"] and not any(go["ran away"]) and np.mean(go["good"]) >= 0.75


@pytest.mark.parametrize("scenario", calibration.scenarios(), ids=lambda scenario: scenario.name)
def test_the_calibration_reviews_each_agent_on_each_of_its_scenarios(scenario):
    assert [row["agent"] for row in calibration.outcomes(scenario, 900)] == [*calibration.AGENTS]


@pytest.mark.parametrize("kind", real_plants.KINDS)
def test_a_real_plant_gets_a_good_loop_or_a_warning(kind):
    for row in (real_plants.trial(kind, seed) for seed in range(400, 403)):
        assert row["warned"] if kind == "narrow log" else row["error / PI's"] < 1.2


@pytest.mark.parametrize("seed", range(400, 412))
def test_a_designed_loop_reaches_and_keeps_its_band(seed):
    assert bands.trial("set-point inside", seed)["kept"]


@pytest.mark.filterwarnings("ignore:Alarm", "ignore:The set-point")
def test_a_drone_with_twelve_outputs_that_was_logged_under_a_controller():
    """Positions, angles and their rates, near hover. The positions and the yaw are weighted."""
    rates = np.eye(16, k=6) * (np.arange(16) < 6)[:, None]
    rates[6, 4], rates[7, 3] = 9.81, -9.81
    rates[8:12, 12:] = [[2, 2, 2, 2], [0, 12, 0, -12], [-12, 0, 12, 0], [3, -3, 3, -3]]
    A, B = np.hsplit(linalg.expm(0.05 * rates)[:12], [12])
    P = linalg.solve_discrete_are(A, B, np.eye(12), 10 * np.eye(4))
    K, rng = np.linalg.solve(10 * np.eye(4) + B.T @ P @ B, B.T @ P @ A), np.random.default_rng(5)

    def flown(control, steps):
        x, y, rows = np.zeros(12), np.zeros(12), []
        for _ in range(steps):
            u, y = control(y), x + rng.normal(0, 0.002, 12)
            x = A @ x + B @ u
            rows.append((u, y))
        return Trajectory(*map(np.array, zip(*rows, strict=True)))

    log = flown(lambda y: rng.normal(0, 0.05, 4) - K @ y, 1500)
    weights, goal = np.isin(range(12), [0, 1, 2, 5]) * 1.0, np.pad([0.3, -0.2, 0.2], (0, 9))
    design = design_controller(log, input_min=-1, input_max=1, error_weight=weights)
    loop = Loop(design.agent, np.zeros(4), np.zeros(12))
    assert design.review.verdict == "go"
    assert flown(lambda y: loop.step(y, goal), 400).y[-50:, :3].mean(axis=0) == pytest.approx(
        goal[:3], abs=0.02
    )


@pytest.mark.parametrize(("forgetting", "noise_std"), [(1, 0.1), (0.98, 0.1), (0.99, 0)])
def test_it_follows_a_step_as_well_after_100000_quiet_steps(forgetting, noise_std):
    assert_it_follows_a_step_as_well_after(100_000, forgetting, noise_std)


@pytest.mark.parametrize("name", NEW)
def test_the_causal_methods_hold_the_new_plants(name):
    assert_the_causal_methods_hold(name, seeds=range(1000, 1003))


def test_recorded_logs_stay_in_the_band_and_give_good_designs():
    rows = [recording.batch_trial(index, seed=7000) for index in range(0, 133, 4)]
    excess, length, ratio = (
        [row[key] for row in rows] for key in ("excess", "length", "error / PI's")
    )
    assert max(excess) < 0.05 and np.median(length) < 20 and np.median(ratio) < 0.6


def test_a_gain_that_rises_towards_an_edge_takes_no_step_test_out_of_its_band():
    rows = [recording.curved_trial("both curves", seed) for seed in range(9600, 9632)]
    assert max(row["excess"] for row in rows) < 0.02


@pytest.mark.skipif(not REAL_LOGS.exists(), reason="the measured logs are not at hand")
@pytest.mark.filterwarnings("ignore::ddpc_gym.DDPCWarning")
@pytest.mark.parametrize("name", BASELINES)
def test_on_no_measured_log_is_the_kernel_worse_than_the_linear_model(name):
    run = max(read_log(REAL_LOGS / name, *BASELINES[name][:2]).experiments, key=len)
    end = int(0.7 * len(run))
    ours, linear = both_errors(run[:end], run[end:], past=10)
    assert (ours <= 1.05 * linear).all()


@pytest.mark.parametrize("kind", verdicts.KINDS)
def test_no_loop_on_a_hard_plant_is_silently_bad(kind):
    rows = [verdicts.trial(kind, number) for number in range(3000, 3006)]
    assert not any(row["silently bad"] for row in rows)
    assert any(row["verdict"] == "go" for row in rows)
