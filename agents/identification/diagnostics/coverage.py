"""The operating range that a log covers, and the levels that its signals visit.

A log says nothing about the plant beyond its range, or between two distant levels. A controller's
review and `fit_log` use `visited_range` as the range of set-points that the data supports. It is a
robust minimum and maximum: the outputs are median-filtered, and brief excursions are clipped.
`disturbance_range` is the same for the measured disturbances. A running loop compares every reading
with it, so it keeps brief pulses and leaves room for the sensor's noise. `levels` places the knots
of static nonlinearities at values that occur. All three are heuristics.
"""

import math
from collections.abc import Sequence

import numpy as np

from agents.channels import Range
from agents.identification.diagnostics.spikes import running_median
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# The median filter has this many samples. A longer one would cut the peaks of a fast step test.
_MEDIAN_WINDOW = 5
# This fraction of the samples at either end of the range counts as a brief excursion.
_TAIL_FRACTION = 0.02
# A brief excursion shows little of the plant, so it extends the range of the other samples by at
# most this fraction at either end.
_MAX_TAIL_EXTENSION = 0.25
# The ends are rounded outwards by at most this fraction of the range, to give readable numbers.
_MAX_ROUNDING = 0.05
# Values that differ by less than this fraction of a signal's range are one level.
_LEVEL_TOLERANCE = 0.02
# A log should visit this many levels of a signal, because fewer cannot show a nonlinearity.
MIN_LEVELS = 5
# A disturbance's range reaches this many standard deviations of its noise beyond the logged
# extremes. Those lie about two beyond their level, and noise passes seven once in 1e12 samples.
_NOISE_MARGIN = 5.0
# For white Gaussian noise of standard deviation 1, these are the lower quartile of the magnitude of
# its first differences, and the median of that of its second differences.
_FIRST_DIFFERENCE_QUARTILE, _SECOND_DIFFERENCE_MEDIAN = 0.4506, 1.652


def visited_range(experiments: Sequence[Trajectory]) -> Range:
    """Return the lowest and highest level of each output, rounded outwards, in the log's units."""
    y = np.vstack([running_median(run.y, _MEDIAN_WINDOW) for run in experiments])
    low, high = np.quantile(y, [_TAIL_FRACTION, 1 - _TAIL_FRACTION], axis=0)
    y = y.clip(low - _MAX_TAIL_EXTENSION * (high - low), high + _MAX_TAIL_EXTENSION * (high - low))
    ends = [_round_outwards(*pair) for pair in zip(y.min(axis=0), y.max(axis=0), strict=True)]
    return Range(*map(list, zip(*ends, strict=True)))


def disturbance_range(experiments: Sequence[Trajectory]) -> Range | None:
    """Return the range of each measured disturbance, rounded outwards, or None if there is none.

    The range holds every logged value but a lone wild one, however briefly it was visited, with a
    margin for the sensor's noise. It is in the log's units.
    """
    runs = [run.d for run in experiments if run.d is not None and run.d.size]
    if not runs:
        return None
    ends = []
    for signal in np.vstack(runs).T:
        (low, high), margin = _extremes(signal), _NOISE_MARGIN * _sensor_noise(signal)
        ends.append(_round_outwards(low - margin, high + margin))
    return Range(*map(list, zip(*ends, strict=True)))


def narrowed(visited: Range, fraction: float) -> Range:
    """Return the middle `fraction` of each interval of a range, with rounded ends."""
    low, high = np.array(visited)
    middle, half = (low + high) / 2, fraction * (high - low) / 2
    ends = np.transpose([*map(_round_outwards, middle - half, middle + half)]).clip(low, high)
    return Range(*ends.tolist())


def levels(signal: Array, max_count: int) -> Array:
    """Return up to `max_count` values of a signal in increasing order, with both of its extremes.

    Their spacing is halfway between equal distances and equal numbers of samples (quantiles).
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


def _extremes(signal: Array) -> tuple[float, float]:
    """Return the minimum and maximum, without a single sample that would double the range."""
    values = np.sort(signal)
    if len(values) < 4 or not (span := values[-2] - values[1]):
        return values[0], values[-1]
    low = values[1] if values[1] - values[0] > span else values[0]
    return low, values[-2] if values[-1] - values[-2] > span else values[-1]


def _sensor_noise(signal: Array) -> float:
    """Estimate the standard deviation of a signal's white noise from quantiles of its differences.

    A smooth signal inflates the first differences, and one that switches often the second, so the
    smaller estimate counts. A quantised reading that flickers has at least half a step of noise.
    """
    moves = np.diff(signal)
    if len(moves) < 2 or not moves.any():
        return 0.0
    noise = min(
        np.quantile(np.abs(moves), 0.25) / _FIRST_DIFFERENCE_QUARTILE,
        np.median(np.abs(np.diff(moves))) / _SECOND_DIFFERENCE_MEDIAN,
    )
    step = np.abs(moves[moves != 0]).min()
    is_one_step = np.isclose(np.abs(moves), step, rtol=0.5, atol=0)
    flickers = (is_one_step[:-1] & is_one_step[1:] & (moves[:-1] * moves[1:] < 0)).any()
    is_on_off = np.isin(signal, [0, step]).all()
    return float(max(noise, step / 2) if flickers and not is_on_off else noise)


def _round_outwards(low: float, high: float) -> tuple[float, float]:
    """Widen an interval to multiples of a step that is 1, 2 or 5 times a power of ten."""
    if not high - low > 1e-100:
        return float(low), float(high)
    max_step = _MAX_ROUNDING * (high - low)
    digits = -math.floor(math.log10(max_step))
    unit = 10.0**-digits
    step = next((n * unit for n in (5, 2) if n * unit <= max_step), unit)
    low, high = math.floor(low / step) * step, math.ceil(high / step) * step
    return round(low, digits), round(high, digits)
