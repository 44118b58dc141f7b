"""The spaces of an external Gymnasium environment, seen as vectors of numbers.

Predictive control needs an input vector and an output vector. This module reads the input limits
and allowed values from an action space, and converts an input to an action. It also flattens an
observation, and turns a user's choice of its parts, by index, key or function, into a `Selection`.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Space

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError, lookup
from ddpc_gym.problem.limits import MAX_VALUES
from ddpc_gym.task import Task

# Indices into the flattened observation, perhaps in rows; or a function of the observation.
Selection = tuple[Any, ...] | Callable[[Any], Any]
_INTEGER_SPACES = (Discrete, MultiDiscrete, MultiBinary)


def input_settings(actions: Space) -> dict[str, Any]:
    """Return the `Task` settings that an action space implies, or refuse the space."""
    if isinstance(actions, Box) and np.issubdtype(actions.dtype, np.floating):
        return {"input_min": actions.low.ravel(), "input_max": actions.high.ravel()}
    if not isinstance(actions, _INTEGER_SPACES):
        raise InputError(
            f"The action space is {actions}, but predictive control needs a Box of floats, or a "
            "Discrete, MultiDiscrete or MultiBinary space. Make one with a gymnasium.ActionWrapper."
        )
    low, high = _ends(actions)
    if not ((low < high) & (high - low < MAX_VALUES)).all():
        raise InputError(
            f"The action space is {actions}, but an input needs 2 to {MAX_VALUES} values. With "
            "a gymnasium.ActionWrapper, drop one that has no choice, or make one with more a Box."
        )
    values = [np.arange(first, last + 1) for first, last in zip(low, high, strict=True)]
    # An action's number is often just a label, so its size costs nothing.
    return {"input_min": low, "input_max": high, "input_values": values, "input_weight": 0.0}


def check_input_values(task: Task, actions: Space) -> None:
    """Refuse a task that allows an input which a discrete action space does not have."""
    if isinstance(actions, Box):
        return
    own = input_settings(actions)["input_values"]
    pairs = zip(task.input_values or [None] * task.inputs, own, strict=True)
    if not all(values and np.isin(values, possible).all() for values, possible in pairs):
        raise InputError(
            f"The action space is {actions}, so input_values must be some of its numbers. Leave "
            "it out to allow them all."
        )


def as_action(u: Array, actions: Space) -> Any:
    """Convert an input of shape (inputs,) to a member of the action space."""
    whole = u if isinstance(actions, Box) else u.round()
    action = whole.astype(actions.dtype).reshape(actions.shape or ())
    return action.item() if isinstance(actions, Discrete) else action


def observation_ends(observations: Space) -> tuple[Array, Array]:
    """Return the lower and upper bounds of the flattened observation, or refuse the space."""
    leaves = [*_leaves(observations, observations)]
    is_numeric = leaves and all(isinstance(leaf, (Box, *_INTEGER_SPACES)) for leaf in leaves)
    if not (is_numeric and isinstance(observations, Box | Dict)):
        raise InputError(
            f"The observation space is a {type(observations).__name__}, but it must be a Box, or "
            "a Dict of numbers. Wrap the environment in gymnasium.wrappers.FlattenObservation."
        )
    low, high = np.hstack([_ends(leaf) for leaf in leaves])
    return low, high


def flatten(observation: Any, observations: Dict | None) -> Array:
    """Return an observation as one vector. A `Dict` space gives the order of its keys."""
    if observations is None:
        return np.array(observation, dtype=np.float64).ravel()
    return np.concatenate([*_leaves(observations, observation)], axis=None, dtype=np.float64)


def checked_selection(name: str, given: Any, observations: Space) -> Selection:
    """Convert a slice, indices or a `Dict`'s keys to distinct indices. A function passes as it is.

    One key whose entry has two axes keeps them, as rows of indices.
    """
    if callable(given):
        return given
    size, by_key = len(observation_ends(observations)[0]), _indices_by_key(observations)
    items = range(size)[given] if isinstance(given, slice) else np.array(given, object).ravel()
    if not by_key and any(isinstance(item, str) for item in items):
        raise InputError(f"The observation is no Dict, so {name} takes indices, or a function.")
    parts = [
        lookup("key of the observation", item, by_key)
        if isinstance(item, str)
        else checks.count(f"Each of {name}", item, -size, size - 1) % size
        for item in items
    ]
    chosen = np.concatenate(parts, axis=None).tolist() if parts else []
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"{name} must name at least one place in the observation, and none twice.")
    if len(parts) == 1 and np.ndim(parts[0]) == 2:
        return tuple(map(tuple, np.asarray(parts[0]).tolist()))
    return tuple(chosen)


def _indices_by_key(observations: Space) -> dict[str, np.ndarray]:
    """Return where each entry of a `Dict` lies in the flattened observation, in its own shape."""
    found, start = {}, 0
    for key, space in observations.items() if isinstance(observations, Dict) else ():
        size = sum(len(_ends(leaf)[0]) for leaf in _leaves(space, space))
        found[key], start = np.arange(start, start + size).reshape(space.shape or -1), start + size
    return found


def _leaves(space: Space, value: Any) -> Iterator[Any]:
    """Yield the parts of a value that is nested as `space` is, in the order of its keys."""
    if isinstance(space, Dict):
        for key, part in space.items():
            yield from _leaves(part, value[key])
    else:
        yield value


def _ends(space: Any) -> Array:
    """Return the lowest and the highest value of each entry of a space, in shape (2, entries)."""
    if isinstance(space, Box):
        ends = space.low, space.high
    elif isinstance(space, MultiBinary):
        ends = np.zeros(space.shape), np.ones(space.shape)
    else:
        counts = space.n if isinstance(space, Discrete) else space.nvec
        ends = space.start, space.start + counts - 1
    return np.array(ends, dtype=np.float64).reshape(2, -1)
