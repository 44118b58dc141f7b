"""References: functions from control steps k = 0, 1, ... to set-points.

A reference takes an array of steps and returns shape (steps,), shared by all outputs, or
(steps, outputs). Levels, amplitudes and offsets are numbers or lists with one value per output.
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
    """Each of `levels` in turn for `hold` steps; then again, or the last for good."""

    def __init__(self, levels: ArrayLike, hold: int = 100, repeat: bool = True) -> None:
        self.levels = checks.signal("The reference", np.atleast_1d(checks.finite("levels", levels)))
        self.hold = checks.count("hold", hold)
        self.repeat = checks.flag("repeat", repeat)
        if len(self.levels) == 0:
            raise InputError("The reference is empty; give at least one level.")

    def __call__(self, k: NDArray[np.int64]) -> Array:
        return self.levels.take(k // self.hold, axis=0, mode="wrap" if self.repeat else "clip")


class SquareWave:
    """r_k = low while k mod period < period / 2, else high."""

    def __init__(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, period: int = 200) -> None:
        self.low, self.high = _levels(low=low, high=high)
        self.period = checks.count("period", period, least=2)

    def __call__(self, k: NDArray[np.int64]) -> Array:
        return np.where((k % self.period < self.period / 2)[:, None], self.low, self.high)


class Sine:
    """r_k = offset + amplitude sin(2 pi k / period)."""

    def __init__(
        self, amplitude: ArrayLike = 1.0, period: float = 200, offset: ArrayLike = 0.0
    ) -> None:
        self.amplitude, self.offset = _levels(amplitude=amplitude, offset=offset)
        self.period = checks.number("period", period, least=2)

    def __call__(self, k: NDArray[np.int64]) -> Array:
        return self.offset + self.amplitude * np.sin(2 * np.pi * k / self.period)[:, None]


def as_reference(reference: Any) -> Reference:
    """A function as it is; a number or an array, one row per step, with its last row held."""
    return reference if callable(reference) else Steps(reference, hold=1, repeat=False)


def _levels(**given: ArrayLike) -> list[Array]:
    arrays = {name: checks.finite(name, value) for name, value in given.items()}
    channels = max(array.size for array in arrays.values())
    return [checks.per_channel(name, array, channels) for name, array in arrays.items()]
