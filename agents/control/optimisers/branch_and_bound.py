"""Discrete inputs in the condensed quadratic program (QP), by DAQP's branch and bound.

The QP is min |d|^2 subject to lower <= constraints d <= upper, and some of its rows are the planned
inputs. DAQP's "binary" row must lie at one of its two bounds, which is an on/off input. An input
with more values v_0 < ... < v_n gets binary variables b_1 >= ... >= b_n, with

    u = v_0 + sum_j b_j (v_j - v_(j-1)).

The time grows exponentially with the number of binary rows. So only the plan's first steps are
discrete, and later ones may lie between the values. When the whole plan is asked for, the later
steps are made discrete block by block, with the earlier ones fixed (relax and fix).
"""

import daqp
import numpy as np

from agents.control.optimisers.condensing import Condenser
from agents.control.qp.program import Program
from agents.control.qp.solvers import PRIMAL_TOLERANCE
from ddpc_gym.checks import Array
from ddpc_gym.numerics import NO_LIMIT
from ddpc_gym.problem.limits import allowed_between

# A block of discrete steps has at most this many steps and, beyond its first step, binary rows.
# Twelve rows usually take below a millisecond, and each ten more about fifty times as long.
MAX_STEPS, MAX_BINARIES = 12, 24
# These are DAQP's flags for a row that must equal its bound, and one that must equal either bound.
_EQUALITY, _BINARY = 5, 16
# DAQP needs a cost on each b, which weakens the bounds. These sizes of it are tried in turn,
# relative to the cost of a move in u. The small one is far quicker, but may look singular beside
# the weight of a violated soft limit.
_BINARY_SCALES = (0.01, 1.0)


class MixedIntegerQP:
    """One step's QP with discrete inputs.

    Args:
        program: The condensed QP.
        condenser: Tells which of its rows are the inputs.
        limits: The inputs' bounds at this step, in shape (2, steps, inputs) and the plant's units.
        optimum: The value of each row at the unconstrained optimum, where d = 0.
    """

    def __init__(
        self, program: Program, condenser: Condenser, limits: Array, optimum: Array
    ) -> None:
        problem, self._optimum = condenser.problem, optimum
        self._size = program.size * problem.typical_cost**0.5  # of d, for a typical stage's cost
        assert problem.task.input_values is not None
        self._values = {i: v for i, v in enumerate(problem.task.input_values) if v}
        self._constraints, self._rows = program.constraints, condenser.input_rows
        self._limits, self._scale = limits, problem.limits["input"].scale
        binaries = sum(len(values) - 1 for values in self._values.values())
        self._block = min(MAX_STEPS, max(MAX_BINARIES // binaries, 1))

    def solve(self, lower: Array, upper: Array) -> Array | None:
        """Return the optimal d with the first block discrete, or None if there is none."""
        self._lower, self._upper = lower, upper
        if (d := self._solve_block(0, None)) is not None:
            self._first = d
        return d

    def completion(self, steps: int) -> Array:
        """Return the change to the result of `solve` that makes the first `steps` discrete."""
        d = self._first
        for start in range(self._block, steps, self._block):
            if (following := self._solve_block(start, d)) is None:
                break
            d = following
        return d - self._first

    def rounded(self, inputs: Array) -> Array:
        """Return a plan of shape (steps, inputs) with each discrete input at its nearest value."""
        inputs = inputs.copy()
        for i, values in self._values.items():
            inputs[:, i] = np.take(values, np.abs(inputs[:, [i]] - values).argmin(axis=1))
        return inputs

    def _solve_block(self, start: int, earlier: Array | None) -> Array | None:
        """Solve with the block from step `start` discrete, and the steps before as in `earlier`."""
        lower, upper, constraints = self._lower.copy(), self._upper.copy(), self._constraints
        sense, stages = np.zeros(len(lower), np.intc), []
        if earlier is not None:
            fixed = self._rows[:start, list(self._values)].ravel()
            lower[fixed] = upper[fixed] = constraints[fixed] @ earlier
            sense[fixed] = _EQUALITY
        for k in range(start, min(start + self._block, len(self._rows))):
            for i, values in self._values.items():
                row, (low, high) = self._rows[k, i], self._limits[:, k, i].tolist()
                if not (allowed := allowed_between(values, low, high)):
                    return None
                # The row is u / scale less its unconstrained optimum.
                ends = np.array(allowed) / self._scale[i] - self._optimum[row]
                lower[row], upper[row] = ends[0], ends[-1]
                sense[row] = _BINARY if len(ends) == 2 else _EQUALITY
                if len(ends) > 2:
                    stages.append((row, np.diff(ends)))
        problem = (constraints, upper, lower, sense)
        if not stages:
            return self._run_daqp(*problem)
        for scale in _BINARY_SCALES:
            if (d := self._run_daqp(*_with_stages(*problem, stages, scale))) is not None:
                return d[: constraints.shape[1]]
        return None

    def _run_daqp(self, rows: Array, upper: Array, lower: Array, sense: np.ndarray) -> Array | None:
        # DAQP's tolerances are absolute, and an input that costs little has a far longer row.
        lengths, size = np.linalg.norm(rows, axis=1) * self._size, rows.shape[1]
        lengths[lengths == 0] = 1.0
        scaled = rows * (self._size / lengths[:, None]), upper / lengths, lower / lengths, sense
        d, _, status, _ = daqp.solve(
            np.eye(size), np.zeros(size), *scaled, primal_tol=PRIMAL_TOLERANCE
        )
        return self._size * d if status > 0 else None


def _with_stages(
    constraints: Array,
    upper: Array,
    lower: Array,
    sense: np.ndarray,
    stages: list[tuple[int, Array]],
    scale: float,
) -> tuple[Array, Array, Array, np.ndarray]:
    """Add the variables and rows that make inputs with several values discrete.

    `stages` has the row of each such input, with the gaps between its values. The new variables are
    e = h (2 b - 1), for a half-width h, so that they too have the cost |e|^2. That is the same for
    b = 0 and b = 1, so it changes no optimum. h is in proportion to `scale`.
    """
    count, size = sum(len(gaps) for _, gaps in stages), constraints.shape[1]
    rows = [np.pad(constraints, ((0, 0), (0, count)))]
    upper, lower = upper.copy(), lower.copy()
    uppers, lowers, senses, unit = [upper], [lower], [sense], np.eye(count, size + count, size)
    for row, gaps in stages:
        own, unit = unit[: len(gaps)], unit[len(gaps) :]
        half = scale * gaps.mean() / np.linalg.norm(constraints[row])
        rows[0][row] -= gaps / (2 * half) @ own
        lower[row] = upper[row] = (lower[row] + upper[row]) / 2
        ones = np.ones(len(gaps))
        rows += [own / half, (own[:-1] - own[1:]) / half]
        uppers += [ones, NO_LIMIT * ones[1:]]
        lowers += [-ones, 0 * ones[1:]]
        senses += [np.full(len(gaps), _BINARY, np.intc), np.zeros(len(gaps) - 1, np.intc)]
    return np.vstack(rows), np.hstack(uppers), np.hstack(lowers), np.hstack(senses)
