"""A test around the user's controller, which holds a plant that is unstable by itself."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from agents.loop.arguments import sample as checked_sample
from ddpc_gym.checks import Array
from evaluation.commissioning.step_test.procedure import FIRST_PROBE

Control = Callable[[Array], ArrayLike]
# A controller that saturates loses its plant. So it may need this share of its room to a limit.
_HEADROOM = 0.8
# Of the input's range. A controller that has settled on a limit still has room on the other side.
_LEAST_ROOM = 0.1


class ClosedLoop:
    """Steps are in shares of the range between the inputs' `ends`."""

    def __init__(self, control: Control, ends: Array) -> None:
        self._control, self._ends, self._settled = control, ends, ends.mean(axis=0)
        self._used, self._largest = np.zeros(ends.shape[1]), np.full(ends.shape[1], FIRST_PROBE)

    def input_for(self, y: Array) -> Array:
        answer = self._control(y.copy())
        return np.array(checked_sample("The controller's input", answer, len(self._used)))

    def note(self, step: Array, u: Array) -> None:
        """The input that the rig got with a step."""
        self._largest = np.maximum(self._largest, np.abs(step))
        if not (step.any() or self._used.any()):
            self._settled = u
        below, above = np.abs(self._ends - self._settled).clip(_LEAST_ROOM * np.ptp(self._ends, 0))
        share = np.abs(u - self._settled) / np.where(u > self._settled, above, below)
        self._used = np.maximum(self._used, share)

    @property
    def limits(self) -> Array:
        """Of the steps, in two rows: those that would use up the headroom."""
        reach = np.minimum(self._largest * _HEADROOM / (self._used + 1e-9), 0.5)
        return np.array([-reach, reach])

    @property
    def has_no_room(self) -> bool:
        return bool((self._used > _HEADROOM).any())
