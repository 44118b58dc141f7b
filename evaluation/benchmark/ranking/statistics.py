"""Statistics over seeds, as pure functions. A failure stays in, as an infinite error."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr

from ddpc_gym.checks import Array

# Errors closer than this share are the same error, up to round-off and solver tolerance.
_TOLERANCE = 1e-6
_RESAMPLES = 2000
_SIGNIFICANCE = 0.05
# With fewer seeds, even a win on each of them is too likely by chance: 2 / 2^5 is above 5%.
MIN_SEEDS = 6
# Below this many, the bootstrap's interval is too short, and the whole range is given instead.
_MIN_BOOTSTRAP_SEEDS = 10


def quantile(values: ArrayLike, level: float) -> Array:
    """Along the last axis, with linear interpolation. NumPy's own gives NaN next to infinity."""
    ordered = np.sort(values, axis=-1)
    position = level * (ordered.shape[-1] - 1)
    low, high = ordered[..., math.floor(position)], ordered[..., math.ceil(position)]
    fraction = position % 1
    return (1 - fraction) * low + fraction * high if fraction else low


def median(values: ArrayLike) -> float:
    return float(quantile(values, 0.5))


def ratios(errors: ArrayLike, reference: ArrayLike) -> Array:
    """errors / reference, seed by seed. Errors at the level of round-off count as equal."""
    ours, theirs = np.maximum(errors, 1e-12), np.maximum(reference, 1e-12)
    return np.divide(ours, theirs, out=np.full(ours.shape, np.inf), where=np.isfinite(ours))


def interval(values: ArrayLike) -> tuple[float, float] | None:
    """A 95% interval of the median; None if there are too few seeds for one."""
    if np.size(values) < MIN_SEEDS:
        return None
    if np.size(values) < _MIN_BOOTSTRAP_SEEDS:
        return float(np.min(values)), float(np.max(values))
    return bootstrap_interval(values)


def bootstrap_interval(values: ArrayLike) -> tuple[float, float]:
    """The 95% percentile interval of the median, from a fixed stream of resamples."""
    rng, sample = np.random.default_rng(0), np.asarray(values)
    batches = (rng.choice(sample, (100, len(sample))) for _ in range(_RESAMPLES // 100))
    medians = np.concatenate([quantile(batch, 0.5) for batch in batches])
    return float(quantile(medians, 0.025)), float(quantile(medians, 0.975))


def win_probability(errors: ArrayLike, others: ArrayLike) -> float:
    """The share of seeds on which the error is the lower one. Equal errors count half."""
    wins, losses = _wins_and_losses(errors, others)
    return 0.5 + (wins - losses) / (2 * np.size(errors))


def tied(errors: ArrayLike, others: ArrayLike) -> bool:
    """Whether a two-sided sign test at 5% fails to tell paired errors apart.

    With too few seeds it always would, so then only errors that are the same are tied.
    """
    wins, losses = _wins_and_losses(errors, others)
    if np.size(errors) < MIN_SEEDS:
        return wins == losses == 0
    return bool(wins == losses or 2 * bdtr(min(wins, losses), wins + losses, 0.5) > _SIGNIFICANCE)


def _wins_and_losses(errors: ArrayLike, others: ArrayLike) -> tuple[int, int]:
    ours, theirs = np.asarray(errors), np.asarray(others)
    wins, losses = (
        a * (1 + _TOLERANCE * np.sign(a)) < b for a, b in ((ours, theirs), (theirs, ours))
    )
    return int(wins.sum()), int(losses.sum())
