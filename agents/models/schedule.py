"""A gain schedule: linear predictors for the regions of a measured disturbance's range.

Where a plant's gain, lag or dead time follows a measured signal d, such as a flow, no one linear
model serves. The range of d is then cut into regions, and each region i has the model

    x_{k+1} = A x_k + B_i [u_k, d_k, 1] + K e_k,    y_k = C x_k + D_i [u_k, d_k, 1] + e_k

All share the state x, which holds the estimate of the load. The MPC plans with the model of the
present region, and keeps x when it changes to another, so the transfer is bumpless.
"""

from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

# This stands for `Predictor`, which has a schedule as one of its fields.
P = TypeVar("P")

# A schedule has at most this many regions. Each has a quadratic program of its own, which takes
# time to set up, and flash memory in exported C.
MAX_REGIONS = 7


@dataclass(frozen=True)
class Schedule(Generic[P]):
    """The regions of one measured disturbance, each with its predictor.

    Attributes:
        channel: The index of the scheduling variable among the measured disturbances.
        edges: The levels between neighbouring regions, rising, in the disturbance's unit. The first
            and the last region have no outer edge.
        hysteresis: How far the variable must pass an edge before its region is left. Noise then
            does not make the controller switch back and forth.
        predictors: The predictor of each region. They differ only in B_i and D_i.
    """

    channel: int
    edges: tuple[float, ...]
    hysteresis: float
    predictors: tuple[P, ...]

    @property
    def middle(self) -> int:
        """The index of the region that stands for the whole where only one model can be shown."""
        return len(self.predictors) // 2

    def region(self, level: float, present: int | None) -> int:
        """Return the region for a level of the variable, given the `present` one, if any."""
        low, high = (bisect(self.edges, level + side * self.hysteresis) for side in (-1, 1))
        if present is not None and low <= present <= high:
            return present
        return bisect(self.edges, level)

    def mapped(self, function: Callable[[P], P]) -> "Schedule[P]":
        """Return the schedule with a function applied to each predictor."""
        return replace(self, predictors=tuple(map(function, self.predictors)))
