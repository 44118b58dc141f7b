"""Recovery of the Gymnasium wrappers under which a stable-baselines3 model was trained.

`SB3Agent` must transform observations and actions exactly as in training, or the model would act
wrongly without any error. If the model's environment is attached, `training_wrappers` copies the
wrappers from it. If it is not, `find_missing_wrapper` applies heuristics to what the saved model
retains, to tell whether a wrapper has been lost.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ddpc_gym import InputError, ScaledForLearning, Task

# These wrappers need no copy. They change neither observations nor actions, except for
# VecNormalize, which `SB3Agent` applies itself.
_PASSIVE_WRAPPERS = {
    *("Monitor", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "RecordVideo"),
    *("RecordEpisodeStatistics", "NormalizeReward", "RenderCollection", "HumanRendering"),
    *("VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecNormalize"),
}
_REMEDY = "Write an agent with fit and act that applies it, or train without it."


def training_wrappers(model: Any) -> list[Any]:
    """Return frozen copies of the model's observation and action wrappers, the innermost first.

    Raises:
        InputError: A wrapper cannot be applied outside its environment, or lives in a subprocess.
    """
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
    """Yield a copy of each observation or action wrapper, the outermost first.

    A copy is detached from the environment, and does not update its running statistics.
    """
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
    """The evidence of its training environment that a saved stable-baselines3 model retains.

    Attributes:
        last_obs: The last observation that the model saw, or None.
        last_raw_obs: The last observation before `VecNormalize`, or None.
        is_off_policy: Whether the algorithm has a replay buffer, as SAC and TD3 do.
        just_reset: Whether off-policy training stopped at the end of an episode. The two
            observations then lie on either side of a reset, and differ in any case.
        observation_space: The observation space as the model saw it, outside all wrappers.
        action_space: The action space, likewise.
    """

    last_obs: Any
    last_raw_obs: Any
    is_off_policy: bool
    just_reset: bool
    observation_space: Any
    action_space: Any

    @classmethod
    def of(cls, model: Any) -> "TrainingTraces":
        """Read the traces from a stable-baselines3 model."""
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
    """Name a wrapper that a model without its environment seems to have been trained under.

    The tests are heuristics. A raw observation unlike the last one points to `VecNormalize`, an
    observation type other than float64 to an observation wrapper, and a unit action range unlike
    the task's limits to `RescaleAction`.

    Args:
        traces: What the model retains of its training.
        task: The task that it is to run on.
        is_scaled: Whether it was trained on the features of `ScaledForLearning`.
        is_native: Whether it was trained on a third party's environment, such as Pendulum-v1, with
            that environment's own observation and reward in place of ddpc-gym's.

    Returns:
        The wrapper's name for an error message, or None if nothing points to one.
    """
    last_obs, last_raw_obs = traces.last_obs, traces.last_raw_obs
    if is_native:
        # Off-policy training always keeps a raw observation, so there it is no evidence.
        if last_raw_obs is not None and not traces.is_off_policy:
            return "VecNormalize"
    elif last_obs is not None and last_raw_obs is not None:
        # Without VecNormalize, the raw observation is the last one, or the one a step before it.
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
