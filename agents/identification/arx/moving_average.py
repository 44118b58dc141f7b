"""Linear regression with moving-average noise, by exact maximum likelihood.

This fits the ARMAX candidates of the model average on which `CausalSPC` and `design` rest:

    target_k = regressors_k theta + e_k + c_1 e_{k-1} + ... + c_n e_{k-n}

where e is white Gaussian noise. For a given noise polynomial c, whitening the rows leaves ordinary
least squares in the coefficients theta, so a Gauss-Newton search has to find only c. The exact
likelihood needs neither initial conditions nor a stable inverse filter.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, toeplitz

from agents.identification.arx.whitening import Banded, Circulant, Whitened, autocovariance
from agents.identification.dataset import MAX_ITERATIONS
from agents.linalg import fast_r_factor, zero_padded
from ddpc_gym.checks import Array, is_finite

# The search ends when a step lowers -2 log likelihood by less than this.
_TOLERANCE = 0.05


@dataclass(frozen=True)
class NoiseFit:
    """The regression for one noise polynomial [1, c].

    Attributes:
        c: The moving-average coefficients c_1 to c_n.
        factor: The R factor of the whitened rows [regressors, target].
        log_determinant: log det of the noise's covariance matrix, for e of unit variance.
        samples: The number N of rows.
    """

    c: Array
    factor: Array
    log_determinant: float
    samples: int

    @property
    def deviance(self) -> float:
        """The value of -2 log likelihood, up to a constant: N log |residual|^2 + log det."""
        return self.samples * np.log(self.factor[-1, -1] ** 2) + self.log_determinant


class MovingAverageRegression:
    """The search for the noise polynomial of one regression.

    Args:
        rows: A row [regressors, target] for each sample.
        experiment: The index of the experiment from which each row comes, rising from 0.
        floor: The square root of a small ridge, which keeps the R factor regular.
    """

    def __init__(self, rows: Array, experiment: NDArray[np.intp], floor: float) -> None:
        self._rows, self._experiment, self._floor = np.asfortranarray(rows), experiment, floor
        self._banded = Banded(self._rows, experiment)

    def fit(self, starts: list[Array], innovations: Array) -> NoiseFit:
        """Maximise the likelihood over c by Gauss-Newton steps, with a backtracking line search.

        The search begins at the best of `starts`, of c = 0 and of the Hannan-Rissanen estimate.
        That estimate regresses on lags of `innovations`, the residuals of a long ARX model.
        """
        order, columns = len(starts[0]), self._rows.shape[1]
        # Each experiment adds `order` columns to the circulant form, so many make it the slower.
        use_circulant = (self._experiment[-1] + 1) * order <= 2 * columns
        self._whitening = (
            Circulant(self._rows, self._experiment, order) if use_circulant else self._banded
        )
        guess = self._lag_coefficients(self._rows, self._banded.lagged(innovations, order))
        trials = filter(None, map(self._evaluate, [np.zeros(order), *starts, guess]))
        found = self._first_usable(sorted(trials, key=lambda trial: trial[0].deviance))
        assert found is not None
        for _ in range(MAX_ITERATIONS):
            best, step = found[0], self._gauss_newton_step(*found)
            trials = filter(
                None, (self._evaluate(best.c + length * step) for length in (1.0, 0.4, 0.1))
            )
            found = self._first_usable(t for t in trials if t[0].deviance < best.deviance) or found
            if best.deviance - found[0].deviance < _TOLERANCE:
                break
        return found[0]

    def _evaluate(self, c: Array) -> tuple[NoiseFit, Whitened] | None:
        """Fit the regression for the minimum-phase equivalent of c; None if that is unusable."""
        if not is_finite(c):
            return None
        c = _minimum_phase(c)
        if (white := self._whitening.whitened(c)) is None:
            return None
        factor, gaps = fast_r_factor(white.rows, self._floor), white.gaps
        log_determinant = white.log_determinant + np.log(factor.diagonal()[:gaps] ** 2).sum()
        return NoiseFit(c, factor[gaps:, gaps:], log_determinant, len(self._rows)), white

    def _first_usable(
        self, trials: Iterable[tuple[NoiseFit, Whitened]]
    ) -> tuple[NoiseFit, Whitened, Array] | None:
        """Return the first trial with a regular noise covariance, plus its Cholesky factor."""
        for fit, white in trials:
            if (cholesky := self._banded.cholesky(fit.c)) is not None:
                return fit, white, cholesky
        return None

    def _gauss_newton_step(self, fit: NoiseFit, white: Whitened, cholesky: Array) -> Array:
        """Return the Gauss-Newton step in c.

        The innovations' derivative by c_j is, up to its sign, their own lag j, whitened once more.
        """
        theta = lapack.dtrtrs(fit.factor[:-1, :-1], fit.factor[:-1, -1])[0]
        innovations = self._banded.solve_lower(cholesky, self._rows @ np.append(-theta, 1.0))
        return self._lag_coefficients(white.rows, white.lags(innovations))

    def _lag_coefficients(self, rows: Array, lags: Array) -> Array:
        """Return the least-squares coefficients of `lags` when they join the regressors."""
        joined = np.concatenate([rows.T[:-1], lags.T, rows.T[-1:]]).T
        factor, last = fast_r_factor(joined, self._floor), slice(-1 - lags.shape[1], -1)
        return lapack.dtrtrs(factor[last, last], factor[last, -1])[0]


def prediction_error_filter(c: Array, lags: int) -> Array:
    """Return the finite filter [1, -w] that approximately whitens the moving average [1, c].

    w is the best linear predictor of the noise from its last `lags` values (Yule-Walker equations).
    """
    covariance = zero_padded(autocovariance(c)[: lags + 1], lags + 1)
    return np.append(1.0, -np.linalg.lstsq(toeplitz(covariance[:-1]), covariance[1:])[0])


def _minimum_phase(c: Array) -> Array:
    """Reflect the roots of [1, c] into the unit circle, which only rescales the covariance."""
    if _is_minimum_phase(c.tolist()):
        return c
    # np.roots and np.poly would take a sixth of the whole search.
    companion = np.concatenate([-c[None], np.eye(len(c) - 1, len(c))])
    real, imaginary, *_ = lapack.dgeev(companion, compute_vl=False, compute_vr=False)
    polynomial = [1 + 0j]
    for root in map(complex, real, imaginary):
        inside = 1 / root.conjugate() if abs(root) > 1 else root
        polynomial = [
            a - inside * b for a, b in zip([*polynomial, 0], [0, *polynomial], strict=True)
        ]
    return np.real(polynomial[1:])


def _is_minimum_phase(c: list[float]) -> bool:
    """Whether all roots of [1, c] lie inside the unit circle.

    The Schur-Cohn test takes a tenth of the time of finding the roots.
    """
    while c:
        if not abs(k := c.pop()) < 1:
            return False
        c = [(a - k * b) / (1 - k * k) for a, b in zip(c, reversed(c), strict=True)]
    return True
