"""Rank-aware linear algebra. Noise-free data makes every data matrix rank deficient."""

import functools
from contextlib import AbstractContextManager

import numpy as np
from scipy.linalg import lapack, svd
from threadpoolctl import ThreadpoolController

from ddpc_gym.checks import Array

# Singular values below this share of the largest are round-off. Signals are scaled beforehand.
RANK_TOLERANCE = 1e-10


def one_thread() -> AbstractContextManager[object]:
    """On matrices this small, more BLAS threads only wait for each other and change round-off."""
    return _thread_pools().limit(limits=1)


_thread_pools = functools.cache(ThreadpoolController)


def decompose(matrix: Array) -> tuple[Array, Array, Array]:
    """The pseudo-inverse, and orthonormal columns that span the row space and the null space."""
    wide = matrix.shape[0] < matrix.shape[1]
    try:
        left, values, right = svd(matrix, full_matrices=wide, check_finite=False)
    except np.linalg.LinAlgError:  # the fast driver fails to converge on rare matrices
        left, values, right = svd(matrix, full_matrices=wide, lapack_driver="gesvd")
    rank = np.count_nonzero(values > RANK_TOLERANCE * values[0])
    return right[:rank].T / values[:rank] @ left[:, :rank].T, right[:rank].T, right[rank:].T


def triangle(matrix: Array) -> Array:
    """R of the QR factorisation: R'R = matrix' matrix, without squaring the condition number."""
    packed = lapack.dgeqrf(matrix, lwork=64 * matrix.shape[1])[0]
    return np.triu(packed[: matrix.shape[1]])


def root(weight: Array) -> Array:
    """S with S'S = weight, accurate even if the channels' units differ by orders of magnitude."""
    size = np.sqrt(np.diag(weight))
    unit = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(weight / np.outer(unit, unit))
    return np.sqrt(values.clip(min=0.0))[:, None] * vectors.T * size


def over_horizon(block: Array, steps: int) -> Array:
    """The block-diagonal matrix that applies `block` at each step."""
    return np.kron(np.eye(steps), block)
