"""Samples that the Gaussian process must not learn from: spikes, and saturated outputs.

A smooth kernel would take the fall after a spike for the plant's dynamics, and would spread the
kink of a saturation over the whole model. Heuristic rules find such samples, and `order_selection`
leaves them out of the regression.
"""

import numpy as np

from agents.identification.diagnostics.spikes import Mask, find_spikes
from ddpc_gym.checks import Array


def is_saturated(y: Array) -> Mask:
    """The rows of y at which an output is at an extreme that it takes exactly, and more than once.

    A clip or a wall has then replaced the dynamics. An output that spends a third of its time
    there is a switch, and does not count.
    """
    ends = (y == y.min(axis=0, initial=np.inf), y == y.max(axis=0, initial=-np.inf))
    counts = [(hits, hits.sum(axis=0)) for hits in ends]
    return np.any([hits & (n > 1) & (n < len(y) / 3) for hits, n in counts], axis=(0, 2))


def without_spikes(runs: list[Array]) -> list[Array]:
    """The outputs of each experiment, with NaN for spikes.

    The experiments are filtered end to end, since a short one does not show the noise level.
    """
    y = np.vstack(runs)
    y[np.transpose([find_spikes(signal) for signal in y.T])] = np.nan
    return np.split(y, np.cumsum([len(run) for run in runs[:-1]], dtype=int))
