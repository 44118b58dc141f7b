"""The levels that a log has visited. Nothing is known of the plant beyond them, or between two."""

import math
from collections.abc import Sequence

import numpy as np

from agents.channels import Range
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# An output has to stay for most of so many samples, so that a spike is no visit.
_MEDIAN_WINDOW = 5
# A flare shows little of the plant up there. So this share of the samples at either end extends the
# range of the others by that share at most.
_TAIL_FRACTION, _MAX_TAIL_EXTENSION = 0.02, 0.25
# The ends are rounded outwards, by this share of the range at most.
_MAX_ROUNDING = 0.05
# Values that differ by less than this share of an input's range are one level.
_LEVEL_TOLERANCE = 0.02


def visited_range(experiments: Sequence[Trajectory]) -> Range:
    from scipy.ndimage import median_filter

    y = np.vstack(
        [median_filter(run.y, _MEDIAN_WINDOW, mode="nearest", axes=0) for run in experiments]
    )
    low, high = np.quantile(y, [_TAIL_FRACTION, 1 - _TAIL_FRACTION], axis=0)
    y = y.clip(low - _MAX_TAIL_EXTENSION * (high - low), high + _MAX_TAIL_EXTENSION * (high - low))
    ends = [_round_outwards(*pair) for pair in zip(y.min(axis=0), y.max(axis=0), strict=True)]
    return Range(*map(list, zip(*ends, strict=True)))


def levels(signal: Array, max_count: int) -> Array:
    """Up to `most` values that the signal takes, its ends among them.

    They are spread evenly, half by distance and half by samples.
    """
    values = np.sort(signal)
    if not (span := values[-1] - values[0]):
        return values[:1]
    places = ((values - values[0]) / span + np.linspace(0, 1, len(values))) / 2
    found = [values[0]]
    for value in values[places.searchsorted(np.linspace(0, 1, max_count)[1:-1])]:
        if min(value - found[-1], values[-1] - value) > _LEVEL_TOLERANCE * span:
            found.append(value)
    return np.array([*found, values[-1]])


def _round_outwards(low: float, high: float) -> tuple[float, float]:
    if not high - low > 1e-100:
        return float(low), float(high)
    max_step = _MAX_ROUNDING * (high - low)
    digits = -math.floor(math.log10(max_step))
    unit = 10.0**-digits
    step = next((n * unit for n in (5, 2) if n * unit <= max_step), unit)
    low, high = math.floor(low / step) * step, math.ceil(high / step) * step
    return round(low, digits), round(high, digits)
