"""The discrete-time multivariable PID control law, with a derivative filter and anti-windup.

The `PID` agent runs this law, and `ddpc-gym design` simulates it for the gains that it prints. It
is the parallel form, with the derivative taken of the measurement and not of the error:

    u_k = P e_k + I sum_{j<=k} e_j - D f_k,    e_k = r_{k+lead} - y_{k-1},
    f_k = pole f_{k-1} + (1 - pole) (y_{k-1} - y_{k-2}).

Here u is the input, y the output, r the set-point and f the low-pass filtered change of y. The
anti-windup is conditional integration: the sum stops where it would drive an input further into a
limit. With a set-point weight b, the proportional term is P (b r - y), so that a set-point step
moves the input less. The responses to loads and noise stay the same.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddpc_gym import Task, checks
from ddpc_gym.checks import Array


class Gains(NamedTuple):
    """The gains of the law u_k = P e_k + I sum e - D f_k, where e_k = r_{k+lead} - y_{k-1}.

    The filtered derivative is f_k = pole f_{k-1} + (1 - pole) (y_{k-1} - y_{k-2}). The unit of time
    is one step of the controller.

    Attributes:
        P: The proportional gain, in shape (inputs, outputs).
        I: The integral gain per step, in shape (inputs, outputs).
        D: The gain on the filtered change of y per step, in shape (inputs, outputs).
        pole: The derivative filter's pole, for all outputs or for each. 0 means no filter.
        lead: The number of steps by which the set-point is read ahead.
    """

    P: Array
    I: Array  # noqa: E741
    D: Array
    pole: Any
    lead: int = 0

    @property
    def filter_time(self) -> Any:
        """The filter's time constant T in steps: 1 / (T s + 1) by backward Euler has this pole."""
        return self.pole / (1 - self.pole)

    def transfer(self, z: Any) -> tuple[Any, Any]:
        """Return the transfer matrices F and B of u = F r - B y at `z`, without the lead."""
        delay = 1 / z
        difference = 1 - delay
        forward = self.P + self.I / difference
        derivative = self.D * (1 - self.pole) * difference / (1 - self.pole * delay)
        return forward, (forward + derivative) * delay

    def scaled(self, factors: Array | float) -> "Gains":
        """Return the gains with P, I and D multiplied by `factors`, entry by entry."""
        return self._replace(P=factors * self.P, I=factors * self.I, D=factors * self.D)


class PidLaw:
    """A batch of running PID loops within a task's input limits.

    Signals have shape (batch, channel). The integral term starts at the input `start`.

    `weights` holds each output's set-point weight, if there are any. The set-points before the
    first step are taken to equal the outputs.
    """

    def __init__(
        self, gains: Gains, task: Task, start: Array, weights: Array | None = None
    ) -> None:
        self._gains, self._task, self._integral = gains, task, start.copy()
        self._derivative = np.zeros((len(start), task.outputs))
        self._pole, self._filter_gain = np.array(gains.pole), np.array(1 - gains.pole)
        # After outliers, the derivative can keep the input off its limits while the integral winds
        # up. So the integral is also clamped, to one input range beyond each limit. With weights
        # it rightly goes further, as it then holds what they take off a set-point step.
        span = task.input_max - task.input_min if weights is None else np.inf
        self._withheld = None if weights is None else gains.P * (1 - weights)
        self._error: Array = np.zeros_like(self._derivative)
        self._integral_limits = task.input_min - span, task.input_max + span

    def step(self, error: Array, change: Array, previous: Array) -> Array:
        """Advance one step, and return the input within the limits.

        Args:
            error: The set-points minus the last outputs.
            change: The last outputs minus those before them.
            previous: The input that was last applied, for the rate limit.
        """
        gains = self._gains
        self._derivative = self._pole * self._derivative + self._filter_gain * change
        if self._withheld is not None:
            set_point_change, self._error = error - self._error + change, error
            self._integral = self._integral - set_point_change.dot(self._withheld.T)
        step = error.dot(gains.I.T)
        requested = error.dot(gains.P.T) + self._integral + step - self._derivative.dot(gains.D.T)
        if not checks.is_finite(requested):
            requested = np.nan_to_num(requested)
        applied = self._task.limit_batch(requested, previous)
        self._excess = requested - applied
        if np.count_nonzero(self._excess):
            step[self._excess * step > 0] = 0.0
        self._integral = np.minimum(
            np.maximum(self._integral + step, self._integral_limits[0]), self._integral_limits[1]
        )
        return applied

    @property
    def is_limited(self) -> NDArray[np.bool_]:
        """Whether a limit held the last input back, for each loop of the batch."""
        return (self._excess != 0).any(axis=1)
