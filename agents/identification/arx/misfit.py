"""What a linear model leaves unexplained, in three kinds. With x = B(q) u the inputs' part of an
output's equation, and e its error:

misfit        In a part of the log, e = (gain - 1) x: the plant differs there. That is doubt.
loads         Like the misfit they pass through the plant, so their spectrum has the shape of x's.
sensor noise  It is what is seen at higher frequencies, and goes on below them as it does there.
              It is there all the time, whereas misfit comes in bursts.
"""

import math

import numpy as np

from agents.identification.arx.regression import Regression
from agents.models.uncertainty.misfit import (
    EDGES,
    MIDDLES,
    WIDEST,
    Misfit,
)
from agents.significance import (
    is_significant,
    variance_inflation,
)
from ddpc_gym.checks import Array

# The share of the rows in a part: small enough to tell the ends of a range from its middle.
_PART_FRACTION = 0.25
# With less than this share of its due of the inputs' push, a part shows offsets and not a gain.
_MIN_ENERGY_FRACTION = 0.1
# Misfit and loads keep about the same ratio to x as at the plant's own pace. An error that has
# gained on x by more than this factor in power is noise, however small it is.
_MAX_ROLL_OFF = 20.0
# As many as a bump test should have.
_LEVEL_GROUPS = 5

# A wave of so many cycles is about an octave wide. A median over time needs so many in a row.
_WAVELET_CYCLES, _MIN_WAVELETS = 3, 10
# Bursts rule an octave whose steady share is less. Chance alone seldom comes so far.
_BURST_THRESHOLD = 1 / 3


def estimate_misfit(regression: Regression, coefficients: Array) -> Misfit:
    layout, gains, edges, steady, typical = regression.search.layout, [], [], [], []
    for output, equation in enumerate(coefficients):
        terms, driven = np.zeros((3, layout.width)), layout.u[:, : regression.inputs]
        terms[0, : layout.size], terms[0, layout.y[0, output]] = -equation, 1.0
        terms[1, driven], terms[2, layout.y[1, output]] = equation[driven], 1.0
        error, effect, level = regression.signals(terms).T
        gains.append(_local_gains(error, effect, level, regression.search.past))
        steady.append(_stationary_fractions(error))
        # Slower waves all meet a burst, so nothing is known below the first octave that they rule.
        bursts = EDGES[::2][: len(steady[-1])][steady[-1] < _BURST_THRESHOLD].max(initial=0.0)
        edges.append(max(_noise_edge(error, effect, regression.search.past), bursts))
        typical.append(_typical_variance_ratio(error, level))
        if regression.noise_floor[output]:  # the floor is white, and outweighs the residuals
            edges[-1], steady[-1][:], typical[-1] = 0.0, 1.0, 1.0
    noise = np.array(edges), np.array(steady), np.array(typical), regression.own_noise
    return Misfit(np.transpose(gains), *noise)


def _local_gains(error: Array, effect: Array, level: Array, window: int) -> list[float]:
    """The factor on the inputs' effect in six parts of the log, or 1 where that is not significant.

    Each is 1 plus the least-squares slope of the residual on the effect.
    """
    # What the level explains is a matter of the steady gain, which integral action mends.
    powers = np.vander(level, 4)
    effect = effect - powers @ np.linalg.lstsq(powers, effect)[0]
    orders = (schedule.argsort() for schedule in (level, effect, np.arange(len(error))))
    count, inflation = math.ceil(_PART_FRACTION * len(error)), variance_inflation(error, window)
    parts = [rows for order in orders for rows in (order[:count], order[-count:])]

    def gain(e: Array, x: Array) -> float:
        if (energy := x @ x) <= _MIN_ENERGY_FRACTION * _PART_FRACTION * (effect @ effect):
            return 1.0
        slope = e @ x / energy
        variance = inflation * np.square(e - slope * x).sum() / max(count - 1, 1) / energy
        is_real = is_significant(slope**2 / (variance + 1e-300), trials=len(parts))
        return float(np.clip(1 + slope, 1 / WIDEST, WIDEST)) if is_real else 1.0

    return [gain(error[rows], effect[rows]) for rows in parts]


def _typical_variance_ratio(error: Array, level: Array) -> float:
    squares = np.square(error[level.argsort()])
    groups = np.array_split(squares, min(_LEVEL_GROUPS, len(squares)))
    return min(float(np.median([group.mean() for group in groups]) / squares.mean()), 1.0)


def _stationary_fractions(error: Array) -> Array:
    """Each octave's median power over time, as a share of its mean.

    That is taken relative to the highest octave, since a sensor's own spikes are bursts in all.
    """

    def fraction(middle: float) -> float:
        taper = np.hanning(round(_WAVELET_CYCLES / middle))
        wavelet = taper * np.exp(2j * np.pi * middle * np.arange(len(taper)))
        powers = np.abs(np.convolve(error, wavelet, "valid")) ** 2
        return np.median(powers) / powers.mean()

    fractions = np.array(
        [fraction(m) for m in MIDDLES if _MIN_WAVELETS * _WAVELET_CYCLES / m <= len(error)] or [1.0]
    )
    fractions /= fractions[0]
    return (
        fractions.clip(max=1.0) if fractions.min() < _BURST_THRESHOLD else np.ones(len(fractions))
    )


def _noise_edge(error: Array, effect: Array, window: int) -> float:
    # The line between the ends is taken out, since the transform would see a jump there.
    powers = np.abs(np.fft.rfft(effect - np.linspace(effect[0], effect[-1], len(effect)))) ** 2
    frequencies = np.fft.rfftfreq(len(effect))

    def octave_below(top: float) -> float:
        band = powers[(frequencies <= top) & (frequencies > top / 2)]
        return band.sum() / max(len(band), 1)

    threshold = max(float(error @ error), octave_below(1 / window) / _MAX_ROLL_OFF)
    return next((float(edge) for edge in EDGES if octave_below(edge) > threshold), 0.0)
