"""Samples that a smooth model must not learn from."""

import numpy as np
from numpy.typing import NDArray

from ddpc_gym.checks import Array

# In 90th percentiles of an output's changes: over 11 standard deviations of white noise.
_SPIKE = 5.0


def at_a_stop(y: Array) -> NDArray[np.bool_]:
    """The samples at which an output is at an extreme that it takes exactly, and more than once.

    A clip or a wall has then replaced the dynamics, and its kink would spoil a smooth model
    everywhere. An output that spends much of its time there is a switch, and has no stop.
    """
    ends = (y == y.min(axis=0, initial=np.inf), y == y.max(axis=0, initial=-np.inf))
    counts = [(hits, hits.sum(axis=0)) for hits in ends]
    return np.any([hits & (n > 1) & (n < len(y) / 3) for hits, n in counts], axis=(0, 2))


def without_spikes(runs: list[Array]) -> list[Array]:
    """The outputs of each experiment, with NaN for those that lie far beyond both neighbours.

    A kernel would learn that such a reading falls back, and take that for the plant's nature.
    """
    steps = np.abs(np.vstack([np.diff(y, axis=0) for y in runs]))
    if not len(steps):
        return runs
    usual, cleaned = np.quantile(steps, 0.9, axis=0), [y.copy() for y in runs]
    for y in cleaned:
        beyond = np.abs(y[1:-1] - np.median([y[:-2], y[1:-1], y[2:]], axis=0))
        y[1:-1][(beyond > _SPIKE * usual) & (usual > 0)] = np.nan
    return cleaned
