"""The prediction score, causes of failure, results for a paper, and the further reproductions."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib import colors

from agents import SPC, OracleMPC
from ddpc_gym import LQG, InputError
from evaluation import compare, get_scenario, load_results, reproduce, run_episode, sweep
from evaluation.benchmark.prediction import HeldOut
from evaluation.benchmark.ranking.claims import judge
from evaluation.benchmark.ranking.leaderboard import ranked_rows
from evaluation.benchmark.report import returns, sweeps
from evaluation.benchmark.running.entrants import DEFAULT_AGENTS, as_entrants
from evaluation.report.style import looks_of
from tests.support.helpers import LAG
from tests.support.studies import SHORT, TINY, Misbehaving

SEEDS = range(1000, 1003)
NOISY = TINY.replace(noise_std=0.1, excitation_steps=400, past=4, future=5)
FAULTY = """class Faulty:
    def fit(self, data, task):
        self.task = task

    def act(self, obs):
        return self.task.observation(1, 2, 3)
"""


class Guessing(Misbehaving):
    def predict(self, u_past, y_past, u_future):
        assert self.how != "faulty"
        return np.zeros(len(u_future))


def test_the_prediction_error_has_its_closed_form():
    """The best prediction misses by the measurement noise, and a guess of 0 by the whole output."""
    y_std = np.sqrt(0.4**2 / (1 - 0.8**2) + 0.1**2)
    makers = lambda: OracleMPC(LAG), lambda: Guessing("")
    best, guess = (
        [run_episode(NOISY, make, s).prediction_error for s in range(9)] for make in makers
    )
    assert 0.1 / y_std < np.mean(best) < 0.12 / y_std and np.mean(guess) == pytest.approx(
        1, abs=0.05
    )
    agents = {"spc": "spc", "pid": "pid", "faulty": Guessing("faulty"), "oracle": "oracle"}
    results = sweep({"samples": [30, 400]}, NOISY, agents, SEEDS, workers=1)
    found = {(r["agent"], r["samples"]): r.get("prediction") for r in results.rows}
    assert found["spc", 30] > 1.2 > found["spc", 400] > 0.9 and found["oracle", 0] == 1
    assert found["pid", 400] is found["faulty", 400] is None
    assert any("no prediction score. AssertionError" in note for note in results.notes)


@pytest.mark.parametrize("offset_free", [False, True])
def test_a_state_is_carried_along_the_record_as_in_the_loop(offset_free):
    setup = get_scenario("column").replace(excitation_steps=300).setup
    held_out, past = HeldOut.of(setup, 0), setup.task.past
    agent = OracleMPC(setup.plant, offset_free=offset_free).fit(held_out.data[:200], setup.task)
    u, y, predictor, errors = held_out.data.u, held_out.data.y, agent.controller.predictor, []
    along = held_out._predicted(agent)
    for k in range(200, len(u) - setup.task.future):
        d = held_out.data.d[k - past : k + setup.task.future]
        agent.act(setup.task.observation(u[k - past : k], y[k - past : k], y[:20], d))
        if len(at := np.flatnonzero(held_out.steps[:, 0] == k)):
            w = np.hstack([u[k - past : k + 20], d])
            z = w[:past], y[k - past : k], w[past:], 1, agent.controller.observer.state
            in_loop = predictor.response @ np.concatenate(z, axis=None)
            errors.append(in_loop - along[at[0]].ravel())
    assert np.abs(errors).max() < 0.02 * y.std()


def test_a_predictor_gains_nothing_from_the_feedback_in_held_out_data():
    setup = SHORT.replace(feedback=LQG(), excitation_steps=3000).setup
    data, held_out = (
        SHORT.env(feedback=LQG(), excitation_steps=3000).reset(seed=1)[1]["data"],
        HeldOut.of(setup, 1),
    )
    biased, best = (
        held_out.error(a.fit(data, setup.task)) for a in (SPC(), OracleMPC(setup.plant))
    )
    assert biased > 1.2 * best


@pytest.mark.parametrize(
    ("scenario", "agent", "cause"),
    [
        (get_scenario("four-tank"), "spc", "horizon too short"),
        (SHORT.replace(feedback="lqg"), "spc", "data is mostly noise"),
        (SHORT.replace(feedback="lqg(state_weight=1e-4)"), "spc", ""),
        (get_scenario("reactor"), "deepc(lambda_g=1e-6)", "regulariser too weak"),
        (SHORT, Misbehaving("diverges"), "swings at its limits"),
        (SHORT, "faulty.py", "InputError in faulty.py, line 6"),
    ],
)
def test_a_failed_row_says_why(scenario, agent, cause):
    Path("faulty.py").write_text(FAULTY)
    results = compare(scenario, [agent], [1000], workers=1)
    assert results.rows[0]["why_failed"] == cause and results.rows[0]["failures"] == bool(cause)
    assert cause in str(results) and ("why it failed" in str(results)) == bool(cause)
    assert (cause.rpartition(" in ")[2] in results.notes[0]) and (
        "failed" in results.notes[0]
    ) == bool(cause)


def test_closed_loop_data_is_named_where_nothing_else_explains_a_failure():
    rows = compare("reactor", ["spc", "cl-deepc"], [1034], workers=1).rows
    assert [row["why_failed"] for row in rows] == ["", "biased by feedback"]


def test_a_fault_in_the_recording_controller_ends_the_study_and_is_named():
    with pytest.raises(InputError, match=r"feedback .* ZeroDivisionError in <lambda>, line"):
        compare(TINY.replace(feedback=lambda obs: 1 / 0), ["spc"], [1000], workers=1)


def test_a_sweep_switches_the_agents_equality_off_and_names_functions():
    def idle(obs):
        return [0.0]

    vary = {"terminal_equality": [False, True], "feedback": [idle]}
    off, on = sweep(vary, NOISY, ["robust-deepc"], [1000], workers=1).rows
    assert off["error"] != on["error"] and off["point"]["feedback"] == "idle"
    assert off["error"] / off["vs_oracle"] == pytest.approx(on["error"] / on["vs_oracle"])


def test_uneven_weights_and_a_transposed_prediction_earn_a_note():
    class Transposed(SPC):
        def predict(self, *window):
            return super().predict(*window).T

    uneven = get_scenario("four-tank").replace(error_weight=[1, 1e-3], episode_steps=10)
    notes = " ".join(compare(uneven, [Transposed], [1000], workers=1).notes)
    assert "Judge by the cost" in notes and "shape (2, 20); it must be (20, 2)" in notes


def test_the_terminal_cost_joins_the_defaults_only_where_the_horizon_is_too_short():
    def further(scenario):
        return [e.label for e in as_entrants(None, scenario) if e.label not in DEFAULT_AGENTS]

    assert further(get_scenario("paper")) == further(get_scenario("noisy")) == []
    unflagged = get_scenario("four-tank").replace(oracle_terminal=False)
    assert further(unflagged) == ["deepc(terminal=True)", "spc(terminal=True)"]
    for name in ("four-tank", "cart-pendulum"):
        assert compare(name, further(unflagged)[:1], [1000], workers=1).rows[0]["vs_oracle"] < 1.5


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("research")
    agents = {r"a_b & 100% \input{x}": "spc", "[x]": Misbehaving("fit"), "oracle": "oracle"}
    sweep({"samples": [60, 400]}, NOISY, agents, SEEDS, workers=1, out=out)
    return out


def test_fewer_failures_rank_first(folder):
    entry = load_results(folder).entries[0]
    errors = {"brittle": [0.1] * 7 + [np.inf], "steady": [0.5] * 8, "twin": [0.1] * 6 + [99] * 2}
    entries = [
        replace(entry, agent=name, causes=[], scores=dict.fromkeys(entry.scores, values))
        for name, values in errors.items()
    ]
    ranks = [(row["agent"], row["rank"]) for row in ranked_rows(entries)]
    assert ranks == [("steady", 1), ("brittle", 2), ("twin", 3)]


def test_the_frame_has_a_row_per_episode_and_gives_the_tables_medians(folder):
    results = load_results(folder)
    frame = results.to_frame()
    assert len(frame) == 18 and frame["failed"].sum() == 6 and set(frame["seed"]) == set(SEEDS)
    assert set(frame[frame["failed"]]["cause"]) == {"AssertionError in studies.py, line 22"}
    medians = frame.groupby(["agent", "set_samples"])["vs_oracle"].median()
    for row in results.rows:
        assert medians[row["agent"], row["point"]["samples"]] == pytest.approx(row["vs_oracle"])


def test_names_stay_text_in_latex(folder):
    results = load_results(folder)
    latex = results.to_latex()
    assert r"a\_b \& 100\% \textbackslash{}input\{x\}" in latex and "{[}x]" in latex
    assert "medians over 3 seeds" in latex and r"$\infty$" in latex
    lines = [line for line in results.to_latex(["error"]).splitlines() if line.endswith(r"\\")]
    assert [len(re.findall(r"(?<!\\)&", line)) for line in lines] == [3] * 7
    with pytest.raises(InputError, match="Did you mean 'vs oracle'"):
        results.to_latex(["vs_oracles"])


def test_figures_have_a_columns_width_and_no_type_3_fonts(folder):
    files = sorted(folder.glob("figures/*.pdf"))
    assert len(files) == 3
    for content in map(Path.read_bytes, files):
        assert b"/Type3" not in content and b"/FontFile2" in content
        assert b"/MediaBox [ 0 0 252 " in content


def test_a_figure_shows_its_tables_statistic(folder):
    entries = [e for e in load_results(folder).entries if e.agent == "oracle"]
    entries = [replace(e, scores=e.scores | {"return": [0.0, -1.0, -11.0]}) for e in entries]
    rows, looks = ranked_rows(entries), looks_of(["oracle"])
    for measure, label in (("return", "mean return"), ("error", "median error")):
        [axes] = sweeps.bands(entries, measure, looks, "").axes
        assert axes.get_ylabel() == label
        assert axes.lines[0].get_ydata() == pytest.approx([row[measure] for row in rows])
    assert returns.distributions(entries[:1], looks).axes[0].lines[-1].get_xdata() == [-4]


def test_users_agents_differ_clearly_from_each_other_and_from_ours():
    looks = looks_of([*DEFAULT_AGENTS, *"abcdef"])
    rgb = colors.to_rgba_array([look.color for look in looks.values()])[:, :3]
    distances = np.linalg.norm(rgb[-6:, None] - rgb, axis=2)
    assert np.sort(distances, axis=1)[:, 1].min() > 0.2
    assert len({looks[name].marker for name in "abcdef"}) == 6


def test_the_robust_study_prints_the_published_order_beside_ours(cli, no_figures):
    status, printed, _ = cli("reproduce robust-deepc --seeds 6 --first-seed 1000 --workers 1")
    assert status == 0 and re.search(r"Without the terminal equality +diverges +median", printed)
    claims = judge(load_results("results/reproduce-robust-deepc"))
    assert [claim.held for claim in claims[:3]] == [True] * 3
    assert "Choose from: iv-deepc, robust-deepc, cl-deepc" in cli("reproduce other")[2]


def test_the_closed_loop_study_is_judged_by_the_published_medians():
    results = reproduce(name="cl-deepc", seeds=[1000], workers=1)
    assert {claim.held for claim in judge(results)} == {None}
    results.seeds *= 6
    held = [claim.held for claim in judge(results) if "iv-deepc (" not in claim.statement]
    assert held == [True] * 9
    for entry in results.entries:
        entry.scores["error"] = [0.168 if entry.agent == "oracle" else 0.15]
    assert [claim.held for claim in judge(results)[:4]] == [True, False, False, False]
