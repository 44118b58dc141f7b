"""The shared significance test: a chi-squared test at one false-alarm rate.

Identification and the step test use it to decide whether an effect is real, such as a nonlinearity,
a change of gain or a periodic disturbance. The statistic is -2 log of a likelihood ratio, or a
squared t-statistic. For white residuals it is chi-squared where there is no effect. Correlated
residuals inflate it by the factor N / N_eff, the number of samples over the effective sample size,
so callers divide that out. An effect that is the best of several trials must pass at a
Bonferroni-corrected rate:

    statistic > the (1 - FALSE_ALARM_RATE / trials) quantile of chi-squared(parameters)

In a long log even a trace of an effect is significant, so an effect must often be large enough to
matter as well. The constants below state those sizes once, for all of `agents` and commissioning.
They are rules of thumb.
"""

from typing import Any

import numpy as np

from ddpc_gym.checks import Array

# A test reports an effect that is not there with this probability, which for one parameter means
# 3.5 standard errors. A design makes some dozens of tests, so about one in a hundred has a false
# alarm.
FALSE_ALARM_RATE = 5e-4
# One of many models wins decisively if its deviance (-2 log likelihood) is lower by this. That is
# the test above for about 60 trials, and leaves the other model a relative weight of exp(-10).
DECISIVE_DEVIANCE = 20.0
# A model's RMS error below this, in signals scaled to the order of 1, counts as zero and is no
# evidence for any model. Without a floor, round-off would be significant on noise-free data.
ERROR_FLOOR = 1e-3
# Two costs, gains or responses differ notably if they do so by this fraction. A smaller difference
# is within the uncertainty of a usual model, and within any loop's margins.
NOTABLE = 0.1
# A part of a signal is minor if its amplitude is below this fraction of the main part's. It then
# adds under 2% to their joint RMS value.
MINOR = 0.2
# A response has settled, and a signal is at rest, within this fraction of its whole movement. This
# is the usual definition of the settling time.
SETTLING_BAND = 0.05
# Sizes of a change in a signal, in its standard deviations in the data. A negligible move counts as
# none. A clear move is too large for stiction, a dead zone or a sound model's error to hide. An
# extreme move leads so far beyond the data that a model says nothing there.
NEGLIGIBLE_MOVE, CLEAR_MOVE, EXTREME_MOVE = 0.1, 0.5, 10.0


def is_significant(statistic: Any, parameters: int = 1, trials: float = 1) -> Any:
    """Whether a statistic, or each of an array of them, is too large to be chance.

    Args:
        statistic: A value that is chi-squared where there is no effect.
        parameters: The number of parameters that the effect adds to the model.
        trials: The number of places or shapes in which the effect was looked for.
    """
    from scipy.special import chdtri

    return statistic > chdtri(parameters, FALSE_ALARM_RATE / trials)


def autocovariances(residuals: Array, lags: int) -> Array:
    """Return the autocovariances at lags 0 to `lags` - 1, tapered by a Bartlett window."""
    products = np.fft.irfft(np.abs(np.fft.rfft(residuals, 2 * len(residuals))) ** 2)[:lags]
    return products / len(residuals) * np.linspace(1, 0, lags, endpoint=False)


def variance_inflation(residuals: Array, lags: int, floor: float = 0.0) -> float:
    """Estimate N / N_eff, at least 1, as the Newey-West long-run variance over the plain variance.

    Args:
        residuals: A one-dimensional series with zero mean.
        lags: The number of lags over which it may be correlated, capped at a quarter of its length.
        floor: The standard deviation of white noise that is assumed on top of the residuals.
    """
    covariances = autocovariances(residuals, max(min(lags, len(residuals) // 4), 1))
    return max(1 + 2 * covariances[1:].sum() / (covariances[0] + floor**2 + 1e-300), 1.0)
