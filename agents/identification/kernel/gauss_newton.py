"""The linear algebra of `prediction_error`: Gauss-Newton equations, kept by block of the data.

Near the present coefficients c, a term of the objective is the quadratic c' H c - 2 g' c. It is a
sum over the blocks, so leaving one out for cross-validation only subtracts its H and g.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ddpc_gym.checks import Array

# The kernel's prior standard deviation is chosen among these, in standardised signals.
_AMPLITUDES = np.geomspace(1e-3, 1e3, 61)


class Quadratic(NamedTuple):
    """A quadratic with an H and a g for each block. Methods raise `LinAlgError` if H is not finite.

    A `precision` holds the inverse prior variance of each coefficient, whose prior mean is 0.
    """

    hessians: Array
    gradients: Array

    def plus(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.hessians + other.hessians, self.gradients + other.gradients)

    def value(self, c: Array) -> float:
        return float(c @ (self.hessians @ c - 2 * self.gradients).sum(axis=0))

    def minimum(self, precision: Array) -> Array:
        """Return the posterior mean."""
        return _solve(self._posterior(precision), self.gradients.sum(axis=0))

    def draws(self, precision: Array, count: int) -> Array:
        """Return `count` draws of the posterior's error, which are the same on every call."""
        normal = np.random.default_rng(0).standard_normal((len(precision), count))
        return solve_triangular(_cholesky(self._posterior(precision)), normal).T

    def without_each_block(self, precision: Array, c: Array) -> Array:
        """Return the coefficients after one step from c that takes out a block's own slope."""
        total = self._posterior(precision)
        return c + np.array([_solve(total - H, H @ c - g) for H, g in zip(*self, strict=True)])

    def best_amplitude(
        self, c: Array, own: slice, size: int, linear_precision: float
    ) -> tuple[float, float]:
        """Return the kernel amplitude of most evidence, and its gain in -2 log evidence over none.

        The output has the coefficients `own`, of which the first `size` are the kernel's. Its
        linear terms are integrated out, and the other outputs' coefficients are held at c.
        """
        hessian, gradient = (part[:, own].sum(axis=0) for part in self)
        H = hessian[:, own]
        g = gradient - hessian @ c + H @ c[own]
        linear = H[size:, size:] + linear_precision * np.eye(len(H) - size)
        explained = _solve(linear, H[size:, :size]).T
        values, vectors = np.linalg.eigh(H[:size, :size] - explained @ H[size:, :size])
        slopes, variances = (g[:size] - explained @ g[size:]) @ vectors, _AMPLITUDES[:, None] ** 2
        growth = 1 + variances * values.clip(min=0)
        gains = (variances * slopes**2 / growth - np.log(growth)).sum(axis=1)
        return float(_AMPLITUDES[gains.argmax()]), float(gains.max())

    def _posterior(self, precision: Array) -> Array:
        return self.hessians.sum(axis=0) + np.diag(precision)


def _cholesky(matrix: Array) -> Array:
    """Return the upper factor, with the diagonal raised by its round-off."""
    if not np.isfinite(matrix.sum()):
        raise np.linalg.LinAlgError("The sensitivities diverged.")
    return np.linalg.cholesky(matrix + 1e-12 * np.diag(matrix.diagonal())).T


def _solve(matrix: Array, right: Array) -> Array:
    return lapack.dpotrs(_cholesky(matrix), right)[0]
