"""Access to an external Gymnasium environment that stands in for a plant.

`from_gymnasium` and the command line's `--env` rely on this module. It finds an environment by its
id, checks that predictive control can use it (continuous `Box` spaces), reads its limits, and
selects the controlled outputs from its observations. An `EpisodicSetup` holds the resulting
`WrappedEnv`, and `EpisodicEnv` steps it.
"""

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
    """An external Gymnasium environment, and the map from its observations to outputs.

    Attributes:
        source: The spec from which instances are made, or the user's own instance.
        outputs: Indices into the flattened observation, or a function of the observation. None
            selects the whole observation.
    """

    source: EnvSpec | gym.Env
    outputs: tuple[int, ...] | Callable[[Any], Any] | None = None

    @property
    def is_shared(self) -> bool:
        """Whether the source is the user's own instance, which is never copied or closed."""
        return isinstance(self.source, gym.Env)

    def make(self, episode_steps: int | None = None, **arguments: Any) -> gym.Env:
        """Make an instance with this time limit, or return the user's own instance unchanged."""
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
        """Return the outputs that an observation gives, as a flat float64 array."""
        if callable(self.outputs):
            return checks.numbers("The outputs", self.outputs(observation)).ravel()
        values = np.array(observation, dtype=np.float64).ravel()
        return values if self.outputs is None else values.take(self.outputs)


def inspect_environment(env: Any, outputs: Any) -> tuple[WrappedEnv, Box, Array, int | None]:
    """Check an environment, given as an id, a spec or an instance, and read its limits.

    Returns:
        The `WrappedEnv`; its action space; half the range of each output, which is infinite if
        `outputs` is a function; and its time limit in steps, or None.
    """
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
    """Return the shortest limit of the `TimeLimit` wrappers around an environment, or None.

    The environment's spec would not do: it describes only the outermost wrapper, and may be absent.
    """
    limits = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, TimeLimit):
            limits.append(env._max_episode_steps)
        env = env.env
    return min(limits, default=None)


def find_spec(name: str, arguments: dict[str, Any] | None = None) -> EnvSpec:
    """Find the spec of "Name-v0" or "module:Name-v0", in a form that another process can make.

    The module, if one is named, is imported so that it registers the id. An id without a version
    takes the highest one, as in `gymnasium.make`. `arguments` are added to the spec's keywords.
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
    """Import a module, also from the working folder, which an installed command does not search."""
    sys.path.append(folder := str(Path.cwd()))
    try:
        importlib.invalidate_caches()
        importlib.import_module(module)
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]


def _box_spaces(env: gym.Env) -> tuple[Box, Box]:
    """Return the action and observation spaces, or refuse an environment that does not suit."""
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
    """Convert a slice or a list to distinct indices below `size`. None and functions pass as is."""
    if outputs is None or callable(outputs):
        return outputs
    indices = range(size)[outputs] if isinstance(outputs, slice) else np.ravel(outputs).tolist()
    chosen = tuple(checks.count("Each of outputs", i, -size, size - 1) % size for i in indices)
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError("outputs must name at least one place in the observation, and none twice.")
    return chosen
