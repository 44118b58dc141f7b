"""Someone else's Gymnasium environment: find it, check it, and read its observations."""

import copy
import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import (
    EnvCreator,
    EnvSpec,
    find_highest_version,
    get_env_id,
    load_env_creator,
    parse_env_id,
)
from gymnasium.spaces import Box
from gymnasium.wrappers import TimeLimit

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError


@dataclass(frozen=True, eq=False)
class WrappedEnv:
    """An environment, or the spec that makes one; and which outputs its observations give.

    Attributes:
        outputs: Places in the flattened observation, or a function of it. None is all of it.
    """

    source: EnvSpec | gym.Env
    outputs: tuple[int, ...] | Callable[[Any], Any] | None = None

    @property
    def is_shared(self) -> bool:
        """It is the user's own instance, which is never copied or closed."""
        return isinstance(self.source, gym.Env)

    def make(self, episode_steps: int | None = None, **arguments: Any) -> gym.Env:
        if isinstance(self.source, gym.Env):
            return self.source
        try:
            return gym.make(self.source, episode_steps, disable_env_checker=True, **arguments)
        except Exception as error:  # its constructor may raise anything
            raise InputError(f"Cannot make {self.source.id}: {error}") from None

    def release(self, made: gym.Env) -> None:
        """Close an environment that `make` gave, unless it is the user's own instance."""
        if not self.is_shared:
            made.close()

    def measure(self, observation: Any) -> Array:
        if callable(self.outputs):
            return checks.numbers("The outputs", self.outputs(observation)).ravel()
        values = np.array(observation, dtype=np.float64).ravel()
        return values if self.outputs is None else values.take(self.outputs)


def inspect_environment(env: Any, outputs: Any) -> tuple[WrappedEnv, Box, Array, int | None]:
    """The environment with its action space, half ranges of outputs and time limit."""
    if isinstance(env, str):
        env = find_spec(env)
    if not isinstance(env, gym.Env | EnvSpec):
        raise InputError(
            'Give an id such as "Pendulum-v1", or one gymnasium.Env; got a '
            f"{type(env).__name__}. A vector environment or one of the old gym will not do."
        )
    wrapped_env = WrappedEnv(env)
    made = wrapped_env.make()
    try:
        actions, observations = _box_spaces(made)
        wrapped_env = WrappedEnv(env, _check_outputs(outputs, int(np.prod(observations.shape))))
        if callable(outputs):
            half_range = np.full(len(wrapped_env.measure(made.reset(seed=0)[0])), np.inf)
        else:
            half_range = (
                wrapped_env.measure(observations.high) - wrapped_env.measure(observations.low)
            ) / 2
        return wrapped_env, actions, half_range, _time_limit(made)
    finally:
        wrapped_env.release(made)


def _time_limit(env: gym.Env) -> int | None:
    """The shortest limit of the `TimeLimit` wrappers around an environment, if it has any.

    Its spec would not do: that tells of the outermost wrapper only, and may be missing.
    """
    limits = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, TimeLimit):
            limits.append(env._max_episode_steps)
        env = env.env
    return min(limits, default=None)


def find_spec(name: str, arguments: dict[str, Any] | None = None) -> EnvSpec:
    """The spec of "Name-v0" or "module:Name-v0", in a form that another process can make.

    An id without a version takes the highest one, as in `gymnasium.make`.
    """
    module, _, env_id = name.rpartition(":")
    try:
        if module:
            _import(module)
        namespace, bare, version = parse_env_id(env_id)
        if version is None:
            version = find_highest_version(namespace, bare)
        spec = copy.deepcopy(gym.spec(get_env_id(namespace, bare, version)))
        if isinstance(spec.entry_point, str):
            spec.entry_point = cast(EnvCreator, load_env_creator(spec.entry_point))
    except Exception as error:  # importing runs the user's code
        raise InputError(
            f"Cannot load the environment {name!r}: {str(error).rstrip('.?')}. For one that a "
            "module registers, write module:Name-v0."
        ) from None
    spec.kwargs |= arguments or {}
    return spec


def _import(module: str) -> None:
    """From the working folder too, which a command's own path leaves out."""
    sys.path.append(folder := str(Path.cwd()))
    try:
        importlib.invalidate_caches()
        importlib.import_module(module)
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]


def _box_spaces(env: gym.Env) -> tuple[Box, Box]:
    actions, observations = env.action_space, env.observation_space
    if type(env.unwrapped).__module__.startswith("ddpc_gym."):
        raise InputError(
            "This is a tracking environment already. Use it as it is, or its scenario by name; "
            "`ddpc-gym list` shows those."
        )
    if not (isinstance(actions, Box) and np.issubdtype(actions.dtype, np.floating)):
        raise InputError(
            f"The action space is {actions}, but predictive control needs a Box of floats. Choose "
            "a continuous version of the environment, or make one with a gymnasium.ActionWrapper."
        )
    if not isinstance(observations, Box):
        raise InputError(
            f"The observation space is a {type(observations).__name__}, but it must be a Box. "
            "Wrap the environment in gymnasium.wrappers.FlattenObservation."
        )
    return actions, observations


def _check_outputs(outputs: Any, size: int) -> Any:
    if outputs is None or callable(outputs):
        return outputs
    indices = range(size)[outputs] if isinstance(outputs, slice) else np.ravel(outputs).tolist()
    chosen = tuple(checks.count("Each of outputs", i, -size, size - 1) % size for i in indices)
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError("outputs must name at least one place in the observation, and none twice.")
    return chosen
