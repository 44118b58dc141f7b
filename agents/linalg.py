"""Dense linear algebra that identification, control and analysis share.

Noise-free data makes every data matrix rank deficient, so pseudo-inverses and subspaces come from
a truncated singular value decomposition (SVD), and least-squares problems from QR factors. The
module also has a doubling solver for the discrete Riccati equation, `Blocks` for writing linear
maps by name, and faster forms of a few NumPy functions for small matrices. A prime (') is the
transpose.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import lapack, svd
from threadpoolctl import LibController, ThreadpoolController

from ddpc_gym.checks import Array
from ddpc_gym.numerics import ROUND_OFF

# Singular values below this fraction of the largest count as round-off. One value serves all data,
# because signals are scaled beforehand.
RANK_TOLERANCE = 1e-10
# The Riccati solver doubles its horizon at most this often. A horizon of 2^16 steps counts as
# infinite, because a loop that settles more slowly is of no use.
_MAX_DOUBLINGS = 16


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the `with` block.

    The matrices here are so small that more threads only wait for each other and change round-off.
    """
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
    """Return U, s and V' of the SVD. V is square, so it includes the null space."""
    wide = matrix.shape[0] < matrix.shape[1]
    try:
        return np.linalg.svd(matrix, full_matrices=wide)
    except np.linalg.LinAlgError:  # the fast driver fails to converge on rare matrices
        return svd(matrix, full_matrices=wide, lapack_driver="gesvd")


