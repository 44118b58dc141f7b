"""The optimal control problem of MPC: its cost and its limits, for every model and optimiser.

    minimise    sum_k  the task's penalties + price' u + a user's cost(y, u) + w |violation|^2
    subject to  |du| <= rate_max,  input_min <= u <= input_max,  a u <= b,  u in input_values,
                and any terminal equality: y = r and u at rest over the plan's last steps
    and softly  output_min <= y <= output_max,  the constraints in the task's terms

y, u and du are the outputs, the inputs and their changes. The penalties are |y - r|_Q^2 +
|u - level|_R^2 + |du|_S^2 and any in the task's terms, and w is the weight on violating a soft
limit. Penalties and limits are linear in the signals that `Penalty` names. An optimiser supplies
those signals as functions of its own variables, and so needs no code for any one term.

To add a cost or a limit to one task, give it in `Task(terms=...)`. To build one in, add a line to
`Task.penalties` or to `Problem.__init__`.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.control.bounds import Bounds
from agents.linalg import square_root, stacked
from agents.models.scaling import SignalScaling
from ddpc_gym import Constraint, InputError, Penalty, Task
from ddpc_gym.checks import Array
from ddpc_gym.numerics import NO_LIMIT
from ddpc_gym.problem.terms import INPUT_SIGNALS, OUTPUT_SIGNALS

# A user's cost: a function of batches of outputs and inputs that returns one cost per row.
StageCost = Callable[[Array, Array], Array]


class Residual(NamedTuple):
    """A penalty as the optimisers see it: |root (z - target)|^2, where root' root is its weight."""

    term: Penalty
    root: Array

    def rows(self, signals: Mapping[str, Array], one: Array) -> Array:
        """Return the rows whose sum of squares is the penalty. `one` picks the constant 1."""
        z = self.term.combine(signals)
        if np.any(self.term.target):
            z = z - self.term.target[:, None] * one
        return stacked(self.root @ z)


class Limit(NamedTuple):
    """A constraint as the optimisers see it.

    Attributes:
        term: The limited signal, and its bounds in the task.
        scale: The typical size of each row, by which it is divided in a QP.
        is_used: A mask of the rows that have a bound, now or at run time.
        is_soft: Whether a violation is penalised, and not forbidden.
    """

    term: Constraint
    scale: Array
    is_used: NDArray[np.bool_]
    is_soft: bool

    def rows(self, signals: Mapping[str, Array]) -> Array:
        """Return the scaled rows in use, in shape (steps, rows, columns)."""
        return self.term.combine(signals)[:, self.is_used] / self.scale[self.is_used, None]


