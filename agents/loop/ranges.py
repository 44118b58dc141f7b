"""The check that a running loop stays within the conditions of its verdict.

A controller's robustness review holds for the set-points and the measured disturbances that its log
covers: `agent.set_point_range` and `agent.disturbance_range`. Outside them the plant's gain, lag or
dead time may be different. `Loop` runs a `RangeMonitor` at each sample. It changes no input. The
exported C has the same check as NAME_out_of_range, in export/templates/ranges.c.
"""

from typing import Any

import numpy as np

from agents.base import PredictiveAgent
from agents.loop.readings import Sensor


class RangeMonitor:
    """Compares the set-points and the measured disturbances with an agent's ranges.

    A disturbance counts with its last accepted reading, so an outlier or a lost value changes
    nothing. Outputs without an error weight are ignored, and angles count modulo their period.

    Args:
        agent: The source of the ranges, the error weights and the channels' names and units.
        sensors: The sensor of each measured disturbance.
        periods: The period of each output, with 0 for one that does not wrap; or None.
    """

    def __init__(
        self, agent: PredictiveAgent, sensors: list[Sensor], periods: list[float] | None
    ) -> None:
        self._agent = agent
        set_points, disturbances = agent.set_point_range, agent.disturbance_range
        self._set_points, self._disturbances = [], []
        if set_points:
            periods = periods or [0.0] * agent.task.outputs
            self._set_points = [*enumerate(zip(*set_points, periods, strict=True))]
        if disturbances:
            self._disturbances = [*enumerate(zip(sensors, *disturbances, strict=True))]
        self._unwarned, self._is_set_point_warned = self._disturbances, False
        self._outside: tuple[int, float] | None = None  # the last step's output and set-point

    @classmethod
    def of(
        cls, agent: PredictiveAgent | None, sensors: list[Sensor], periods: list[float] | None
    ) -> "RangeMonitor | None":
        """Return a monitor, or None for an agent that has no range."""
        has_range = agent and (agent.set_point_range or agent.disturbance_range)
        return cls(agent, sensors, periods) if agent and has_range else None

    @property
    def reason(self) -> str | None:
        """A message on the first disturbance, or else set-point, that is outside now; or None."""
        for index, (sensor, low, high) in self._disturbances:
            if not low <= sensor.last <= high:
                return self._disturbance_message(index)
        return self._outside and self._set_point_message(*self._outside)

    def after_sample(self, set_point: Any) -> list[str]:
        """Check a sample, and return the new warnings: one per disturbance, and one for set-points.

        `set_point` is the argument of `Loop.step`, already validated.
        """
        messages = []
        for index, (sensor, low, high) in self._unwarned:
            if not low <= sensor.last <= high:
                self._unwarned = [entry for entry in self._unwarned if entry[0] != index]
                messages.append(self._disturbance_message(index))
        self._outside = outside = self._first_outside(set_point)
        if outside and not self._is_set_point_warned:
            self._is_set_point_warned = True
            messages.append(self._set_point_message(*outside))
        return messages

    def _first_outside(self, set_point: Any) -> tuple[int, float] | None:
        """Return the first output whose next set-point is outside its range, and that set-point."""
        if set_point is None or not self._set_points:
            return None
        is_number = isinstance(set_point, float | int)
        values = [set_point] if is_number else np.ravel(set_point).tolist()
        for output, (low, high, period) in self._set_points:
            value = values[output % len(values)]
            level = low + (value - low) % period if period else value
            if not low <= level <= high and self._agent.task.error_weight[output, output]:
                return output, value
        return None

    def _set_point_message(self, output: int, value: float) -> str:
        channels, (low, high, _) = self._agent.channels, self._set_points[output][1]
        name = channels.outputs[output]
        return (
            f"The set-point of {channels.amount(name, value, 6)} is outside the range of this "
            f"controller: {channels.span(name, low, high)}. Its verdict does not hold "
            "there. Watch the loop, or record a log that covers the set-point."
        )

    def _disturbance_message(self, index: int) -> str:
        channels, (sensor, low, high) = self._agent.channels, self._disturbances[index][1]
        name = channels.disturbances[index]
        return (
            f"The measured disturbance of {channels.amount(name, sensor.last, 6)} is outside the "
            f"range of this controller: {channels.span(name, low, high)}. Its verdict does "
            "not hold there. Watch the loop, or record a log that covers this level."
        )
