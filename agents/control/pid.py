"""The PID control law: its gains, and its step within the limits of a task."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddpc_gym import Task, checks
from ddpc_gym.checks import Array


class Gains(NamedTuple):
    """u_k = P e + I sum e - D f, in shape (inputs, outputs) each, where e = r - y_{k-1} and

    f_k = pole f_{k-1} + (1 - pole) (y_{k-1} - y_{k-2}). The set-point is read `lead` steps ahead.
    """

    P: Array
    I: Array  # noqa: E741
    D: Array
    pole: Any  # one for all outputs, or one for each
    lead: int = 0

    @property
    def filter_time(self) -> Any:
        """In steps: the T of 1 / (T s + 1), whose backward difference has this pole."""
        return self.pole / (1 - self.pole)

    def transfer(self, z: Any) -> tuple[Any, Any]:
        """F and B of u = F r - B y, without the lead."""
        delay = 1 / z
        difference = 1 - delay
        forward = self.P + self.I / difference
        derivative = self.D * (1 - self.pole) * difference / (1 - self.pole * delay)
        return forward, (forward + derivative) * delay

    def scaled(self, factors: Array | float) -> "Gains":
        return self._replace(P=factors * self.P, I=factors * self.I, D=factors * self.D)


class PidLaw:
    """The law of `Gains` within a task's limits, from the input `start`. Signals are by lane."""

    def __init__(self, gains: Gains, task: Task, start: Array) -> None:
        self._gains, self._task, self._integral = gains, task, start.copy()
        self._derivative = np.zeros((len(start), task.outputs))
        self._pole, self._filter_gain = np.array(gains.pole), np.array(1 - gains.pole)
        # After wild readings the derivative can hold the input back while the sum runs off.
        span = task.input_max - task.input_min
        self._integral_limits = task.input_min - span, task.input_max + span

    def step(self, error: Array, change: Array, previous: Array) -> Array:
        """The input, given the outputs' last change and the input that was last applied."""
        gains = self._gains
        self._derivative = self._pole * self._derivative + self._filter_gain * change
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
        """Whether a limit held the last input back."""
        return (self._excess != 0).any(axis=1)
