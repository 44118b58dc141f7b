"""The `Plan`: what a predictive controller decided at one step, as its user sees it.

An optimiser gives its result as a `Solution`, and the MPC makes a `Plan` of that. The cost and
DeePC's own variables are computed only when they are read, so a step never pays for them.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, cast

from ddpc_gym.checks import Array


class Solution(Protocol):
    """An optimiser's result at one step, with the members that `Plan` describes."""

    @property
    def inputs(self) -> Array: ...
    @property
    def outputs(self) -> Array: ...
    @property
    def status(self) -> str: ...
    @property
    def cost(self) -> float: ...
    @property
    def g(self) -> Array | None: ...
    @property
    def slack(self) -> Array | None: ...


class ModelSolution(NamedTuple):
    """The `Solution` of one step through a one-step model, which has no g and no slack."""

    inputs: Array
    outputs: Array
    status: str
    cost: float
    g: None = None
    slack: None = None


@dataclass(frozen=True)
class Plan:
    """The solution that a predictive agent found at its last step, as given by `agent.plan`.

    Signals are in the plant's units. Each row is one step of the controller, starting with the
    present one. A plan stays valid while the agent goes on.

    Attributes:
        inputs: The planned inputs, in shape (future, inputs). The first row is what `act` returned.
        outputs: The predicted outputs, in shape (future, outputs). They are NaN if no step has
            found a plan yet. `agent.predict` gives them if it is told the reference.
        status: "unconstrained" if no limit was active; "daqp", "osqp" or "interior-point" for the
            solver that found the optimum; "sampling" for the best of many plans, or "enumeration"
            for the best of all; "failed" if there was none. A failed plan is the rest of the last
            good one, with its final row repeated. So is the plan between two optimisations of an
            agent with `replan_every`, which keeps their status, cost, g and slack.
    """

    inputs: Array
    outputs: Array
    status: str

    _solution = cast(Solution | None, None)

    @property
    def cost(self) -> float:
        """The minimum of the step's objective, or NaN if the step failed.

        It includes the method's regularisers, any terminal cost, and the penalty on soft limits.
        """
        return self._solution.cost if self._solution else math.nan

    @property
    def g(self) -> Array | None:
        """DeePC's weight on each column of the data's Hankel matrix, in shape (columns,).

        The columns are in the order of time. `ClosedLoopDeePC` has one combination per step, in
        shape (columns, future). The value is None for a method without g, after a failed step, and
        for a loaded controller whose file holds no Hankel matrix.
        """
        return self._solution.g if self._solution else None

    @property
    def slack(self) -> Array | None:
        """DeePC's slack sigma in the outputs' units, or None if the problem has none.

        Its shape is (past, outputs) for `DeePC`, and (past + future, outputs) for `RobustDeePC`.
        With `offset_free` it applies to the increments, of which there is one fewer.
        """
        return self._solution.slack if self._solution else None

    def _changed(self, solution: Solution | None = None, **changes: Any) -> Self:
        """Return a copy with other fields, that reads `solution` or else this plan's own."""
        fields: Any = {"inputs": self.inputs, "outputs": self.outputs, "status": self.status}
        other = type(self)(**fields | changes)
        object.__setattr__(other, "_solution", solution or self._solution)
        return other
