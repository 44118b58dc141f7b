"""Score a policy during training, on seeds that neither training nor the leaderboard uses."""

from functools import partial

import numpy as np

from agents import OracleMPC, Policy
from ddpc_gym import TrackingVectorEnv
from evaluation import metrics
from evaluation.benchmark.episodes import run_episode
from evaluation.benchmark.scenarios import Scenario

VALIDATION_SEEDS = range(1_000_000, 1_000_016)
# A return depends more on the start than a tracking error does.
RETURN_SEEDS = range(1_000_000, 1_000_050)


class Validation:
    """Whole episodes of one scenario, side by side."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, setup = scenario, scenario.setup
        self._envs = TrackingVectorEnv(setup, len(VALIDATION_SEEDS))
        oracle = partial(OracleMPC, **scenario.oracle_settings)
        self._oracle = [run_episode(scenario, oracle, seed).error for seed in VALIDATION_SEEDS]

    def score(self, policy: Policy) -> dict[str, float]:
        """The median `error` and `vs_oracle`."""
        scaling, setup = policy.scaling, self._scenario.setup
        obs, _ = self._envs.reset(seed=VALIDATION_SEEDS)
        y, r = np.empty((2, len(obs), setup.episode_steps, setup.task.outputs))
        for k in range(setup.episode_steps):
            r[:, k] = setup.task.split(obs)[2][:, 0]
            obs = self._envs.step(scaling.input(policy.action(scaling.features(obs)), obs))[0]
            y[:, k] = setup.task.split(obs)[1][:, -1]
        first = self._scenario.first_scored
        errors = metrics.tracking_error(y[:, first:], r[:, first:])
        ratios = errors / np.maximum(self._oracle, np.finfo(float).eps)
        return {"error": float(np.median(errors)), "vs_oracle": float(np.median(ratios))}
