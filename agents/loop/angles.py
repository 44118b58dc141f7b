"""Angle unwrapping for outputs that have a period, such as the position of a shaft.

A linear model cannot follow a jump from 360 degrees to 0, and holds only near its data. So `Loop`
gives the agent an unwrapped angle, and subtracts whole turns when that drifts too far from the
data. The `Angle` of each such output says how many turns to subtract, and in which turn to take a
set-point. A value a is moved into the turn nearest to a level c by

    a - period * floor((a - c) / period + 1/2).
"""

from typing import Any, NamedTuple

import numpy as np

from agents.loop.readings import MAX_TURNS, nearest_turn
from ddpc_gym import InputError, Task
from ddpc_gym.checks import Array


class Angle(NamedTuple):
    """An output that wraps around.

    Attributes:
        output: The index of the output.
        period: One turn, in the output's unit.
        centre: The middle of the output's limits if it has any, or else the centre of the data.
        is_banded: Whether the output has limits, in whose turn it then stays.
    """

    output: int
    period: float
    centre: float
    is_banded: bool

    @property
    def max_offset(self) -> float:
        """The largest distance from `centre` before whole turns are subtracted.

        An angle without limits gets a full turn, as it may dither about a point half a turn away.
        """
        return self.period / 2 if self.is_banded else self.period

    def excess(self, level: float) -> float:
        """Return the multiple of the period to subtract from an unwrapped `level`; often 0."""
        far = abs(level - self.centre) > self.max_offset
        return level - nearest_turn(level, self.centre, self.period) if far else 0.0

    def unwrap_set_points(self, set_points: Array, level: float) -> None:
        """Move this output's set-points, in place, to the turn that is the shortest way to go.

        Each is taken nearest to the previous one, starting from the present reading `level`; or
        nearest to `centre` if the output has limits. A number too large to be an angle is replaced
        by the previous set-point. `set_points` has shape (time, outputs).
        """
        for row in set_points:
            near = self.centre if self.is_banded else level
            if abs(row[self.output]) < MAX_TURNS * self.period:
                level = nearest_turn(row[self.output], near, self.period)
            row[self.output] = level


def angles_of(periods: Any, task: Task, centres: Array) -> list[Angle]:
    """Return an `Angle` for each output that has a period.

    Args:
        periods: The result of `checked_periods`: one per output with 0 for none, or None.
        task: The source of the output limits.
        centres: The centre of each output in the data.

    Raises:
        InputError: If such an output has only one limit, or limits a period or more apart.
    """
    found = []
    for output in np.flatnonzero(periods or ()).tolist():
        period, low, high = periods[output], task.output_min[output], task.output_max[output]
        if task.banded[output] and not high - low < period:
            raise InputError(
                f"Output {output + 1} has a period of {period:g}, so it needs both limits, less "
                "than a period apart, or none."
            )
        centre = (low + high) / 2 if task.banded[output] else centres[output]
        found.append(Angle(output, period, float(centre), bool(task.banded[output])))
    return found
