"""Standardised regressors with quadratic terms, and the way from their fit to an `Expansion`."""

import numpy as np

from agents.identification.dataset import scale_of
from agents.models.expansion import Expansion
from ddpc_gym.checks import Array

# Up to this many variables, all products of two are regressors. Beyond it only the squares are,
# because a few hundred samples cannot determine more coefficients.
_MAX_CROSSED = 16


class Features:
    """The coordinates z = rotation (x - mean) / scale of some data x, and their pairwise products.

    Args:
        x: The data, with one row per sample. Each z has a mean of 0 and a variance of 1 on it.
        rotation: An orthogonal matrix. By default each z is one standardised variable.
        is_crossed: Whether to include products of different coordinates, where they are few enough.
    """

    def __init__(self, x: Array, rotation: Array | None = None, is_crossed: bool = True) -> None:
        size = x.shape[1]
        self.origin = x.mean(axis=0)
        matrix = (np.eye(size) if rotation is None else rotation) / scale_of(x)
        self._matrix = matrix / scale_of((x - self.origin) @ matrix.T)[:, None]
        is_crossed = is_crossed and size <= _MAX_CROSSED
        self._pairs = np.triu_indices(size) if is_crossed else np.diag_indices(size)

    def coordinates(self, x: Array) -> Array:
        """Return z for each row of x."""
        return (x - self.origin) @ self._matrix.T

    def terms(self, x: Array) -> Array:
        """Return z and then its products, for each row of x."""
        z = self.coordinates(x)
        return np.hstack([z, z[:, self._pairs[0]] * z[:, self._pairs[1]]])

    def quadratic(self, coefficients: Array) -> Array:
        """Return the Q for which [z, 1]' Q [z, 1] equals [terms, 1] coefficients."""
        size = len(self.origin)
        upper = np.zeros((size + 1, size + 1))
        upper[self._pairs] = coefficients[size:-1]
        upper[:, -1] = np.append(coefficients[:size], coefficients[-1])
        return (upper + upper.T) / 2

    def expansion(
        self, coefficients: Array | float, inverse_lengths: Array, centres: Array, weights: Array
    ) -> Expansion:
        """Return [terms, 1] coefficients + sum_c weights_c k(centres_c, inverse_lengths * z).

        One number for `coefficients` is a constant term. `centres` has one row per centre.
        """
        size = len(self.origin)
        if not isinstance(coefficients, np.ndarray):
            coefficients = np.append(np.zeros(size + len(self._pairs[0])), coefficients)
        to_z = np.eye(size + 1)
        to_z[:size, :size] = self._matrix
        quadratic = to_z.T @ self.quadratic(coefficients) @ to_z
        projection = inverse_lengths[:, None] * to_z[:size]
        return Expansion(self.origin, quadratic, projection, centres.T, weights)
