"""The test that ends itself, on plants whose true outputs are known."""

import re
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lsim

from agents import Loop
from agents.models.miso_process import Dynamics
from benchmarks import recording
from ddpc_gym import DDPCWarning, InputError
from evaluation import design_controller, read_log
from tests.support.step_tests import Plant, recorded


@given(st.integers(0, 5), st.floats(1, 30), st.floats(0.01, 10))
def test_the_models_dynamics_are_those_of_its_equation(dead_time, T, damping):
    times, numbers = (
        np.arange(100.0),
        [dead_time, np.log(T * (1 + 2 * damping)), np.log(damping), 0],
    )
    exact = lsim(([1], [T**2, 2 * damping * T, 1]), np.ones(100), times)[1]
    response = Dynamics(np.array(numbers)).response(np.ones(100))
    assert response == pytest.approx(np.append(np.zeros(dead_time), exact)[:100], abs=1e-5)


@pytest.mark.parametrize(
    "index", [2, 16, 57, 70, 120], ids=["delay", "lag", "lags", "integrator", "zero"]
)
def test_a_process_stays_in_its_band_and_gets_a_good_design(index):
    row = recording.batch_trial(index, seed=500)
    assert row["excess"] < 0.05 and row["cover"] > 0.8 and row["length"] < 35
    assert row["error / PI's"] < 0.9


def test_a_curve_is_recorded_well_enough_to_be_undone():
    row = recording.curved_trial("both curves", seed=500)
    assert row["excess"] < 0.05 and row["length"] < 45 and row["error / PI's"] < 1


@pytest.mark.parametrize(
    ("plant", "changes"),
    [
        (Plant(gain=-0.05), {}),
        (Plant(pole=0, gain=0.02, load=0.02), {}),
        (Plant(gain=[0.04, -0.02]), {"u": [50, 50]}),
        (Plant(), {"rate_max": 2}),
        (Plant(gain=1), {}),
    ],
    ids=["reversed", "drifting integrator", "two inputs", "slow actuator", "high gain"],
)
def test_it_covers_the_band_within_the_limits(plant, changes):
    [run] = recorded(plant, **changes).experiments
    plant.assert_covers_its_band()
    assert np.array_equal(run.u, plant.u[: len(run)]) and (plant.u[-1] == 50).all()
    assert run.u.min() >= 0 and run.u.max() <= 100 and len(np.unique(run.u[:, 0])) >= 5
    assert np.abs(np.diff(plant.u, axis=0)).max() <= changes.get("rate_max", 100) + 1e-9


def test_it_starts_cold_from_an_inputs_limit():
    plant = Plant(gain=0.02, y=0.0)
    recorded(plant, u=0)
    entered = np.array(plant.y[np.argmax(np.array(plant.y) > 10) :])
    assert entered.min() > 9 and 27.5 < entered.max() < 31


def under_control(seed, integral_gain):
    """An unstable plant, and its log under a P or PI controller."""
    plant, total = Plant(pole=0.03), [0.0]
    plant.rng = np.random.default_rng(seed)

    def controller(y):
        total[0] += integral_gain * (20 - y[0])
        return 50 + 2.5 * (20 - y[0]) + total[0]

    return plant, recorded(plant, controller=controller, seed=seed)


@pytest.mark.filterwarnings("ignore::ddpc_gym.DDPCWarning")
def test_under_integral_action_the_band_is_kept_and_is_mostly_covered():
    covered = 0
    for seed in range(1000, 1005):
        plant, log = under_control(seed, integral_gain=0.05)
        assert min(plant.y) > 9 and max(plant.y) < 31
        covered += (covers := min(plant.y) < 13.2 and max(plant.y) > 26.8)
        assert covers or log.notes
    assert covered >= 3


def test_in_closed_loop_a_band_out_of_reach_is_also_put_down_to_the_controller():
    with pytest.warns(DDPCWarning, match="only, of its band.*integral action cancels"):
        recorded(Plant(gain=0.005), controller=lambda y: 50 + (20 - y[0]))


@pytest.mark.filterwarnings("ignore::ddpc_gym.DDPCWarning")
def test_no_step_is_added_until_the_controllers_own_transient_is_over():
    plant = Plant(pole=0, y=12.0)
    [run] = recorded(
        plant, controller=lambda y: 50 + 0.5 * (26 - y[0]), max_samples=300
    ).experiments
    added = run.u[1:, 0] - (50 + 0.5 * (26 - run.y[:-1, 0]))
    [first, *_] = np.flatnonzero(np.abs(added) > 1e-6)
    assert plant.y[first] == pytest.approx(26, abs=1)


@pytest.mark.parametrize("seed", range(1000, 1003))
def test_an_unstable_plant_is_recorded_under_the_users_controller(seed):
    plant, log = under_control(seed, integral_gain=0)
    design = design_controller(log)
    plant.assert_covers_its_band()
    assert design.review.verdict != "stop"
    plant, y = Plant(pole=0.03), 20.0
    loop = Loop(design.agent, 50, y)
    for _ in range(150):
        y = plant(loop.step(y, 25))
    assert plant.y[-20:] == pytest.approx([25] * 20, abs=0.2)


