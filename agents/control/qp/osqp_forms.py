"""Translation of the condensed quadratic program (QP) of MPC into OSQP's standard form.

A `Program` states the QP in least-distance form. Its variable is d = R (x - x*), where x holds the
planned inputs and any free variables of the predictor, x* is their unconstrained optimum, and R'R
is the cost's quadratic term. The problem is then

    minimise |d|^2  subject to  lower <= constraints d <= upper

OSQP is a first-order method (ADMM), so its speed depends on how variables and constraints are
scaled. The adapter in `solvers` takes one of two scaled forms from here: this QP with its rows
normalised, or the QP of DeePC with a 1-norm regulariser, in epigraph form.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from agents.control.qp.program import Program
from agents.linalg import r_factor
from ddpc_gym.checks import Array


@dataclass(frozen=True)
class OsqpForm:
    """A QP in OSQP's variables x:

        minimise  x' hessian x / 2 + gradient' x  subject to  0 <= constraints x <= upper

    Attributes:
        row_scale: The first rows of `constraints` take the `Program`'s bounds at each step times
            this scale, in place of 0 and `upper`.
        to_d: Maps the first entries of x to the `Program`'s variable d.
        tolerances: The solver tolerances to try in turn, from coarse to fine.
        g, g_scale: The entries of x that hold DeePC's g, if any, and the factor that it has there.
    """

    hessian: Any
    gradient: Array
    constraints: Any
    upper: Array
    row_scale: Array
    to_d: Array
    tolerances: tuple[float, ...] = (1e-2, 1e-4, 1e-6, 1e-8)
    g: slice = field(default_factory=lambda: slice(0))
    g_scale: float = 1.0


def quadratic_form(program: Program) -> OsqpForm:
    """Return the least-distance QP, with each constraint row scaled to unit length."""
    rows, size = program.constraints.shape
    scale = _inverse_row_norms(program.constraints)
    constraints = sparse.csc_matrix(scale[:, None] * program.constraints)
    hessian = sparse.eye(size, format="csc")
    return OsqpForm(hessian, np.zeros(size), constraints, np.zeros(rows), scale, np.eye(size))


def one_norm_form(program: Program) -> OsqpForm:
    """Return the QP for the cost |d|^2 + weight |g|_1 + ridge |g - basis gamma|^2.

    g combines the n Hankel columns in DeePC. Its coordinates gamma = basis' g are affine in d, with
    the matrix G. The epigraph variable t obeys -t <= g <= t, so that |g|_1 is the sum of t.

    OSQP needs a tenth of the iterations or fewer after this change of variables:

        [T d, s gamma, s g, s t],    T'T = I + s^2 G'G,    s^2 = weight sqrt(n) / 4

    T would whiten the Hessian if the 1-norm were s^2 |g|^2. That is of the same order, since a
    dense g of unit length has a 1-norm of about sqrt(n). The whole cost is halved, as OSQP's is.
    """
    penalty = program.sparse
    assert penalty is not None
    basis, (columns, rank) = penalty.basis, penalty.basis.shape
    s = np.sqrt(penalty.weight * np.sqrt(columns)) / 2
    limits, to_gamma = np.vsplit(program.constraints, [-rank])
    to_d = np.linalg.inv(r_factor(np.vstack([np.eye(limits.shape[1]), s * to_gamma])))
    scale = _inverse_row_norms(limits @ to_d)
    gamma, g = sparse.eye(rank), sparse.eye(columns)
    # |g - basis gamma|^2, multiplied out with basis' basis = I
    ridge_hessian = sparse.bmat([[gamma, -basis.T], [-basis, g]]) * (penalty.ridge / s**2)
    hessian = sparse.block_diag([to_d.T @ to_d, ridge_hessian, 0 * g], format="csc")
    hessian.eliminate_zeros()
    rows = [
        [scale[:, None] * limits @ to_d, None, None, None],
        [s * to_gamma @ to_d, gamma, None, None],
        [None, -gamma, basis.T, None],
        [None, None, g, g],
        [None, None, -g, g],
    ]
    gradient = np.zeros(hessian.shape[0])
    gradient[-columns:] = penalty.weight / (2 * s)
    upper = np.repeat([0.0, np.inf], [len(limits) + 2 * rank, 2 * columns])
    row_scale = np.append(scale, np.full(rank, s))
    constraints = sparse.bmat(rows, format="csc")
    tolerances, g_at = (1e-4, 1e-5, 1e-6), slice(-2 * columns, -columns)
    return OsqpForm(hessian, gradient, constraints, upper, row_scale, to_d, tolerances, g_at, s)


def _inverse_row_norms(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=1)
    return 1 / np.where(norms > 0, norms, 1.0)
