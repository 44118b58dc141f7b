"""A checkpoint resumes only if its run's digest is unchanged, and digests name our modules."""

from dataclasses import asdict, replace

import pytest

from evaluation import get_scenario
from evaluation.benchmark.running.fingerprint import fingerprint
from evaluation.benchmark.training.recipes import RECIPES, native_reward_recipe
from evaluation.benchmark.training.tracking import training_setup

# Every release that has the scenario gives the same digest.
DIGESTS = {
    "paper": "fbd561ffa0524527",
    "noisy": "df03d02217a29a5a",
    "harsh": "92712347c5a32022",
    "transmission": "ce1c57c779756c4f",
    "load-change": "747541001deffe3e",
    "boeing": "e191955c71b93ea8",
    "tank": "e34fcc71fd30915d",
    "reactor": "8c5a99be20d23c69",
    "cart-pendulum": "461bd8b62dfc2a42",
    "four-tank": "de45204f844d338d",
    "column": "f980d900d12af589",
    "room": "365b4014a84a8033",
    "disk": "d5a1f4437af56a72",
    "swing-up": "ca194d684d2b379a",
    "extraction": "ed4f96ecffa19759",
}


@pytest.mark.parametrize("name", DIGESTS)
def test_a_released_checkpoint_is_still_known_as_the_same_run(name):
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
    assert fingerprint(type(setup), parts).startswith(digest)
