"""Detection of saturation in an output's readings, as of a tank that overflows.

A smooth kernel would spread the kink of a saturation over the whole model. So the kernel model
clips its prediction instead, and the one-step regression leaves the saturated samples out. A level
that noise hides is estimated by `prediction_error`. A plant that merely rests at its extreme looks
alike, so `order_selection` keeps a level only if it improves the held-out prediction.
"""

from dataclasses import replace

import numpy as np

from agents.identification.diagnostics.spikes import Mask
from agents.identification.kernel.regression import NOISE_FLOOR, KernelFit
from agents.models.gaussian_process import no_bounds
from ddpc_gym.checks import Array

# Noise spreads the readings of one level over a band of this many standard deviations.
_SPREAD = 5.0
# Fewer readings than this in that band may be chance.
_MIN_PILE = 10


def levels_of(fits: list[KernelFit]) -> Array:
    """Return the saturation levels of the outputs' fits, as from `no_bounds`."""
    return np.array([fit.levels for fit in fits]).T.copy()


def with_levels(fits: list[KernelFit], levels: Array) -> list[KernelFit]:
    """Return the outputs' fits with other saturation levels."""
    return [replace(fit, levels=tuple(ends)) for fit, ends in zip(fits, levels.T, strict=True)]


def find_saturation(y: Array) -> tuple[Array, Mask]:
    """Find the extremes that a column of y takes more than once, to within round-off.

    A column that spends a third of its time there is a switch, and does not count.

    Returns:
        The levels, as from `no_bounds`, and a mask of the rows at which some column is at one.
    """
    ends = np.array([y.min(axis=0, initial=np.inf), y.max(axis=0, initial=-np.inf)])
    hits = np.abs(y - ends[:, None]) <= NOISE_FLOOR * (ends[1] - ends[0])
    is_level = (hits.sum(axis=1) > 1) & (hits.sum(axis=1) < len(y) / 3)
    levels = np.where(is_level, ends, no_bounds(y.shape[1]))
    return levels, (hits & is_level[:, None]).any(axis=(0, 2))


def piles_up(y: Array, noise: Array) -> bool:
    """Whether noisy readings y gather at an extreme of some column, with that standard deviation.

    They do if the band that the noise spreads one level over holds three times the readings of the
    next band. The end of a sine wave has 2.4 times.
    """
    depths = np.array([y.max(axis=0) - y, y - y.min(axis=0)]) / (_SPREAD * noise)
    inside, within_two = (depths < 1).sum(axis=1), (depths < 2).sum(axis=1)
    return bool((inside >= np.maximum(3 * (within_two - inside), _MIN_PILE)).any())
