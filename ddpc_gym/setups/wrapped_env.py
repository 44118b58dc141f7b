"""Access to an external Gymnasium environment that stands in for a plant.

`from_gymnasium` and the command line's `--env` rely on this module. It finds an environment by its
id, checks that predictive control can use it, and reads the outputs from its observations, with any
set-point, measured disturbances and prices. An `EpisodicSetup` holds the resulting `WrappedEnv`,
and `EpisodicEnv` steps it.
"""

import copy
import importlib
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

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
from gymnasium.spaces import Dict
from gymnasium.wrappers import TimeLimit

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError
from ddpc_gym.setups import spaces
from ddpc_gym.setups.spaces import Selection

# These keywords of `from_gymnasium` say where the observation holds signals besides the outputs.
OBSERVED_SIGNALS = ("set_point_from", "disturbances_from", "price_from")


@dataclass(frozen=True, eq=False)
class WrappedEnv:
    """An external Gymnasium environment, and the map from its observations to outputs.

    Attributes:
        source: The spec from which instances are made, or the user's own instance.
        outputs: Indices into the flattened observation, or a function of the observation. None
            selects the whole observation.
        observed: The same for each of `OBSERVED_SIGNALS` that the observation holds.
        dict_space: The observation space if it is a `Dict`, which gives the order of its keys.
    """

    source: EnvSpec | gym.Env
    outputs: Selection | None = None
    observed: dict[str, Selection] | None = None
    dict_space: Dict | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A checkpoint is matched to its setup by this state, so unused fields are left out.
        unused = [name for name in ("observed", "dict_space") if getattr(self, name) is None]
        return {name: value for name, value in vars(self).items() if name not in unused}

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
        return self._select("The outputs", self.outputs, observation).ravel()

    def reads(self, name: str) -> bool:
        """Whether the observation holds that one of `OBSERVED_SIGNALS`."""
        return name in (self.observed or ())

    def read(self, name: str, observation: Any, channels: int | None = None) -> Array:
        """Return one of `OBSERVED_SIGNALS` in shape (time, channels), from the present step on.

        A flat selection is one row, but with one channel it has a value per step. One column stands
        for every channel. Without `channels`, the selection says how many there are.
        """
        assert self.observed is not None
        values = checks.finite(name, self._select(name, self.observed[name], observation))
        rows = values.reshape(-1, 1) if channels == 1 and values.ndim < 2 else np.atleast_2d(values)
        width = channels or rows.shape[-1]
        if rows.ndim > 2 or not rows.size or rows.shape[1] not in (1, width):
            raise InputError(
                f"{name} gives shape {values.shape}. It must give one value, or one for each of "
                f"the {width} channels; or rows of those for the steps ahead, as from a function "
                "that returns shape (time, 1)."
            )
        return np.broadcast_to(rows, (len(rows), width))

    def _select(self, name: str, selection: Selection | None, observation: Any) -> Array:
        if callable(selection):
            return checks.numbers(name, selection(observation))
        values = spaces.flatten(observation, self.dict_space)
        return values if selection is None else values.take(selection)


class Inspection(NamedTuple):
    """What `inspect_environment` finds.

    Attributes:
        wrapped_env: The environment, with its outputs and other signals.
        settings: The settings of a `Task` that the spaces and the observed signals imply.
        half_range: Half the range of each output, which is infinite if a function gives them.
        time_limit: The most steps in an episode, or None.
    """

    wrapped_env: WrappedEnv
    settings: dict[str, Any]
    half_range: Array
    time_limit: int | None


def inspect_environment(env: Any, outputs: Any, observed: dict[str, Any]) -> Inspection:
    """Check an environment, given as an id, a spec or an instance, and read its limits.

    `outputs` and `observed` are the arguments of `from_gymnasium` that select from the observation.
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
        if type(made.unwrapped).__module__.startswith("ddpc_gym."):
            raise InputError(
                "This is a tracking environment already. Use it as it is, or its scenario by name; "
                "`ddpc-gym list` shows those."
            )
        settings = spaces.input_settings(made.action_space)
        low, high = spaces.observation_ends(made.observation_space)
        wrapped_env = _with_selections(env, made.observation_space, outputs, observed)
        first = made.reset(seed=0)[0] if callable(outputs) or observed else None
        if callable(chosen := wrapped_env.outputs):
            half_range = np.full(len(wrapped_env.measure(first)), np.inf)
        else:
            half_range = ((high - low) / 2).take(range(len(low)) if chosen is None else chosen)
        if wrapped_env.reads("set_point_from"):  # refuse a wrong size here, and not at `reset`
            wrapped_env.read("set_point_from", first, half_range.size)
        if wrapped_env.reads("disturbances_from"):
            settings["disturbances"] = wrapped_env.read("disturbances_from", first).shape[1]
        if wrapped_env.reads("price_from"):
            wrapped_env.read("price_from", first, len(settings["input_min"]))
            settings["scheduled_prices"] = True
        return Inspection(wrapped_env, settings, half_range.ravel(), _time_limit(made))
    finally:
        wrapped_env.release(made)


def _with_selections(
    env: EnvSpec | gym.Env, space: gym.Space, outputs: Any, observed: dict[str, Any]
) -> WrappedEnv:
    """Check the selections. By default the outputs are all that no other signal selects."""
    observed = {name: spaces.checked_selection(name, v, space) for name, v in observed.items()}
    if outputs is None and (taken := [np.ravel(v) for v in observed.values() if not callable(v)]):
        everything = range(len(spaces.observation_ends(space)[0]))
        outputs = np.setdiff1d(everything, np.concatenate(taken))
    outputs = None if outputs is None else spaces.checked_selection("outputs", outputs, space)
    return WrappedEnv(env, outputs, observed or None, space if isinstance(space, Dict) else None)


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
