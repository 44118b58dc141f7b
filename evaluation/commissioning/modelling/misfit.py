"""What a linear model leaves unexplained, in three kinds. With x = B(q) u the inputs' part of an
output's equation, and e its error:

misfit        In a part of the log, e = (gain - 1) x: the plant differs there. That is doubt.
loads         Like the misfit they pass through the plant, so their spectrum has the shape of x's.
sensor noise  It is what is seen at higher frequencies, and goes on below them as it does there.
              It is there all the time, whereas misfit comes in bursts.
"""

import math
from typing import NamedTuple

import numpy as np

from agents.curves import Curves
from ddpc_gym.checks import Array
from evaluation.commissioning.modelling.regression import Regression

# The share of the rows in a part: small enough to tell the ends of a range from its middle.
_PART = 0.25
# With less than this share of its due of the inputs' push, a part shows offsets and not a gain.
_IDLE = 0.1
# In standard errors. A gain that differs by less may do so by chance, in one part out of many.
_SIGNIFICANT = 4.0
# A part with a gain beyond this factor, or of the wrong sign, is no mere variation of the plant.
_WIDEST = 5.0
# A gain that is off by less changes no loop notably.
_NOTABLE = 0.1
# Misfit and loads keep about the same ratio to x as at the plant's own pace. An error that has
# gained on x by more than this factor in power is noise, however small it is.
_ALIKE = 20.0
# As many as a bump test should have.
_LEVELS = 5
# In cycles per step, by half octaves. The highest octave counts as sensor noise in any case.
_EDGES = 0.25 / np.sqrt(2) ** np.arange(20)
_MIDDLES = _EDGES[::2] * math.sqrt(2)

# A wave of so many cycles is about an octave wide. A median over time needs so many in a row.
_CYCLES, _WAVES = 3, 10
# Bursts rule an octave whose steady share is less. Chance alone seldom comes so far.
_RULED = 1 / 3


class Misfit(NamedTuple):
    """For each output.

    Attributes:
        gains: By (part, output): the factor on the inputs' effect, or 1 where no other is certain.
            The parts are low and high, falling and rising, early and late.
        edges: In cycles per step: the frequency above which e is noise.
        steady: By octave, from the highest down: the share of e that does not come in bursts.
        typical: The noise's variance at a typical level, as a share of its mean. It varies with
            the level where a curve has straightened the output.
        own_noise: As for `Regression`.
    """

    gains: Array
    edges: Array
    steady: Array
    typical: Array
    own_noise: Array

    @property
    def notable(self) -> list[int]:
        """The outputs whose gain varies enough to tell the user."""
        return np.flatnonzero(np.abs(self.gains - 1).max(axis=0) > _NOTABLE).tolist()

    def with_curves(self, curves: Curves) -> "Misfit":
        """For curves that the controller does not undo: the parts are levels across their range."""
        parts, gains = len(self.gains), np.ones(self.gains.shape)
        for curve in curves.inputs.values():
            gains *= curve.slopes_across(parts, straightened=True)[:, None]
        for output, curve in curves.outputs.items():
            gains[:, output] /= curve.slopes_across(parts, straightened=False)[::-1]
        return self._replace(gains=gains.clip(1 / _WIDEST, _WIDEST)) if curves else self

    def sensor_share(self, spectra: Array) -> Array:
        """The sensors' share of each output's noise spectrum, on a whole circle of frequencies."""
        frequencies = np.abs(np.fft.fftfreq(len(spectra)))
        middles = _MIDDLES[: self.steady.shape[1]]
        steady = np.column_stack([_between(frequencies, middles, own) for own in self.steady])
        each = zip((steady * spectra).T, self.edges, strict=True)
        shares = np.column_stack([_sensor_share(frequencies, *output) for output in each])
        return self.typical * steady * shares