class Problem:
    """The cost and the limits of MPC, without a model.

    Args:
        task: The horizons, with limits and weights per controller step.
        scaling: The scales and centres of the signals.
        cost: A user's cost, which is added to the task's.
        movable: The limits, "input" or "output", that get rows even where the task has no bounds,
            so that these can be set at run time.

    Attributes:
        penalties: The quadratic terms of the cost.
        limits: All constraints by name, the hard ones first.
        typical_cost: The result of `typical_stage_cost`.
    """

    def __init__(
        self,
        task: Task,
        scaling: SignalScaling,
        cost: StageCost | None = None,
        movable: frozenset[str] = frozenset(),
    ) -> None:
        self.task, self.scaling, self.cost, self.movable = task, scaling, cost, movable
        self.penalties = [Residual(term, square_root(term.weight)) for term in task.penalties]
        self.typical_cost = typical_stage_cost(task, scaling)
        each_input, each_output = np.eye(task.inputs), np.eye(task.outputs)
        joint = np.zeros((0, task.inputs + 1)) if task.joint_limits is None else task.joint_limits
        hard = {
            "rate": Constraint(-task.rate_max, task.rate_max, du=each_input),
            "input": Constraint(task.input_min, task.input_max, u=each_input),
            "joint": Constraint(np.full(len(joint), -np.inf), joint[:, -1], u=joint[:, :-1]),
        }
        soft = {"output": Constraint(task.output_min, task.output_max, y=each_output)}
        soft |= {f"term{i}": t for i, t in enumerate(task.terms or ()) if isinstance(t, Constraint)}
        scales = signal_scales(task, scaling)
        self.limits = {
            name: Limit(
                term,
                np.sum([np.abs(factor) @ scales[s] for s, factor in term.factors.items()], axis=0),
                np.isfinite(term.lower) | np.isfinite(term.upper) | (name in movable),
                name in soft,
            )
            for name, term in (hard | soft).items()
        }

    def with_rows_for(self, moved: Iterable[str]) -> "Problem":
        """Return a problem that has rows for these run-time limits; this one if it has them all.

        `moved` has names such as "output_max". A price needs the rows of the input limits.
        """
        kinds = {name.partition("_")[0] for name in moved} & {"input", "output"}
        missing = {kind for kind in kinds if not self.limits[kind].is_used.all()}
        if not missing:
            return self
        return Problem(self.task, self.scaling, self.cost, self.movable | missing)

    def bounds(self, steps: int, stretches: int = 0) -> Bounds:
        """Repeat the task's bounds for `steps` steps.

        Output limits get `stretches` further rows. Each bounds the mean output over one interval
        after the plan's end, as the terminal cost predicts it.
        """
        bounds = Bounds()
        for name, limit in self.limits.items():
            count = steps + stretches * (name == "output")
            bounds[name] = np.array([[limit.term.lower], [limit.term.upper]]).repeat(count, axis=1)
        return bounds

    def scaled_bounds(self, bounds: Bounds) -> list[Array]:
        """Return the bounds on each limit's `rows`, in shape (2, steps, rows), and finite."""
        return [
            (bounds[name] / limit.scale)[..., limit.is_used].clip(-NO_LIMIT, NO_LIMIT)
            for name, limit in self.limits.items()
            if limit.is_used.any()
        ]

    @property
    def fixed_level(self) -> Array | None:
        """The level from which the input weight counts, or None if that is the last input.

        In offset-free control, a fixed level would pull the input away from the one that removes
        the offset.
        """
        if self.task.input_level is not None:
            return self.task.input_level
        return None if self.scaling.offset_free else self.scaling.u_centre[: self.task.inputs]


def checked_cost(cost: object) -> StageCost | None:
    """Return a user's cost, or raise `InputError` unless it is a function or None."""
    if cost is not None and not callable(cost):
        raise InputError(
            f"cost must be a function of batches (y, u) that gives a cost per row; got {cost!r}."
        )
    return cost


def stage_signals(y: Array, u: Array, reference: Array, level: Array) -> dict[str, Array]:
    """Return the signals that a term can name, each in shape (steps, channel, columns).

    All arguments are linear functions of an optimiser's variables. y and u begin one step earlier
    than the result.
    """
    outputs = {"y": y[1:], "dy": y[1:] - y[:-1], "error": y[1:] - reference}
    return outputs | {"u": u[1:], "du": u[1:] - u[:-1], "effort": u[1:] - level}


def signal_scales(task: Task, scaling: SignalScaling) -> dict[str, Array]:
    """Return the scale of each channel of every signal that a term can name."""
    u_scale = scaling.u_scale[: task.inputs]
    return dict.fromkeys(OUTPUT_SIGNALS, scaling.y_scale) | dict.fromkeys(INPUT_SIGNALS, u_scale)


def typical_stage_cost(task: Task, scales: SignalScaling) -> float:
    """Return the typical cost of one step, the yardstick for penalty weights.

    This is the cost if each error and each priced input is one standard deviation of the fitted
    data, or 1 if that cost is zero.
    """
    tracking = float(np.diag(task.error_weight) @ scales.y_scale**2)
    return tracking + typical_input_cost(task, scales) or 1.0


def typical_input_cost(task: Task, scales: SignalScaling) -> float:
    """Return the absolute price of one standard deviation of every input."""
    price = task.input_price
    return 0.0 if price is None else float(np.abs(price) @ scales.u_scale[: task.inputs])
