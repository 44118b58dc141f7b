"""Rank-aware linear algebra. Noise-free data makes every data matrix rank deficient."""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import lapack, svd
from threadpoolctl import LibController, ThreadpoolController

from ddpc_gym.checks import Array

# Singular values below this share of the largest are round-off. Signals are scaled beforehand.
RANK_TOLERANCE = 1e-10
# Products square the condition number. Above this reciprocal of it, they keep six digits.
_WELL_CONDITIONED = 1e-5
# 2^16 steps stand for ever: no loop that settles more slowly is of use.
_MAX_DOUBLINGS = 16
# Convergence is quadratic, so after a round that adds this little, only round-off is left.
_RICCATI_TOLERANCE = 1e-8


@contextmanager
def one_thread() -> Iterator[None]:
    """On matrices this small, more BLAS threads only wait for each other and change round-off."""
    threaded = [(pool, count) for pool in _thread_pools() if (count := pool.num_threads) != 1]
    try:
        for pool, _ in threaded:
            pool.set_num_threads(1)
        yield
    finally:
        for pool, count in threaded:
            pool.set_num_threads(count)


@functools.cache
def _thread_pools() -> list[LibController]:
    return ThreadpoolController().lib_controllers


def robust_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, s and V' of the singular value decomposition. V is square."""
    wide = matrix.shape[0] < matrix.shape[1]
    try:
        return np.linalg.svd(matrix, full_matrices=wide)
    except np.linalg.LinAlgError:  # the fast driver fails to converge on rare matrices
        return svd(matrix, full_matrices=wide, lapack_driver="gesvd")


def pinv_and_subspaces(matrix: Array) -> tuple[Array, Array, Array]:
    """The pseudo-inverse, and orthonormal columns that span the row space and the null space."""
    left, values, right = robust_svd(matrix)
    rank = np.count_nonzero(values > RANK_TOLERANCE * values[0])
    return right[:rank].T / values[:rank] @ left[:, :rank].T, right[:rank].T, right[rank:].T


def r_factor(matrix: Array) -> Array:
    """R of the QR factorisation: R'R = matrix' matrix, without squaring the condition number."""
    packed = lapack.dgeqrf(matrix, lwork=64 * matrix.shape[1])[0]
    return upper_triangle(packed[: matrix.shape[1]])


def fast_r_factor(matrix: Array, floor: float) -> Array:
    """R with R'R = matrix' matrix + floor^2 I, to six digits at least: enough for a search.

    It is Cholesky's factor of that sum, unless the columns are too nearly dependent for that.
    """
    gram = matrix.T @ matrix
    gram.ravel()[:: len(gram) + 1] += floor**2
    factor, failed = lapack.dpotrf(gram)
    if failed or not lapack.dtrcon(factor / np.sqrt(gram.diagonal()))[0] > _WELL_CONDITIONED:
        return r_factor(np.vstack([matrix, floor * np.eye(len(gram))]))
    return factor


def upper_triangle(matrix: Array) -> Array:
    """`np.triu`, which on small matrices spends most of its time on making the mask."""
    return np.where(_upper_mask(*matrix.shape), matrix, 0.0)


@functools.lru_cache(maxsize=256)
def _upper_mask(rows: int, columns: int) -> NDArray[np.bool_]:
    return ~np.tri(rows, columns, k=-1, dtype=bool)


def zero_padded(values: Array, length: int) -> Array:
    """With zeros up to that length. `np.pad` takes many times as long."""
    return np.concatenate([values, np.zeros(length - len(values))])


def max_abs(values: Array) -> float:
    """`np.abs(values).max()`, in a third of the time for a small matrix."""
    magnitudes = np.abs(values)
    return magnitudes.item(magnitudes.argmax())


def square_root(weight: Array) -> Array:
    """S with S'S = weight, accurate even if the channels' units differ by orders of magnitude."""
    scale = np.sqrt(np.diag(weight).clip(min=0.0))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(weight / np.outer(divisor, divisor))
    return np.sqrt(values.clip(min=0.0))[:, None] * vectors.T * scale


def all_pole_filter(denominator: ArrayLike, signals: Array) -> Array:
    """y with sum_j denominator_j y_{k-j} = signals_k, from rest; `denominator` starts with 1.

    It is `scipy.signal.lfilter([1], ...)` along the first axis, without that second-long import.
    """
    band = np.repeat(np.array([denominator], dtype=float), len(signals), axis=0).T
    return lapack.dtbtrs(band, signals, uplo="L", diag="U")[0]


def repeated_block_diagonal(block: Array, steps: int) -> Array:
    """The block-diagonal matrix that applies `block` at each step."""
    return np.kron(np.eye(steps), block)


def riccati(dynamics: Array, cost: Array) -> tuple[Array, Array]:
    """(P, F) such that x'Px is the least sum of |cost [x; u]|^2 along x+ = dynamics [x; u], and
    u = F x attains it.

    Each round doubles the horizon (Anderson 1978). Unlike SciPy's solver, this takes states that
    never change, such as a held set-point, and is quick enough to run as a model is learnt.
    """
    n = len(dynamics)
    weight, B = cost.T @ cost, dynamics[:, n:]
    R, cross = weight[n:, n:], weight[n:, :n]
    eliminated = np.linalg.solve(R, np.hstack([cross, B.T]))
    A, G = dynamics[:, :n] - B @ eliminated[:, :n], B @ eliminated[:, n:]
    state_cost = cost[:, :n] - cost[:, n:] @ eliminated[:, :n]
    P, identity = state_cost.T @ state_cost, np.eye(n)
    with np.errstate(all="ignore"):
        for doubling in range(_MAX_DOUBLINGS):
            solved = lapack.dgesv(identity + G.dot(P), np.concatenate((A, G), axis=1))[2]
            solved_A, solved_G = solved[:, :n], solved[:, n:]
            increment = A.T.dot(P).dot(solved_A)
            if not max_abs(increment) < 1e100:
                break  # an unstable mode that no input reaches
            A, G = A.dot(solved_A), G + A.dot(solved_G).dot(A.T)
            P = P + (increment + increment.T) / 2
            # Within the first n steps, a dead time can hide all that the input does.
            if 2**doubling > n and (
                max_abs(B.T.dot(increment)) <= _RICCATI_TOLERANCE * max_abs(B.T.dot(P))
            ):
                break
    return P, -np.linalg.lstsq(R + B.T @ P @ B, cross + B.T @ P @ dynamics[:, :n])[0]


class Blocks:
    """A vector made of named blocks.

    `blocks[name]` is the matrix that picks a block out of the vector, with the block's own shape
    as its leading axes. Sums and products of these are then linear functions of the vector.
    """

    def __init__(self, **shapes: int | tuple[int, ...]) -> None:
        self._shapes = {name: np.atleast_1d(shape).tolist() for name, shape in shapes.items()}
        self.place: dict[str, slice] = {}
        self.size = 0
        for name, shape in self._shapes.items():
            self.place[name] = slice(self.size, self.size + math.prod(shape))
            self.size = self.place[name].stop

    def __getitem__(self, name: str) -> Array:
        place = self.place[name]
        rows = np.eye(place.stop - place.start, self.size, k=place.start)
        return rows.reshape(*self._shapes[name], self.size)


def stacked(*signals: Array) -> Array:
    """The rows of linear functions of any shape (..., columns), one after another."""
    return np.concatenate([signal.reshape(-1, signal.shape[-1]) for signal in signals])
