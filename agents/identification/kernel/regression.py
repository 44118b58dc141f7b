"""Sparse Gaussian process regression with a linear mean, for one output of `KernelSPC`'s model.

The target t is the output's change over one step, and z the regressor. Both are standardised:

    t = [z, 1] b + f(z) + e,    cov f = amplitude^2 k,    k = (1 + |(z - z') / lengths|^2 / 16)^-8

b holds linear coefficients, f is the Gaussian process and e is white noise. The rational quadratic
kernel k is close to the Gaussian kernel, and needs no exponential.

One length scale per regressor, and the noise, maximise the evidence (the restricted marginal
likelihood) on a subsample. The posterior then uses all samples except outliers, with f expanded on
a limited number of centres: the subset-of-regressors approximation.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from agents.identification.dataset import MAX_ITERATIONS, SUBSAMPLE
from agents.identification.segments import FOLDS
from agents.linalg import r_factor
from agents.significance import DECISIVE_DEVIANCE
from ddpc_gym.checks import Array
from ddpc_gym.numerics import NO_LIMIT, ROUND_OFF

# The kernel expansion has at most this many centres. Together with `DRAWS`, this sets the time of a
# control step, which therefore does not depend on the number of samples.
MAX_CENTRES = 128
# This many draws from the posterior represent the uncertainty of a prediction.
DRAWS = 4
# These rows of a fit's coefficients hold the posterior mean, and that mean with the draws.
MEAN, POSTERIOR = slice(1), slice(1 + DRAWS)
# Noise is taken to be at least this fraction of a signal's magnitude. That is the round-off of the
# float32 in which most environments observe.
NOISE_FLOOR = 1e-6
# The evidence is computed on at most this many samples, because its cost grows with their cube.
_TUNING_ROWS = 250
# The search keeps within these bounds. Length scales are in standard deviations of a regressor, and
# the noise ratio is the noise variance over amplitude^2.
_LENGTH_BOUNDS, _NOISE_RATIO_BOUNDS = (0.2, 1000.0), (1e-10, 1e3)
# The search starts here. The length is multiplied by the root of the number of kernel regressors.
_INITIAL_LENGTH, _INITIAL_NOISE_RATIO = 1.5, 1e-2
# The prior on b has this standard deviation, in standardised signals. It is so wide that it matters
# only where regressors are collinear.
_LINEAR_PRIOR = 100.0
# A residual beyond this multiple of the residuals' 90th percentile marks an outlier, such as a
# mechanical impact. That is 8 standard deviations of Gaussian noise.
OUTLIER_THRESHOLD = 5.0
# The posterior, the noise and the outliers are estimated in turn for this many rounds.
_ROUNDS = 3

Mask = NDArray[np.bool_]


class Basis(NamedTuple):
    """The functions of z on which f is expanded. Their coefficients are independent a priori.

    Attributes:
        inverse_lengths: 1 / lengths, and 0 for a regressor that the kernel ignores.
        centres: The kernel's centres, one per row, in units of the length scales. The most useful
            come first, and a linear fit has none.
        to_weights: The upper triangular map from the functions' coefficients to the centres'
            weights, which is the inverse Cholesky factor of their kernel matrix.
    """

    inverse_lengths: Array
    centres: Array
    to_weights: Array

    def terms(self, z: Array) -> Array:
        """Return the functions' values at each row of z, followed by z and 1."""
        scaled = z[:, : len(self.inverse_lengths)] * self.inverse_lengths
        values = kernel(scaled, self.centres) @ self.to_weights
        return np.column_stack([values, z, np.ones(len(z))])

    def first(self, count: int) -> "Basis":
        """Return the basis of the first `count` centres."""
        return Basis(self.inverse_lengths, self.centres[:count], self.to_weights[:count, :count])


@dataclass(frozen=True)
class KernelFit:
    """The fitted function t = basis.terms(z) coefficients.

    Attributes:
        coefficients: Row 0 is the posterior mean, and the next `DRAWS` are draws of its error. The
            last `FOLDS` rows are the means without each block of the data.
        amplitude: The prior standard deviation of the Gaussian process; 0 for a linear fit.
        errors: The one-step regression's leave-one-out error at each sample.
        inliers: A mask of the samples that it was fitted to. The others are outliers.
        levels: The lower and upper level at which the output saturates, in the plant's units.
    """

    basis: Basis
    coefficients: Array
    amplitude: float
    errors: Array
    inliers: Mask
    levels: tuple[float, float] = (-NO_LIMIT, NO_LIMIT)

    @property
    def linear(self) -> Array:
        """The rows of coefficients of [z, 1]."""
        return self.coefficients[:, len(self.basis.centres) :]

    @property
    def weights(self) -> Array:
        """The rows of weights of the centres."""
        return self.coefficients[:, : len(self.basis.centres)] @ self.basis.to_weights.T

    def on_basis(self, basis: Basis) -> "KernelFit":
        """Return the fit on the first part of its basis, or a linear fit on any basis."""
        size = len(basis.centres)
        kernel = np.pad(self.coefficients[:, : len(self.basis.centres)], ((0, 0), (0, size)))
        coefficients = np.hstack([kernel[:, :size], self.linear])
        amplitude = (self.amplitude or 1.0) if size else 0.0
        return replace(self, basis=basis, coefficients=coefficients, amplitude=amplitude)


