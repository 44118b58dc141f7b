"""Models of regions of the observation space: where some event occurs, and where the data lies.

An episode usually ends where a simple expression crosses a threshold: an angle's magnitude, a
position, a height. Logistic regression on quadratic terms with a sparse prior finds such a rule
from a handful of examples. Its log-odds also fall steadily with the distance from the threshold, so
a planner can steer by them long before it gets there. Kernels around the examples cover what a
quadratic cannot, such as a goal beside a pit.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import expit

from agents.identification.kernel.regression import Mask, kernel
from agents.identification.world.features import Features
from agents.identification.world.transitions import farthest_points
from agents.models.expansion import Expansion
from ddpc_gym.checks import Array
from ddpc_gym.numerics import NO_LIMIT, SQRT_PRECISION

# An event has kernels around at most this many of its examples, and the density around this many
# states. Both add to the time of a control step.
_EVENT_CENTRES, _DENSITY_CENTRES = 32, 96
# The kernels' length scale, as a fraction of the standardised data's RMS distance from its mean.
LOCAL, BROAD = 0.3, 0.7
# The elastic net's weights on |w| and on w^2. They are small because the classes do not overlap, so
# they decide mostly which rule is the simplest. |w| is rounded off within the third number of 0.
_LASSO, _RIDGE, _ROUNDING = 0.05, 0.001, 0.03
# A terminal reward is interpolated with this noise variance, relative to its prior variance.
_TERMINAL_NOISE_RATIO = 0.01


def fit_log_odds(y: Array, occurs: Mask) -> Expansion:
    """Fit the log-odds of an event to observations y, at some of which it `occurs`."""
    if occurs.all() or not occurs.any():
        return Expansion.constant(NO_LIMIT if occurs.any() else -NO_LIMIT, y.shape[1])
    features = Features(y)
    z, inverse_lengths = _in_lengths(features, y, LOCAL)
    centres = z[occurs][farthest_points(z[occurs], _EVENT_CENTRES)]
    terms = np.column_stack([kernel(z, centres), features.terms(y), np.ones(len(y))])
    weights, coefficients = np.split(_sparse_logistic(terms, occurs), [len(centres)])
    return features.expansion(coefficients, inverse_lengths, centres, weights)


def fit_terminal_reward(y: Array, ends: Array, rewards: Array) -> Expansion:
    """Interpolate the `rewards` at the terminal observations `ends`, by kernel ridge regression.

    All observations y give the length scales.
    """
    if not len(ends):
        return Expansion.constant(0.0, y.shape[1])
    features = Features(y)
    z, inverse_lengths = _in_lengths(features, ends, LOCAL)
    centres = z[farthest_points(z, _EVENT_CENTRES)]
    values, prior = kernel(z, centres), kernel(centres, centres)
    normal = values.T @ values + _TERMINAL_NOISE_RATIO * prior + SQRT_PRECISION * np.eye(len(prior))
    weights = np.linalg.solve(normal, (rewards - rewards.mean()) @ values)
    return features.expansion(float(rewards.mean()), inverse_lengths, centres, weights)


def fit_density(y: Array, width: float) -> Expansion:
    """Return a kernel density estimate of the observations y, scaled to a peak of 1.

    Each observation is counted at the nearest of a few centres. `width` is `LOCAL` or `BROAD`.
    """
    features = Features(y[farthest_points(y, _DENSITY_CENTRES)])
    z, inverse_lengths = _in_lengths(features, y, width)
    centres = z[farthest_points(z, _DENSITY_CENTRES)]
    counts = np.bincount(cdist(z, centres).argmin(axis=1), minlength=len(centres))
    weights = counts / (kernel(centres, centres) @ counts).max()
    return features.expansion(0.0, inverse_lengths, centres, weights)


def _in_lengths(features: Features, y: Array, width: float) -> tuple[Array, Array]:
    """Return the observations in units of a kernel's length scales, and the inverses of those."""
    inverse_lengths = np.full(y.shape[1], 1 / (width * y.shape[1] ** 0.5))
    return features.coordinates(y) * inverse_lengths, inverse_lengths


def _sparse_logistic(terms: Array, labels: Mask) -> Array:
    """Minimise the logistic loss plus an elastic net. The last term is the unpenalised constant."""
    is_penalised = np.arange(terms.shape[1]) < terms.shape[1] - 1

    def loss(w: Array) -> tuple[float, Array]:
        odds, size = terms @ w, np.hypot(w, _ROUNDING)
        value = (np.logaddexp(0, odds) - labels * odds).sum()
        value += is_penalised @ (_LASSO * size + _RIDGE * w**2)
        slope = is_penalised * (_LASSO * w / size + 2 * _RIDGE * w)
        return value, (expit(odds) - labels) @ terms + slope

    def hessian(w: Array) -> Array:
        chance = expit(terms @ w)
        curvature = _LASSO * _ROUNDING**2 / np.hypot(w, _ROUNDING) ** 3 + 2 * _RIDGE
        return (terms.T * (chance * (1 - chance))) @ terms + np.diag(is_penalised * curvature)

    start, options = np.zeros(terms.shape[1]), {"gtol": _LASSO / 50, "maxiter": 100}
    return minimize(loss, start, method="trust-exact", jac=True, hess=hessian, options=options).x
