"""From sums of squares and limits to a quadratic program whose bounds alone change between steps.

The cost is |F x + G theta|^2 + c' x in the unknowns x and the known theta. With F = QR, the
unconstrained optimum is x* = -R^-1 (Q' G theta + R^-T c / 2), and x = x* + R^-1 d leaves

    minimise |d|^2  subject to  lower <= values theta + constraints d <= upper.

So one matrix product per step gives the optimum and its margins to all limits, and a solver is
needed only if a margin is negative. Its Hessian is the identity, whatever the units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from agents.linalg import upper_triangle
from agents.models.predictor import SparsePenalty
from ddpc_gym.checks import Array

NO_LIMIT = 1e30
# A pivot below this share of its unknown's size means that the optimum is not unique.
_TIE_BREAK = 1e-7


@dataclass(frozen=True)
class Program:
    """The matrices of one predictor's control problem.

    Attributes:
        gain: theta to [first input of x*, upper - values, values - lower], for the task's limits.
        values, constraints: theta and d to the limited quantities, in units of their scales.
        plan_gain, plan_correction: theta and d to [planned inputs, predicted outputs].
        size: The d of the cost |d|^2 is this d over `size`.
        sparse: Adds its cost to |d|^2, and gamma to the last rows of `constraints`.
    """

    gain: Array
    values: Array
    constraints: Array
    plan_gain: Array
    plan_correction: Array
    size: float
    sparse: SparsePenalty | None

    @classmethod
    def from_constraints(cls, constraints: Array) -> "Program":
        """All that a solver needs."""
        unused = np.zeros((0, 0))
        return cls(unused, unused, constraints, unused, unused, 1.0, None)


class Optimum(NamedTuple):
    """x = from_theta theta + from_d d."""

    from_theta: Array
    from_d: Array

    def substituted(self, rows: Array) -> tuple[Array, Array]:
        """Linear functions of [x; theta], as functions of theta and of d."""
        of_x, of_theta = rows[:, : len(self.from_d)], rows[:, len(self.from_d) :]
        return of_x @ self.from_theta + of_theta, of_x @ self.from_d


def minimise(cost: Array, price: Array | None, weight_scales: Array, preferred: Array) -> Optimum:
    """The optimum of |cost [x; theta]|^2 + x' price theta.

    If it is not unique, the one with the least |sizes preferred [x; theta]| is taken. `sizes` says
    what a notable weight on each unknown would be.
    """
    unknowns = len(weight_scales)
    packed, reflectors, *_ = lapack.dgeqrf(cost[:, :unknowns])
    if len(cost) < unknowns or (np.abs(packed.diagonal()) < _TIE_BREAK * weight_scales).any():
        cost = np.vstack([cost, _TIE_BREAK * weight_scales[:, None] * preferred])
        packed, reflectors, *_ = lapack.dgeqrf(cost[:, :unknowns])
    r_inverse = lapack.dtrtri(upper_triangle(packed[:unknowns]))[0]
    projected = lapack.dorgqr(packed, reflectors)[0].T @ cost[:, unknowns:]
    if price is not None:
        projected += r_inverse.T @ price / 2
    return Optimum(-r_inverse @ projected, r_inverse)
