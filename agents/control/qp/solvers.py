"""Adapters that give the quadratic programming solvers DAQP and OSQP one interface.

The predictive controllers call a solver when their unconstrained optimum violates a limit. It finds
the cheapest correction d to that optimum:

    minimise |d|^2 / 2  subject to  lower <= constraints d <= upper

An adapter is set up once per `Program`. Only the bounds change between calls, so each call is
warm-started from the previous solution.
"""

import ctypes
import functools
import importlib
import signal
from collections.abc import Callable
from typing import Any, Protocol

import daqp
import numpy as np

from agents.control.qp.one_norm import InteriorPoint
from agents.control.qp.program import Program
from ddpc_gym.checks import Array
from ddpc_gym.numerics import NO_LIMIT

# DAQP may leave a scaled limit violated by this much, which is far below `ROUND_OFF`.
PRIMAL_TOLERANCE = 1e-10


class Solver(Protocol):
    """A solver for one `Program`, whose bounds change from call to call."""

    def __init__(self, program: Program) -> None: ...

    def solve(self, lower: Array, upper: Array) -> Array | None:
        """Return the optimal d for these bounds, or None if the solver failed.

        With a 1-norm penalty, DeePC's g follows d.
        """


class DAQP:
    """The dual active-set solver DAQP: exact, and the fastest on small dense problems."""

    def __init__(self, program: Program) -> None:
        self._constraints = np.ascontiguousarray(program.constraints)
        self._set_up()

    def _set_up(self) -> None:
        rows, size = self._constraints.shape
        unbounded = np.full(rows, NO_LIMIT)
        self._model = daqp.Model()
        # A gradient of zeros would cost a product with the constraints at every update.
        self._model.setup(np.eye(size), None, self._constraints, unbounded, -unbounded)
        self._model.settings = {"primal_tol": PRIMAL_TOLERANCE}

    def solve(self, lower: Array, upper: Array) -> Array | None:
        if self._model.update(bupper=upper, blower=lower) >= 0:
            d, _, status, _ = self._model.solve()
            if status > 0:
                return d
        self._set_up()  # do not warm-start from the active set of a failure
        return None


class OSQP:
    """The operator-splitting (ADMM) solver OSQP, which also takes the 1-norm, slowly."""

    def __init__(self, program: Program) -> None:
        import osqp

        from agents.control.qp.osqp_forms import one_norm_form, quadratic_form

        form = self._form = (one_norm_form if program.sparse else quadratic_form)(program)
        self._lower, self._upper = np.zeros_like(form.upper), form.upper.copy()
        self._model = osqp.OSQP()
        self._model.setup(
            form.hessian,
            form.gradient,
            form.constraints,
            self._lower,
            self._upper,
            verbose=False,
            # The problem is feasible by construction, so a certificate to the contrary is false.
            eps_prim_inf=1e-15,
            eps_dual_inf=1e-15,
            # By default OSQP adapts rho by elapsed time, which makes runs irreproducible.
            adaptive_rho_interval=50,
            polishing=True,
            max_iter=20_000,
        )

    def solve(self, lower: Array, upper: Array) -> Array | None:
        """Return the optimal d for these bounds, or None if the solver failed.

        OSQP's polishing step often makes a coarse solution exact. The tolerance is tightened only
        while it does not.
        """
        form, rows = self._form, len(lower)
        # Round-off can put the two bounds of an equality the wrong way round.
        lower, upper = lower * form.row_scale, np.maximum(upper, lower) * form.row_scale
        scale = max(lower.max(), -upper.min())
        if not scale < NO_LIMIT:
            return None  # OSQP would print an error and solve the previous problem
        if form.gradient.any():
            scale = 1.0
        elif scale <= 0:
            return np.zeros(len(form.to_d))
        # Scaling the worst violation to 1 keeps a limit active. With none, polishing would print.
        self._lower[:rows], self._upper[:rows] = lower / scale, upper / scale
        self._model.update(l=self._lower, u=self._upper)
        d = None
        for tolerance in form.tolerances:
            self._model.update_settings(eps_abs=tolerance, eps_rel=tolerance)
            result = self._solve_interruptibly()
            if result.info.status not in ("solved", "solved inaccurate"):
                self._model.warm_start(np.zeros_like(result.x), np.zeros_like(result.y))
                return d if tolerance == form.tolerances[-1] else None
            d = scale * form.to_d @ result.x[: len(form.to_d)]
            d = np.concatenate([d, result.x[form.g] / form.g_scale])
            if max(result.info.prim_res, result.info.dual_res) < form.tolerances[-1]:
                break
        return d

    def _solve_interruptibly(self) -> Any:
        """Run OSQP, and pass on to Python any Ctrl-C that OSQP intercepts while it runs."""
        while True:
            result = self._model.solve(raise_error=False)
            if not (result.info.status == "interrupted" or _interrupt_flag()()):
                return result
            signal.raise_signal(signal.SIGINT)  # if the program's handler returns, solve again


@functools.cache
def _interrupt_flag() -> Callable[[], int]:
    """Return OSQP's C function that tells whether it has caught a Ctrl-C.

    Unlike the solver's status, the flag also shows a Ctrl-C that came after the last iteration.
    """
    try:
        return ctypes.CDLL(importlib.import_module("osqp.ext_builtin").__file__).osqp_is_interrupted
    except (ImportError, OSError, AttributeError):
        return lambda: 0


SOLVERS: dict[str, type[Solver]] = {"daqp": DAQP, "osqp": OSQP}
# The interior-point method takes the place of DAQP, which needs a strictly convex cost.
ONE_NORM_SOLVERS: dict[str, type[Solver]] = {"interior-point": InteriorPoint, "osqp": OSQP}


def solver_order(first: str, solvers: dict[str, type[Solver]] = SOLVERS) -> list[str]:
    """Return the names of all `solvers` in the order in which to try them."""
    return sorted(solvers, key=first.__ne__)
