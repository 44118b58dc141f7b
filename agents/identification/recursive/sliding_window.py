"""Least squares on a sliding window of rows, by QR updates and without downdating.

Removing a row from a QR factor is unstable when the data is nearly rank deficient, as that of a
quiet loop is. So for each block of steps, the rows that stay throughout the block are factorised
once. A step then adds to that factor the few rows that will leave or have just come. With blocks of
sqrt(N) steps for N rows, both parts take a time in proportion to sqrt(N) per step.
"""

import math

import numpy as np
from scipy.linalg import lapack

from agents.linalg import RANK_TOLERANCE, pinv_and_subspaces, r_factor
from agents.models.arx import Indices
from ddpc_gym.checks import Array

# LAPACK applies this many Householder reflections at a time.
_REFLECTIONS = 8


class SlidingRegression:
    """The regression of some columns on others, over the last `capacity` rows.

    Args:
        rows: The first rows, oldest first.
        capacity: The largest number of rows. Beyond it, each new row replaces the oldest.
        regressors, targets: The indices of those columns.
    """

    def __init__(self, rows: Array, capacity: int, regressors: Indices, targets: Indices) -> None:
        self._capacity, self._size = capacity, len(regressors)
        self._columns = np.concatenate([regressors, targets])
        self._start_block(rows[-capacity:])

    @property
    def rows(self) -> Array:
        """The rows in the window, as a view that later steps do not change."""
        return self._buffer[max(self._end - self._capacity, 0) : self._end]

    def add(self, row: Array) -> None:
        """Move the window on by one row."""
        if self._end == len(self._buffer):
            self._start_block(self.rows)
        self._buffer[self._end] = row
        self._end += 1

    def coefficients(self) -> Array:
        """Return the solution of least norm, in shape (targets, regressors)."""
        buffer, staying, size = self._buffer, self._staying, self._size
        leaving = buffer[max(self._end - self._capacity, 0) : staying.start]
        others = np.concatenate([leaving, buffer[staying.stop : self._end]])[:, self._columns]
        factor = lapack.dtpqrt(0, min(_REFLECTIONS, size), self._factor, others)[0]
        triangle, projected = factor[:size, :size], factor[:size, size:]
        if lapack.dtrcon(triangle)[0] > RANK_TOLERANCE:
            return lapack.dtrtrs(triangle, projected)[0].T
        return (pinv_and_subspaces(triangle)[0] @ projected).T

    def _start_block(self, rows: Array) -> None:
        steps, width = math.isqrt(self._capacity), len(self._columns)
        self._buffer, self._end = np.pad(rows, ((0, steps), (0, 0))), len(rows)
        self._staying = slice(max(len(rows) + steps - self._capacity, 0), len(rows))
        # Rows of zeros make the factor square, however few rows stay.
        staying = rows[self._staying, self._columns]
        self._factor = r_factor(np.vstack([staying, np.zeros((width, width))]))
