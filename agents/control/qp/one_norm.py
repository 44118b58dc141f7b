"""A primal-dual interior-point method for DeePC with the 1-norm regulariser.

In the variables of a `Program`, with g the weights of the N Hankel columns, the problem is

    minimise    |d|^2 + weight |g|_1 + ridge (|g|^2 - |gamma|^2)
    subject to  B' g = gamma = gamma_0 + G d,    A d <= b

B is an orthonormal basis of the Hankel matrix's row space, and A holds the limits. The method is
Mehrotra's predictor-corrector (Nocedal and Wright, "Numerical Optimization", section 16.6), on
g = p - q with p, q >= 0. Since g enters each Newton system through a diagonal matrix D, that system
reduces to two Cholesky factorisations, of B' D^-1 B and of a matrix of the size of d. Both are
small and dense, which the general sparse solvers cannot exploit: they take several times as long.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack

from agents.control.qp.program import Program
from agents.linalg import max_abs, one_thread
from ddpc_gym.checks import Array
from ddpc_gym.numerics import NO_LIMIT, ROUND_OFF, SOLVER_TOLERANCE, SQRT_PRECISION

# The method usually takes 10 to 20 iterations, whatever the problem's size.
_MAX_ITERATIONS = 60
# It ends when the duality gap and the residuals are this small, relative to the 1-norm of g. The
# error of the inputs can be as large as the square root of that.
_TOLERANCE = 1e-11
# A step goes this fraction of the way to the nearest bound, so that the iterate stays interior.
_STEP_FRACTION = 0.995


class InteriorPoint:
    """The `Solver` of a `Program` with a 1-norm penalty. Its result is d followed by g.

    The cost is divided by the 1-norm's weight, and each limit's row by its length. With the limits'
    slacks s = b - A d, the vector x = [p, q, s] holds all that must stay positive, and z holds its
    multipliers. `nu` holds the multipliers of the equations.
    """

    def __init__(self, program: Program) -> None:
        penalty = program.sparse
        assert penalty is not None
        self._basis = np.asfortranarray(penalty.basis)
        self._d_scale, self._ridge = math.sqrt(penalty.weight), 2 * penalty.ridge / penalty.weight
        limits, to_gamma = np.vsplit(program.constraints * self._d_scale, [-self._basis.shape[1]])
        lengths = np.linalg.norm(limits, axis=1)
        self._row_scale = np.tile(1 / np.where(lengths > 0, lengths, 1.0), 2)
        self._limits = self._row_scale[:, None] * np.vstack([limits, -limits])
        self._G = np.asfortranarray(-to_gamma)
        self._hessian = 2 * np.eye(self._G.shape[1]) - self._ridge * self._G.T @ self._G

    def solve(self, lower: Array, upper: Array) -> Array | None:
        rank = len(self._G)
        bounds = np.concatenate([upper[:-rank], -lower[:-rank]])
        is_finite = ~(bounds >= NO_LIMIT / 2)
        self._A, self._b = self._limits[is_finite], (self._row_scale * bounds)[is_finite]
        with one_thread(), np.errstate(all="ignore"):
            return self._iterate(upper[-rank:])

    def _iterate(self, gamma_0: Array) -> Array | None:
        """Follow the central path. Where round-off ends it, a nearly optimal point will do."""
        B, G, A, b, n = self._basis, self._G, self._A, self._b, len(self._basis)
        x, z, d, nu = self._starting_point(gamma_0)
        linear, best, least = -self._ridge * gamma_0 @ G, None, SOLVER_TOLERANCE
        for _ in range(_MAX_ITERATIONS):
            g, gap = x[:n] - x[n : 2 * n], x.dot(z)
            gradient = self._ridge * g + B.dot(nu)
            residuals = (
                np.concatenate([1 + gradient, 1 - gradient]) - z[: 2 * n],
                self._hessian.dot(d) + linear - nu.dot(G) + z[2 * n :].dot(A),
                g.dot(B) - G.dot(d) - gamma_0,
                A.dot(d) + x[2 * n :] - b,
            )
            # Each step cuts all residuals by one factor, so the primal ones stand for them all.
            worst = max(gap, max_abs(np.concatenate(residuals[2:])))
            error = worst / (x[: 2 * n].sum() + ROUND_OFF)
            is_stalled = best is not None and error > least
            if error < least:
                best, least = np.concatenate([self._d_scale * d, g]), error
            if not error > _TOLERANCE or is_stalled or not self._factorise(ratio := x / z):
                break
            dx, dz, *_ = self._newton_step(ratio, -z, *residuals)
            length = _step_length(x, dx, z, dz, 1.0)
            centring = ((x + length * dx).dot(z + length * dz) / gap) ** 3 * gap / len(x)
            dx, dz, dd, dnu = self._newton_step(ratio, (centring - dx * dz) / x - z, *residuals)
            length = _step_length(x, dx, z, dz, _STEP_FRACTION)
            x, z, d, nu = x + length * dx, z + length * dz, d + length * dd, nu + length * dnu
        return best

    def _starting_point(self, gamma_0: Array) -> tuple[Array, Array, Array, Array]:
        """Return x, z, d and nu from a 2-norm problem of about the same strength, without limits.

        A dense g of unit length has a 1-norm of about sqrt(N), so that is the 2-norm's weight.
        """
        B, G, n = self._basis, self._G, len(self._basis)
        weight = math.sqrt(n)
        d = np.linalg.solve(2 * np.eye(G.shape[1]) + weight * G.T @ G, -weight * gamma_0 @ G)
        gamma = gamma_0 + G @ d
        g, margins = B @ gamma, self._b - self._A @ d
        shift = np.abs(g).mean() + ROUND_OFF
        violation = -margins.min(initial=0.0)
        slack = np.maximum(margins, math.sqrt(n * shift) + violation)
        x = np.concatenate([g.clip(min=0) + shift, shift - g.clip(max=0), slack])
        # Removing a violation costs about its square. Starting each limit's gap at a tenth of that
        # is a heuristic that saves a third of the iterations while inputs saturate.
        z = np.concatenate([np.ones(2 * n), (shift + violation**2 / 10) / slack])
        return x, z, d, -self._ridge * gamma

    def _factorise(self, ratio: Array) -> bool:
        """Factorise the Newton system for `ratio` = x / z, and return whether that worked."""
        n = len(self._basis)
        self._spread = ratio[:n] + ratio[n : 2 * n]
        self._inverse_D = 1 / (1 / self._spread + self._ridge)
        gram = blas.dsyrk(1.0, np.sqrt(self._inverse_D)[:, None] * self._basis, trans=1)
        self._gram_root, failed = _cholesky(gram)
        whitened = self._whitened = blas.dtrsm(1.0, self._gram_root, self._G, trans_a=1)
        rows = np.concatenate([whitened, self._A / np.sqrt(ratio[2 * n :, None])])
        reduced = blas.dsyrk(1.0, rows, beta=1.0, c=self._hessian, trans=1)
        self._reduced_root, failed_too = _cholesky(reduced)
        return not (failed or failed_too)

    def _newton_step(
        self, ratio: Array, wanted: Array, of_pq: Array, of_d: Array, of_gamma: Array, of_s: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the steps in x, z, d and nu that cancel the optimality conditions' residuals.

        Complementarity is linearised as dz + dx / `ratio` = `wanted`.
        """
        B, A, n = self._basis, self._A, len(self._basis)
        push = ratio[: 2 * n] * (wanted[: 2 * n] - of_pq)
        force = (push[:n] - push[n:]) / self._spread
        right = (self._inverse_D * force).dot(B) + of_gamma
        right = blas.dtrsv(self._gram_root, right, trans=1)
        of_limits = (wanted[2 * n :] + of_s / ratio[2 * n :]).dot(A)
        dd = lapack.dpotrs(self._reduced_root, right.dot(self._whitened) - of_d - of_limits)[0]
        dnu = blas.dtrsv(self._gram_root, right - self._whitened.dot(dd))
        pull = B.dot(dnu)
        pull += self._ridge * self._inverse_D * (force - pull)
        moves = push[:n] - ratio[:n] * pull, push[n:] + ratio[n : 2 * n] * pull
        dx = np.concatenate([*moves, -of_s - A.dot(dd)])
        return dx, wanted - dx / ratio, dd, dnu


def _cholesky(matrix: Array) -> tuple[Array, int]:
    """Return the upper Cholesky factor, and LAPACK's error code. `matrix` is overwritten.

    Near the optimum the matrices become singular, so each diagonal entry is raised by its own
    round-off. The next iteration corrects the error, since it computes the residuals anew.
    """
    np.fill_diagonal(matrix, matrix.diagonal() * (1 + SQRT_PRECISION**2))
    return lapack.dpotrf(matrix, overwrite_a=True)


def _step_length(x: Array, dx: Array, z: Array, dz: Array, fraction: float) -> float:
    """Return the longest step up to 1 that goes at most `fraction` of the way to x = 0 or z = 0."""
    return fraction / max(-(dx / x).min(), -(dz / z).min(), fraction)
