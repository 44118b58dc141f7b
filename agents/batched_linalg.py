"""Arithmetic on stacks of small matrices, such as one for each frequency.

NumPy calls BLAS or LAPACK once for each, which for the smallest takes ten times the arithmetic.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Stack = NDArray[Any]


def matmul(left: Stack, right: Stack) -> Stack:
    """left @ right."""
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
    if M.shape[-1] == 2:
        return M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]
    return M[..., 0, 0] if M.shape[-1] == 1 else np.linalg.det(M)


def inverse(M: Stack) -> Stack:
    if M.shape[-1] == 2:
        return M[..., ::-1, ::-1].mT * [[1, -1], [-1, 1]] * (1 / determinant(M))[..., None, None]
    return 1 / M if M.shape[-1] == 1 else np.linalg.inv(M)


def solve(M: Stack, right: Stack) -> Stack:
    return matmul(inverse(M), right) if M.shape[-1] <= 2 else np.linalg.solve(M, right)
