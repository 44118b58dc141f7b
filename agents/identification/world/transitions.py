"""Transitions (y, u, reward, y', terminated, truncated), and the choice of those to fit.

A controller that works spends most of its steps near one state. A uniform subsample would then hold
little else, and the model would forget how to get there. Farthest-point sampling covers the visited
region evenly, but dwells on its rim, with its impacts and wild speeds, and costs precision where
the controller needs it. So a fit takes some rows of each. Their number bounds its cost.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.identification.dataset import scale_of
from agents.identification.kernel.regression import Mask, stratified_indices
from agents.identification.segments import FOLDS
from ddpc_gym.checks import Array
from ddpc_gym.numerics import ROUND_OFF

Rows = NDArray[np.intp]
# A model is fitted to at most this many transitions, which is about five per kernel centre.
FIT_ROWS = 600
# Farthest-point sampling chooses among this many transitions, and among the rare ones.
_CANDIDATES = 5000
# Rare transitions are this many each of the terminal, the best and the worst ones.
_RARE = 200
# A reward marks a runaway if it falls short of the best by this multiple of a usual shortfall.
_RUNAWAY = 30.0


class Transitions(NamedTuple):
    """Steps of an environment, with one row each.

    Attributes:
        observations, next_observations: The flattened observations y and y' around the step.
        inputs: The action u. A discrete one is a row of indicators, one per choice.
        rewards: The reward.
        terminated: Whether the episode ended by the task's own rules.
        truncated: Whether it was cut off by a time limit.
    """

    observations: Array
    inputs: Array
    rewards: Array
    next_observations: Array
    terminated: Mask
    truncated: Mask

    def at(self, rows: Any) -> "Transitions":
        """Return the transitions at some indices, or under a mask."""
        return Transitions(*(column[rows] for column in self))

    def first_steps(self) -> Rows:
        """Return the indices of the transitions that do not continue the one before them."""
        jumps = (self.observations[1:] != self.next_observations[:-1]).any(axis=1)
        return np.flatnonzero(np.append(True, jumps | (self.terminated | self.truncated)[:-1]))

    def ages(self) -> Rows:
        """Return the number of each transition within its episode, from 1."""
        first, rows = self.first_steps(), np.arange(len(self.rewards))
        return rows + 1 - first[first.searchsorted(rows, "right") - 1]

    def runaways(self) -> Mask:
        """Mark the transitions of a plant that has diverged. They would swamp every scale.

        Their rewards are far worse than both those at an episode's start and the best quarter.
        Unlike a penalty zone, they lie further from the others' range than that range is wide.
        """
        shortfall = self.rewards.max() - self.rewards
        usual = max(np.median(shortfall[self.first_steps()]), np.quantile(shortfall, 0.25))
        y = self.observations
        low, high = np.quantile(y[shortfall <= _RUNAWAY * usual], [0, 1], axis=0)
        is_far = (np.abs(y - y.clip(low, high)) > high - low) & (high > low)
        return is_far.any(axis=1) & (usual > 0)

    def candidates(self) -> "Transitions":
        """Return a subsample without runaways, of bounded size, that keeps the rare transitions."""
        return self.at(~self.runaways() | self.terminated)._subsample()

    def _subsample(self) -> "Transitions":
        ends, by_reward = np.flatnonzero(self.terminated), self.rewards.argsort(kind="stable")
        rare = ends[stratified_indices(len(ends), _RARE)], by_reward[:_RARE], by_reward[-_RARE:]
        return self.at(np.union1d(stratified_indices(len(by_reward), _CANDIDATES), np.hstack(rare)))


def farthest_points(x: Array, count: int = FIT_ROWS) -> Rows:
    """Pick up to `count` distinct rows of x, each as far as possible from those picked before.

    Distances are taken between standardised rows. The indices are returned in ascending order.
    """
    z = (x - x.mean(axis=0)) / scale_of(x)
    squares, nearest = np.square(z).sum(axis=1), np.full(len(z), np.inf)
    chosen: list[int] = []
    new = len(z) - 1
    while len(chosen) < count and nearest[new] > ROUND_OFF:
        chosen.append(new)
        np.minimum(nearest, squares - 2 * (z @ z[new]) + squares[new], out=nearest)
        nearest[new] = 0.0
        new = int(nearest.argmax())
    return np.sort(chosen)


def cover(x: Array, count: int = FIT_ROWS) -> Rows:
    """Pick up to `count` rows of x: a third by `farthest_points`, and the rest evenly in time."""
    spread = farthest_points(x, count // 3)
    others = np.delete(np.arange(len(x)), spread)
    return np.union1d(spread, others[stratified_indices(len(others), count - len(spread))])


def folds_of(count: int) -> NDArray[Any]:
    """Return the block of each of `count` rows in the order of time, for cross-validation."""
    return np.arange(count) * FOLDS // count
