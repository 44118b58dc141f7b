"""Square-root recursive least squares."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ddpc_gym.checks import Array

_BLOCK_SIZE = 8  # LAPACK's block size


@dataclass(frozen=True)
class Estimate:
    """y = coefficients phi, updated from a few rows [phi, y] at a time by a QR factorisation.

    Attributes:
        coefficients: Shape (outputs, regressors).
        information: R, upper triangular. Their covariance is the noise variance times (R'R)^-1.
    """

    coefficients: Array
    information: Array

    def errors(self, rows: Array) -> Array:
        size = len(self.information)
        return rows[:, size:] - rows[:, :size] @ self.coefficients.T

    def leverage(self, rows: Array) -> Array:
        """phi' (R'R)^-1 phi: each row's error is expected to have 1 + this times the variance."""
        phi = rows[:, : len(self.information)]
        return np.square(lapack.dtrtrs(self.information, phi.T, trans=1)[0]).sum(axis=0)

    def updated(self, rows: Array) -> "Estimate":
        size, errors = len(self.information), self.errors(rows)
        information, reflectors, blocks, _ = lapack.dtpqrt(
            0, min(size, _BLOCK_SIZE), self.information, rows[:, :size]
        )
        zeros = np.zeros((size, errors.shape[1]))
        rotated = lapack.dtpmqrt(0, reflectors, blocks, zeros, errors, trans="T")[0]
        return Estimate(self.coefficients + lapack.dtrtrs(information, rotated)[0].T, information)

    def faded(self, forgetting: float, floor: Array) -> "Estimate":
        """With the information keep R'R + (1 - keep) F'F, which never falls below the floor F."""
        size = len(floor)
        old, new = np.sqrt(forgetting) * self.information, np.sqrt(1 - forgetting) * floor
        return Estimate(self.coefficients, lapack.dtpqrt(size, min(size, _BLOCK_SIZE), old, new)[0])
