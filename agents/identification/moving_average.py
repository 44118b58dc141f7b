"""Regression with moving-average noise, by exact maximum likelihood.

    target_k = regressors_k theta + e_k + c_1 e_{k-1} + ... + c_n e_{k-n}

The noise covariance is banded. Whitening by its Cholesky factor L leaves ordinary least squares
in theta, and needs neither initial conditions nor a stable inverse filter.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_triangular, toeplitz

from agents.linalg import triangle
from ddpc_gym.checks import Array

_ITERATIONS = 15
_SMALL_GAIN = 0.05  # in -2 log likelihood


@dataclass(frozen=True)
class Whitened:
    """A regression after whitening by the noise polynomial [1, c]."""

    c: Array
    rows: Array
    factor: Array
    cholesky: Array
    log_determinant: float

    @property
    def deviance(self) -> float:
        """-2 log likelihood, up to a constant: N log |residual|^2 + log det(L L')."""
        return len(self.rows) * np.log(self.factor[-1, -1] ** 2) + self.log_determinant


class MovingAverageRegression:
    """`rows` holds the regressors and, last, the target. `experiment` labels each row's origin."""

    def __init__(self, rows: Array, experiment: NDArray[np.intp], floor: float) -> None:
        self._rows, self._experiment = np.asfortranarray(rows), experiment
        self._floor = floor * np.eye(rows.shape[1])

    def fit(self, starts: list[Array], innovations: Array) -> Whitened:
        """Gauss-Newton from the best of `starts` and of Hannan and Rissanen's estimate."""
        order = len(starts[0])
        starts = [*starts, self._lag_coefficients(self._rows, self._lagged(innovations, order))]
        best = self._whiten(np.zeros(order))
        assert best is not None
        for c in starts:
            if (start := self._whiten(c)) and start.deviance < best.deviance:
                best = start
        for _ in range(_ITERATIONS):
            step = self._step(best)
            trials = (self._whiten(best.c + length * step) for length in (1.0, 0.4, 0.1))
            better = next((t for t in trials if t and t.deviance < best.deviance), best)
            best, gain = better, best.deviance - better.deviance
            if gain < _SMALL_GAIN:
                break
        return best

    def _step(self, fit: Whitened) -> Array:
        """The residual's derivative by c_j is its own lag j, whitened once more."""
        theta = solve_triangular(fit.factor[:-1, :-1], fit.factor[:-1, -1], check_finite=False)
        residual = fit.rows @ np.append(-theta, 1.0)
        lags = lapack.dtbtrs(fit.cholesky, self._lagged(residual, len(fit.c)), uplo="L")[0]
        return self._lag_coefficients(fit.rows, lags)

    def _lag_coefficients(self, rows: Array, lags: Array) -> Array:
        """The coefficients of `lags` when they join the regressors."""
        joined = np.hstack([rows[:, :-1], lags, rows[:, -1:]])
        factor = triangle(np.vstack([joined, self._floor[0, 0] * np.eye(joined.shape[1])]))
        last = slice(-1 - lags.shape[1], -1)
        return solve_triangular(factor[last, last], factor[last, -1], check_finite=False)

    def _lagged(self, signal: Array, order: int) -> Array:
        lags = np.zeros((len(signal), order))
        for lag in range(1, order + 1):
            lags[lag:, lag - 1] = signal[:-lag] * self._joined(lag)
        return lags

    def _joined(self, lag: int) -> NDArray[np.bool_]:
        """Whether rows k and k + lag come from one experiment."""
        return self._experiment[lag:] == self._experiment[:-lag]

    def _whiten(self, c: Array) -> Whitened | None:
        """None where the covariance is singular to working precision."""
        if not np.isfinite(c).all():
            return None
        c = _minimum_phase(c)
        band = np.repeat(_autocovariance(c)[:, None], len(self._rows), axis=1)
        if self._experiment[0] != self._experiment[-1]:
            for lag in range(1, len(band)):
                band[lag, :-lag] *= self._joined(lag)
        cholesky, failed = lapack.dpbtrf(band, lower=True)
        if failed:
            return None
        rows = lapack.dtbtrs(cholesky, self._rows, uplo="L")[0]
        factor = triangle(np.vstack([rows, self._floor]))
        return Whitened(c, rows, factor, cholesky, 2 * np.log(cholesky[0]).sum())


def prediction_error_filter(c: Array, lags: int) -> Array:
    """[1, -w], where w best predicts the moving average from its last `lags` values."""
    covariance = np.pad(_autocovariance(c), (0, lags))[: lags + 1]
    return np.append(1.0, -np.linalg.lstsq(toeplitz(covariance[:-1]), covariance[1:])[0])


def _autocovariance(c: Array) -> Array:
    polynomial = np.append(1.0, c)
    return np.correlate(polynomial, polynomial, "full")[len(c) :]


def _minimum_phase(c: Array) -> Array:
    """Mirror roots into the unit circle, which only rescales the covariance."""
    roots = np.roots(np.append(1.0, c))
    outside = np.abs(roots) > 1
    if not outside.any():
        return c
    roots[outside] = 1 / roots[outside].conj()
    return np.poly(roots)[1:].real
