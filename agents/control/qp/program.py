"""The condensed quadratic program (QP) of linear MPC, in least-distance form.

The cost is |F x + G theta|^2 + c' x, in the decision variables x and the parameters theta that are
known at each step. With the QR factorisation F = QR, the unconstrained optimum is x* = -R^-1 (Q' G
theta + R^-T c / 2). Substituting x = x* + R^-1 d leaves

    minimise |d|^2  subject to  lower <= values theta + constraints d <= upper.

Only the bounds on d change between steps. One matrix product per step gives x* and its margins to
all limits, and a solver is needed only if a margin is negative. The Hessian is the identity,
whatever the units. `Condenser` builds the program; `CondensedQP` and the C export run it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from agents.linalg import upper_triangle
from agents.models.predictor import Predictor, SparsePenalty
from ddpc_gym.checks import Array
from ddpc_gym.numerics import SQRT_PRECISION


class Optimum(NamedTuple):
    """The change of variables x = from_theta theta + from_d d. At d = 0, x is the optimum x*."""

    from_theta: Array
    from_d: Array

    def substituted(self, rows: Array) -> tuple[Array, Array]:
        """Rewrite linear functions of [x; theta] as a matrix on theta and a matrix on d."""
        of_x, of_theta = rows[:, : len(self.from_d)], rows[:, len(self.from_d) :]
        return of_x @ self.from_theta + of_theta, of_x @ self.from_d


class Origin(NamedTuple):
    """The problem in x from which a `Program` was made. A step does not need it, but a `Plan` does.

    Attributes:
        predictor: The predictor that eliminated the outputs.
        cost: The rows whose sum of squares is the quadratic cost, as functions of [x; theta].
        optimum: The change of variables from x to d, before d was cut and rescaled.
        is_constrained: A mask of the entries of d that the `Program` keeps.
    """

    predictor: Predictor
    cost: Array
    optimum: Optimum
    is_constrained: NDArray[np.bool_]


@dataclass(frozen=True)
class Program:
    """The matrices of the condensed QP for one predictor.

    Attributes:
        gain: Maps theta to [first input of x*, upper - values theta, values theta - lower], for the
            task's own limits.
        values, constraints: Map theta and d to the limited quantities, in units of their scales.
        plan_gain, plan_correction: Map theta and d to [planned inputs, predicted outputs].
        size: The factor by which d was rescaled for the solvers. The true cost is |d / size|^2.
        sparse: DeePC's 1-norm penalty, if any. Its cost is added to |d|^2. The last rows of
            `constraints` then give gamma, the coordinates of DeePC's vector g.
        origin: The problem before its condensation, if it is known.
    """

    gain: Array
    values: Array
    constraints: Array
    plan_gain: Array
    plan_correction: Array
    size: float
    sparse: SparsePenalty | None
    origin: Origin | None = None

    @classmethod
    def from_constraints(cls, constraints: Array) -> "Program":
        """Build a program that holds only the constraint matrix, which is all a solver needs."""
        unused = np.zeros((0, 0))
        return cls(unused, unused, constraints, unused, unused, 1.0, None)


def minimise(cost: Array, price: Array | None, weight_scales: Array, preferred: Array) -> Optimum:
    """Minimise |cost [x; theta]|^2 + x' price theta over x, by a QR factorisation.

    `weight_scales` holds the typical norm of each unknown's column of `cost`. Among several optima,
    a small regulariser picks the one with the least |weight_scales * preferred [x; theta]|.
    """
    unknowns = len(weight_scales)
    packed, reflectors, *_ = lapack.dgeqrf(cost[:, :unknowns])
    # A vanishing pivot of R means that the optimum is not unique. A regulariser breaks the tie.
    if len(cost) < unknowns or (np.abs(packed.diagonal()) < SQRT_PRECISION * weight_scales).any():
        cost = np.vstack([cost, SQRT_PRECISION * weight_scales[:, None] * preferred])
        packed, reflectors, *_ = lapack.dgeqrf(cost[:, :unknowns])
    r_inverse = lapack.dtrtri(upper_triangle(packed[:unknowns]))[0]
    projected = lapack.dorgqr(packed, reflectors)[0].T @ cost[:, unknowns:]
    if price is not None:
        projected += r_inverse.T @ price / 2
    return Optimum(-r_inverse @ projected, r_inverse)
