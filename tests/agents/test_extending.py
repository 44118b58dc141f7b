"""A method from outside gets all that ours have."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import agents
from agents import SPC, Dataset, OracleMPC, PredictiveAgent, Predictor
from agents.channels import Channels
from ddpc_gym import InputError, NotReadyError
from evaluation import sweep
from tests.support.helpers import bump_test, episode, fitted, small_mimo, write_csv
from tests.support.studies import SHORT

FILE = """
import numpy as np
from agents import PredictiveAgent, Predictor

class Mine(PredictiveAgent):
    def __init__(self, ridge=1e-3):
        self.ridge = ridge

    def identify(self, dataset):
        z, y = dataset.hankel()
        return Predictor(y @ z.T @ np.linalg.inv(z @ z.T + self.ridge * np.eye(len(z))))
"""


@dataclass(kw_only=True)
class Ridge(PredictiveAgent):
    ridge: float = 0.0

    def identify(self, dataset):
        z, y = dataset.hankel()
        return Predictor(np.linalg.solve(z @ z.T + self.ridge * np.eye(len(z)), z @ y.T).T)


class Older(SPC):
    def _identify(self, dataset):
        return Predictor(2 * super()._identify(dataset).response)


@pytest.mark.parametrize(
    "options", [{}, {"solver": "osqp"}, {"offset_free": True, "terminal": True}]
)
def test_ridge_of_zero_is_spc_under_every_option(options):
    ours, spc = (episode(small_mimo(output_max=2), m(**options))[0] for m in (Ridge, SPC))
    assert_allclose(ours, spc, atol=1e-5)


@pytest.mark.parametrize("offset_free", [False, True])
def test_an_agent_from_a_predictor_is_the_one_that_its_method_fits(offset_free):
    env = small_mimo()
    obs, info = env.reset(seed=1000)
    dataset = Dataset(info["data"], info["task"], offset_free=offset_free, stride=2)
    agents.from_predictor(SPC().identify(dataset), dataset, terminal=True).save("c.npz")
    method = SPC(offset_free=offset_free, terminal=True).fit(info["data"], info["task"], stride=2)
    built = agents.load("c.npz")
    assert_allclose(built.act(obs), method.act(obs), atol=1e-9)
    assert (built.stride, built.offset_free, built.controller.terminal) == (2, offset_free, True)


def test_what_cannot_make_or_name_an_agent_is_refused():
    env = small_mimo()
    data, predictor = env.reset(seed=1000)[1]["data"], Predictor(np.zeros((15, 41)))
    for call, message in [
        (lambda: agents.from_predictor(predictor, data), "Dataset"),
        (lambda: agents.from_predictor(predictor, Dataset(data, env.task)), "must be .15, 40"),
        (lambda: SPC().fit(data, env.task, stride=0), "stride must be"),
        (lambda: OracleMPC(env.setup.plant).fit(data, env.task, stride=2), "own rate"),
        (lambda: setattr(fitted(env, SPC()), "channels", Channels(["u"], ["y"])), "do not match"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.raises(NotReadyError, match="call fit"):
        SPC().controller  # noqa: B018


def test_a_subclass_may_still_override_the_released_name():
    doubled, plain = (fitted(small_mimo(), m()).prediction_matrix for m in (Older, SPC))
    assert_allclose(doubled, 2 * plain)


def test_its_parameters_can_be_swept():
    rows = sweep({"ridge": [0.0, 10.0]}, SHORT, [Ridge, "spc"], seeds=1, workers=1).rows
    errors = {(row["agent"], row["point"]["ridge"]): row["error"] for row in rows}
    assert errors["Ridge", 0] == pytest.approx(errors["spc", 0], rel=1e-4)
    assert errors["Ridge", 10] > 1.05 * errors["spc", 10]


def test_fit_takes_its_file_and_the_controller_opens_without_the_class(cli):
    write_csv("log.csv", bump_test(400, lag=5, dead=0)[0])
    Path("my.py").write_text(FILE)
    assert cli("fit log.csv --inputs u --outputs y --agent 'my.py(ridge=0.1)' --out c.npz")[0] == 0
    Path("my.py").unlink()
    program = "import agents; print(agents.Loop(agents.load('c.npz'), 40, 40).step(40, 45)[0])"
    assert float(subprocess.check_output([sys.executable, "-c", program])) > 41
    with pytest.raises(InputError, match="no method to fit with"):
        fitted(small_mimo(), agents.load("c.npz"))


def test_an_act_of_its_own_cannot_be_saved():
    class Clipping(SPC):
        def act(self, obs):
            return super().act(obs).clip(0)

    with pytest.raises(InputError, match="act of its own"):
        fitted(small_mimo(), Clipping()).save("c.npz")


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (Predictor(np.zeros((40, 15))), r"shape \(40, 15\); it must be \(15, 40\)"),
        (Predictor(np.full((15, 40), np.nan)), "NaN"),
        (Predictor(np.zeros((15, 40)), np.eye(3)), "penalty .* needs 40 columns"),
        (np.zeros((15, 40)), "return agents.Predictor"),
    ],
)
def test_a_wrong_predictor_is_named(result, message):
    class Wrong(PredictiveAgent):
        def identify(self, dataset):
            return result

    with pytest.raises(InputError, match=message):
        fitted(small_mimo(), Wrong())
