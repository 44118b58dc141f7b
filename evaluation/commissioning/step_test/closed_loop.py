"""A test around the user's controller, which holds a plant that is unstable by itself."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from agents.loop.arguments import sample as checked_sample
from ddpc_gym.checks import Array
from evaluation.commissioning.step_test.procedure import FIRST_PROBE_SIZE

Control = Callable[[Array], ArrayLike]
# A controller that saturates loses its plant. So it may need this share of its room to a limit.
_MAX_HEADROOM_USE = 0.8
# Of the input's range. A controller that has settled on a limit still has room on the other side.
_MIN_HEADROOM = 0.1


class ClosedLoop:
    """Steps are in shares of the range between the inputs' `ends`."""

    def __init__(self, control: Control, input_limits: Array) -> None:
        self._control, self._input_limits, self._settled_input = (
            control,
            input_limits,
            input_limits.mean(axis=0),
        )
        self._headroom_used, self._largest_step = (
            np.zeros(input_limits.shape[1]),
            np.full(input_limits.shape[1], FIRST_PROBE_SIZE),
        )

    def input_for(self, y: Array) -> Array:
        u = self._control(y.copy())
        return np.array(checked_sample("The controller's input", u, len(self._headroom_used)))

    def record_input(self, step: Array, u: Array) -> None:
        """The input that the rig got with a step."""
        self._largest_step = np.maximum(self._largest_step, np.abs(step))
        if not (step.any() or self._headroom_used.any()):
            self._settled_input = u
        below, above = np.abs(self._input_limits - self._settled_input).clip(
            _MIN_HEADROOM * np.ptp(self._input_limits, 0)
        )
        fraction = np.abs(u - self._settled_input) / np.where(u > self._settled_input, above, below)
        self._headroom_used = np.maximum(self._headroom_used, fraction)

    @property
    def limits(self) -> Array:
        """Of the steps, in two rows: those that would use up the headroom."""
        reach = np.minimum(
            self._largest_step * _MAX_HEADROOM_USE / (self._headroom_used + 1e-9), 0.5
        )
        return np.array([-reach, reach])

    @property
    def lacks_headroom(self) -> bool:
        return bool((self._headroom_used > _MAX_HEADROOM_USE).any())
