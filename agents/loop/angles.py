"""Outputs with a period. The agent sees them unwrapped, and within a period of its data."""

from typing import Any, NamedTuple

import numpy as np

from agents.loop.readings import MOST_TURNS, nearest_turn
from agents.models.hammerstein_wiener import HammersteinWiener
from ddpc_gym import InputError, Task
from ddpc_gym.checks import Array


class Angle(NamedTuple):
    """One with limits stays in their turn, and `home` is their middle. Else it is the data's."""

    output: int
    period: float
    centre: float
    is_banded: bool

    @property
    def max_offset(self) -> float:
        """How far it may be from home. A free one may dither about half a turn from there."""
        return self.period / 2 if self.is_banded else self.period

    def excess(self, level: float) -> float:
        """The whole turns by which to take it back."""
        far = abs(level - self.centre) > self.max_offset
        return level - nearest_turn(level, self.centre, self.period) if far else 0.0

    def unwrap_set_points(self, set_points: Array, level: float) -> None:
        """Moves each row into the turn that is the shortest way from the one before.

        In place of a number too large to be an angle, the one before is held.
        """
        for row in set_points:
            near = self.centre if self.is_banded else level
            if abs(row[self.output]) < MOST_TURNS * self.period:
                level = nearest_turn(row[self.output], near, self.period)
            row[self.output] = level


def angles_of(periods: Any, task: Task, centres: Array, curves: HammersteinWiener) -> list[Angle]:
    """`periods` are checked ones."""
    found = []
    for output in np.flatnonzero(periods or ()).tolist():
        period, low, high = periods[output], task.output_min[output], task.output_max[output]
        if task.banded[output] and not high - low < period:
            raise InputError(
                f"Output {output + 1} has a period of {period:g}, so it needs both limits, less "
                "than a period apart, or none."
            )
        if output in curves.outputs:
            raise InputError(
                f"Output {output + 1} has a curve, so it cannot have a period. Design the "
                "controller again with output_period."
            )
        centre = (low + high) / 2 if task.banded[output] else centres[output]
        found.append(Angle(output, period, float(centre), bool(task.banded[output])))
    return found
