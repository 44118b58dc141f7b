"""Exact whitening of a regression with moving-average noise, for generalised least squares.

The ARMAX fit in `moving_average` whitens its rows for each trial of the noise polynomial c. The
noise is e_k + c_1 e_{k-1} + ... + c_n e_{k-n}, with e white. With S its covariance matrix,
whitening gives a matrix W such that

    W'W = rows' S^-1 rows

`Banded` does so by a Cholesky factorisation of S, and `Circulant` by the fast Fourier transform,
which is faster unless there are many experiments. In both, `experiment` gives the index of the
experiment from which each row comes. The noise of different experiments is independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from ddpc_gym.checks import Array


class Whitened(NamedTuple):
    """The whitened regression for one noise polynomial.

    Attributes:
        rows: `gaps` nuisance columns, followed by the whitened columns of the data. W is the
            residual of the latter after regression on the former.
        gaps: The number of nuisance columns, which only `Circulant` has.
        log_determinant: log det S, less log det G'G for the nuisance columns G.
        lags: A function from a signal to its lags 1 to n, whitened like the rows.
    """

    rows: Array
    gaps: int
    log_determinant: float
    lags: Callable[[Array], Array]


class Banded:
    """Whitening by W = L^-1 rows, where L is the banded Cholesky factor of S."""

    def __init__(self, rows: Array, experiment: NDArray[np.intp]) -> None:
        self._rows, self._experiment = rows, experiment

    def whitened(self, c: Array) -> Whitened | None:
        """Whiten the rows for the noise polynomial [1, c]. Return None if S is singular."""
        if (cholesky := self.cholesky(c)) is None:
            return None

        def lags(signal: Array) -> Array:
            return self.solve_lower(cholesky, self.lagged(signal, len(c)))

        return Whitened(
            self.solve_lower(cholesky, self._rows), 0, 2 * np.log(cholesky[0]).sum(), lags
        )

    def cholesky(self, c: Array) -> Array | None:
        """Return L in LAPACK's band storage, or None if S is singular to working precision."""
        band = np.repeat(autocovariance(c)[None], len(self._rows), axis=0).T
        if self._experiment[0] != self._experiment[-1]:
            for lag in range(1, len(band)):
                band[lag, :-lag] *= self._same_experiment(lag)
        cholesky, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        return None if failed else cholesky

    @staticmethod
    def solve_lower(cholesky: Array, signals: Array) -> Array:
        """Return L^-1 signals, for L in band storage."""
        return lapack.dtbtrs(cholesky, signals, uplo="L")[0]

    def lagged(self, signal: Array, order: int) -> Array:
        """Return the signal's lags 1 to `order` as columns, with zeros before each experiment."""
        lags = np.zeros((len(signal), order), order="F")
        for lag in range(1, order + 1):
            lags[lag:, lag - 1] = signal[:-lag] * self._same_experiment(lag)
        return lags

    def _same_experiment(self, lag: int) -> NDArray[np.bool_]:
        """Whether rows k and k + lag come from one experiment."""
        return self._experiment[lag:] == self._experiment[:-lag]


class Circulant:
    """Whitening in the frequency domain, by circulant embedding.

    With a gap of n unknown samples after each experiment, S is part of a circulant matrix, which
    the Fourier transform makes diagonal. Each unknown sample becomes one nuisance regressor. The
    rows' spectrum is computed once and divided by |C(e^iw)|, the gain of the noise polynomial, so a
    new c costs one product per value.
    """

    def __init__(self, rows: Array, experiment: NDArray[np.intp], order: int) -> None:
        self._positions = np.arange(len(rows)) + order * experiment
        self._length = len(rows) + (gaps := order * (int(experiment[-1]) + 1))
        columns = np.zeros((gaps + rows.shape[1], self._length))
        columns[range(gaps), np.delete(np.arange(self._length), self._positions)] = 1.0
        columns[gaps:, self._positions] = rows.T
        self._gaps, self._spectra = gaps, np.fft.rfft(columns).view(float)
        frequencies = np.arange(self._length // 2 + 1)
        delay = np.exp(-2j * np.pi / self._length * frequencies)
        self._delays = np.cumprod(np.broadcast_to(delay, (order, len(delay))), axis=0)
        # The real FFT omits negative frequencies, so all but 0 and Nyquist count twice.
        self._counts = np.where(2 * frequencies % self._length, 2.0, 1.0)

    def whitened(self, c: Array) -> Whitened | None:
        """Whiten the rows for the noise polynomial [1, c]. Return None if its gain has a zero."""
        power = np.square(np.abs(1 + (c @ self._delays.view(float)).view(complex)))
        if not power.min() > 0:
            return None
        weights = np.sqrt(self._counts / self._length / power)

        def lags(signal: Array) -> Array:
            """Whiten the signal's lags. Samples shifted past an experiment fall into its gap."""
            padded = np.zeros(self._length)
            padded[self._positions] = signal
            return (self._delays * (weights * np.fft.rfft(padded))).view(float).T

        rows = (self._spectra * weights.repeat(2)).T
        return Whitened(rows, self._gaps, float(self._counts @ np.log(power)), lags)


def autocovariance(c: Array) -> Array:
    """Return the autocovariance of the moving average [1, c] at lags 0 to n, for unit noise."""
    polynomial = np.concatenate(((1.0,), c))
    return np.correlate(polynomial, polynomial, "full")[len(c) :]
