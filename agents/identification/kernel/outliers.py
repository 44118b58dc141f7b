"""Samples that a smooth model must not learn from."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter, median_filter

from ddpc_gym.checks import Array

# A spike is this many times the steps around it, and the 90th percentile of the second
# differences: 8 standard deviations of white noise.
_SPIKE = 2.0


def at_a_stop(y: Array) -> NDArray[np.bool_]:
    """The samples at which an output is at an extreme that it takes exactly, and more than once.

    A clip or a wall has then replaced the dynamics, and its kink would spoil a smooth model
    everywhere. An output that spends much of its time there is a switch, and has no stop.
    """
    ends = (y == y.min(axis=0, initial=np.inf), y == y.max(axis=0, initial=-np.inf))
    counts = [(hits, hits.sum(axis=0)) for hits in ends]
    return np.any([hits & (n > 1) & (n < len(y) / 3) for hits, n in counts], axis=(0, 2))


def without_spikes(runs: list[Array]) -> list[Array]:
    """The outputs of each experiment, with NaN for those that lie far from their neighbours.

    A kernel would learn that such a reading falls back, and take that for the plant's nature.
    """
    bends = np.abs(np.vstack([np.diff(y, 2, axis=0) for y in runs]))
    if not len(bends):
        return runs
    usual, cleaned = np.quantile(bends, 0.9, axis=0), [y.copy() for y in runs]
    for y in cleaned:
        smooth = median_filter(y, (5, 1), mode="nearest")
        around = maximum_filter(np.abs(np.diff(smooth, axis=0, prepend=smooth[:1])), (7, 1))
        y[(np.abs(y - smooth) > _SPIKE * np.maximum(around, usual)) & (usual > 0)] = np.nan
    return cleaned
