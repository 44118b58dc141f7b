"""The posterior and the evidence of one structure of a one-step model."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, toeplitz

from agents.identification.moving_average import Whitened, prediction_error_filter
from agents.identification.one_step import Layout
from agents.identification.structures import Structure
from agents.linalg import triangle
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
    spread: Array
    order: int
    shrinkage: float
    noise_order: int = 0


class _Ridge(NamedTuple):
    deviance: float
    shrinkage: float
    factor: Array


def with_white_noise(structure: Structure, factor: Array, samples: int) -> Candidate:
    """ARX, from the triangular factor of the structure's terms over all samples."""
    best = min((_ridge(structure, factor, samples, p) for p in _INPUT_PRIORS), key=lambda r: r[0])
    terms, inverse = structure.terms, lapack.dtrtri(best.factor[:-1, :-1])[0]
    coefficients, noise = inverse @ best.factor[:-1, -1], best.factor[-1, -1] / np.sqrt(samples)
    error, spread = np.append(-coefficients, 1.0) @ terms, noise * inverse.T @ terms[:-1]
    return Candidate(best.deviance, error, spread, structure.order, best.shrinkage)


def with_moving_average(structure: Structure, fit: Whitened, layout: Layout) -> Candidate:
    """ARMAX, as a predictor from the window: its equation times a filter that whitens."""
    samples, order = len(fit.rows), len(fit.c)
    white = with_white_noise(structure, fit.factor, samples)
    whitener = prediction_error_filter(fit.c, lags=len(layout.y) - 1 - structure.reach)
    return replace(
        white,
        deviance=white.deviance + fit.log_determinant + order * np.log(samples),
        error=_filtered(white.error, whitener, layout),
        spread=_filtered(white.spread, whitener, layout),
        noise_order=order,
    )


def _ridge(structure: Structure, factor: Array, samples: int, prior: float) -> _Ridge:
    """Ridge regression on the input terms X, with the k output terms projected out of X:

    -2 log evidence = N log(|residual|^2 + |b / prior|^2) + log det(I + prior^2 X'X) + k log N
    """
    k, size = len(structure.output_terms), factor.shape[1]
    shrunk = triangle(np.vstack([factor, np.eye(size)[k:-1] / prior]))
    squares = np.square(shrunk.diagonal())
    misfit = samples * np.log(squares[-1])
    complexity = np.log(prior**2 * squares[k:-1]).sum() + k * np.log(samples)
    return _Ridge(misfit + complexity, float(1 / prior**2), shrunk)


def _filtered(rows: Array, polynomial: Array, layout: Layout) -> Array:
    """Multiply each row, read as polynomials in the lag, by `polynomial`."""
    by_lag = np.hstack([layout.u, layout.y])
    result = np.zeros_like(rows)
    result[..., layout.one] = polynomial.sum() * rows[..., layout.one]
    product = toeplitz(
        np.pad(polynomial, (0, len(by_lag) - len(polynomial))), np.zeros(len(by_lag))
    )
    result[..., by_lag] = product @ rows[..., by_lag]
    return result
