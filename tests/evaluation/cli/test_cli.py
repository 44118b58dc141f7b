import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ddpc_gym import InputError
from evaluation import get_scenario
from tests.support.helpers import COMMAND

QUICK = "--set episode_steps=250 --seeds 2 --workers 1 --quiet"
PLANT = "[plant]\nA = [[-2]]\nB = [[1]]\nC = [[4]]\ndt = 0.1\n"


def test_compare_prints_and_writes_the_leaderboard(cli, no_figures):
    status, printed, _ = cli(f"compare --scenario noisy --agent spc --agent oracle {QUICK} --out o")
    stored = json.loads(Path("o/leaderboard.json").read_text())
    assert (status, stored["format"], stored["seeds"]) == (0, 1, [0, 1])
    summary = [(row["scenario"], row["agent"], row["episodes"]) for row in stored["rows"]]
    assert summary == [("noisy", "oracle", 2), ("noisy", "spc", 2)]
    assert stored["rows"][0]["vs_oracle"] == 1 and "noisy (medians over 2 seeds)" in printed


def test_the_command_of_make_leaderboard_ranks_on_two_scenarios(cli, no_report):
    status, printed, _ = cli(f"compare --agent ppo {QUICK}")
    assert (
        status == 0
        and "paper (medians over 2 seeds)" in printed
        and "noisy (medians over 2 seeds)" in printed
    )
    assert printed.endswith("Report: results/compare/report.html\n")


@pytest.mark.parametrize(
    ("vary", "points", "figures"),
    [
        ("--vary past,future=10,15", [{"past": n, "future": n} for n in (10, 15)], 1),
        ("--vary lambda_y=1e5,inf", [{"lambda_y": 1e5}, {"lambda_y": "inf"}], 1),
        (
            "--vary solver=daqp --vary noise_std=0,0.1",
            [{"solver": "daqp", "noise_std": n} for n in (0, 0.1)],
            2,
        ),
    ],
)
def test_sweep(cli, vary, points, figures):
    assert cli(f"sweep {vary} --agent deepc {QUICK}")[0] == 0
    rows = json.loads(Path("results/sweep/leaderboard.json").read_text())["rows"]
    assert [row["point"] for row in rows] == points
    assert len(list(Path("results/sweep/figures").glob("*.png"))) == 3 * figures


def test_list_shows_scenarios_and_agents(cli):
    names = {line.split()[0] for line in cli("list")[1].splitlines() if line}
    assert {"paper", "load-change", "boeing", "tank", "adaptive-spc", "td3"} < names


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare --scenario papr", "Did you mean 'paper'"),
        ("compare --scenario none.toml", "Cannot read none.toml"),
        ("compare --seeds 0", "at least 1"),
        ("compare --first-seed -1", "A seed"),
        ("compare --workers 0", "workers"),
        ("compare --set noise_std", "NAME=VALUE"),
        ("compare --set samples=5000", "Raise excitation_steps"),
        ("compare --set samples=20", "past + future"),
        ("compare --out file/inside", "Cannot make the folder"),
        ("sweep", "Say what to vary"),
        ("sweep --vary colour=1,2", "no parameter"),
        ("report nowhere", "Cannot read"),
        ("train dqn", "ppo, sac, td3"),
        ("fit none.csv --inputs 1 --outputs 2", "No such file"),
        ("fit file --inputs 1 --outputs 2 --out file", "overwrite the log"),
    ],
)
def test_bad_input_gets_one_clear_line(cli, line, message):
    Path("file").write_text("text")
    status, printed, error = cli(line)
    assert (status, printed, error.count("\n")) == (2, "", 1) and message in error


def test_train_says_what_to_install(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert "pip install '.[rl]'" in cli("train ppo")[2]


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import ddpc_gym", "agents evaluation"),
        ("import ddpc_gym, agents", "evaluation torch matplotlib osqp scipy.signal scipy.special"),
        ("import evaluation as e; e.compare('paper', 'ppo', 1, workers=1)", "torch matplotlib"),
        ("import evaluation.cli", "numpy"),
    ],
)
def test_heavy_libraries_load_only_where_they_are_used(code, absent):
    program = f"{code}; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not set(loaded) & set(absent.split())


def test_the_installed_command_has_help():
    assert "reproduce" in subprocess.check_output([COMMAND, "--help"], text=True)


@pytest.mark.parametrize(
    "plant", [PLANT, "[plant]\nnumerator = [4]\ndenominator = [1, 2]\ndt = 0.1\n"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_toml_file_makes_a_scenario(plant, encoding):
    signals = (
        '[reference]\nkind = "steps"\nlevels = [1, 2]\nhold = 2\n[excitation]\nkind = "prbs"\n'
    )
    text = f"# \u00b0C\nnoise_std = 0\ncolumns = 100\ninput_max = 3\n{plant}{signals}"
    Path("lag.toml").write_text(text, encoding, newline="\r\n")
    scenario = get_scenario("lag.toml")
    setup, data = scenario.setup, scenario.env().reset(seed=0)[1]["data"]
    assert (scenario.name, scenario.samples, setup.task.input_max) == ("lag", 139, 3)
    assert setup.set_points(0, 5).ravel().tolist() == [1, 1, 2, 2, 1]
    assert set(data.u.ravel()) == {-1, 1}
    pole = np.exp(-0.2)
    assert_allclose(data.y[1:], pole * data.y[:-1] + 2 * (1 - pole) * data.u[:-1], atol=1e-12)


def test_a_toml_file_can_change_a_built_in_scenario_or_the_plant():
    Path("a.toml").write_text('base = "noisy"\nreference = [1, 2]')
    assert get_scenario("a.toml").env_id == "TwoPlate-v0"
    Path("b.toml").write_text(PLANT + "[[plant_changes]]\nstep = 9\nA = 0.5\nB = 1\nC = 4")
    assert get_scenario("b.toml").setup.plant_changes[9].A == 0.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "either a .plant. table"),
        ("name = 'T\u00fcr'\n" + PLANT, "save the file as UTF-8"),
        ("a = ", "not valid TOML"),
        ("format = 4\n" + PLANT, "Upgrade"),
        ("nois_std = 1\n" + PLANT, "Did you mean 'noise_std'"),
        (PLANT + "noise_std = 1", "above the first table"),
        ("[plant]\nA = 1\nB = 1", "missing a required argument: 'C'"),
        ("[plant]\nA = [[1, 2], [3]]\nB = 1\nC = 1", "A must be an array"),
        ("[plant]\nnumerator = [1, 2, 3]\ndenominator = [1]", "no state-space form"),
        (PLANT + "[reference]\nkind = 'ramp'", "square, steps, sine, array"),
        ("excitation = 'prbs'\n" + PLANT, "excitation must be"),
    ],
)
def test_a_bad_toml_file_is_refused(text, message):
    Path("bad.toml").write_text(text, "cp1252")
    with pytest.raises(InputError, match=message):
        get_scenario("bad.toml")


def test_ctrl_c_while_a_library_loads_is_an_interruption(cli, monkeypatch):
    def load(_):
        raise ImportError("initialization failed") from cause

    monkeypatch.setattr("evaluation.cli._run", load)
    cause = KeyboardInterrupt()
    assert cli("list") == (130, "", "ddpc-gym: Interrupted.\n")
    cause = None
    with pytest.raises(ImportError):
        cli("list")
