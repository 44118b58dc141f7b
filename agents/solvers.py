"""Adapters for: minimise |d|^2 / 2 subject to lower <= constraints d <= upper.

Each is set up once per program, and starts from its previous solution.
"""

from typing import Protocol

import daqp
import numpy as np

from agents.problem import NO_LIMIT, Program
from ddpc_gym.checks import Array


class Solver(Protocol):
    def __init__(self, program: Program) -> None: ...

    def solve(self, lower: Array, upper: Array) -> Array | None:
        """The optimal d, or None if the solver failed."""


class DAQP:
    """A dual active-set method: exact, and the fastest on small dense problems."""

    def __init__(self, program: Program) -> None:
        self._constraints = np.ascontiguousarray(program.constraints)
        self._set_up()

    def _set_up(self) -> None:
        rows, size = self._constraints.shape
        wide = np.full(rows, NO_LIMIT)
        self._model = daqp.Model()
        self._model.setup(np.eye(size), np.zeros(size), self._constraints, wide, -wide)
        self._model.settings = {"primal_tol": 1e-10}

    def solve(self, lower: Array, upper: Array) -> Array | None:
        if self._model.update(bupper=upper, blower=lower) >= 0:
            d, _, status, _ = self._model.solve()
            if status > 0:
                return d
        self._set_up()  # the working set of a failure is no place to start from
        return None


class OSQP:
    """An operator-splitting method, which also takes the sparse 1-norm problem."""

    def __init__(self, program: Program) -> None:
        import osqp
        from scipy import sparse

        constraints = program.constraints
        rows, self._size = constraints.shape
        self._norms = np.linalg.norm(constraints, axis=1)
        self._norms[self._norms == 0] = 1.0
        hessian, gradient = sparse.eye(self._size), np.zeros(self._size)
        self._samples = 0
        if penalty := program.sparse:
            # g = plus - minus with both at least 0, so that |g|_1 is their sum.
            columns, equalities = penalty.basis.shape
            self._samples = 2 * columns
            self._norms[-equalities:] = 1.0
            basis = np.vstack([np.zeros((rows - equalities, columns)), penalty.basis.T])
            constraints = np.hstack([constraints, basis, -basis])
            hessian = sparse.block_diag([hessian, sparse.csc_matrix((2 * columns,) * 2)])
            gradient = np.concatenate([gradient, np.full(2 * columns, penalty.weight)])
        signs = sparse.eye(self._samples, len(gradient), k=self._size)
        matrix = sparse.vstack([sparse.csc_matrix(constraints / self._norms[:, None]), signs])
        self._lower, self._upper = np.zeros(matrix.shape[0]), np.full(matrix.shape[0], np.inf)
        self._model = osqp.OSQP()
        self._model.setup(
            sparse.csc_matrix(hessian),
            gradient,
            sparse.csc_matrix(matrix),
            self._lower,
            self._upper,
            verbose=False,
            eps_abs=1e-9,
            eps_rel=1e-9,
            # The problem is feasible by construction, so a certificate to the contrary is false.
            eps_prim_inf=1e-15,
            eps_dual_inf=1e-15,
            max_iter=100_000,
            # Left to itself, OSQP adapts by the clock, and runs differ.
            adaptive_rho_interval=50,
            # Polishing prints to stdout; the tight tolerance does its job.
            polishing=False,
        )

    def solve(self, lower: Array, upper: Array) -> Array | None:
        self._lower[: len(lower)] = lower / self._norms
        self._upper[: len(upper)] = upper / self._norms
        if self._lower.max() >= NO_LIMIT or self._upper.min() <= -NO_LIMIT:
            return None  # OSQP would print an error and solve the previous problem
        self._model.update(l=self._lower, u=self._upper)
        result = self._model.solve(raise_error=False)
        if result.info.status in ("solved", "solved inaccurate"):
            return result.x[: self._size].copy()
        self._model.warm_start(np.zeros_like(result.x), np.zeros_like(result.y))
        return None


SOLVERS: dict[str, type[Solver]] = {"daqp": DAQP, "osqp": OSQP}
