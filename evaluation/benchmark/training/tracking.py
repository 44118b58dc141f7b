"""Training on the shaped tracking reward of our simulated plants."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from agents import Policy
from ddpc_gym import InputError, Scaling, Setup
from evaluation.benchmark.running.fingerprint import fingerprint
from evaluation.benchmark.scenarios import Scenario
from evaluation.benchmark.training.recipes import Recipe
from evaluation.benchmark.training.validation import Validation


class TrackingTraining:
    """What `train` needs to know of such a run."""

    measure, score_sign = "vs_oracle", -1.0
    # Close together at first, for a curve on a log axis.
    early_checkpoints = tuple(10_000 * 2**doubling for doubling in range(8))

    def __init__(self, algorithm: str, recipe: Recipe, scenarios: list[Scenario], seed: int):
        from evaluation.benchmark.training.models import build_model

        setup = training_setup(scenarios, recipe)
        self._scenarios, self._scaling = scenarios, Scaling.of(scenarios[0].setup)
        self._validations: dict[str, Validation] = {}
        self.model = build_model(algorithm, recipe, setup, self._scaling, seed)
        self.identity = fingerprint(algorithm, asdict(replace(recipe, steps=0)), setup, seed)

    def policy(self) -> Policy:
        from evaluation.benchmark.training.models import as_policy

        return as_policy(self.model, self._scaling)

    def scores(self, policy: Policy) -> dict[str, dict[str, Any]]:
        self._validations = self._validations or {s.name: Validation(s) for s in self._scenarios}
        return {name: check.score(policy) for name, check in self._validations.items()}


def training_setup(scenarios: Sequence[Scenario], recipe: Recipe) -> Setup:
    """Short episodes that start anywhere in the reference, at any of the scenarios' noise."""
    if len({fingerprint(scenario.setup.replace(noise_std=0)) for scenario in scenarios}) != 1:
        raise InputError("Give one scenario, or several that differ in their noise alone.")
    setup = scenarios[0].setup
    if len(scenarios) > 1:
        levels = np.concatenate([scenario.setup.noise_std for scenario in scenarios])
        setup = setup.replace(noise_range=(levels.min(), levels.max()))
    steps = min(recipe.episode_steps, setup.episode_steps)
    changes = {k * steps // setup.episode_steps: plant for k, plant in setup.plant_changes.items()}
    shift = max(setup.episode_steps - steps, setup.reference_shift)
    return setup.replace(episode_steps=steps, reference_shift=shift, plant_changes=changes)
