"""What stood between a stable-baselines3 model and the plant while it was trained."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ddpc_gym import InputError, ScaledForLearning, Task

# They change neither observations nor actions.
_PASSIVE_WRAPPERS = {
    *("Monitor", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "RecordVideo"),
    *("RecordEpisodeStatistics", "NormalizeReward", "RenderCollection", "HumanRendering"),
    *("VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecNormalize"),
}
_REMEDY = "Write an agent with fit and act that applies it, or train without it."


def training_wrappers(model: Any) -> list[Any]:
    """Frozen copies of those that change observations or actions, the innermost first."""
    venv = model.get_env()
    while hasattr(venv, "venv"):
        if type(venv).__name__ not in _PASSIVE_WRAPPERS:
            raise InputError(f"The model was trained under {type(venv).__name__}. {_REMEDY}")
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
    return list(_frozen_wrappers(venv.envs[0]))[::-1]


def _frozen_wrappers(env: Any) -> Iterator[Any]:
    """The outermost first."""
    is_inside_scaling = False
    while isinstance(env, gym.Wrapper):
        kind = type(env)
        passive = kind.__name__ in _PASSIVE_WRAPPERS or isinstance(env, gym.RewardWrapper)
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
            raise InputError(f"The model was trained under {kind.__name__}. {_REMEDY}")
        env = env.env


class TrainingTraces(NamedTuple):
    """What a saved model keeps of its environment.

    Attributes:
        seen, raw: Its last observation, and the last one before `VecNormalize`.
        just_reset: An off-policy run ended with an episode, which parts those two.
    """

    last_obs: Any
    last_raw_obs: Any
    is_off_policy: bool
    just_reset: bool
    observation_space: Any
    action_space: Any

    @classmethod
    def of(cls, model: Any) -> "TrainingTraces":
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


def find_missing_wrapper(
    traces: TrainingTraces, task: Task, is_scaled: bool, is_native: bool
) -> str | None:
    """What a model that was loaded without its environment shows to have been trained under."""
    last_obs, last_raw_obs = traces.last_obs, traces.last_raw_obs
    if is_native:  # an off-policy run keeps a raw observation in any case, and so shows nothing
        if last_raw_obs is not None and not traces.is_off_policy:
            return "VecNormalize"
    elif last_obs is not None and last_raw_obs is not None:
        # Without VecNormalize, the raw observation is the same one, or the one before.
        u_last, u_raw = (task.split(np.asarray(obs))[0] for obs in (last_obs, last_raw_obs))
        if not (
            np.allclose(u_last, u_raw)
            or np.allclose(u_last[:, :-1], u_raw[:, 1:])
            or traces.just_reset
        ):
            return "VecNormalize"
    if is_scaled and not is_native:
        return None
    if traces.observation_space.dtype != np.float64 and not is_native:
        return "a wrapper of its observations, such as NormalizeObservation"
    low, high = traces.action_space.low, traces.action_space.high
    is_unit = np.isin(low, (-1, 0)).all() and (high == 1).all()
    if is_unit and not (np.allclose(low, task.input_min) and np.allclose(high, task.input_max)):
        return "RescaleAction"
    return None
