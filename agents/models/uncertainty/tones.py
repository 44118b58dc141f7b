"""Detection of steady tones, such as mains hum, in a logged output.

An ARX noise model predicts a tone so well that its innovations hold almost none of the tone's
power. A controller's review needs that power to state the input noise, so it is read from a
Hann-windowed periodogram of the output error:

    V = Y - A^-1 B W

Here Y and W are the Fourier transforms of the outputs and the inputs, and A and B are the model's
polynomials. A frequency holds a tone if the equation error |A V| is significantly above the noise,
and |V| is over five times the response to the inputs, |A^-1 B W|.
"""

from typing import NamedTuple

import numpy as np

from agents.significance import MINOR, is_significant
from ddpc_gym.checks import Array

# The Hann window spreads a tone over this many frequency bins.
_LEAKAGE_BINS = 5


class Tones(NamedTuple):
    """The sinusoidal disturbances in the outputs, with one entry for each frequency bin.

    Attributes:
        frequencies: Shape (tones,), in cycles per step.
        powers: The variance that each adds to each output, in shape (tones, outputs).
    """

    frequencies: Array
    powers: Array

    def spectra(self, points: int) -> Array:
        """Return the two-sided spectral densities on an FFT grid, in shape (points, outputs)."""
        spectra, nearest = np.zeros((points, self.powers.shape[1])), self.frequencies * points
        for side in (1, -1):
            np.add.at(spectra, side * nearest.round().astype(int), self.powers * points / 2)
        return spectra


def find_tones(w: Array, y: Array, A: Array, B: Array, noise: Array) -> Tones:
    """Find the tones in one experiment.

    Args:
        w: The inputs and measured disturbances, in shape (steps, channels).
        y: The outputs, in shape (steps, outputs).
        A: One model's output polynomial, in shape (lag, outputs, outputs).
        B: The same model's input polynomial, in shape (lag, outputs, channels).
        noise: The standard deviation of each output's innovation.
    """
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
    is_tone = maximum_filter1d(is_peak, _LEAKAGE_BINS, axis=0)
    # A peak that does not far exceed the response to the inputs may be an error in that response.
    is_tone &= MINOR**2 * tones > maximum_filter1d(driven, _LEAKAGE_BINS, axis=0)
    # A period longer than the model's window is drift, not a tone.
    rows = is_tone.any(axis=1) & ((frequencies := np.fft.rfftfreq(len(y))) > slowest)
    return Tones(frequencies[rows], 2 * (tones * is_tone)[rows] / len(y))