@pytest.mark.parametrize(
    ("plant", "changes", "reason"),
    [
        (Plant(gain=0), {"inputs": "fan"}, "fan has no effect"),
        (Plant(gain=[0.05, 0]), {"u": [50, 50]}, "input 2 has no effect"),
        (Plant(pole=0.2), {}, "run away.*give a controller"),
        (Plant(gain=0.005), {}, r"from 1(4\.9|5\.0).* to 2(4\.9|5\.0).* only"),
        (Plant(), {"max_samples": 50}, "cut short after 50 samples"),
        (Plant(load=3), {"trip_max": 31}, "beyond its trip limit of 31"),
    ],
)
def test_it_says_why_it_cannot(plant, changes, reason):
    with pytest.warns(DDPCWarning, match=reason):
        log = recorded(plant, safe=40, out="a.csv", **changes)
    is_complete = reason.endswith("only")
    assert read_log("a.csv").aborted == log.aborted == (None if is_complete else log.notes[0])
    assert Path("a.csv").read_text().startswith(f"# ddpc-gym log format {2 - is_complete}\n")
    assert re.search(reason, log.notes[0]) and (plant.u[-1] == 40).all()
    assert len(log.experiments[0]) == len(plant.u) - 1


def test_lost_readings_are_bridged_and_the_file_holds_the_same_log(capsys):
    plant, rng = Plant(), np.random.default_rng(1)

    def flaky(u):
        return [plant(u), None, np.nan][rng.choice(3, p=[0.94, 0.03, 0.03])]

    options = {"inputs": "gas", "outputs": "temp", "sample_time": 0.5, "rate_max": 60}
    with pytest.warns(DDPCWarning, match="Lost readings"):
        log, read = recorded(flaky, out="a.csv", progress=True, **options), read_log("a.csv")
    plant.assert_covers_its_band()
    assert (read.inputs, read.outputs, read.sampling.sample_time) == (["gas"], ["temp"], 0.5)
    assert read.limits == log.limits == {"input_min": [0], "input_max": [100], "rate_max": [60]}
    [run], [same] = log.experiments, read.experiments
    assert np.allclose(run.u, same.u) and np.allclose(run.y, same.y)
    assert re.search(r"temp .* \| gas .* lost", capsys.readouterr().err)
    with pytest.raises(InputError, match="no log is overwritten"):
        recorded(plant, out="a.csv")


@pytest.mark.filterwarnings("ignore:Values are missing")
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_the_safe_input_follows_an_exception_or_ctrl_c(error, request):
    # In a background job, SIGINT is ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    plant = Plant()

    def failing(u):
        y = plant(u)
        if len(plant.u) == 30:
            1 / 0 if error is ZeroDivisionError else signal.raise_signal(signal.SIGINT)
        return y

    with pytest.raises(error) as caught:
        recorded(failing, safe=0, out="a.csv")
    assert len(plant.u) == 31 and plant.u[-1] == 0
    assert "The safe input was written" in caught.value.__notes__[0]
    assert len(Path("a.csv").read_text().splitlines()) == 6 + 30
    assert re.search("by (ZeroDivisionError: division by zero|Ctrl-C).$", read_log("a.csv").aborted)


def test_a_log_counts_as_aborted_until_its_test_is_complete():
    plant = Plant()

    def sample(u):
        if len(plant.u) == 30:  # all that a killed process would leave
            Path("killed.csv").write_bytes(Path("a.csv").read_bytes())
        return plant(u)

    assert recorded(sample, out="a.csv").aborted is read_log("a.csv").aborted is None
    assert "has not ended" in read_log(["a.csv", "killed.csv", "a.csv"]).aborted


def test_a_complete_log_whose_mark_cannot_be_removed_says_how_to(monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "It is open in another program")

    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.warns(DDPCWarning, match="Delete its line that starts with '# aborted'"):
        log = recorded(Plant(), out="a.csv")
    Path("b.csv").write_text(re.sub("# aborted.*\n", "", Path("a.csv").read_text()))
    assert read_log("a.csv").aborted and read_log("b.csv").aborted is log.aborted is None


@pytest.mark.parametrize(
    ("first", "error"),
    [(lambda: 1 / 0, ZeroDivisionError), (lambda: [1, 2], InputError), (lambda: "hot", InputError)],
    ids=["raises", "two outputs for one name", "text"],
)
def test_the_safe_input_follows_a_first_sample_that_fails(first, error):
    inputs = []

    def sample(u):
        inputs.append(u[0])
        return first() if len(inputs) == 1 else 20.0

    with pytest.raises(error):
        recorded(sample, safe=0, outputs="temp")
    assert inputs == [50, 0]


def test_the_safe_input_is_tried_again_and_a_call_that_hangs_yields_to_a_signal(request):
    plant, failures, heard = Plant(), [OSError, ValueError], []
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(plant.u[-1][0]))
    request.addfinalizer(lambda: signal.signal(signal.SIGTERM, before))

    def hanging(u):
        if u[0] == 0 and failures:
            raise failures.pop()
        y = plant(u)
        if len(plant.u) == 30:
            signal.raise_signal(signal.SIGTERM)
            time.sleep(20)
            heard.append("the call was not interrupted")
        return y

    with pytest.raises(KeyboardInterrupt):
        recorded(hanging, safe=0)
    assert heard == [0]


@pytest.mark.parametrize(
    "changes",
    [
        *({"u": 101}, {"input_max": np.inf}, {"output_min": 30}, {"trip_max": 29}),
        *({"inputs": "=1+1"}, {"outputs": "=1+1"}, {"inputs": "a", "outputs": "A"}),
        {"out": "file/a.csv"},
    ],
)
def test_bad_arguments_are_refused_before_the_rig_is_touched(changes):
    Path("file").touch()
    with pytest.raises(InputError):
        recorded(plant := Plant(), **changes)
    assert not plant.u
