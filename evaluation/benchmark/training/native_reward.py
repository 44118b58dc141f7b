"""Reinforcement learning on an episodic environment's native reward.

`train` uses this for scenarios that rank by return, such as Gymnasium's Pendulum-v1. As is usual in
reinforcement learning, the policy learns from the environment's own observation and reward, with no
excitation phase and no reward shaping. It is validated by its mean return on held-out seeds.
`tracking` is the counterpart for set-point tracking.
"""

import copy
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import stable_baselines3

from agents import Policy
from ddpc_gym import InputError
from ddpc_gym.envs.episodic import EpisodicEnv
from ddpc_gym.numerics import NO_LIMIT
from ddpc_gym.rl.native_reward import NativeRewardEnv, NativeScaling
from ddpc_gym.setups.episodic import EpisodicSetup
from evaluation.benchmark.running.fingerprint import fingerprint
from evaluation.benchmark.scenarios import Scenario
from evaluation.benchmark.training.models import layers_of, native_reward_model
from evaluation.benchmark.training.recipes import OwnRecipe
from evaluation.benchmark.training.validation import RETURN_SEEDS


class NativeRewardTraining:
    """The parts of a training run that are specific to a native reward.

    Attributes:
        model: The stable-baselines3 model to train.
        identity: The fingerprint by which the run recognises its checkpoint.
        measure: The validation score that selects the best policy.
        score_sign: +1, since a higher return is better.
        early_checkpoints: Step counts for additional checkpoints, of which there are none.
    """

    measure, score_sign, early_checkpoints = "return", 1.0, ()

    def __init__(
        self, algorithm: str, recipe: OwnRecipe, scenarios: list[Scenario], seed: int
    ) -> None:
        setup = scenarios[0].setup
        if len(scenarios) > 1 or not isinstance(setup, EpisodicSetup):
            raise InputError("Give one scenario: a policy learns one environment's own reward.")
        self._name, self._task = scenarios[0].name, setup.task
        # The environments of a batch cannot share the user's one instance, so each gets a copy.
        envs = [NativeRewardEnv(copy.deepcopy(setup)) for _ in range(recipe.lanes)]
        self._windowed, self._validation_env = envs[0].windowed, EpisodicEnv(copy.deepcopy(setup))
        self.model = native_reward_model(algorithm, recipe, envs, seed)
        self.identity = fingerprint(algorithm, asdict(replace(recipe, steps=0)), setup, seed)

    def policy(self) -> Policy:
        """Export the present actor as a `Policy`, with its observation normalisation frozen."""
        model, task = self.model, self._task
        centre, half_range = (
            (task.input_max + task.input_min) / 2,
            (task.input_max - task.input_min) / 2,
        )
        layers, activation = layers_of(model)
        if not model.policy.squash_output:  # rescale from the plant's units to [-1, 1]
            weight, bias = layers[-1]
            layers[-1] = weight / half_range[:, None], (bias - centre) / half_range
        # `NO_LIMIT` turns the clipping of features off; unlike infinity, it is valid in JSON.
        (size,), feature_limit, action_limit = model.observation_space.shape, NO_LIMIT, 1.0
        mean, std = np.zeros(size), np.ones(size)
        if normaliser := model.get_vec_normalize_env():
            mean, feature_limit = normaliser.obs_rms.mean.copy(), normaliser.clip_obs
            std = np.sqrt(normaliser.obs_rms.var + normaliser.epsilon)
        if isinstance(model, stable_baselines3.SAC) and model.use_sde:
            action_limit = math.tanh(model.actor.clip_mean)
        scaling = NativeScaling(
            task, self._windowed, mean, std, centre, half_range, feature_limit, action_limit
        )
        return Policy(layers, activation, model.policy.squash_output, scaling)

    def scores(self, policy: Policy) -> dict[str, dict[str, Any]]:
        """The policy's mean return on the validation seeds, as {scenario: {"return": mean}}."""
        total, env = 0.0, self._validation_env
        for seed in RETURN_SEEDS:
            env.np_random, is_over = np.random.default_rng(seed), False
            obs, _ = env.start(seed)
            while not is_over:
                obs, _, terminated, truncated, info = env.step(policy.act(obs))
                total, is_over = total + info["reward"], terminated or truncated
        return {self._name: {"return": total / len(RETURN_SEEDS)}}
