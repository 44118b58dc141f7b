"""Scaling and quantisation between the user's units and the raw numbers of a live plant's link.

Each channel has the affine map

    value = scale * raw + offset

`to_user_units` applies it to readings. `Actuator` inverts it for one input, and rounds to the
nearest number that the device can store (an integer, a float or a decimal text) without crossing a
limit. The sample loop and the shutdown use both for every read and write.
"""

import math

import numpy as np

from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.description import Input, attribute_rows
from evaluation.commissioning.rigs.links.base import Reading

# The value that the plant holds may differ from the one sent by this fraction of the input's range,
# to allow for the device's own rounding.
_ROUNDING_TOLERANCE = 0.01
# An input whose raw range spans fewer counts than this is unlikely to be stored as an integer, so
# rounding to a whole number does not excuse a difference.
_MIN_COUNTS = 10


def to_user_units(signals: list, readings: list[Reading]) -> tuple[Array, str]:
    """Scale raw readings, one for each signal, to the user's units.

    Returns:
        The values, with NaN where a reading is missing or no usable number; and a message that
        gives the reason for each NaN, or "".
    """
    scale, offset = attribute_rows(signals, "scale", "offset")
    raw = np.array([np.nan if isinstance(value, str) else value for value in readings])
    values = np.where(np.abs(raw) < 1e100, raw, np.nan) * scale + offset
    reasons = (
        f"{signal.name}: {reading}" if isinstance(reading, str) else f"{signal.name} is {reading}"
        for signal, reading, value in zip(signals, readings, values, strict=True)
        if np.isnan(value)
    )
    return values, "; ".join(reasons)


class Actuator:
    """The quantiser of one input, whose rounding never takes a value beyond a limit.

    Args:
        signal: The input, with its scaling and its limits.
        dtype: The type in which the link stores the raw number.
        digits: Set if the number travels as text. It is then rounded to this many digits below the
            leading digit of its raw range, or of twice its rate limit if that is smaller.

    Raises:
        InputError: The type cannot hold the input's range, or cannot resolve it or its rate limit.
    """

    def __init__(self, signal: Input, dtype: np.dtype, digits: int | None = None) -> None:
        self._signal, self._dtype = signal, dtype
        raw_limits = sorted(map(self._to_raw, (signal.min, signal.max)))
        info = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        finest = min(raw_limits[1] - raw_limits[0], 2 * signal.rate_max / abs(signal.scale))
        fits = float(info.min) <= round(raw_limits[0], 6) and round(raw_limits[1], 6) <= float(
            info.max
        )
        if not fits or (dtype.kind != "f" and finest < 2):
            raise InputError(
                f"{signal.name} is stored as {dtype.name}, which cannot hold or resolve its raw "
                f"values from {raw_limits[0]:g} to {raw_limits[1]:g}. Correct its type, scale or "
                "offset, or raise its rate_max."
            )
        self._decimals = None if dtype.kind == "f" else 0
        if digits:
            self._decimals = max(digits - math.floor(math.log10(finest)), 0)
        self._counts = raw_limits[1] - raw_limits[0]

    def agrees(self, held: float, sent: float) -> bool:
        """Whether the rig's own rounding explains the difference between `held` and `sent`.

        Both are in the user's units. They may differ by `_ROUNDING_TOLERANCE` of the range, or by
        less than one count if the rig holds a whole raw number.
        """
        raw = self._to_raw(held)
        is_whole = self._counts >= _MIN_COUNTS and abs(raw - np.round(raw)) < 1e-6
        difference = round(abs(raw - self._to_raw(sent)), 9)
        return difference <= _ROUNDING_TOLERANCE * self._counts or bool(is_whole and difference < 1)

    def nearest(self, value: float, low: float, high: float) -> tuple[float, float]:
        """Quantise `value` within [low, high]. Return the raw number and its scaled value."""
        signal, dtype = self._signal, self._dtype
        value = min(max(value, low), high)
        exact, (raw_low, raw_high) = self._to_raw(value), sorted(map(self._to_raw, (low, high)))
        if self._decimals is not None:
            per_unit = 10**self._decimals
            # Rounding to 6 decimals keeps a limit reachable that misses the grid only by round-off.
            first, last = (
                np.ceil(round(raw_low * per_unit, 6)),
                np.floor(round(raw_high * per_unit, 6)),
            )
            raw = min(max(round(exact * per_unit), first), last) / per_unit + 0.0  # never -0
        elif not raw_low <= float(raw := dtype.type(exact)) <= raw_high:
            raw = np.nextafter(raw, dtype.type((raw_low + raw_high) / 2))
        return float(raw), min(max(float(raw) * signal.scale + signal.offset, low), high)

    def _to_raw(self, value: float) -> float:
        return (value - self._signal.offset) / self._signal.scale
