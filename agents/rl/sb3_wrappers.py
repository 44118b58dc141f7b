"""What stood between a stable-baselines3 model and the plant while it was trained."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ddpc_gym import InputError, ScaledForLearning, Task

# They change neither observations nor actions.
_PASSIVE = {
    *("Monitor", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "RecordVideo"),
    *("RecordEpisodeStatistics", "NormalizeReward", "RenderCollection", "HumanRendering"),
    *("VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecNormalize"),
}
_CURE = "Write an agent with fit and act that applies it, or train without it."


def training_wrappers(model: Any) -> list[Any]:
    """Frozen copies of those that change observations or actions, the innermost first."""
    venv = model.get_env()
    while hasattr(venv, "venv"):
        if type(venv).__name__ not in _PASSIVE:
            raise InputError(f"The model was trained under {type(venv).__name__}. {_CURE}")
        venv = venv.venv
    if venv is None:
        return []
    if not isinstance(getattr(venv, "envs", None), list):
        kinds = (gym.ObservationWrapper, gym.ActionWrapper)
        if any(any(venv.env_is_wrapped(kind)) for kind in kinds):
            raise InputError(
                "The model was trained under wrappers that live in other processes. Load it with "
                "one such environment, with its statistics, in a DummyVecEnv."
            )
        return []
    return list(_active(venv.envs[0]))[::-1]


def _active(env: Any) -> Iterator[Any]:
    """The outermost first."""
    is_inside_scaling = False
    while isinstance(env, gym.Wrapper):
        kind = type(env)
        passive = kind.__name__ in _PASSIVE or isinstance(env, gym.RewardWrapper)
        pure = isinstance(env, gym.ObservationWrapper | gym.ActionWrapper)
        if isinstance(env, ScaledForLearning):
            is_inside_scaling = True
        elif (
            pure
            and not is_inside_scaling
            and kind.step in (gym.ObservationWrapper.step, gym.ActionWrapper.step)
        ):
            frozen = copy.copy(env)
            frozen.env = None  # type: ignore[assignment]
            frozen = copy.deepcopy(frozen)
            if hasattr(frozen, "obs_rms"):
                frozen.update_running_mean = False  # type: ignore[attr-defined]
            yield frozen
        elif not passive:
            raise InputError(f"The model was trained under {kind.__name__}. {_CURE}")
        env = env.env


class Clues(NamedTuple):
    """What a saved model keeps of its environment.

    Attributes:
        seen, raw: Its last observation, and the last one before `VecNormalize`.
        just_reset: An off-policy run ended with an episode, which parts those two.
    """

    seen: Any
    raw: Any
    is_off_policy: bool
    just_reset: bool
    observation_space: Any
    action_space: Any

    @classmethod
    def of(cls, model: Any) -> "Clues":
        lengths = [episode["l"] for episode in model.ep_info_buffer or ()]
        ended = bool(lengths) and model.num_timesteps % lengths[-1] == 0
        observations = (model._last_obs, model._last_original_obs)
        return cls(
            *observations,
            is_off_policy := hasattr(model, "replay_buffer"),
            ended and is_off_policy,
            model.observation_space,
            model.action_space,
        )


def lost_wrapper(model: Clues, task: Task, is_scaled: bool, is_own: bool) -> str | None:
    """What a model that was loaded without its environment shows to have been trained under."""
    seen, raw = model.seen, model.raw
    if is_own:  # an off-policy run keeps a raw observation in any case, and so shows nothing
        if raw is not None and not model.is_off_policy:
            return "VecNormalize"
    elif seen is not None and raw is not None:
        # Without VecNormalize, the raw observation is the same one, or the one before.
        u_seen, u_raw = (task.split(np.asarray(obs))[0] for obs in (seen, raw))
        if not (
            np.allclose(u_seen, u_raw)
            or np.allclose(u_seen[:, :-1], u_raw[:, 1:])
            or model.just_reset
        ):
            return "VecNormalize"
    if is_scaled and not is_own:
        return None
    if model.observation_space.dtype != np.float64 and not is_own:
        return "a wrapper of its observations, such as NormalizeObservation"
    low, high = model.action_space.low, model.action_space.high
    is_unit = np.isin(low, (-1, 0)).all() and (high == 1).all()
    if is_unit and not (np.allclose(low, task.input_min) and np.allclose(high, task.input_max)):
        return "RescaleAction"
    return None
