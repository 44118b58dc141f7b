"""Which input holds which output, by Bristol's relative gains:

    relative gains = G * pinv(G)',  entry by entry.

A relative gain of 1 says that a path's gain is the same whether the other loops are open or closed.
"""

from typing import NamedTuple

import numpy as np

from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym.checks import Array

# The usual range in which separate loops are advised.
WORKABLE = (2 / 3, 5.0)
# In time scales. At s = 1 / that, G is steady for a lag and finite for an integrator.
_STEADY_TIME_SCALES = 200


class Pair(NamedTuple):
    input: int
    output: int
    relative_gain: float

    @property
    def is_workable(self) -> bool:
        return WORKABLE[0] <= self.relative_gain <= WORKABLE[1]


def paired(models: ModelSet, inputs: int, tracked: list[int]) -> list[Pair]:
    """As many loops as there can be, with relative gains as near to 1 as they can be."""
    from scipy.optimize import linear_sum_assignment

    plant = models.step_responses
    unit_delay = np.exp(-models.stride / (_STEADY_TIME_SCALES * plant.time_scale))
    A, B = (np.polynomial.polynomial.polyval(unit_delay, taps[0]) for taps in models.polynomials())
    detected = plant.detected[tracked, :inputs]
    G = np.linalg.solve(A, B)[tracked, :inputs] * detected
    relative = _relative_gains(G)
    # A loop with a negative one changes its sign when the others close.
    distance = np.abs(np.log(np.abs(relative).clip(min=1e-9))) + 100 * (relative <= 0)
    rows, columns = linear_sum_assignment(distance + 1e4 * ~detected)
    rows, columns = (each[detected[rows, columns]] for each in (rows, columns))
    own = _relative_gains(G[np.ix_(rows, columns)]).diagonal()
    return [Pair(int(c), tracked[r], float(g)) for r, c, g in zip(rows, columns, own, strict=True)]


def interacts(pairs: list[Pair]) -> bool:
    return not all(pair.is_workable for pair in pairs)


def _relative_gains(G: Array) -> Array:
    return G * np.linalg.pinv(G).T
