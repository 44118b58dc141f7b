"""Products, determinants and inverses of batches of small matrices, such as one per frequency.

Frequency-response analysis needs these for many 1 x 1 or 2 x 2 matrices at once. NumPy calls BLAS
or LAPACK for each matrix, and at such sizes the call takes ten times as long as the arithmetic.
These functions use the closed forms there, elementwise over the batch, and leave larger matrices
to NumPy. Every argument has shape (..., rows, columns), and may be complex.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Stack = NDArray[Any]


def matmul(left: Stack, right: Stack) -> Stack:
    """Return left @ right, with broadcasting over the leading axes."""
    inner, (rows, columns) = left.shape[-1], (left.shape[-2], right.shape[-1])
    if inner == 1:
        return left * right
    if inner > 2 or rows * columns > 8:
        return left @ right
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    result = np.empty((*batch, rows, columns), np.result_type(left, right))
    for i, j in np.ndindex(rows, columns):
        result[..., i, j] = left[..., i, 0] * right[..., 0, j] + left[..., i, 1] * right[..., 1, j]
    return result


def determinant(M: Stack) -> Stack:
    """Return the determinant of each matrix."""
    if M.shape[-1] == 2:
        return M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]
    return M[..., 0, 0] if M.shape[-1] == 1 else np.linalg.det(M)


def inverse(M: Stack) -> Stack:
    """Return the inverse of each matrix. A 2 x 2 one is its adjugate over its determinant."""
    if M.shape[-1] == 2:
        return M[..., ::-1, ::-1].mT * [[1, -1], [-1, 1]] * (1 / determinant(M))[..., None, None]
    return 1 / M if M.shape[-1] == 1 else np.linalg.inv(M)


def solve(M: Stack, right: Stack) -> Stack:
    """Return X with M X = right, for each matrix."""
    return matmul(inverse(M), right) if M.shape[-1] <= 2 else np.linalg.solve(M, right)
