"""The optimum of the condensed quadratic program (QP), in the variables of the original problem.

A step finds only the correction d to the unconstrained optimum, and from it the first input. All
else follows from d and the parameter vector theta when a user asks for it:

    x = from_theta theta + from_d d,    x = [the predictor's free variables, slacks, inputs]
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from agents.control.optimisers.branch_and_bound import MixedIntegerQP
from agents.control.optimisers.condensing import Condenser
from agents.control.qp.program import Origin, Program
from agents.control.signals import hold_last_row
from ddpc_gym.checks import Array


@dataclass(frozen=True, eq=False)
class CondensedSolution:
    """The `Solution` of one step of a `CondensedQP`.

    Attributes:
        correction: The optimal d, or None if that is zero.
        mixed_integer: The problem that branch and bound solved, if it ran.
        one_norm_g: DeePC's g, if it was a variable of the solver.
        prices: The input prices that replaced the task's at this step, if any.
    """

    status: str
    condenser: Condenser
    program: Program
    theta: Array
    correction: Array | None
    mixed_integer: MixedIntegerQP | None
    one_norm_g: Array | None
    prices: Array | None

    @property
    def inputs(self) -> Array:
        task = self.condenser.problem.task
        inputs = self._plan[: task.future * task.inputs].reshape(task.future, -1)
        # Rounding removes the solver's tolerance from the discrete values.
        return self.mixed_integer.rounded(inputs) if self.mixed_integer else inputs

    @property
    def outputs(self) -> Array:
        task = self.condenser.problem.task
        return self._plan[task.future * task.inputs :].reshape(task.future, -1)

    @cached_property
    def cost(self) -> float:
        origin, values = _origin(self.program), self._variables
        cost = np.square(origin.cost @ values).sum()
        u, price = self.condenser.signals.u @ values, self.condenser.problem.task.input_price
        if self.prices is not None:
            price = hold_last_row(self.prices, len(u))
        if price is not None:
            cost += (price * u).sum()
        if (sparse := origin.predictor.sparse) and (g := self.one_norm_g) is not None:
            outside = g - sparse.basis @ (g @ sparse.basis)
            cost += sparse.weight * np.abs(g).sum() + sparse.ridge * outside @ outside
        return float(cost)

    @cached_property
    def g(self) -> Array | None:
        weights = _origin(self.program).predictor.column_weights
        if self.one_norm_g is not None or weights is None:
            return self.one_norm_g
        signals, values = self.condenser.signals, self._variables
        w = np.concatenate([signals.w_past, signals.w[: len(self.outputs)]]) @ values
        return weights(w, np.vstack([signals.y_past @ values, self.outputs]), self.slack)

    @cached_property
    def slack(self) -> Array | None:
        if (matrix := _origin(self.program).predictor.slack) is None:
            return None
        sigma = matrix @ (self.condenser.arguments @ self._variables)
        return sigma.reshape(-1, self.condenser.problem.task.outputs)

    @cached_property
    def _d(self) -> Array | None:
        if self.correction is None or not self.mixed_integer:
            return self.correction
        return self.correction + self.mixed_integer.completion(self.condenser.problem.task.future)

    @cached_property
    def _plan(self) -> Array:
        """The inputs and then the outputs over the horizon, flattened."""
        values = self.program.plan_gain @ self.theta
        return values if self._d is None else values + self.program.plan_correction @ self._d

    @cached_property
    def _variables(self) -> Array:
        """The vector [x; theta]."""
        origin = _origin(self.program)
        x = origin.optimum.from_theta @ self.theta
        if self._d is not None:
            x += origin.optimum.from_d[:, origin.is_constrained] @ self._d / self.program.size
        return np.concatenate([x, self.theta])


def outputs_at_best_free_variables(
    condenser: Condenser, program: Program, thetas: Array, inputs: Array
) -> Array:
    """Return the outputs for given inputs, with the free variables v at their optimum.

    This holds for a quadratic cost and no tail. The inputs come last in x and `from_d` is upper
    triangular, so they fix the last entries of d, and v is optimal where all others are zero. Each
    argument and the result have one flattened row per case.
    """
    origin, planned = _origin(program), condenser.signals.blocks.place["u"]
    from_theta, from_d = origin.optimum
    d = solve_triangular(from_d[planned, planned], inputs.T - from_theta[planned] @ thetas.T)
    x = from_theta @ thetas.T + from_d[:, planned] @ d
    return (origin.predictor.response @ (condenser.arguments @ np.vstack([x, thetas.T]))).T


def _origin(program: Program) -> Origin:
    assert program.origin is not None
    return program.origin
