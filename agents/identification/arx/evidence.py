"""The posterior and the evidence of one structure of a one-step model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack, toeplitz

from agents.identification.arx.moving_average import NoiseFit, prediction_error_filter
from agents.identification.arx.structures import Structure
from agents.linalg import r_factor, robust_svd, zero_padded
from agents.models.arx import RegressorLayout
from ddpc_gym.checks import Array

# Prior standard deviations of the input terms, in units of the noise; each is tried.
_INPUT_PRIORS = 10.0 ** np.array([-1.5, -1, -0.5, 0, 0.5, 1, 2, 4, 10])
# In -2 log evidence: a candidate this far behind the best has no weight to speak of.
HOPELESS = 20.0


@dataclass(frozen=True)
class Candidate:
    """One output's equation: error h = noise, for a one-step Hankel column h.

    Attributes:
        deviance: -2 log evidence.
        error: The row y_k - prediction.
        spread: S'S is the covariance of that row.
        shrinkage: The noise variance over the prior variance of the input terms.
    """

    deviance: float
    error: Array
    covariance_root: Array
    order: int
    shrinkage: float
    noise_order: int = 0


def arx_candidate(structure: Structure, factor: Array, samples: int) -> Candidate:
    """ARX, from the triangular factor of the structure's terms over all samples."""
    k, deviances = len(structure.output_terms), _deviances(structure, factor, samples)
    prior = _INPUT_PRIORS[deviances.argmin()]
    shrunk = r_factor(np.concatenate([factor, np.eye(len(factor))[k:-1] / prior]))
    terms, inverse = structure.terms, lapack.dtrtri(shrunk[:-1, :-1])[0]
    coefficients, noise = inverse @ shrunk[:-1, -1], shrunk[-1, -1] / np.sqrt(samples)
    error, covariance_root = np.append(-coefficients, 1.0) @ terms, noise * inverse.T @ terms[:-1]
    return Candidate(deviances.min(), error, covariance_root, structure.order, float(1 / prior**2))


def armax_candidate(structure: Structure, fit: NoiseFit, layout: RegressorLayout) -> Candidate:
    """ARMAX, as a predictor from the window: its equation times a filter that whitens."""
    samples, order = fit.samples, len(fit.c)
    white = arx_candidate(structure, fit.factor, samples)
    whitener = prediction_error_filter(fit.c, lags=len(layout.y) - 1 - structure.reach)
    rows = _filtered(np.vstack([white.error, white.covariance_root]), whitener, layout)
    deviance = white.deviance + fit.log_determinant + order * np.log(samples)
    return replace(
        white, deviance=deviance, error=rows[0], covariance_root=rows[1:], noise_order=order
    )


def _deviances(structure: Structure, factor: Array, samples: int) -> Array:
    """For each prior, of ridge regression on the input terms X, less what the k others explain:

    -2 log evidence = N log(|residual|^2 + |b / prior|^2) + log det(I + prior^2 X'X) + k log N
    """
    k = len(structure.output_terms)
    left, values, _ = robust_svd(factor[k:-1, k:-1])
    growth = 1 + np.square(_INPUT_PRIORS[:, None] * values)
    squares = factor[-1, -1] ** 2 + (np.square(factor[k:-1, -1] @ left) / growth).sum(axis=1)
    return samples * np.log(squares) + np.log(growth).sum(axis=1) + k * np.log(samples)


def _filtered(rows: Array, polynomial: Array, layout: RegressorLayout) -> Array:
    """Multiply each row, read as polynomials in the lag, by `polynomial`."""
    by_lag = np.hstack([layout.u, layout.y])
    result = np.zeros_like(rows)
    result[..., layout.one] = polynomial.sum() * rows[..., layout.one]
    product = toeplitz(zero_padded(polynomial, len(by_lag)), np.zeros(len(by_lag)))
    result[..., by_lag] = product @ rows[..., by_lag]
    return result
