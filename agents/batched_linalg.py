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


def by_entry(M: Stack) -> Stack:
    """Return the same matrices, stored so that each entry (i, j) is contiguous over the batch.

    Arithmetic on entries is then several times faster, and NumPy gives its results the same layout.
    Only matrices with two rows gain by this, so any others are returned as they are.
    """
    if M.shape[-2] != 2:
        return M
    result = _empty_by_entry(M.shape, M.dtype)
    result[...] = M
    return result


def matmul(left: Stack, right: Stack) -> Stack:
    """Return left @ right, with broadcasting over the leading axes."""
    inner, (rows, columns) = left.shape[-1], (left.shape[-2], right.shape[-1])
    if inner == 1:
        return left * right
    if inner > 2 or rows * columns > 8:
        return left @ right
    shape = (*np.broadcast_shapes(left.shape[:-2], right.shape[:-2]), rows, columns)
    result = _empty_by_entry(shape, np.result_type(left, right))
    np.multiply(left[..., :1], right[..., :1, :], out=result)
    result += np.multiply(left[..., 1:], right[..., 1:, :], out=np.empty_like(result))
    return result


def determinant(M: Stack) -> Stack:
    """Return the determinant of each matrix."""
    if M.shape[-1] == 2:
        return M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]
    return M[..., 0, 0] if M.shape[-1] == 1 else np.linalg.det(M)


def inverse(M: Stack) -> Stack:
    """Return the inverse of each matrix. A 2 x 2 one is its adjugate over its determinant."""
    if M.shape[-1] == 2:
        result = _empty_by_entry(M.shape, M.dtype)
        np.multiply(M[..., ::-1, ::-1].mT, (1 / determinant(M))[..., None, None], out=result)
        result[..., 0, 1] *= -1
        result[..., 1, 0] *= -1
        return result
    return 1 / M if M.shape[-1] == 1 else np.linalg.inv(M)


def solve(M: Stack, right: Stack) -> Stack:
    """Return X with M X = right, for each matrix."""
    return matmul(inverse(M), right) if M.shape[-1] <= 2 else np.linalg.solve(M, right)


def _empty_by_entry(shape: tuple[int, ...], dtype: Any) -> Stack:
    axes = len(shape)
    return np.empty(shape[-2:] + shape[:-2], dtype).transpose(*range(2, axes), 0, 1)
