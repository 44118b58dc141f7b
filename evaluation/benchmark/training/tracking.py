"""Reinforcement learning of set-point tracking on ddpc-gym's simulated plants.

`train` uses this for every scenario that has no native reward. The policy learns the shaped reward
of `ddpc_gym.Scaling` on short episodes, in which the start of the reference and possibly the noise
level are random (domain randomisation). It is validated on whole episodes, by its tracking error
relative to that of the oracle, an MPC with the true model.
"""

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
    """The parts of a training run that are specific to set-point tracking.

    Attributes:
        model: The stable-baselines3 model to train.
        identity: The fingerprint by which the run recognises its checkpoint.
        measure: The validation score that selects the best policy.
        score_sign: -1, since a lower error is better.
        early_checkpoints: Step counts for additional checkpoints.
    """

    measure, score_sign = "vs_oracle", -1.0
    # The counts double, so that the learning curve has evenly spaced points on a logarithmic axis.
    early_checkpoints = tuple(10_000 * 2**doubling for doubling in range(8))

    def __init__(self, algorithm: str, recipe: Recipe, scenarios: list[Scenario], seed: int):
        from evaluation.benchmark.training.models import build_model

        setup = training_setup(scenarios, recipe)
        self._scenarios, self._scaling = scenarios, Scaling.of(scenarios[0].setup)
        self._validations: dict[str, Validation] = {}
        self.model = build_model(algorithm, recipe, setup, self._scaling, seed)
        self.identity = fingerprint(algorithm, asdict(replace(recipe, steps=0)), setup, seed)

    def policy(self) -> Policy:
        """Export the present actor as a `Policy`."""
        from evaluation.benchmark.training.models import as_policy

        return as_policy(self.model, self._scaling)

    def scores(self, policy: Policy) -> dict[str, dict[str, Any]]:
        """The policy's median `error` and `vs_oracle` on the validation seeds, by scenario."""
        self._validations = self._validations or {s.name: Validation(s) for s in self._scenarios}
        return {name: check.score(policy) for name, check in self._validations.items()}


def training_setup(scenarios: Sequence[Scenario], recipe: Recipe) -> Setup:
    """Derive the setup to train on: short episodes that start anywhere in the reference.

    With several scenarios, each episode draws its noise level from their range. Plant changes keep
    their relative position in the episode.

    Raises:
        InputError: The scenarios differ in more than their noise.
    """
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
