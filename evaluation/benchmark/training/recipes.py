"""The settings of each algorithm. docs/reinforcement-learning.md says how they were chosen."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Recipe:
    """How one algorithm is trained.

    Attributes:
        steps: Plant samples to learn from.
        lanes: Environments stepped side by side.
        episode_steps: Length of a training episode; short ones bring a lost lane back sooner.
        learning_rate: At the start; it falls linearly to zero.
        settings: Further arguments of the stable-baselines3 class.
        normalise_reward: Divide rewards by a running estimate of the return's spread.
        reward_floor: The least reward of a step. A lane that has run far away would otherwise
            yield returns that swamp the critic.
        action_noise: Standard deviation of the exploration noise, for a deterministic policy.
    """

    steps: int
    lanes: int
    episode_steps: int
    learning_rate: float
    settings: dict[str, Any]
    normalise_reward: bool = False
    reward_floor: float | None = None
    action_noise: float | None = None


_OFF_POLICY: dict[str, Any] = {
    "buffer_size": 1_000_000,
    "learning_starts": 10_000,
    "batch_size": 256,
    "gamma": 0.95,
    "tau": 0.02,
    "n_steps": 2,
    "train_freq": 1,
    "gradient_steps": 2,
    "policy_kwargs": {"net_arch": {"pi": [64, 64], "qf": [128, 128]}},
}

RECIPES = {
    "ppo": Recipe(
        steps=8_000_000,
        lanes=64,
        episode_steps=400,
        learning_rate=5e-4,
        reward_floor=-2.0,
        normalise_reward=True,
        settings={
            "n_steps": 128,
            "batch_size": 512,
            "n_epochs": 8,
            "gamma": 0.96,
            "gae_lambda": 0.95,
            "ent_coef": 0.003,
            "policy_kwargs": {"net_arch": [64, 64], "log_std_init": 0.0},
        },
    ),
    "sac": Recipe(
        steps=3_000_000,
        lanes=64,
        episode_steps=300,
        learning_rate=1e-3,
        reward_floor=-3.0,
        settings=_OFF_POLICY | {"ent_coef": "auto_0.02"},
    ),
    "td3": Recipe(
        steps=3_000_000,
        lanes=64,
        episode_steps=300,
        learning_rate=1e-3,
        reward_floor=-3.0,
        action_noise=0.2,
        settings=_OFF_POLICY | {"target_policy_noise": 0.1},
    ),
}


@dataclass(frozen=True)
class OwnRecipe:
    """How one algorithm is trained on an environment's own reward.

    Attributes:
        normalise: Scale observations and rewards by their running statistics.
    """

    steps: int
    settings: dict[str, Any] = field(default_factory=dict)
    lanes: int = 1
    normalise: bool = False
    action_noise: float | None = None


# stable-baselines3's defaults, for an environment that has no published settings here.
_DEFAULTS = {
    "ppo": OwnRecipe(1_000_000, normalise=True),
    "sac": OwnRecipe(100_000),
    "td3": OwnRecipe(100_000, action_noise=0.1),
}
# The values of RL Baselines3 Zoo 2.9.2, from its hyperparams/ folder.
_PUBLISHED = {
    ("sac", "Pendulum-v1"): OwnRecipe(20_000, {"learning_rate": 1e-3}),
    ("ppo", "Pendulum-v1"): OwnRecipe(
        100_000,
        {
            "learning_rate": 1e-3,
            "n_steps": 1024,
            "gamma": 0.9,
            "use_sde": True,
            "sde_sample_freq": 4,
        },
        lanes=4,
    ),
    ("sac", "MountainCarContinuous-v0"): OwnRecipe(
        50_000,
        {
            "learning_rate": 3e-4,
            "learning_starts": 0,
            "buffer_size": 50_000,
            "batch_size": 512,
            "train_freq": 32,
            "gradient_steps": 32,
            "gamma": 0.9999,
            "tau": 0.01,
            "ent_coef": 0.1,
            "use_sde": True,
            "policy_kwargs": {"net_arch": [64, 64], "log_std_init": -3.67, "use_expln": True},
        },
    ),
    ("ppo", "MountainCarContinuous-v0"): OwnRecipe(
        20_000,
        {
            "learning_rate": 7.77e-5,
            "n_steps": 8,
            "batch_size": 256,
            "gamma": 0.9999,
            "gae_lambda": 0.9,
            "clip_range": 0.1,
            "ent_coef": 0.00429,
            "vf_coef": 0.19,
            "max_grad_norm": 5,
            "use_sde": True,
            "policy_kwargs": {"log_std_init": -3.29, "ortho_init": False},
        },
        normalise=True,
    ),
}


def own_recipe(algorithm: str, env_id: str | None) -> OwnRecipe:
    return _PUBLISHED.get((algorithm, str(env_id)), _DEFAULTS[algorithm])
