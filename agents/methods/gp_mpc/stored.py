"""Transitions that were recorded earlier, from arrays or from a Minari data set."""

from typing import Any

import numpy as np

from agents.methods.gp_mpc.coding import Coding, bounded
from ddpc_gym import InputError
from ddpc_gym.checks import Array

# An agent holds at most this many transitions, which keeps its file below the limit of 2 GiB.
MAX_TRANSITIONS = 1_000_000


def check_room(stored: int, added: int) -> None:
    """Refuse more transitions than an agent holds."""
    if stored + added > MAX_TRANSITIONS:
        raise InputError(
            f"That makes {stored + added:,} transitions, above the limit of {MAX_TRANSITIONS:,}. "
            "Use fewer: GPMPC gains little beyond some ten thousand."
        )


def columns_of(
    coding: Coding,
    observations: Any,
    actions: Any,
    rewards: Any,
    next_observations: Any,
    terminated: Any,
    truncated: Any,
) -> list[Array]:
    """Check a user's arrays, and return them as the fields of `Transitions`."""
    named = {"actions": actions, "rewards": rewards, "next_observations": next_observations}
    if missing := [name for name, value in named.items() if value is None]:
        raise InputError(f"Give {' and '.join(missing)} too, with one row per transition.")
    y, is_batch = coding.observations(observations, "observations")
    if not (is_batch and len(y)):
        raise InputError("observations must have one row per transition, and at least one.")
    columns = {
        "observations": y,
        "actions": coding.inputs_of(actions),
        "rewards": bounded("rewards", rewards).ravel(),
        "next_observations": coding.observations(next_observations, "next_observations")[0],
        "terminated": _flags("terminated", terminated, len(y)),
        "truncated": _flags("truncated", truncated, len(y)),
    }
    for name, column in columns.items():
        if len(column) != len(y):
            raise InputError(
                f"{name} has {len(column):,} rows, but observations has {len(y):,}. Give one row "
                "of each per transition."
            )
    return list(columns.values())


def columns_of_minari(coding: Coding, dataset: Any) -> list[Array]:
    """Return the episodes of a Minari data set as the fields of `Transitions`."""
    episodes = []
    for episode in dataset.iterate_episodes():
        y, u = coding.observations(episode.observations)[0], coding.inputs_of(episode.actions)
        rewards = bounded("rewards", episode.rewards)
        episodes.append((y[:-1], u, rewards, y[1:], episode.terminations, episode.truncations))
    if not episodes:
        raise InputError("The Minari data set has no episodes. Collect some first.")
    return [np.concatenate(column) for column in zip(*episodes, strict=True)]


def _flags(name: str, given: Any, count: int) -> Any:
    values = np.zeros(count) if given is None else bounded(name, given).ravel()
    if not np.isin(values, (0, 1)).all():
        raise InputError(f"{name} must hold only True and False, or 1 and 0.")
    return values.astype(bool)