class _Prior(NamedTuple):
    """The hyperparameters. `noise_ratio` is the noise variance over amplitude^2."""

    inverse_lengths: Array
    noise_ratio: float


def kernel_fit(
    z: Array,
    t: Array,
    kernel_columns: int,
    folds: Array,
    earlier: Array | None = None,
    outlier_threshold: float = OUTLIER_THRESHOLD,
) -> KernelFit:
    """Fit the targets t, in shape (samples,), to the regressors z, in shape (samples, columns).

    The kernel acts on the first `kernel_columns` columns of z. The result is a linear fit if that
    is already exact, if the samples are too few, or if the evidence does not favour a kernel.
    `folds` gives each sample's block for cross-validation.

    `earlier` holds the inverse length scales of a fit to part of the same data. They then find the
    outliers, and are kept if they predict better: the evidence has poor local optima.
    """
    linear = linear_fit(z, t, kernel_columns, folds)
    if np.std(linear.errors) < NOISE_FLOOR or len(t) < 4 * (z.shape[1] + 1):
        return linear
    initial = _Prior(_initial_inverse_lengths(kernel_columns), _INITIAL_NOISE_RATIO)
    start = (
        initial if earlier is None or not earlier.any() else _Prior(earlier, initial.noise_ratio)
    )
    first = _posterior(z, t, start, np.ones(len(t), dtype=bool), folds, outlier_threshold)
    inliers = first.inliers
    rows = np.flatnonzero(inliers)[stratified_indices(int(inliers.sum()), _TUNING_ROWS)]
    if (prior := _tune_prior(z[rows], t[rows], initial)) is None:
        tuned = linear_fit(z, t, kernel_columns, folds, inliers)
    else:
        tuned = _posterior(z, t, prior, inliers, folds, outlier_threshold)
    # The root keeps a few outliers from deciding.
    rivals = [tuned] if start is initial else [tuned, first]
    return min(rivals, key=lambda fit: float(np.sqrt(np.abs(fit.errors)).mean()))


def linear_fit(
    z: Array, t: Array, kernel_columns: int, folds: Array, inliers: Mask | None = None
) -> KernelFit:
    """Fit the linear term alone, to the `inliers` if given, and otherwise to all samples."""
    inliers = np.ones(len(t), dtype=bool) if inliers is None else inliers
    return _posterior(z, t, _Prior(np.zeros(kernel_columns), 1.0), inliers, folds)


def moderated_basis(z: Array, fit: KernelFit) -> Basis:
    """Return a basis whose length scales lie between those of `fit` and equal ones.

    Noise in the regressors misleads the one-step evidence, which may drop a regressor that matters.
    """
    own = fit.basis.inverse_lengths
    equal = _initial_inverse_lengths(len(own))
    return _select_centres(z, np.sqrt((own**2 + equal**2) / 2) if fit.amplitude else equal)


def _initial_inverse_lengths(kernel_columns: int) -> Array:
    return np.full(kernel_columns, 1 / (_INITIAL_LENGTH * kernel_columns**0.5))


def kernel(a: Array, b: Array) -> Array:
    """Return the kernel matrix between the rows of a and b, given in units of the length scales."""
    return _eighth_power(1 / (1 + cdist(a, b, "sqeuclidean") / 16))


def _eighth_power(values: Array) -> Array:
    return np.square(np.square(np.square(values)))


def stratified_indices(count: int, max_count: int) -> NDArray[np.intp]:
    """Pick at most `max_count` of `count` indices, one at random from each equal interval.

    A fixed spacing could sample a periodic signal at one phase alone. The seed is fixed.
    """
    if count <= max_count:
        return np.arange(count)
    jitter = np.random.default_rng(0).random(max_count)
    return np.unique(((np.arange(max_count) + jitter) * count / max_count).astype(np.intp))


