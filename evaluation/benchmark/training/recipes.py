"""Hyperparameters of the reinforcement-learning baselines PPO, SAC, TD3 and DQN.

`train` takes a `Recipe` for set-point tracking, and an `OwnRecipe` for an environment's own
reward. docs/reinforcement-learning.md says how the values were chosen. The fields' names and values
enter a checkpoint's fingerprint, so a change to any but the number of steps keeps earlier runs from
resuming. `learn` takes its recipes from `zoo_recipe`.
"""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Recipe:
    """The hyperparameters of one algorithm on the shaped tracking reward.

    Attributes:
        steps: The total number of plant samples to learn from.
        lanes: The number of environments that are stepped as one batch.
        episode_steps: The length of a training episode. Short episodes reset a diverged environment
            sooner.
        learning_rate: The initial learning rate, which decays linearly to zero.
        settings: Further arguments of the stable-baselines3 class.
        normalise_reward: Whether to divide rewards by a running standard deviation of the return.
        reward_floor: The minimum reward of a step. A diverged environment would otherwise yield
            returns that swamp the critic.
        action_noise: The standard deviation of the exploration noise of a deterministic policy, on
            actions scaled to [-1, 1].
    """

    steps: int
    lanes: int
    episode_steps: int
    learning_rate: float
    settings: dict[str, Any]
    normalise_reward: bool = False
    reward_floor: float | None = None
    action_noise: float | None = None


# SAC and TD3, the off-policy algorithms, share these arguments.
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

# These values come from trial runs on the two-plate plant, and serve for every tracking scenario.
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
    """The hyperparameters of one algorithm on an environment's native reward.

    Attributes:
        steps: The total number of environment steps to learn from.
        settings: Arguments of the stable-baselines3 class.
        lanes: The number of environments that are stepped as one batch.
        normalise: Whether to scale observations and rewards by their running statistics.
        action_noise: The standard deviation of the exploration noise of a deterministic policy, on
            actions scaled to [-1, 1].
    """

    steps: int
    settings: dict[str, Any] = field(default_factory=dict)
    lanes: int = 1
    normalise: bool = False
    action_noise: float | None = None


# An environment without published settings here is trained with stable-baselines3's defaults.
_DEFAULTS = {
    "ppo": OwnRecipe(1_000_000, normalise=True),
    "sac": OwnRecipe(100_000),
    "td3": OwnRecipe(100_000, action_noise=0.1),
    "dqn": OwnRecipe(100_000),
}
# These are the tuned values of RL Baselines3 Zoo 2.9.2, from its hyperparams/ folder.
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


@dataclass(frozen=True)
class LinearDecay:
    """A schedule of stable-baselines3 that falls linearly from `initial` to zero at the budget."""

    initial: float

    def __call__(self, remaining: float) -> float:
        return self.initial * max(remaining, 0.0)


# With this key in its settings, a recipe's action noise is an Ornstein-Uhlenbeck process, not
# white. It is no field of `OwnRecipe`, since a new field would change every fingerprint.
CORRELATED_NOISE = "correlated_noise"
_DQN_NETWORK: dict[str, Any] = {"policy_kwargs": {"net_arch": [256, 256]}}
_DQN_ACROBOT_AND_LANDER = OwnRecipe(
    100_000,
    _DQN_NETWORK
    | {
        "learning_rate": 6.3e-4,
        "batch_size": 128,
        "buffer_size": 50_000,
        "learning_starts": 0,
        "gamma": 0.99,
        "target_update_interval": 250,
        "train_freq": 4,
        "gradient_steps": -1,
        "exploration_fraction": 0.12,
        "exploration_final_eps": 0.1,
    },
)
_PPO_LANDER = OwnRecipe(
    1_000_000,
    {"n_steps": 1024, "gae_lambda": 0.98, "gamma": 0.999, "n_epochs": 4, "ent_coef": 0.01},
    lanes=16,
)
_TD3_PENDULUM = {"gamma": 0.98, "buffer_size": 200_000, "learning_starts": 10_000}
# These are further values of the same Zoo, less some that equal stable-baselines3's defaults. Only
# `learn` uses them, so that the checkpoints of `train` on these environments still resume.
_PUBLISHED_FOR_CURVES = {
    ("dqn", "CartPole-v1"): OwnRecipe(
        50_000,
        _DQN_NETWORK
        | {
            "learning_rate": 2.3e-3,
            "batch_size": 64,
            "buffer_size": 100_000,
            "learning_starts": 1000,
            "gamma": 0.99,
            "target_update_interval": 10,
            "train_freq": 256,
            "gradient_steps": 128,
            "exploration_fraction": 0.16,
            "exploration_final_eps": 0.04,
        },
    ),
    ("dqn", "MountainCar-v0"): OwnRecipe(
        120_000,
        _DQN_NETWORK
        | {
            "learning_rate": 4e-3,
            "batch_size": 128,
            "buffer_size": 10_000,
            "learning_starts": 1000,
            "gamma": 0.98,
            "target_update_interval": 600,
            "train_freq": 16,
            "gradient_steps": 8,
            "exploration_fraction": 0.2,
            "exploration_final_eps": 0.07,
        },
    ),
    ("dqn", "Acrobot-v1"): _DQN_ACROBOT_AND_LANDER,
    ("dqn", "LunarLander-v3"): _DQN_ACROBOT_AND_LANDER,
    ("ppo", "CartPole-v1"): OwnRecipe(
        100_000,
        {
            "n_steps": 32,
            "batch_size": 256,
            "gae_lambda": 0.8,
            "gamma": 0.98,
            "n_epochs": 20,
            "learning_rate": LinearDecay(1e-3),
            "clip_range": LinearDecay(0.2),
        },
        lanes=8,
    ),
    ("ppo", "MountainCar-v0"): OwnRecipe(
        1_000_000, {"n_steps": 16, "gae_lambda": 0.98, "n_epochs": 4}, lanes=16, normalise=True
    ),
    ("ppo", "Acrobot-v1"): OwnRecipe(
        1_000_000, {"n_steps": 256, "gae_lambda": 0.94, "n_epochs": 4}, lanes=16, normalise=True
    ),
    ("ppo", "LunarLander-v3"): _PPO_LANDER,
    ("ppo", "LunarLanderContinuous-v3"): _PPO_LANDER,
    ("sac", "LunarLanderContinuous-v3"): OwnRecipe(
        500_000,
        {
            "learning_rate": LinearDecay(7.3e-4),
            "tau": 0.01,
            "learning_starts": 10_000,
            "policy_kwargs": {"net_arch": [400, 300]},
        },
    ),
    ("td3", "Pendulum-v1"): OwnRecipe(20_000, _TD3_PENDULUM, action_noise=0.1),
    ("td3", "LunarLanderContinuous-v3"): OwnRecipe(300_000, _TD3_PENDULUM, action_noise=0.1),
    ("td3", "MountainCarContinuous-v0"): OwnRecipe(
        300_000, {CORRELATED_NOISE: True}, action_noise=0.5
    ),
}


def zoo_recipe(algorithm: str, env_id: str | None) -> OwnRecipe | None:
    """The RL Zoo's recipe for an algorithm on an environment, or None if none is listed here."""
    return (_PUBLISHED | _PUBLISHED_FOR_CURVES).get((algorithm, str(env_id)))


def native_reward_recipe(algorithm: str, env_id: str | None) -> OwnRecipe:
    """The published recipe for an algorithm on an environment's native reward, or the default."""
    return _PUBLISHED.get((algorithm, str(env_id)), _DEFAULTS[algorithm])
