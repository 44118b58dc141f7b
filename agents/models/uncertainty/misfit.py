"""What a linear model leaves unexplained: variations of the gain, and sensor noise.

`agents.identification.arx.misfit` estimates a `Misfit` from the residuals of an ARX model. The
review and the tuning of a controller use it in two ways. The gains found in parts of the log are
applied to the drawn models, so that a loop is tested against them. And the residuals' spectrum is
split into sensor noise, which makes the inputs jitter, and the rest: loads and model error.

The split is a heuristic. Above an edge frequency the inputs have little effect, so the spectrum is
taken to be sensor noise. Below that, the sensor noise is extrapolated along its slope:

    sensor fraction(f) = min(1, g^n P(octave above the edge) / P(octave around f))

where P is the median spectral density in an octave, f lies n octaves lower, and g >= 1 is the
growth of P per octave just above the edge. Power that comes in bursts is not counted.
"""

import math
from typing import NamedTuple

import numpy as np

from agents.models.hammerstein_wiener import HammersteinWiener
from agents.significance import NOTABLE
from ddpc_gym.checks import Array

# Gain factors are clipped between this and its reciprocal. A gain beyond that, or of the wrong
# sign, is no mere variation of the plant.
MAX_MISFIT_GAIN = 5.0
# These are the candidate edge frequencies, in cycles per step, falling by half octaves. They start
# at 0.25, because the highest octave always counts as sensor noise.
EDGE_FREQUENCIES = 0.25 / np.sqrt(2) ** np.arange(20)
# These are the geometric centres of the octaves, in cycles per step, from the highest down.
OCTAVE_CENTRES = EDGE_FREQUENCIES[::2] * math.sqrt(2)


class Reversal(NamedTuple):
    """A change of sign in an input's steady-state gain, as at the peak of a burner's air curve.

    Attributes:
        input: The index of the input.
        level: The input's level at which the gain changes its sign, in the plant's units.
        side: 1 if the gain is reversed above that level, and -1 if below.
        log_end: None if the log shows the reversed gain. Otherwise the gain only vanishes or heads
            for zero, and this is the input's last logged level on that side.
    """

    input: int
    level: float
    side: int
    log_end: float | None = None

    def in_plant_units(self, curves: HammersteinWiener) -> "Reversal":
        """Convert the levels of a reversal that was found in the signals between the `curves`."""
        if not (curve := curves.inputs.get(self.input)):
            return self
        level, end = curve.inverse(np.array([self.level, self.log_end or 0.0])).tolist()
        return self._replace(level=level, log_end=None if self.log_end is None else end)


class Misfit(NamedTuple):
    """The gain variations and the noise properties of each output's residual.

    Attributes:
        gains: The factor on the inputs' effect in each part of the log, in shape (parts, outputs),
            or 1 where no other factor is significant. The parts have the lowest and highest output,
            effect of the inputs, time, and level of each measured disturbance.
        edges: For each output, the frequency above which the residual is sensor noise, in cycles
            per step. It is 0 if that holds at all frequencies.
        steady: The fraction of the residual's power that does not come in bursts, in shape
            (outputs, octaves), from the highest octave down.
        typical: For each output, the noise variance at a typical level, as a fraction of its mean.
            It varies with the level if a static nonlinearity has linearised the output.
        own_noise: For each output, the fraction of the model's noise, in amplitude, that is in the
            log. The rest is the noise floor that the fit assumes for a nearly noise-free log.
        reversals: The levels of the inputs at which the gain changes its sign.
    """

    gains: Array
    edges: Array
    steady: Array
    typical: Array
    own_noise: Array
    reversals: tuple[Reversal, ...] = ()

    @property
    def notable(self) -> list[int]:
        """The indices of the outputs with a gain factor further than `NOTABLE` from 1."""
        return np.flatnonzero(np.abs(self.gains - 1).max(axis=0) > NOTABLE).tolist()

    def with_curves(self, curves: HammersteinWiener) -> "Misfit":
        """Replace the gains by the slopes of static nonlinearities that no controller inverts.

        Each part then stands for one level within the nonlinearities' range. Without any
        nonlinearity, the misfit is returned unchanged.
        """
        parts, gains = len(self.gains), np.ones(self.gains.shape)
        for curve in curves.inputs.values():
            gains *= curve.slope_quantiles(parts, linearised=True)[:, None]
        for output, curve in curves.outputs.items():
            gains[:, output] /= curve.slope_quantiles(parts, linearised=False)[::-1]
        return (
            self._replace(gains=gains.clip(1 / MAX_MISFIT_GAIN, MAX_MISFIT_GAIN))
            if curves
            else self
        )

    def sensor_noise_fraction(self, spectra: Array) -> Array:
        """Return the fraction of each output's noise spectrum that is sensor noise.

        Both `spectra` and the result have the shape (frequencies, outputs), on an FFT grid over the
        whole unit circle.
        """
        frequencies = np.abs(np.fft.fftfreq(len(spectra)))
        centres = OCTAVE_CENTRES[: self.steady.shape[1]]
        steady = np.column_stack(
            [_interpolate_octaves(frequencies, centres, own) for own in self.steady]
        )
        each = zip((steady * spectra).T, self.edges, strict=True)
        fractions = np.column_stack(
            [_extrapolated_noise_fraction(frequencies, *output) for output in each]
        )
        return self.typical * steady * fractions


def _extrapolated_noise_fraction(frequencies: Array, spectrum: Array, edge: float) -> Array:
    """Return the fraction of one spectrum that is sensor noise, extrapolated below `edge`.

    Levels are medians over octaves, so that a narrow hum stays sensor noise wherever it lies.
    """

    def level(centre: float) -> float:
        distance = np.abs(np.log2(frequencies[1:] / centre))
        return float(np.median(spectrum[1:][distance <= max(0.5, distance.min())]))

    if not edge:
        return np.ones(len(spectrum))
    first, octaves = edge * math.sqrt(2), np.arange(12)
    centres = first / 2.0**octaves
    growth = max(level(first) / level(2 * first), 1.0) if first <= 0.25 else 1.0
    fractions = (level(first) * growth**octaves / [level(centre) for centre in centres]).clip(max=1)
    return _interpolate_octaves(frequencies, centres, fractions)


def _interpolate_octaves(frequencies: Array, centres: Array, fractions: Array) -> Array:
    """Interpolate per-octave values, given from the highest octave down, on log-log axes."""
    logs = np.log([centres[::-1], fractions[::-1]])
    return np.exp(np.interp(np.log(frequencies.clip(min=centres[-1])), *logs))