def _tune_prior(z: Array, t: Array, initial: _Prior) -> _Prior | None:
    """Maximise the evidence over the length scales and the noise ratio, by L-BFGS-B.

    Return None if the linear model alone is about as probable. A regressor whose length scale
    reaches the upper bound is dropped from the kernel.
    """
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
        options={"maxfun": MAX_ITERATIONS, "ftol": 1e-4},
    )
    linear_deviance = np.log(np.square(t - basis @ (basis.T @ t)).sum() + NOISE_FLOOR**2)
    if not dof * (linear_deviance - best.fun) > DECISIVE_DEVIANCE:
        return None
    inverse_lengths = np.exp(best.x[:-1])
    return _Prior(
        inverse_lengths * (inverse_lengths > 1.01 / _LENGTH_BOUNDS[1]), float(np.exp(best.x[-1]))
    )


def _deviance(logs: Array, z: Array, t: Array, basis: Array) -> tuple[float, Array]:
    """Return -2 log evidence per degree of freedom, and its gradient by `logs`.

    `logs` holds the logarithms of the inverse length scales and of the noise ratio. b and the
    amplitude are integrated out. With K the kernel matrix plus noise, F the orthonormal `basis` of
    the linear terms and P = K^-1 - K^-1 F (F' K^-1 F)^-1 F' K^-1, the value is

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


def _select_centres(z: Array, inverse_lengths: Array) -> Basis:
    """Pick centres from a subsample of the rows of z by a pivoted Cholesky factorisation.

    Each centre is the sample with the largest variance given the earlier ones.
    """
    scaled = z[stratified_indices(len(z), SUBSAMPLE), : len(inverse_lengths)] * inverse_lengths
    factor, variance = np.zeros((MAX_CENTRES, len(scaled))), np.ones(len(scaled))
    chosen: list[int] = []
    while scaled.any() and len(chosen) < MAX_CENTRES and variance.max() > _NOISE_RATIO_BOUNDS[0]:
        n, new = len(chosen), int(variance.argmax())
        column = kernel(scaled[new : new + 1], scaled)[0] - factor[:n, new] @ factor[:n]
        factor[n] = column / np.sqrt(variance[new])
        variance -= np.square(factor[n])
        chosen.append(new)
    upper = np.triu(factor[: len(chosen), chosen])
    return Basis(inverse_lengths, scaled[chosen], np.linalg.inv(upper))


def _posterior(
    z: Array,
    t: Array,
    prior: _Prior,
    inliers: Mask,
    folds: Array,
    outlier_threshold: float = OUTLIER_THRESHOLD,
) -> KernelFit:
    """Compute the posterior by ridge regression on the centres' features and the linear terms.

    Each round estimates the noise, the noise ratio and the outliers anew.
    """
    basis = _select_centres(z[inliers], prior.inverse_lengths)
    size, terms = len(basis.centres), np.column_stack([basis.terms(z), t])
    noise, ratio = NOISE_FLOOR, prior.noise_ratio
    for _ in range(_ROUNDS if size else 1):
        ridge = np.repeat([ratio**0.5, noise / _LINEAR_PRIOR, 0.0], [size, z.shape[1] + 1, 1])
        upper = r_factor(np.vstack([terms[inliers], np.diag(ridge)]))
        r_inverse = solve_triangular(upper[:-1, :-1], np.eye(len(upper) - 1), check_finite=False)
        mean, fitted = r_inverse @ upper[:-1, -1], inliers
        whitened = terms[:, :-1] @ r_inverse
        leverage = np.square(whitened).sum(axis=1)
        residual_dof = np.where(inliers, (1 - leverage).clip(min=NOISE_FLOOR), 1.0)
        residuals = t - terms[:, :-1] @ mean
        noise = max(
            np.sqrt(np.square(residuals[inliers]).sum() / residual_dof[inliers].sum()), NOISE_FLOOR
        )
        if size:
            studentised = np.abs(residuals) / np.sqrt(np.where(inliers, residual_dof, 1 + leverage))
            percentile = max(np.quantile(studentised, 0.9), NOISE_FLOOR)
            inliers = studentised <= outlier_threshold * percentile
            # MacKay's evidence update, from the effective number of parameters.
            determined = size - ratio * np.square(r_inverse[:size]).sum()
            ratio = np.clip(
                noise**2 * determined / (mean[:size] @ mean[:size]), *_NOISE_RATIO_BOUNDS
            )
    draws = noise * np.random.default_rng(0).standard_normal((DRAWS, len(mean))) @ r_inverse.T
    rows = [mean, *draws]
    for fold in range(FOLDS):  # Woodbury's identity takes a block's samples out again
        own = whitened[is_own := fitted & (folds == fold)]
        others = (1 + ROUND_OFF) * np.eye(len(mean)) - own.T @ own
        rows.append(mean - r_inverse @ np.linalg.solve(others, residuals[is_own] @ own))
    amplitude = float(noise / ratio**0.5) if size else 0.0
    return KernelFit(basis, np.array(rows), amplitude, residuals / residual_dof, fitted)
