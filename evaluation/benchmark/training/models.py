"""Construction of stable-baselines3 models, and export of their actor networks as plain arrays.

`train` builds its PPO, SAC or TD3 learner here, from the hyperparameters in a `Recipe`. The trained
actor, a multilayer perceptron, is then copied into a `Policy`, which runs in NumPy without PyTorch.
"""

import copy
import warnings
from typing import Any

import numpy as np
import stable_baselines3
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, VecNormalize

from agents import Policy
from ddpc_gym import Scaling, Setup, TrackingVectorEnv
from ddpc_gym.sb3 import SB3VecEnv
from evaluation.benchmark.training.recipes import CORRELATED_NOISE, OwnRecipe, Recipe


class _RewardFloor(VecEnvWrapper):
    """A wrapper that clips rewards from below, so that a diverged plant cannot swamp the critic."""

    def __init__(self, venv: VecEnv, floor: float) -> None:
        super().__init__(venv)
        self._floor = floor

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        obs, reward, done, infos = self.venv.step_wait()
        return obs, np.maximum(reward, self._floor), done, infos


def build_model(algorithm: str, recipe: Recipe, setup: Setup, scaling: Scaling, seed: int) -> Any:
    """Build an untrained "ppo", "sac" or "td3" model on a batch of tracking environments.

    `scaling` defines the features, action and shaped reward. The learning rate decays linearly to
    zero.
    """
    env: VecEnv = SB3VecEnv(TrackingVectorEnv(setup, recipe.lanes), scaling)
    settings = copy.deepcopy(recipe.settings)
    if recipe.reward_floor is not None:
        env = _RewardFloor(env, recipe.reward_floor)
    if recipe.normalise_reward:
        env = VecNormalize(env, norm_obs=False, gamma=settings["gamma"])
    if recipe.action_noise is not None:
        ones = np.ones(setup.task.inputs)
        settings["action_noise"] = NormalActionNoise(0 * ones, recipe.action_noise * ones)
    # One fused kernel for Adam's step saves a third of the time on networks this small.
    settings["policy_kwargs"]["optimizer_kwargs"] = {"fused": True, "eps": 1e-5}
    settings["learning_rate"] = lambda remaining: recipe.learning_rate * max(remaining, 0.0)
    return quiet_model(algorithm, env, seed, settings)


def native_reward_model(algorithm: str, recipe: OwnRecipe, envs: list[Any], seed: int) -> Any:
    """Build an untrained model that learns from the own reward of a batch of environments."""
    env: VecEnv = DummyVecEnv([lambda each=each: each for each in envs])  # type: ignore[misc]
    settings = copy.deepcopy(recipe.settings)
    if recipe.normalise:
        env = VecNormalize(env, gamma=settings.get("gamma", 0.99))
    if recipe.action_noise is not None:
        ones = np.ones(env.action_space.shape or ())
        is_correlated = settings.pop(CORRELATED_NOISE, False)
        noise = OrnsteinUhlenbeckActionNoise if is_correlated else NormalActionNoise
        settings["action_noise"] = noise(0 * ones, recipe.action_noise * ones)
    return quiet_model(algorithm, env, seed, settings)


def quiet_model(algorithm: str, env: VecEnv, seed: int, settings: dict[str, Any]) -> Any:
    """Create a model without logging. Unless `settings` differ, it has an MLP policy on the CPU."""
    kind = getattr(stable_baselines3, algorithm.upper())
    with warnings.catch_warnings():
        # PPO's published settings for MountainCar have a mini-batch larger than the roll-out.
        warnings.filterwarnings("ignore", "You have specified a mini-batch size")
        model = kind(env=env, seed=seed, **{"policy": "MlpPolicy", "device": "cpu"} | settings)
    model.set_logger(Logger(folder=None, output_formats=[]))
    return model


def as_policy(model: Any, scaling: Scaling) -> Policy:
    """Export the deterministic actor of a PPO, SAC or TD3 model from `build_model`."""
    return Policy(*layers_of(model), model.policy.squash_output, scaling)


def layers_of(model: Any) -> tuple[list[tuple[Any, Any]], str]:
    """The (weight, bias) of each of the actor's linear layers, and the activation's name."""
    if isinstance(model, stable_baselines3.PPO):
        modules = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
    elif isinstance(model, stable_baselines3.SAC):
        modules = [*model.actor.latent_pi, *model.actor.mu.modules()]
    else:
        modules = list(model.actor.mu)
    layers = [
        (module.weight.detach().numpy(), module.bias.detach().numpy())
        for module in modules
        if isinstance(module, torch.nn.Linear)
    ]
    return layers, model.policy.activation_fn.__name__.lower()
