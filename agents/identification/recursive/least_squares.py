"""Square-root recursive least squares (RLS), in information form.

`AdaptiveSPC` uses this to refine its one-step ARX predictor from each new sample:

    y = coefficients phi + noise

where phi is the regressor and y the outputs. The estimate keeps the triangular factor R of the
information matrix R'R = sum phi phi', and updates it by a QR factorisation. That avoids squaring
the condition number, and takes constant time and memory per sample.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ddpc_gym.checks import Array

# LAPACK's blocked QR update works on this many columns at a time.
_BLOCK_SIZE = 8


@dataclass(frozen=True)
class Estimate:
    """An immutable least-squares estimate. Data is given as rows [phi, y].

    Attributes:
        coefficients: The estimate, in shape (outputs, regressors).
        information: The upper triangular R factor of the information matrix. The covariance of an
            output's coefficients is its noise variance times (R'R)^-1.
    """

    coefficients: Array
    information: Array

    def errors(self, rows: Array) -> Array:
        """Return the prediction errors y - coefficients phi, in shape (rows, outputs)."""
        size = len(self.information)
        return rows[:, size:] - rows[:, :size] @ self.coefficients.T

    def leverage(self, rows: Array) -> Array:
        """Return phi' (R'R)^-1 phi for each row.

        A new row's prediction error has 1 + leverage times the variance of the noise.
        """
        phi = rows[:, : len(self.information)]
        return np.square(lapack.dtrtrs(self.information, phi.T, trans=1)[0]).sum(axis=0)

    def updated(self, rows: Array) -> "Estimate":
        """Return the estimate with these rows added to its data."""
        size, errors = len(self.information), self.errors(rows)
        information, reflectors, blocks, _ = lapack.dtpqrt(
            0, min(size, _BLOCK_SIZE), self.information, rows[:, :size]
        )
        zeros = np.zeros((size, errors.shape[1]))
        rotated = lapack.dtpmqrt(0, reflectors, blocks, zeros, errors, trans="T")[0]
        return Estimate(self.coefficients + lapack.dtrtrs(information, rotated)[0].T, information)

    def with_forgetting(self, forgetting: float, floor: Array) -> "Estimate":
        """Return the estimate after exponential forgetting towards the R factor `floor`.

        With F the floor, the information becomes forgetting R'R + (1 - forgetting) F'F. It cannot
        decay below F'F, which prevents covariance wind-up.
        """
        size = len(floor)
        old, new = np.sqrt(forgetting) * self.information, np.sqrt(1 - forgetting) * floor
        return Estimate(self.coefficients, lapack.dtpqrt(size, min(size, _BLOCK_SIZE), old, new)[0])
