"""Steady tones in an output, such as mains hum. A noise model predicts a tone so well that it holds
almost none of its power, so that is taken from the log's spectrum:

    V = Y - A^-1 B W,  where |A V| is far above the noise and |V| above the inputs' response.
"""

from typing import NamedTuple

import numpy as np

from agents.significance import is_significant
from ddpc_gym.checks import Array

# A tone has at least this many times the power of the inputs' response at its frequency.
_OUTSTANDING = 25.0
# Hann's window spreads a tone over so many frequencies.
_SPREAD = 5


class Tones(NamedTuple):
    """`powers` holds the variance by (tone, output), at `frequencies` in cycles per step."""

    frequencies: Array
    powers: Array

    def spectra(self, points: int) -> Array:
        """Spectral densities by (frequency, output), on a whole circle of so many points."""
        spectra, nearest = np.zeros((points, self.powers.shape[1])), self.frequencies * points
        for side in (1, -1):
            np.add.at(spectra, side * nearest.round().astype(int), self.powers * points / 2)
        return spectra


def find_tones(w: Array, y: Array, A: Array, B: Array, noise: Array) -> Tones:
    """In one experiment, for one model's polynomials and its innovations' standard deviations."""
    from scipy.ndimage import maximum_filter1d

    taper, slowest = np.hanning(len(y) + 2)[1:-1, None], 1 / len(A)
    W, Y = (np.fft.rfft(taper * (s - s.mean(axis=0)), axis=0)[..., None] for s in (w, y))
    of_y, of_w = (np.fft.rfft(polynomial, len(y), axis=0) for polynomial in (A, B))
    response = np.linalg.pinv(of_y) @ of_w @ W
    tones, errors, driven = (
        np.abs(spectrum[..., 0]) ** 2 / np.square(taper).sum()
        for spectrum in (Y - response, of_y @ Y - of_w @ W, response)
    )
    # Twice a periodogram of white noise over its mean is chi-squared with two degrees of freedom.
    is_peak = is_significant(2 * errors / noise**2, parameters=2, trials=errors.size)
    is_tone = maximum_filter1d(is_peak, _SPREAD, axis=0)
    is_tone &= tones > _OUTSTANDING * maximum_filter1d(driven, _SPREAD, axis=0)
    # What is slower than the model's window is drift.
    rows = is_tone.any(axis=1) & ((frequencies := np.fft.rfftfreq(len(y))) > slowest)
    return Tones(frequencies[rows], 2 * (tones * is_tone)[rows] / len(y))
