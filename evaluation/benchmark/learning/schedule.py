"""The step counts at which a training run is evaluated, and the seeds of its environments.

Training and evaluation take their environment seeds from disjoint ranges. All are below 2^31, since
some simulators take no larger seed.
"""

import math
from collections.abc import Iterable

from ddpc_gym import checks

# Training seeds are below this, and an evaluation has at most this many episodes. Their product is
# the width of each range of environment seeds.
SEED_LIMIT, MAX_EPISODES = 1_000_000, 1000
# A budget has at most this many steps, as in `train`.
MAX_STEPS = 10**9
# A point of the grid is one of these round numbers times a power of ten. No gap exceeds a third.
_ROUND_NUMBERS = (1, 1.2, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 9)
# The grid starts here, since few agents learn from less; for a small budget, at a tenth of it.
_FIRST_STEPS = 100


def evaluation_steps(budget: int, points: int | Iterable[int]) -> list[int]:
    """The increasing step counts at which to evaluate. The last one is the budget.

    Args:
        budget: The number of steps to learn from.
        points: The number of roughly log-spaced points per decade, or the step counts themselves.
    """
    if isinstance(points, Iterable):
        grid = {checks.count("A step count to evaluate at", steps) for steps in points}
    else:
        per_decade = checks.count("points", points, most=len(_ROUND_NUMBERS))
        mantissas = {_nearest_round(10 ** (k / per_decade)) for k in range(per_decade)}
        decades = range(len(str(budget)))
        grid = {round(mantissa * 10**decade) for mantissa in mantissas for decade in decades}
        grid = {steps for steps in grid if steps >= min(_FIRST_STEPS, budget / 10)}
    return [*sorted(steps for steps in grid if steps < budget), budget]


def training_seed(seed: int, lane: int) -> int:
    """The seed of a run's training environment number `lane`. The first has the run's own seed."""
    return seed + lane * SEED_LIMIT


def evaluation_seeds(seed: int, episodes: int) -> range:
    """The seeds of the episodes on which every agent with this training seed is evaluated."""
    first = (SEED_LIMIT + seed) * MAX_EPISODES
    return range(first, first + episodes)


def _nearest_round(value: float) -> float:
    return min(_ROUND_NUMBERS, key=lambda number: abs(math.log(number / value)))
