"""What a linear model leaves unexplained."""

import math
from typing import NamedTuple

import numpy as np

from agents.models.hammerstein_wiener import HammersteinWiener
from ddpc_gym.checks import Array

# A part with a gain beyond this factor, or of the wrong sign, is no mere variation of the plant.
WIDEST = 5.0
# A gain that is off by less changes no loop notably.
_NOTABLE = 0.1
# In cycles per step, by half octaves. The highest octave counts as sensor noise in any case.
EDGES = 0.25 / np.sqrt(2) ** np.arange(20)
MIDDLES = EDGES[::2] * math.sqrt(2)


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

    def with_curves(self, curves: HammersteinWiener) -> "Misfit":
        """For curves that the controller does not undo: the parts are levels across their range."""
        parts, gains = len(self.gains), np.ones(self.gains.shape)
        for curve in curves.inputs.values():
            gains *= curve.slope_quantiles(parts, linearised=True)[:, None]
        for output, curve in curves.outputs.items():
            gains[:, output] /= curve.slope_quantiles(parts, linearised=False)[::-1]
        return self._replace(gains=gains.clip(1 / WIDEST, WIDEST)) if curves else self

    def sensor_share(self, spectra: Array) -> Array:
        """The sensors' share of each output's noise spectrum, on a whole circle of frequencies."""
        frequencies = np.abs(np.fft.fftfreq(len(spectra)))
        middles = MIDDLES[: self.steady.shape[1]]
        steady = np.column_stack([_between(frequencies, middles, own) for own in self.steady])
        each = zip((steady * spectra).T, self.edges, strict=True)
        shares = np.column_stack([_sensor_share(frequencies, *output) for output in each])
        return self.typical * steady * shares


def _sensor_share(frequencies: Array, spectrum: Array, edge: float) -> Array:
    """By medians over octaves, so that a hum stays sensor noise wherever it lies."""

    def level(middle: float) -> float:
        distance = np.abs(np.log2(frequencies[1:] / middle))
        return float(np.median(spectrum[1:][distance <= max(0.5, distance.min())]))

    if not edge:
        return np.ones(len(spectrum))
    first, octaves = edge * math.sqrt(2), np.arange(12)
    middles = first / 2.0**octaves
    shares = (level(first) / np.array([level(middle) for middle in middles])).clip(max=1.0)
    return _between(frequencies, middles, shares)


def _between(frequencies: Array, middles: Array, shares: Array) -> Array:
    """Interpolates on logarithmic axes, from octaves that begin with the highest."""
    logs = np.log([middles[::-1], shares[::-1]])
    return np.exp(np.interp(np.log(frequencies.clip(min=middles[-1])), *logs))
