"""One output's change as a linear term plus a Gaussian process, tuned by its evidence:

    t = [z, 1] b + f(z) + e,    cov f = amplitude^2 k,    k = (1 + |(z - z') / lengths|^2 / 16)^-8

This rational quadratic kernel is close to the Gaussian one, and needs no exponential.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from agents.identification.arx.evidence import HOPELESS
from agents.linalg import r_factor
from ddpc_gym.checks import Array

# A step's time goes with the first two, and so does not depend on the number of samples.
MAX_CENTRES = 128
DRAWS = 4
# Of a signal's size: the round-off of the float32 in which most environments observe.
NOISE_FLOOR = 1e-6
# The evidence costs the cube of the first. Centres are picked among the second.
_TUNING_ROWS = 250
_CANDIDATE_ROWS = 1000
_MAX_EVALUATIONS = 30
# Lengths in a regressor's standard deviations, and the noise's variance over the amplitude's.
_LENGTH_BOUNDS, _NOISE_RATIO_BOUNDS = (0.2, 1000.0), (1e-10, 1e3)
_INITIAL_LENGTH, _INITIAL_NOISE_RATIO = 1.5, 1e-2
# The prior on b, in standardised signals. It only matters where regressors repeat each other.
_LINEAR_PRIOR = 100.0
# In 90th percentiles of the errors; 8 standard deviations of Gaussian noise. Impacts lie beyond it.
_OUTLIER_THRESHOLD = 5.0
_ROUNDS = 3

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class KernelFit:
    """t = linear [z, 1] + weights k(centres, z).

    The first row of each is the posterior mean, and the others are draws of its error.

    Attributes:
        sharpness: 1 / lengths, and 0 for a regressor that the kernel ignores.
        errors: At each sample, had that one been left out.
        usual: The samples that are no outliers.
    """

    linear: Array
    weights: Array
    centres: Array
    inverse_lengths: Array
    amplitude: float
    errors: Array
    inliers: Mask


class _Prior(NamedTuple):
    inverse_lengths: Array
    noise_ratio: float


def kernel_fit(z: Array, t: Array, kernel_columns: int) -> KernelFit:
    """For standardised z and t. The kernel sees the first `curved` columns of z, if it pays."""
    linear = linear_fit(z, t, kernel_columns)
    if np.std(linear.errors) < NOISE_FLOOR or len(t) < 4 * (z.shape[1] + 1):
        return linear
    initial = _Prior(
        np.full(kernel_columns, 1 / (_INITIAL_LENGTH * kernel_columns**0.5)), _INITIAL_NOISE_RATIO
    )
    inliers = _posterior(z, t, initial, np.ones(len(t), dtype=bool)).inliers
    rows = np.flatnonzero(inliers)[_stratified_indices(int(inliers.sum()), _TUNING_ROWS)]
    prior = _tune_prior(z[rows], t[rows], initial)
    if prior is None:
        return linear_fit(z, t, kernel_columns, inliers)
    return _posterior(z, t, prior, inliers)


def linear_fit(
    z: Array, t: Array, kernel_columns: int = 0, inliers: Mask | None = None
) -> KernelFit:
    inliers = np.ones(len(t), dtype=bool) if inliers is None else inliers
    return _posterior(z, t, _Prior(np.zeros(kernel_columns), 1.0), inliers)


def kernel(a: Array, b: Array) -> Array:
    """Between the rows of a and b, which are in units of the lengths."""
    return _eighth_power(1 / (1 + cdist(a, b, "sqeuclidean") / 16))


def _eighth_power(values: Array) -> Array:
    return np.square(np.square(np.square(values)))


def _stratified_indices(count: int, max_count: int) -> NDArray[np.intp]:
    """Evenly, but for a jitter that keeps a period in the data from showing one phase alone."""
    if count <= max_count:
        return np.arange(count)
    jitter = np.random.default_rng(0).random(max_count)
    return np.unique(((np.arange(max_count) + jitter) * count / max_count).astype(np.intp))


def _tune_prior(z: Array, t: Array, initial: _Prior) -> _Prior | None:
    """The most probable lengths and noise; None if no kernel is about as probable."""
    kernel_columns = len(initial.inverse_lengths)
    left, singular_values, _ = np.linalg.svd(
        np.column_stack([z, np.ones(len(z))]), full_matrices=False
    )
    basis = left[:, singular_values > NOISE_FLOOR * singular_values[0]]
    dof = len(t) - basis.shape[1]
    best = minimize(
        _deviance,
        np.log([*initial.inverse_lengths, initial.noise_ratio]),
        (z[:, :kernel_columns], t, basis),
        "L-BFGS-B",
        jac=True,
        bounds=[-np.log(_LENGTH_BOUNDS[::-1])] * kernel_columns + [np.log(_NOISE_RATIO_BOUNDS)],
        options={"maxfun": _MAX_EVALUATIONS, "ftol": 1e-4},
    )
    linear_deviance = np.log(np.square(t - basis @ (basis.T @ t)).sum() + NOISE_FLOOR**2)
    if not dof * (linear_deviance - best.fun) > HOPELESS:
        return None
    inverse_lengths = np.exp(best.x[:-1])
    return _Prior(
        inverse_lengths * (inverse_lengths > 1.01 / _LENGTH_BOUNDS[1]), float(np.exp(best.x[-1]))
    )


def _deviance(logs: Array, z: Array, t: Array, basis: Array) -> tuple[float, Array]:
    """-2 log evidence per sample, and its gradient, with b and the amplitude integrated out.

    With F the basis of the linear terms and P = K^-1 - K^-1 F (F' K^-1 F)^-1 F' K^-1, it is
    log t'Pt + (log det K + log det F' K^-1 F) / (samples - terms).
    """
    scaled, ratio, dof = (z * np.exp(logs[:-1]), np.exp(logs[-1]), len(t) - basis.shape[1])
    base = 1 / (1 + cdist(scaled, scaled, "sqeuclidean") / 16)
    gram = _eighth_power(base)
    factor = lapack.dpotrf(gram + ratio * np.eye(len(t)), lower=True, clean=True)[0]
    whitener = lapack.dtrtri(factor, lower=True)[0]
    terms, triangular = np.linalg.qr(whitener @ basis)
    whitener -= terms @ (terms.T @ whitener)
    residual = whitener @ t
    misfit, alpha = residual @ residual, whitener.T @ residual
    log_determinant = 2 * np.log(np.abs([*factor.diagonal(), *triangular.diagonal()])).sum()
    slope = whitener.T @ whitener / dof - np.outer(alpha / misfit, alpha)
    noise_slope = ratio * np.trace(slope)
    slope *= gram * base
    by_length = 2 * (scaled * (slope @ scaled)).sum(axis=0) - 2 * slope.sum(axis=0) @ scaled**2
    return float(np.log(misfit) + log_determinant / dof), np.append(by_length, noise_slope)


def _select_centres(scaled: Array) -> tuple[Array, Array]:
    """Each is the sample that those before it explain least; and their kernel's Cholesky factor."""
    factor, variance = np.zeros((MAX_CENTRES, len(scaled))), np.ones(len(scaled))
    chosen: list[int] = []
    while scaled.any() and len(chosen) < MAX_CENTRES and variance.max() > _NOISE_RATIO_BOUNDS[0]:
        n, new = len(chosen), int(variance.argmax())
        column = kernel(scaled[new : new + 1], scaled)[0] - factor[:n, new] @ factor[:n]
        factor[n] = column / np.sqrt(variance[new])
        variance -= np.square(factor[n])
        chosen.append(new)
    return scaled[chosen], np.triu(factor[: len(chosen), chosen])


