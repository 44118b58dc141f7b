"""An environment's observations and actions as the vectors that a `WorldModel` takes.

An observation is flattened. A continuous action is flattened too. A discrete one becomes a row of
indicators with one entry per choice, since its number may be a mere label.
"""

import itertools
import math
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from ddpc_gym import DDPCWarning, InputError, checks
from ddpc_gym.checks import Array
from ddpc_gym.numerics import DIVERGENCE_LIMIT
from ddpc_gym.setups.spaces import as_action, input_settings, observation_ends

# Observations and inputs have at most this many entries together. A kernel on 128 centres cannot
# learn a function of more, and the time of a step grows with their square.
MAX_SIGNALS = 64
_INTEGER_ACTIONS: dict[str, Any] = {
    kind.__name__: kind for kind in (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
}


class Coding:
    """The maps between an environment's spaces and vectors.

    Attributes:
        outputs, inputs: The lengths of the vectors y and u.
        input_limits: The lower and upper limit of each entry of u, in shape (2, inputs).
        is_discrete: Whether u holds indicators.

    Raises:
        InputError: A space is of another kind, is too large, or has unbounded actions.
    """

    def __init__(self, observation_space: Any, action_space: Any) -> None:
        self.observation_space, self.action_space = observation_space, action_space
        settings, self.outputs = (
            input_settings(action_space),
            len(observation_ends(observation_space)[0]),
        )
        values = settings.get("input_values")
        self.is_discrete = values is not None
        self.inputs = math.prod(map(len, values)) if values else len(settings["input_min"])
        if not (self.outputs and self.inputs) or self.outputs + self.inputs > MAX_SIGNALS:
            raise InputError(
                f"The observation has {self.outputs:,} entries and the action {self.inputs:,} "
                f"{'choices' if values else 'entries'}, but GPMPC takes at least one of each and "
                f"at most {MAX_SIGNALS} together. It cannot learn from images: give it positions "
                "and speeds, with a gymnasium.ObservationWrapper."
            )
        self._choices = np.array([*itertools.product(*values or ())], dtype=float)
        ends = [[0], [1]] if values else [settings["input_min"], settings["input_max"]]
        self.input_limits = np.zeros((2, self.inputs)) + ends
        low, high = self.input_limits
        if not ((low > -DIVERGENCE_LIMIT) & (low < high) & (high < DIVERGENCE_LIMIT)).all():
            raise InputError(
                f"The action space {action_space} has an unbounded or a fixed entry, but GPMPC "
                "tries actions between two limits. Give the Box a finite low below a finite high."
            )

    def observation(self, obs: Any) -> Array:
        """Return one observation as y."""
        y, is_batch = self.observations(obs)
        if is_batch:
            raise InputError(f"Got a batch of {len(y)} observations instead of one. Use predict.")
        return y[0]

    def observations(self, obs: Any, name: str = "The observation") -> tuple[Array, bool]:
        """Return one observation or a batch of them as rows of y, and whether it was a batch."""
        if isinstance(obs, tuple) and len(obs) == 2 and isinstance(obs[1], dict):
            raise InputError(
                f"{name} is the pair that env.reset gives. Write obs, info = env.reset()."
            )
        parts = _parts(self.observation_space, by_key(obs), name)
        batches = {part.shape[: part.ndim - len(shape)] for part, shape in parts}
        batch = batches.pop()
        if batches or len(batch) > 1 or any(part.shape != batch + shape for part, shape in parts):
            given, needed = ([part.shape for part, _ in parts], [shape for _, shape in parts])
            raise InputError(
                f"{name} has shape {', '.join(map(str, given))}; it must be "
                f"{', '.join(map(str, needed))}, or a batch of those."
            )
        count = batch[0] if batch else 1
        y = np.hstack([part.reshape(count, math.prod(shape)) for part, shape in parts])
        return bounded(name, y), bool(batch)

    def action(self, u: Array) -> Any:
        """Return u as a member of the action space."""
        return as_action(self.as_numbers(u), self.action_space)

    def random_input(self, rng: np.random.Generator) -> Array:
        """Draw u uniformly."""
        low, high = self.input_limits
        drawn = low + (high - low) * rng.random(len(low))
        return 1.0 * (drawn == drawn.max()) if self.is_discrete else drawn

    def as_numbers(self, u: Array) -> Array:
        """Return the flattened action for u, or one for each of its rows."""
        return self._choices[u.argmax(axis=-1)] if self.is_discrete else u

    def inputs_of(self, actions: Any) -> Array:
        """Return a batch of actions as rows of u. Continuous ones are clipped to their limits."""
        given, shape = bounded("actions", actions), self.action_space.shape
        if not given.ndim or given.size != len(given) * math.prod(shape):
            raise InputError(f"actions has shape {given.shape}; each row must have shape {shape}.")
        given = given.reshape(len(given), math.prod(shape))
        if not self.is_discrete:
            u = given.clip(*self.input_limits)
            if not np.allclose(u, given, rtol=1e-3):  # more than the round-off of the action's type
                warnings.warn(
                    f"Some actions lie outside {self.action_space}, and are clipped to it. That is "
                    "right only if the environment clipped them too.",
                    DDPCWarning,
                    stacklevel=4,
                )
            return u
        u = (given[:, None] == self._choices).all(axis=2)
        if not (is_known := u.any(axis=1)).all():
            raise InputError(
                f"Row {is_known.argmin()} of actions is not in {self.action_space}. Give the "
                "action_space that the transitions came from."
            )
        return u.astype(float)

    def describe(self) -> list[Any]:
        """Return both spaces in the types of JSON. Equal descriptions mean equal vectors."""
        space, limits = self.action_space, input_settings(self.action_space)
        actions = {"kind": type(space).__name__ if self.is_discrete else "Box"}
        actions |= {"shape": list(space.shape), "dtype": space.dtype.name}  # type: ignore[dict-item]
        ends = {name: limits[f"input_{name}"].tolist() for name in ("min", "max")}
        return [_shapes(self.observation_space), actions | ends]

    @classmethod
    def from_description(cls, shapes: Any, actions: dict[str, Any]) -> "Coding":
        """Rebuild the coding from the two parts that `describe` gives."""
        shape, dtype = tuple(actions["shape"]), np.dtype(actions["dtype"])
        low, high = (np.array(actions[name], dtype).reshape(shape) for name in ("min", "max"))
        if actions["kind"] == "Box":
            space: Any = spaces.Box(low, high, dtype=dtype.type)
        elif (kind := _INTEGER_ACTIONS[actions["kind"]]) is spaces.MultiBinary:
            space = kind(shape)
        else:
            space = kind((high - low + 1)[()], start=low[()])
            space.dtype = dtype
        return cls(_space_of(shapes), space)


def bounded(name: str, value: Any) -> Array:
    """Return finite numbers as float64, and refuse those of a plant that has diverged."""
    array = checks.finite(name, value)
    if array.size and np.abs(array).max() > DIVERGENCE_LIMIT:
        raise InputError(
            f"{name} holds a value beyond {DIVERGENCE_LIMIT:g}. End an episode before it diverges."
        )
    return array


def by_key(batch: Any) -> Any:
    """Turn a list of dicts into a dict of lists. Anything else passes as it is."""
    is_list = isinstance(batch, list | np.ndarray) and getattr(batch, "ndim", 1) == 1 and len(batch)
    if not (is_list and isinstance(batch[0], dict)):
        return batch
    rows = [row if isinstance(row, dict) else {} for row in batch]
    return {key: by_key([row.get(key) for row in rows]) for key in batch[0]}


def _parts(space: Any, obs: Any, name: str) -> list[tuple[Array, tuple[int, ...]]]:
    """Return the arrays of a nested observation, each with the shape that its space has."""
    if not isinstance(space, spaces.Dict):
        return [(checks.numbers(name, obs), space.shape)]
    if not isinstance(obs, dict) or not obs.keys() >= space.keys():
        raise InputError(f"{name} must be a dict with the keys {', '.join(space)}.")
    return [part for key, inner in space.items() for part in _parts(inner, obs[key], name)]


def _shapes(space: Any) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _shapes(part) for key, part in space.items()}
    return list(space.shape)


def _space_of(shapes: Any) -> Any:
    if isinstance(shapes, dict):
        return spaces.Dict([(key, _space_of(part)) for key, part in shapes.items()])
    if math.prod(shapes) > MAX_SIGNALS:
        raise InputError(f"the observation has more than {MAX_SIGNALS} entries")
    return spaces.Box(-np.inf, np.inf, tuple(shapes), np.float64)


def space_like(batch: Any) -> Any:
    """Return an unbounded observation space for the rows of an array, or of a dict of arrays."""
    if isinstance(batch := by_key(batch), dict):
        return spaces.Dict({key: space_like(part) for key, part in batch.items()})
    return spaces.Box(-np.inf, np.inf, checks.numbers("observations", batch).shape[1:], np.float64)
