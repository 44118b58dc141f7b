"""A checkpoint resumes only if its run's digest is unchanged, and digests name our modules."""

from dataclasses import asdict, replace

import numpy as np
import pytest

from evaluation import get_scenario
from evaluation.benchmark.running import fingerprint as fingerprints
from evaluation.benchmark.running.fingerprint import fingerprint
from evaluation.benchmark.training.recipes import RECIPES, native_reward_recipe
from evaluation.benchmark.training.tracking import training_setup

# Every release that has the scenario gives the same digest, under `without_round_off`.
DIGESTS = {
    "paper": "908adefa2cfd7834",
    "noisy": "85ca0af060602bed",
    "harsh": "8f321420e8980f29",
    "transmission": "7b174e40a6b574d7",
    "load-change": "768135669b289280",
    "boeing": "de952fc014981ac3",
    "tank": "96575ee36e429f32",
    "reactor": "26429a7f201b64b3",
    "cart-pendulum": "6c54876474e8bbf4",
    "four-tank": "1c8469c7de08c87f",
    "column": "8f8909d6240d2aec",
    "room": "0d112159e955af9a",
    "disk": "006bf26adbd9ba12",
    "swing-up": "635a784ee401f4ca",
    "extraction": "3c972e53f31c7244",
}


@pytest.fixture
def without_round_off(monkeypatch):
    """Round the numbers in a digest, since a discretised model's last bits vary by processor."""
    serialise = fingerprints._serialise

    def rounded(value, seen):
        if isinstance(value, float | np.ndarray) and np.asarray(value).dtype == float:
            value = np.asarray(np.round(value, 6) + 0.0)  # adding 0.0 turns -0.0 into 0.0
        return serialise(value, seen)

    monkeypatch.setattr(fingerprints, "_serialise", rounded)


@pytest.mark.parametrize("name", DIGESTS)
def test_a_released_checkpoint_is_still_known_as_the_same_run(name, without_round_off):
    scenario = get_scenario(name)
    if scenario.ranks_by_return:
        recipe, setup = native_reward_recipe("ppo", "Pendulum-v1"), scenario.setup
    else:
        recipe, setup = RECIPES["ppo"], training_setup([scenario], RECIPES["ppo"])
    assert fingerprint("ppo", asdict(replace(recipe, steps=0)), setup, 0).startswith(DIGESTS[name])


@pytest.mark.parametrize(
    ("name", "digest"), [("pendulum", "3497d104a83a9ac3"), ("mountain-car", "ebeaef75c835d65a")]
)
def test_so_is_one_on_an_environment_of_gymnasium(name, digest):
    setup = get_scenario(name).setup
    # Gymnasium's own spec counts with its version, so it is left out here.
    parts = vars(setup) | {"wrapped_env": replace(setup.wrapped_env, source=None)}
    assert parts.pop("noise_kind") is None and "noise_kind" not in setup.__getstate__()
    assert fingerprint(type(setup), parts).startswith(digest)