def pinv_and_subspaces(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the pseudo-inverse, and orthonormal bases of the row space and of the null space.

    The bases are columns. The numerical rank is set by `RANK_TOLERANCE`.
    """
    left, values, right = robust_svd(matrix)
    rank = np.count_nonzero(values > RANK_TOLERANCE * values[0])
    return right[:rank].T / values[:rank] @ left[:, :rank].T, right[:rank].T, right[rank:].T


def r_factor(matrix: Array) -> Array:
    """The R factor of the QR factorisation.

    R'R = matrix' matrix, but that product, which squares the condition number, is never formed.
    """
    packed = lapack.dgeqrf(matrix, lwork=64 * matrix.shape[1])[0]
    return upper_triangle(packed[: matrix.shape[1]])


def fast_r_factor(matrix: Array, floor: float) -> Array:
    """An upper triangular R with R'R = matrix' matrix + floor^2 I, to at least six digits.

    That is accurate enough for a search over models. R is the Cholesky factor of the sum. If the
    columns are too nearly dependent for that, it comes from the slower QR factorisation.
    """
    gram = matrix.T @ matrix
    gram.ravel()[:: len(gram) + 1] += floor**2
    factor, failed = lapack.dpotrf(gram)
    # The Gram matrix has the square of R's condition number. While it has full numerical rank,
    # the Cholesky factor keeps six digits.
    if failed or not lapack.dtrcon(factor / np.sqrt(gram.diagonal()))[0] > RANK_TOLERANCE**0.5:
        return r_factor(np.vstack([matrix, floor * np.eye(len(gram))]))
    return factor


def upper_triangle(matrix: Array) -> Array:
    """Return `np.triu(matrix)`, with a cached mask: making it takes most of a small call's time."""
    return np.where(_upper_mask(*matrix.shape), matrix, 0.0)


@functools.lru_cache(maxsize=256)
def _upper_mask(rows: int, columns: int) -> NDArray[np.bool_]:
    return ~np.tri(rows, columns, k=-1, dtype=bool)


def zero_padded(values: Array, length: int) -> Array:
    """Append zeros to a vector up to `length`. `np.pad` takes many times as long."""
    return np.concatenate([values, np.zeros(length - len(values))])


def max_abs(values: Array) -> float:
    """Return `np.abs(values).max()`, in a third of the time for a small matrix."""
    magnitudes = np.abs(values)
    return magnitudes.item(magnitudes.argmax())


def square_root(weight: Array) -> Array:
    """A matrix square root S with S'S = weight, for a positive semidefinite weight.

    The weight is scaled to a unit diagonal before its eigendecomposition, so S is accurate even if
    the channels' units differ by orders of magnitude.
    """
    scale = np.sqrt(np.diag(weight).clip(min=0.0))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(weight / np.outer(divisor, divisor))
    return np.sqrt(values.clip(min=0.0))[:, None] * vectors.T * scale


def all_pole_filter(denominator: ArrayLike, signals: Array) -> Array:
    """Filter signals along their first axis by 1 / denominator(q^-1), from zero initial state.

    The result y solves sum_j denominator_j y_{k-j} = signals_k, and `denominator` must start with
    1. This equals `scipy.signal.lfilter([1], ...)`, whose import takes a second.
    """
    band = np.repeat(np.array([denominator], dtype=float), len(signals), axis=0).T
    return lapack.dtbtrs(band, signals, uplo="L", diag="U")[0]


def repeated_block_diagonal(block: Array, steps: int) -> Array:
    """The block-diagonal matrix that applies `block` at each of `steps` time steps."""
    return np.kron(np.eye(steps), block)


def riccati(dynamics: Array, cost: Array) -> tuple[Array, Array]:
    """Solve the discrete algebraic Riccati equation of a linear-quadratic regulator (LQR).

    The problem is to minimise sum_k |cost [x_k; u_k]|^2 along x_{k+1} = dynamics [x_k; u_k]. The
    method is the doubling algorithm (Anderson 1978), in which each iteration doubles the horizon.
    Unlike SciPy's solver, it accepts constant states, such as a held set-point, and it is fast
    enough to run while a model is learnt online.

    Args:
        dynamics: [A, B], in shape (states, states + inputs).
        cost: A square root of the stage cost, in shape (rows, states + inputs).

    Returns:
        (P, F), where x'Px is the minimum cost from the state x, and u = F x attains it.
    """
    n = len(dynamics)
    weight, B = cost.T @ cost, dynamics[:, n:]
    R, cross = weight[n:, n:], weight[n:, :n]
    # Substituting u = v - R^-1 cross x removes the cost's cross term.
    eliminated = np.linalg.solve(R, np.hstack([cross, B.T]))
    A, G = dynamics[:, :n] - B @ eliminated[:, :n], B @ eliminated[:, n:]
    state_cost = cost[:, :n] - cost[:, n:] @ eliminated[:, :n]
    # P is the cost over the horizon so far, and G is its dual, a controllability Gramian.
    P, identity = state_cost.T @ state_cost, np.eye(n)
    with np.errstate(all="ignore"):
        for _ in range(_MAX_DOUBLINGS):
            solved = lapack.dgesv(identity + G.dot(P), np.concatenate((A, G), axis=1))[2]
            solved_A, solved_G = solved[:, :n], solved[:, n:]
            increment = A.T.dot(P).dot(solved_A)
            if not max_abs(increment) < 1e100:
                break  # the cost diverges: an unstable mode is uncontrollable
            A, G_increment = A.dot(solved_A), A.dot(solved_G).dot(A.T)
            P, G = P + (increment + increment.T) / 2, G + G_increment
            # G settles once the closed loop has damped every mode that the input reaches. P is no
            # guide: if the input is nearly free, P lingers at a solution that cancels an unstable
            # zero. That mode starts as small as the input's weight, hence the tight tolerance.
            if max_abs(G_increment) <= ROUND_OFF**2 * max_abs(G):
                break
    return P, -np.linalg.lstsq(R + B.T @ P @ B, cross + B.T @ P @ dynamics[:, :n])[0]


class Blocks:
    """The layout of a vector that consists of named blocks, for writing linear maps by name.

    `blocks[name]` is the selection matrix that picks a block out of the vector, with the block's
    own shape as its leading axes. Such matrices can be sliced, added and multiplied as if they were
    the signals themselves, and the result is the matrix of that linear function of the vector.

    Attributes:
        place: The slice of the vector that each block occupies, by name.
        size: The length of the whole vector.
    """

    def __init__(self, **shapes: int | tuple[int, ...]) -> None:
        self._shapes = {name: s if isinstance(s, tuple) else (s,) for name, s in shapes.items()}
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
    """Stack linear functions, each of shape (..., columns), into the rows of one matrix."""
    return np.concatenate([signal.reshape(-1, signal.shape[-1]) for signal in signals])