def misfit_of(regression: Regression, coefficients: Array) -> Misfit:
    layout, gains, edges, steady, typical = regression.search.layout, [], [], [], []
    for output, equation in enumerate(coefficients):
        terms, driven = np.zeros((3, layout.width)), layout.u[:, : regression.inputs]
        terms[0, : layout.size], terms[0, layout.y[0, output]] = -equation, 1.0
        terms[1, driven], terms[2, layout.y[1, output]] = equation[driven], 1.0
        error, effect, level = regression.signals(terms).T
        steady.append(_steady(error))
        # Slower waves all meet a burst, so nothing is known below the first octave that they rule.
        bursts = _EDGES[::2][: len(steady[-1])][steady[-1] < _RULED].max(initial=0.0)
        edges.append(max(_edge(error, effect, regression.search.past), bursts))
        typical.append(_typical(error, level))
        gains.append(_gains(error, effect, level))
    noise = np.array(edges), np.array(steady), np.array(typical), regression.own_noise
    return Misfit(np.transpose(gains), *noise)


def _gains(error: Array, effect: Array, level: Array) -> list[float]:
    # What the level explains is a matter of the steady gain, which integral action mends.
    powers = np.vander(level, 4)
    push = effect - powers @ np.linalg.lstsq(powers, effect)[0]
    orders = (schedule.argsort() for schedule in (level, push, np.arange(len(error))))
    count = math.ceil(_PART * len(error))
    parts = (rows for order in orders for rows in (order[:count], order[-count:]))
    least = _IDLE * _PART * (push @ push)
    return [_gain(error[at], push[at]) if push[at] @ push[at] > least else 1.0 for at in parts]


def _gain(error: Array, effect: Array) -> float:
    change = error @ effect / (size := effect @ effect + 1e-300)
    doubt = math.sqrt(np.square(error - change * effect).sum() / max(len(error) - 1, 1) / size)
    if abs(change) <= _SIGNIFICANT * doubt:
        return 1.0
    return float(np.clip(1 + change, 1 / _WIDEST, _WIDEST))


def _typical(error: Array, level: Array) -> float:
    squares = np.square(error[level.argsort()])
    groups = np.array_split(squares, min(_LEVELS, len(squares)))
    return min(float(np.median([group.mean() for group in groups]) / squares.mean()), 1.0)


def _steady(error: Array) -> Array:
    """Each octave's median power over time, as a share of its mean.

    That is taken relative to the highest octave, since a sensor's own spikes are bursts in all.
    """

    def share(middle: float) -> float:
        taper = np.hanning(round(_CYCLES / middle))
        wave = taper * np.exp(2j * np.pi * middle * np.arange(len(taper)))
        powers = np.abs(np.convolve(error, wave, "valid")) ** 2
        return np.median(powers) / powers.mean()

    shares = np.array([share(m) for m in _MIDDLES if _WAVES * _CYCLES / m <= len(error)] or [1.0])
    shares /= shares[0]
    return shares.clip(max=1.0) if shares.min() < _RULED else np.ones(len(shares))


def _edge(error: Array, effect: Array, window: int) -> float:
    # The line between the ends is taken out, since the transform would see a jump there.
    powers = np.abs(np.fft.rfft(effect - np.linspace(effect[0], effect[-1], len(effect)))) ** 2
    frequencies = np.fft.rfftfreq(len(effect))

    def octave_below(top: float) -> float:
        band = powers[(frequencies <= top) & (frequencies > top / 2)]
        return band.sum() / max(len(band), 1)

    least = max(float(error @ error), octave_below(1 / window) / _ALIKE)
    return next((float(edge) for edge in _EDGES if octave_below(edge) > least), 0.0)


def _sensor_share(frequencies: Array, spectrum: Array, edge: float) -> Array:
    """By medians over octaves, so that a hum stays sensor noise wherever it lies."""

    def level(middle: float) -> float:
        distance = np.abs(np.log2(frequencies[1:] / middle))
        return float(np.median(spectrum[1:][distance <= max(0.5, distance.min())]))

    if not edge:
        return np.ones(len(spectrum))
    first, octaves = edge * math.sqrt(2), np.arange(12)
    growth = max(level(first) / level(2 * first), 1.0) if first <= 0.25 else 1.0
    middles = first / 2.0**octaves
    shares = (level(first) * growth**octaves / [level(middle) for middle in middles]).clip(max=1.0)
    return _between(frequencies, middles, shares)


def _between(frequencies: Array, middles: Array, shares: Array) -> Array:
    """Interpolates on logarithmic axes, from octaves that begin with the highest."""
    logs = np.log([middles[::-1], shares[::-1]])
    return np.exp(np.interp(np.log(frequencies.clip(min=middles[-1])), *logs))
