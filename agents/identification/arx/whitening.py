"""Two exact ways to whiten rows whose noise is the moving average e_k + sum c_j e_{k-j}.

With S its covariance, each gives W such that W'W = rows' S^-1 rows. `experiment` labels each row's
origin; the noise of different experiments is independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from ddpc_gym.checks import Array


class Whitened(NamedTuple):
    """W is what the first `gaps` columns of `rows` leave unexplained of the others.

    Attributes:
        log_determinant: log det S, less that of those columns' products.
        lags: From a signal to its lags 1 to n, whitened alike.
    """

    rows: Array
    gaps: int
    log_determinant: float
    lags: Callable[[Array], Array]


class Banded:
    """W = L^-1 rows, with the banded Cholesky factor L of S. It goes through the rows in turn."""

    def __init__(self, rows: Array, experiment: NDArray[np.intp]) -> None:
        self._rows, self._experiment = rows, experiment

    def whitened(self, c: Array) -> Whitened | None:
        if (cholesky := self.cholesky(c)) is None:
            return None

        def lags(signal: Array) -> Array:
            return self.solve_lower(cholesky, self.lagged(signal, len(c)))

        return Whitened(
            self.solve_lower(cholesky, self._rows), 0, 2 * np.log(cholesky[0]).sum(), lags
        )

    def cholesky(self, c: Array) -> Array | None:
        """None where S is singular to working precision."""
        band = np.repeat(autocovariance(c)[None], len(self._rows), axis=0).T
        if self._experiment[0] != self._experiment[-1]:
            for lag in range(1, len(band)):
                band[lag, :-lag] *= self._same_experiment(lag)
        cholesky, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        return None if failed else cholesky

    @staticmethod
    def solve_lower(cholesky: Array, signals: Array) -> Array:
        return lapack.dtbtrs(cholesky, signals, uplo="L")[0]

    def lagged(self, signal: Array, order: int) -> Array:
        lags = np.zeros((len(signal), order), order="F")
        for lag in range(1, order + 1):
            lags[lag:, lag - 1] = signal[:-lag] * self._same_experiment(lag)
        return lags

    def _same_experiment(self, lag: int) -> NDArray[np.bool_]:
        """Whether rows k and k + lag come from one experiment."""
        return self._experiment[lag:] == self._experiment[:-lag]


class Circulant:
    """W = the rows' spectrum / |C(e^iw)|, so that a new c costs one product per value.

    With a gap of n unknown samples after each experiment, S is part of a circulant matrix, which
    the Fourier transform makes diagonal. Each of those samples is one more regressor.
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
        # Each frequency stands for its mirror image too, unless it is its own.
        self._counts = np.where(2 * frequencies % self._length, 2.0, 1.0)

    def whitened(self, c: Array) -> Whitened | None:
        power = np.square(np.abs(1 + (c @ self._delays.view(float)).view(complex)))
        if not power.min() > 0:
            return None
        weights = np.sqrt(self._counts / self._length / power)

        def lags(signal: Array) -> Array:
            """What a lag pushes past the end of an experiment falls into a gap."""
            padded = np.zeros(self._length)
            padded[self._positions] = signal
            return (self._delays * (weights * np.fft.rfft(padded))).view(float).T

        rows = (self._spectra * weights.repeat(2)).T
        return Whitened(rows, self._gaps, float(self._counts @ np.log(power)), lags)


def autocovariance(c: Array) -> Array:
    polynomial = np.concatenate(((1.0,), c))
    return np.correlate(polynomial, polynomial, "full")[len(c) :]
