"""Detection and repair of spikes in a measured signal, by a variant of the Hampel filter.

The check of a log for sensor faults, the step test and the kernel model all use it. A sample y_k is
a spike if it is isolated, and lies far from the running median m_k of its neighbours:

    |y_k - m_k| > 2 max(the largest step of m near k,  the 90th percentile of |second differences|)

The first term spares a plant's own fast response. For white noise, the second makes the bound 8
standard deviations.
"""

import numpy as np
from numpy.typing import NDArray

from ddpc_gym.checks import Array

Mask = NDArray[np.bool_]
# A spike lasts at most this many samples. The median's window is twice this plus one, so a longer
# excursion counts as signal.
MAX_SPIKE_LENGTH = 3
MEDIAN_WINDOW = 2 * MAX_SPIKE_LENGTH + 1


def running_median(signal: Array, window: int = MEDIAN_WINDOW) -> Array:
    """Return the median of the `window` samples around each sample. The first axis is time."""
    from scipy.ndimage import median_filter

    return median_filter(signal, window, mode="reflect", axes=0)


def find_spikes(signal: Array, min_height: float = 0.0) -> Mask:
    """Return the mask of the spikes in a one-dimensional signal that are higher than `min_height`.

    A quantised reading that flickers by one step is not a spike. Nor are the peaks of an
    oscillation, unless its period is only a few samples.
    """
    from scipy.ndimage import convolve1d, maximum_filter1d

    moves = np.abs(np.diff(signal))
    if len(signal) < 3 or not moves.any():
        return np.zeros(len(signal), dtype=bool)
    median, reach = running_median(signal), MEDIAN_WINDOW
    nearby_step = maximum_filter1d(np.abs(np.diff(median, prepend=median[0])), reach)
    noise = max(np.quantile(np.abs(np.diff(signal, 2)), 0.9), moves[moves > 0].min() / 2)
    distance = np.abs(signal - median)
    is_far = distance > np.maximum(2 * np.maximum(nearby_step, noise), min_height)
    # A spike stands alone: few samples around it come to a quarter of its height.
    window = reach + 4
    is_high = distance > maximum_filter1d(distance, window) / 4
    neighbours = convolve1d(1.0 * is_high, np.ones(window), mode="constant")
    return is_far & is_high & (neighbours <= MAX_SPIKE_LENGTH)


def bridge_gaps(signal: Array, is_missing: Mask) -> Array:
    """Return a one-dimensional signal with its missing samples interpolated linearly."""
    good = np.flatnonzero(~is_missing)
    return np.interp(np.arange(len(signal)), good, signal[good]) if is_missing.any() else signal
