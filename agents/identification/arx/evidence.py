"""Bayesian linear regression for one ARX or ARMAX structure: its posterior and its evidence.

The evidence (marginal likelihood) is the weight of a candidate in the model average behind
`CausalSPC` and `design`. The input coefficients b have a Gaussian prior, which makes the fit a
ridge regression. The k other coefficients, of the constant and past outputs, are not shrunk, and
are charged as in the Bayesian information criterion (BIC). Up to a constant,

    -2 log evidence = N log(|residual|^2 + |b / prior|^2) + log det(I + prior^2 X'X) + k log N

N is the number of samples, and X holds the input terms with the k other terms projected out.
`prior` is the prior standard deviation of b over that of the noise. It is chosen from a grid to
maximise the evidence (empirical Bayes). An ARMAX model is the same regression on whitened data.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack, toeplitz

from agents.identification.arx.moving_average import NoiseFit, prediction_error_filter
from agents.identification.arx.structures import Structure
from agents.linalg import r_factor, robust_svd, zero_padded
from agents.models.arx import RegressorLayout
from ddpc_gym.checks import Array

# These prior standard deviations of the input terms are tried, as multiples of the noise's. The
# last amounts to no shrinkage.
_INPUT_PRIORS = 10.0 ** np.array([-1.5, -1, -0.5, 0, 0.5, 1, 2, 4, 10])


@dataclass(frozen=True)
class Candidate:
    """One fitted equation for one output, as a row that acts on a one-step Hankel column h.

    The column is h = [1, u_p, y_p, u_k, y_k]: the past window, then the present input and output.

    Attributes:
        deviance: The value of -2 log evidence, so lower is better.
        error: The row whose product with h is the prediction error, y_k - prediction.
        covariance_root: A matrix S such that S'S is the posterior covariance of that row.
        order: The number of terms of each past output.
        shrinkage: The noise variance over the prior variance of the input terms.
        noise_order: The order of the moving-average noise polynomial, which is 0 for ARX.
    """

    deviance: float
    error: Array
    covariance_root: Array
    order: int
    shrinkage: float
    noise_order: int = 0


def arx_candidate(structure: Structure, factor: Array, samples: int) -> Candidate:
    """Fit an ARX candidate, given the R factor of the structure's terms over all samples."""
    k, deviances = len(structure.output_terms), _deviances(structure, factor, samples)
    prior = _INPUT_PRIORS[deviances.argmin()]
    shrunk = r_factor(np.concatenate([factor, np.eye(len(factor))[k:-1] / prior]))
    terms, inverse = structure.terms, lapack.dtrtri(shrunk[:-1, :-1])[0]
    coefficients, noise = inverse @ shrunk[:-1, -1], shrunk[-1, -1] / np.sqrt(samples)
    error, covariance_root = np.append(-coefficients, 1.0) @ terms, noise * inverse.T @ terms[:-1]
    return Candidate(deviances.min(), error, covariance_root, structure.order, float(1 / prior**2))


def armax_candidate(structure: Structure, fit: NoiseFit, layout: RegressorLayout) -> Candidate:
    """Convert an ARMAX fit to a candidate that predicts from the past window alone.

    The equation is multiplied by the finite prediction-error filter that whitens its noise. The
    deviance gains the log determinant of the noise's covariance, and log N for each coefficient of
    the noise polynomial.
    """
    samples, order = fit.samples, len(fit.c)
    white = arx_candidate(structure, fit.factor, samples)
    whitener = prediction_error_filter(fit.c, lags=len(layout.y) - 1 - structure.reach)
    rows = _filtered(np.vstack([white.error, white.covariance_root]), whitener, layout)
    deviance = white.deviance + fit.log_determinant + order * np.log(samples)
    return replace(
        white, deviance=deviance, error=rows[0], covariance_root=rows[1:], noise_order=order
    )


def _deviances(structure: Structure, factor: Array, samples: int) -> Array:
    """Return -2 log evidence for each of `_INPUT_PRIORS`, from one SVD of the input terms."""
    k = len(structure.output_terms)
    left, values, _ = robust_svd(factor[k:-1, k:-1])
    growth = 1 + np.square(_INPUT_PRIORS[:, None] * values)
    squares = factor[-1, -1] ** 2 + (np.square(factor[k:-1, -1] @ left) / growth).sum(axis=1)
    return samples * np.log(squares) + np.log(growth).sum(axis=1) + k * np.log(samples)


def _filtered(rows: Array, polynomial: Array, layout: RegressorLayout) -> Array:
    """Multiply each row, read as one polynomial in the lag for each channel, by `polynomial`."""
    by_lag = np.hstack([layout.u, layout.y])
    result = np.zeros_like(rows)
    result[..., layout.one] = polynomial.sum() * rows[..., layout.one]
    product = toeplitz(zero_padded(polynomial, len(by_lag)), np.zeros(len(by_lag)))
    result[..., by_lag] = product @ rows[..., by_lag]
    return result