def _posterior(z: Array, t: Array, prior: _Prior, inliers: Mask) -> KernelFit:
    """Ridge regression on the centres' features. Each round finds noise and outliers anew."""
    scaled = z[:, : len(prior.inverse_lengths)] * prior.inverse_lengths
    centres, factor = _select_centres(
        scaled[inliers][_stratified_indices(int(inliers.sum()), _CANDIDATE_ROWS)]
    )
    size, to_weights = len(centres), np.linalg.inv(factor)
    features = kernel(scaled, centres) @ to_weights if size else scaled[:, :0]
    terms = np.column_stack([features, z, np.ones(len(z)), t])
    noise, ratio = NOISE_FLOOR, prior.noise_ratio
    for _ in range(_ROUNDS if size else 1):
        ridge = np.repeat([ratio**0.5, noise / _LINEAR_PRIOR, 0.0], [size, z.shape[1] + 1, 1])
        upper = r_factor(np.vstack([terms[inliers], np.diag(ridge)]))
        r_inverse = solve_triangular(upper[:-1, :-1], np.eye(len(upper) - 1), check_finite=False)
        mean, fitted = r_inverse @ upper[:-1, -1], inliers
        leverage = np.square(terms[:, :-1] @ r_inverse).sum(axis=1)
        residual_dof = np.where(inliers, (1 - leverage).clip(min=NOISE_FLOOR), 1.0)
        residuals = t - terms[:, :-1] @ mean
        noise = max(
            np.sqrt(np.square(residuals[inliers]).sum() / residual_dof[inliers].sum()), NOISE_FLOOR
        )
        if size:
            studentised = np.abs(residuals) / np.sqrt(np.where(inliers, residual_dof, 1 + leverage))
            percentile = max(np.quantile(studentised, 0.9), NOISE_FLOOR)
            inliers = studentised <= _OUTLIER_THRESHOLD * percentile
            # MacKay's update, from the number of features that the data determines.
            determined = size - ratio * np.square(r_inverse[:size]).sum()
            ratio = np.clip(
                noise**2 * determined / (mean[:size] @ mean[:size]), *_NOISE_RATIO_BOUNDS
            )
    draws = noise * np.random.default_rng(0).standard_normal((DRAWS, len(mean))) @ r_inverse.T
    rows = np.vstack([mean, draws])
    amplitude = float(noise / ratio**0.5) if size else 0.0
    weights = rows[:, :size] @ to_weights.T
    errors = residuals / residual_dof
    return KernelFit(
        rows[:, size:], weights, centres, prior.inverse_lengths, amplitude, errors, fitted
    )
