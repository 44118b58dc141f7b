"""The closed-loop form of the step test, for a plant that is unstable by itself.

The user supplies a controller that stabilises the plant, and `StepTest` adds its steps to that
controller's output. A saturated controller cannot stabilise it, so this module limits the steps.
The rule is a heuristic that assumes that the input's excursion is proportional to the step:

    step limit = min(0.8 s / h, 0.5)

Here s is the largest step so far, as a fraction of the input's range. h is the largest fraction of
the headroom that the input has used. Headroom is the distance to a limit from the input at which
the controller had settled before the first step.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from agents.loop.arguments import sample as checked_sample
from ddpc_gym.checks import Array
from evaluation.commissioning.step_test.procedure import FIRST_PROBE_SIZE

Control = Callable[[Array], ArrayLike]
# The input may use this fraction of its headroom. The rest is a reserve against saturation.
_MAX_HEADROOM_USE = 0.8
# The headroom counts as at least this fraction of the input's range, because a controller that has
# settled on a limit can still move to the other side.
_MIN_HEADROOM = 0.1


class ClosedLoop:
    """The user's stabilising controller, and the limits that keep the steps from saturating it.

    Args:
        control: A function from the reading to the input, in the plant's units.
        input_limits: The inputs' lower and upper limits in the plant's units, of shape (2, inputs).
            Steps are fractions of the range between them.
    """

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
        """Return the controller's input for the reading `y`, after validating it."""
        u = self._control(y.copy())
        return np.array(checked_sample("The controller's input", u, len(self._headroom_used)))

    def record_input(self, step: Array, u: Array) -> None:
        """Update the headroom used, from a step and the total input `u` that the rig received."""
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
        """The negative and positive steps that would use the allowed headroom: (2, inputs)."""
        reach = np.minimum(
            self._largest_step * _MAX_HEADROOM_USE / (self._headroom_used + 1e-9), 0.5
        )
        return np.array([-reach, reach])

    @property
    def lacks_headroom(self) -> bool:
        """Whether any input has used more of its headroom than is allowed."""
        return bool((self._headroom_used > _MAX_HEADROOM_USE).any())
