import copy
import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import agents
from agents import SPC, AdaptiveSPC, ClosedLoopDeePC, DeePC, GammaDDPC, RobustDeePC
from ddpc_gym import InputError
from ddpc_gym.storage import atomic_writer
from tests.support.helpers import DATA_DRIVEN, run, small_mimo, start

VARIANTS = [
    partial(DeePC, lambda_1=0.5, lambda_y=100),
    partial(GammaDDPC, beta_3=np.inf, error_weight=np.eye(3), solver="osqp"),
    partial(AdaptiveSPC, offset_free=True, forgetting=0.99),
    partial(AdaptiveSPC, operating_point=True),
    partial(RobustDeePC, lambda_y=np.array([10, 20, 30])),
    ClosedLoopDeePC,
]


@pytest.mark.filterwarnings("ignore:The set-point lies beyond")
@pytest.mark.parametrize("steps_before", [0, 17])
@pytest.mark.parametrize("method", [*DATA_DRIVEN, *VARIANTS])
def test_a_reloaded_controller_gives_the_same_inputs(method, steps_before):
    env, agent = small_mimo(output_max=2), method()
    obs = run(env, agent, start(env, agent), steps_before)
    agent.save("controller.npz")
    loaded, twin = agents.load("controller.npz"), copy.deepcopy(env)
    run(env, agent, obs, 30)
    run(twin, loaded, obs, 30)
    assert (type(loaded), loaded.task, loaded.chosen) == (type(agent), agent.task, agent.chosen)
    assert_allclose(twin.signals()[0], env.signals()[0], atol=1e-6 if steps_before else 1e-9)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    agent, path = SPC(), tmp_path_factory.mktemp("saved") / "controller.npz"
    start(small_mimo(), agent)
    agent.save(path)
    return path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 5}, "Upgrade ddpc-gym"),
        ({"format": "one"}, "no format number"),
        ({"response": np.zeros((2, 2))}, "damaged"),
        ({"u_scale": [np.nan, 1]}, "damaged"),
        ({"u_scale": [0, 1]}, "damaged"),
        ({"header": json.dumps({"kind": "controller"})}, "damaged"),
        ({"response": np.array([{"a": 1}])}, "plain arrays"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(saved, changes, message):
    np.savez("changed.npz", **dict(np.load(saved)) | changes)
    with pytest.raises(InputError, match=message):
        agents.load("changed.npz")


@given(st.floats(0, 0.999), st.booleans())
def test_a_cut_or_flipped_file_is_refused_or_unharmed(saved, share, cut):
    content = bytearray(saved.read_bytes())
    place = int(share * len(content))
    content[place] ^= 0xFF
    harmed = saved.with_name("harmed.npz")
    harmed.write_bytes(content[:place] if cut else content)
    try:
        loaded = agents.load(harmed)
    except InputError as error:
        assert "harmed.npz" in str(error)
    else:
        assert_array_equal(loaded.prediction_matrix, agents.load(saved).prediction_matrix)


def test_an_interrupted_write_keeps_the_old_file():
    Path("kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_writer("kept") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in Path().iterdir()] == ["old"]
