"""Square-root recursive least squares that can forget without winding up."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ddpc_gym.checks import Array

# Squared prediction errors this many times their expected size are a surprise.
_SURPRISE = 5.0
# How quickly the noise estimate follows, per update, and the least that it assumes.
_NOISE_RATE = 0.05
LEAST_VARIANCE = 1e-14


@dataclass
class RecursiveLeastSquares:
    """Updates y = coefficients phi from a few rows [phi, y] at a time, by a QR factorisation.

    Forgetting by a factor w leaves the information w R'R + (1 - w) F'F. The floor F is centred on
    the present estimate: it holds the coefficients still in directions that the data no longer
    excites, and biases nothing in those that it does.

    Attributes:
        coefficients: Shape (outputs, regressors).
        information: R, upper triangular, with the coefficients' covariance variance (R'R)^-1.
        floor: F, upper triangular.
        sample_share: The information of one sample of the fitted data, as a share of F'F.
        variance: Each output's noise variance.
    """

    coefficients: Array
    information: Array
    floor: Array
    sample_share: Array
    variance: Array

    def surprise(self, rows: Array) -> float:
        """How far beyond their expected size the rows' errors are, or 0. Tracks the noise too."""
        phi, errors = self._split(rows)
        leverage = np.square(lapack.dtrtrs(self.information, phi.T, trans=1)[0]).sum(axis=0)
        ratio = (1 / (1 + leverage)) @ np.square(errors) / (len(rows) * self.variance)
        # Capped, so that a change in the plant does not pass for noise.
        growth = 1 + _NOISE_RATE * (np.minimum(ratio, _SURPRISE) - 1)
        self.variance = np.maximum(self.variance * growth, LEAST_VARIANCE)
        worst = float(ratio.max())
        return worst if worst > _SURPRISE else 0.0

    def start_over(self, samples: float) -> None:
        """Keep the estimate, but trust it no more than so many samples of the fitted data."""
        self.information = np.sqrt(samples * self.sample_share) * self.floor

    def update(self, rows: Array, keep: float) -> None:
        """Weigh what is known by `keep`, then add the rows."""
        phi, errors = self._split(rows)
        information, size = self.information, len(self.information)
        if keep < 1:
            old, floor = np.sqrt(keep) * information, np.sqrt(1 - keep) * self.floor
            information = lapack.dtpqrt(size, min(size, 8), old, floor)[0]
        self.information, reflectors, blocks, _ = lapack.dtpqrt(0, min(size, 8), information, phi)
        zeros = np.zeros((size, errors.shape[1]))
        rotated = lapack.dtpmqrt(0, reflectors, blocks, zeros, errors, trans="T")[0]
        self.coefficients = self.coefficients + lapack.dtrtrs(self.information, rotated)[0].T

    def _split(self, rows: Array) -> tuple[Array, Array]:
        phi, y = rows[:, : len(self.information)], rows[:, len(self.information) :]
        return phi, y - phi @ self.coefficients.T
