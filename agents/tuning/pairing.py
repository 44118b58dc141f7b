"""Input-output pairing for decentralised PID loops, by Bristol's relative gain array (RGA).

`ddpc-gym design` uses it to decide which input controls which output, and whether the loops
interact too much for separate PIDs. With G the nominal model's steady-state gain matrix,

    RGA = G * pinv(G)',  entry by entry.

A relative gain of 1 says that a path's gain is the same whether the other loops are open or closed.
The pairing solves the linear assignment problem of minimising the sum of |log RGA| over the pairs.
"""

from typing import NamedTuple

import numpy as np

from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym.checks import Array

# Separate loops are usually advised only if their relative gains lie in this range.
WORKABLE_RELATIVE_GAINS = (2 / 3, 5.0)


class Pair(NamedTuple):
    """One control loop: the indices of its input and its output, and its relative gain."""

    input: int
    output: int
    relative_gain: float

    @property
    def is_workable(self) -> bool:
        """Whether the relative gain is near enough to 1 for a separate loop."""
        return WORKABLE_RELATIVE_GAINS[0] <= self.relative_gain <= WORKABLE_RELATIVE_GAINS[1]


def pair_by_relative_gain(models: ModelSet, inputs: int, tracked: list[int]) -> list[Pair]:
    """Return as many loops as possible, with relative gains as near to 1 as possible.

    The first `inputs` channels are paired with the `tracked` outputs, along paths with a detected
    effect only. The relative gains that are returned are those among the paired channels.
    """
    from scipy.optimize import linear_sum_assignment

    detected = models.step_responses.detected[tracked, :inputs]
    G = models.low_frequency_gain[tracked, :inputs] * detected
    relative = _relative_gains(G)
    # A loop with a negative relative gain changes its sign when the other loops close.
    distance = np.abs(np.log(np.abs(relative).clip(min=1e-9))) + 100 * (relative <= 0)
    rows, columns = linear_sum_assignment(distance + 1e4 * ~detected)
    rows, columns = (each[detected[rows, columns]] for each in (rows, columns))
    own = _relative_gains(G[np.ix_(rows, columns)]).diagonal()
    return [Pair(int(c), tracked[r], float(g)) for r, c, g in zip(rows, columns, own, strict=True)]


def interacts(pairs: list[Pair]) -> bool:
    """Whether any loop's relative gain lies outside the workable range."""
    return not all(pair.is_workable for pair in pairs)


def _relative_gains(G: Array) -> Array:
    return G * np.linalg.pinv(G).T
