"""Non-parametric statistics over seeds, with which the leaderboard compares agents.

All agents run on the same seeds, so their scores are paired samples. A failed episode stays in as
an infinite error, which is why the methods rest on order alone: quantiles, the percentile bootstrap
of the median, and the two-sided sign test. If one agent wins on w seeds and loses on l, with equal
errors left out, that test's p-value is

    p = 2 P(X <= min(w, l)),  X ~ Binomial(w + l, 1/2).

Learning curves use the interquartile mean, with the same bootstrap, as Agarwal et al. (2021) advise
for reinforcement learning.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr

from ddpc_gym.checks import Array
from ddpc_gym.numerics import SOLVER_TOLERANCE

# The bootstrap draws this many resamples, which leaves 50 in each 2.5% tail.
_RESAMPLES = 2000
# The sign test has this conventional significance level.
_SIGNIFICANCE = 0.05
# The fewest seeds n at which the sign test can be significant: n wins out of n give p = 2 / 2^n.
MIN_SEEDS = math.ceil(math.log2(2 / _SIGNIFICANCE))
# With fewer seeds than this, the bootstrap interval is too narrow, and the full range is given.
MIN_BOOTSTRAP_SEEDS = 10


def quantile(values: ArrayLike, level: float) -> Array:
    """The quantile at `level` (0 to 1) along the last axis, with linear interpolation.

    Unlike `numpy.quantile`, this gives no NaN next to an infinite value.
    """
    ordered = np.sort(values, axis=-1)
    position = level * (ordered.shape[-1] - 1)
    low, high = ordered[..., math.floor(position)], ordered[..., math.ceil(position)]
    fraction = position % 1
    return (1 - fraction) * low + fraction * high if fraction else low


def median(values: ArrayLike) -> float:
    """The median of a one-dimensional sample, which may hold infinite values."""
    return float(quantile(values, 0.5))


def interquartile_mean(values: ArrayLike) -> Array:
    """The mean along the last axis, without the n // 4 lowest and n // 4 highest of n values."""
    ordered = np.sort(values, axis=-1)
    cut = ordered.shape[-1] // 4
    return ordered[..., cut : ordered.shape[-1] - cut].mean(axis=-1)


def ratios(errors: ArrayLike, reference: ArrayLike) -> Array:
    """Divide errors by reference errors, seed by seed.

    Both are floored at 1e-12, so errors at the level of round-off count as equal. An infinite error
    gives an infinite ratio, whatever the reference.
    """
    ours, theirs = np.maximum(errors, 1e-12), np.maximum(reference, 1e-12)
    return np.divide(ours, theirs, out=np.full(ours.shape, np.inf), where=np.isfinite(ours))


def interval(values: ArrayLike) -> tuple[float, float] | None:
    """A 95% confidence interval of the median, or None if there are too few seeds for one."""
    if np.size(values) < MIN_SEEDS:
        return None
    if np.size(values) < MIN_BOOTSTRAP_SEEDS:
        return float(np.min(values)), float(np.max(values))
    return bootstrap_interval(values)


def bootstrap_interval(
    values: ArrayLike, statistic: Callable[[Array], Array] | None = None
) -> tuple[float, float]:
    """The 95% percentile bootstrap interval of a statistic. A fixed seed makes it repeatable.

    `statistic` reduces the last axis of an array, and is the median by default.
    """
    statistic = statistic or partial(quantile, level=0.5)
    rng, sample = np.random.default_rng(0), np.asarray(values)
    batches = (rng.choice(sample, (100, len(sample))) for _ in range(_RESAMPLES // 100))
    estimates = np.concatenate([statistic(batch) for batch in batches])
    return float(quantile(estimates, 0.025)), float(quantile(estimates, 0.975))


def win_probability(errors: ArrayLike, others: ArrayLike) -> float:
    """The fraction of seeds on which `errors` is below `others`. Equal errors count half."""
    wins, losses = _wins_and_losses(errors, others)
    return 0.5 + (wins - losses) / (2 * np.size(errors))


def tied(errors: ArrayLike, others: ArrayLike) -> bool:
    """Whether a two-sided sign test at the 5% level fails to tell paired errors apart.

    With fewer than `MIN_SEEDS` the test would always fail, so then only equal errors are tied.
    """
    wins, losses = _wins_and_losses(errors, others)
    if np.size(errors) < MIN_SEEDS:
        return wins == losses == 0
    return bool(wins == losses or 2 * bdtr(min(wins, losses), wins + losses, 0.5) > _SIGNIFICANCE)


def _wins_and_losses(errors: ArrayLike, others: ArrayLike) -> tuple[int, int]:
    """Count the seeds on which `errors` is lower, and higher, beyond a relative tolerance."""
    ours, theirs = np.asarray(errors), np.asarray(others)
    wins, losses = (
        a * (1 + SOLVER_TOLERANCE * np.sign(a)) < b for a, b in ((ours, theirs), (theirs, ours))
    )
    return int(wins.sum()), int(losses.sum())
