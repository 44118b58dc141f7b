"""The terms of a control problem: quadratic penalties and linear constraints on its signals.

A `Task` states its cost in this form, and a user adds to it through `Task(terms=...)`. Every
optimiser, the terminal cost and the scores read the same terms, so each is written once. A term
acts at every step k on a linear combination of these signals:

    y        the outputs                u         the inputs
    dy       y_k - y_{k-1}              du        u_k - u_{k-1}
    error    y - the set-point          effort    u - the task's `input_level`
"""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError, lookup

OUTPUT_SIGNALS, INPUT_SIGNALS = ("y", "dy", "error"), ("u", "du", "effort")
# A task's own terms have at most this many rows together, since each adds a row to the optimiser's
# problem at every step of the horizon.
MAX_ROWS = 100


class Term:
    """A linear combination z = sum of factor @ signal, to which a cost or bounds apply.

    Attributes:
        factors: The factor of each signal, by name. Within a `Task`, each is a matrix of shape
            (rows, channels).
    """

    factors: dict[str, Any]

    @property
    def rows(self) -> int:
        """The length of z."""
        return len(next(iter(self.factors.values())))

    @property
    def involves_outputs(self) -> bool:
        """Whether z depends on the outputs, and so on a model."""
        return any(name in OUTPUT_SIGNALS for name in self.factors)

    def combine(self, signals: Mapping[str, Array]) -> Array:
        """Return z in shape (..., rows, columns), from signals in shape (..., channel, columns)."""
        first, *others = (factor @ signals[name] for name, factor in self.factors.items())
        return sum(others, first)

    def to_dict(self) -> dict[str, Any]:
        """Return the constructor's arguments as numbers and lists."""
        arguments = self.factors | {k: v for k, v in vars(self).items() if k != "factors"}
        return {name: np.asarray(value).tolist() for name, value in arguments.items()}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value}" for name, value in self.to_dict().items())
        return f"{type(self).__name__}({arguments})"

    def _checked_factors(self, inputs: int, outputs: int) -> dict[str, Array]:
        channels = dict.fromkeys(OUTPUT_SIGNALS, outputs) | dict.fromkeys(INPUT_SIGNALS, inputs)
        factors = {}
        for name, given in self.factors.items():
            count, factor = lookup("signal", name, channels), checks.finite(name, given)
            factors[name] = np.atleast_2d(factor) if factor.ndim else factor * np.eye(count)
            if factors[name].shape[1:] != (count,):
                raise InputError(
                    f"In {self}, {name} needs one number, a factor for each of its {count} "
                    "channels, or rows of such factors."
                )
        if len({len(factor) for factor in factors.values()}) != 1:
            raise InputError(
                f"{self} needs factors for at least one of {', '.join(channels)}, and as many "
                "rows for each. One number stands for a row per channel."
            )
        used = np.hstack([*factors.values()]).any(axis=1)
        if not (used.size and used.all()):
            raise InputError(f"{self} has a row without a factor other than 0; leave it out.")
        return factors


class Penalty(Term):
    """A quadratic cost (z - target)' weight (z - target) at every step, for `Task(terms=...)`.

    z is a linear combination of the outputs `y`, their change `dy`, the tracking `error`, the
    inputs `u`, their change `du`, and the `effort` u - input_level. So `Penalty(5, u=[1, -1])`
    costs 5 (u_1 - u_2)^2.

    Args:
        weight: A number, one per row of z, or a symmetric positive semidefinite matrix.
        target: The value of z that costs nothing; a number or one per row.
        **factors: For each signal in z, a factor per channel, or rows of such factors. One number
            stands for a row per channel. `Task` checks them.
    """

    def __init__(
        self, weight: ArrayLike = 1.0, *, target: ArrayLike = 0.0, **factors: ArrayLike
    ) -> None:
        self.weight: Any = weight
        self.target: Any = target
        self.factors = factors

    def _checked(self, inputs: int, outputs: int) -> Self:
        term = type(self)(**self._checked_factors(inputs, outputs))
        term.weight = checks.weight("A penalty's weight", self.weight, term.rows)
        term.target = checks.per_channel("target", checks.finite("target", self.target), term.rows)
        return term

    def _costs(self, signals: Mapping[str, Array]) -> Array:
        z = sum(signals[name] @ factor.T for name, factor in self.factors.items()) - self.target
        return ((z @ self.weight) * z).sum(axis=-1)


class Constraint(Term):
    """A soft limit lower <= z <= upper at every step, for `Task(terms=...)`.

    z is a linear combination of signals, as for `Penalty`. So `Constraint(upper=0.5, dy=[1, 0])`
    lets the first output rise by at most 0.5 a step. A violation costs as one of an output limit
    does, by the task's `output_limit_weight`, so the problem always has a solution.

    Args:
        lower: The lower limit; a number or one per row of z. None means no limit.
        upper: The upper limit, likewise.
        **factors: As for `Penalty`.
    """

    def __init__(
        self, lower: ArrayLike | None = None, upper: ArrayLike | None = None, **factors: ArrayLike
    ) -> None:
        self.lower: Any = -math.inf if lower is None else lower
        self.upper: Any = math.inf if upper is None else upper
        self.factors = factors

    def _checked(self, inputs: int, outputs: int) -> Self:
        term = type(self)(**self._checked_factors(inputs, outputs))
        term.lower = checks.per_channel("lower", self.lower, term.rows)
        term.upper = checks.per_channel("upper", self.upper, term.rows)
        is_bounded = np.isfinite(term.lower) | np.isfinite(term.upper)
        if not (is_bounded & (term.lower <= term.upper)).all():
            raise InputError(f"Each row of {self} needs a finite limit, and lower <= upper.")
        return term


def checked_terms(given: Any, inputs: int, outputs: int) -> tuple[Penalty | Constraint, ...]:
    """Validate a term or a list of them, and return copies whose factors are matrices.

    A dictionary stands for the arguments of a `Constraint` if it has a limit, and else of a
    `Penalty`. That is how files hold terms.
    """
    terms = []
    for term in given if isinstance(given, list | tuple) else [given]:
        if isinstance(term, dict) and all(isinstance(key, str) for key in term):
            own = ("lower", "upper") if {"lower", "upper"} & set(term) else ("weight", "target")
            keys = dict.fromkeys((*own, "lower", "upper", *OUTPUT_SIGNALS, *INPUT_SIGNALS))
            for key in term:
                lookup("key of a term", key, keys)
            term = (Constraint if "lower" in own else Penalty)(**term)
        if not isinstance(term, Penalty | Constraint):
            raise InputError(
                f"terms must be a list of ddpc_gym.Penalty and Constraint; got {term!r}. For any "
                "other cost, give cost= to agents.from_model or KernelSPC."
            )
        terms.append(term._checked(inputs, outputs))
    if (rows := sum(term.rows for term in terms)) > MAX_ROWS:
        raise InputError(f"The terms have {rows:,} rows, above the limit of {MAX_ROWS}.")
    return tuple(terms)
