"""Hold-out validation of a reinforcement-learning policy during training.

`train` keeps the policy that scores best here, on seeds that neither training nor the leaderboard
uses. The score is the leaderboard's: the normalised RMS tracking error, divided by that of the
oracle (MPC with the true model) on the same seed.
"""

from functools import partial

import numpy as np

from agents import OracleMPC, Policy
from ddpc_gym import TrackingVectorEnv
from evaluation import metrics
from evaluation.benchmark.episodes import run_episode
from evaluation.benchmark.scenarios import Scenario

# Tracking policies are validated on these seeds, far above the leaderboard's and below training's.
VALIDATION_SEEDS = range(1_000_000, 1_000_016)
# Policies for a native reward are validated on more seeds, since a return depends more on the
# initial state than a tracking error does.
RETURN_SEEDS = range(1_000_000, 1_000_050)


class Validation:
    """The validation episodes of one scenario, run as a batch. The oracle runs them only once."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, setup = scenario, scenario.setup
        self._envs = TrackingVectorEnv(setup, len(VALIDATION_SEEDS))
        oracle = partial(OracleMPC, **scenario.oracle_settings)
        self._oracle = [run_episode(scenario, oracle, seed).error for seed in VALIDATION_SEEDS]

    def score(self, policy: Policy) -> dict[str, float]:
        """Run the policy in closed loop, and return the median `error` and `vs_oracle`."""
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
