"""Reference signals for the outputs to track: step sequences, square waves and sines.

A `Setup` holds one as its `reference`, and may hold two more as scheduled output limits. A
reference is any function that takes an array of control steps k = 0, 1, ... and returns set-points
of shape (steps,), shared by all outputs, or (steps, outputs). Levels, amplitudes and offsets are in
the outputs' units.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError

Reference = Callable[[NDArray[np.int64]], ArrayLike]


class Steps:
    """A piecewise-constant reference that takes each of its levels in turn.

    Args:
        levels: The set-points, of shape (levels,) if all outputs share them, or (levels, outputs).
        hold: The number of control steps for which each level is held.
        repeat: Whether the sequence starts again after the last level. Otherwise that level stays.

    Raises:
        InputError: If `levels` is empty or not finite, or `hold` or `repeat` is invalid.
    """

    def __init__(self, levels: ArrayLike, hold: int = 100, repeat: bool = True) -> None:
        self.levels = checks.signal("The reference", np.atleast_1d(checks.finite("levels", levels)))
        self.hold = checks.count("hold", hold)
        self.repeat = checks.flag("repeat", repeat)
        if len(self.levels) == 0:
            raise InputError("The reference is empty; give at least one level.")

    def __call__(self, k: NDArray[np.int64]) -> Array:
        """Return the set-points at the control steps `k`, in shape (len(k), 1 or outputs)."""
        return self.levels.take(k // self.hold, axis=0, mode="wrap" if self.repeat else "clip")


class SquareWave:
    """A square-wave reference: r_k = low while k mod period < period / 2, and else high.

    Args:
        low: The level in the first half of each period; a number or one per output.
        high: The level in the second half; a number or one per output.
        period: The period in control steps, a whole number of at least 2.

    Raises:
        InputError: If the levels are not finite or differ in length, or `period` is invalid.
    """

    def __init__(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, period: int = 200) -> None:
        self.low, self.high = _levels(low=low, high=high)
        self.period = checks.count("period", period, least=2)

    def __call__(self, k: NDArray[np.int64]) -> Array:
        """Return the set-points at the control steps `k`, in shape (len(k), 1 or outputs)."""
        return np.where((k % self.period < self.period / 2)[:, None], self.low, self.high)


class Sine:
    """A sinusoidal reference: r_k = offset + amplitude sin(2 pi k / period).

    Args:
        amplitude: The peak deviation from `offset`; a number or one per output.
        period: The period in control steps, at least 2. It need not be whole.
        offset: The mean value; a number or one per output.

    Raises:
        InputError: If `amplitude` and `offset` are not finite or differ in length, or `period` is
            invalid.
    """

    def __init__(
        self, amplitude: ArrayLike = 1.0, period: float = 200, offset: ArrayLike = 0.0
    ) -> None:
        self.amplitude, self.offset = _levels(amplitude=amplitude, offset=offset)
        self.period = checks.number("period", period, least=2)

    def __call__(self, k: NDArray[np.int64]) -> Array:
        """Return the set-points at the control steps `k`, in shape (len(k), 1 or outputs)."""
        return self.offset + self.amplitude * np.sin(2 * np.pi * k / self.period)[:, None]


def as_reference(reference: Any) -> Reference:
    """Return a function unchanged, or make a reference of a number or an array.

    An array has one row per control step, and its last row is held.
    """
    return reference if callable(reference) else Steps(reference, hold=1, repeat=False)


def _levels(**given: ArrayLike) -> list[Array]:
    """Return the arguments as finite arrays, broadcast to a common number of channels."""
    arrays = {name: checks.finite(name, value) for name, value in given.items()}
    channels = max(array.size for array in arrays.values())
    return [checks.per_channel(name, array, channels) for name, array in arrays.items()]
