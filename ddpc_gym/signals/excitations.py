"""Excitation signals for system identification: white noise, PRBS, random steps and multisines.

A `Setup` drives its plant with one of these to record the data that agents are fitted on, and may
use another as a measured disturbance. An excitation is any function

    (rng, samples, inputs) -> array of shape (samples, inputs),

where rng is a NumPy random generator. Channels are drawn independently. Amplitudes are in the
plant's input units, as a number or a list with one value per input.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import checks
from ddpc_gym.checks import Array

Excitation = Callable[[np.random.Generator, int, int], ArrayLike]
# `varied_holds` keeps a level for at most this many samples, which is about one prediction horizon.
# Longer holds would leave a short record with too few levels.
_MAX_HOLD = 32


class Gaussian:
    """Zero-mean white Gaussian noise, as an excitation.

    Args:
        std: The standard deviation, in the inputs' units; a number or one per input.

    Raises:
        InputError: If `std` is not finite.
    """

    def __init__(self, std: ArrayLike = 1.0) -> None:
        self.std = checks.finite("std", std)

    def __call__(self, rng: np.random.Generator, samples: int, inputs: int) -> Array:
        """Draw a signal of shape (samples, inputs) from the generator `rng`."""
        return checks.per_channel("std", self.std, inputs) * rng.standard_normal((samples, inputs))


class PRBS:
    """A pseudo-random binary signal, +amplitude or -amplitude, as an excitation.

    The signs are independent random draws, not a maximum-length sequence from a shift register.

    Args:
        amplitude: The magnitude, in the inputs' units; a number or one per input.
        hold: The number of samples between draws of the sign. A longer hold moves the power to
            lower frequencies.

    Raises:
        InputError: If `amplitude` is not finite, or `hold` is not a whole number of at least 1.
    """

    def __init__(self, amplitude: ArrayLike = 1.0, hold: int = 1) -> None:
        self.amplitude = checks.finite("amplitude", amplitude)
        self.hold = checks.count("hold", hold)

    def __call__(self, rng: np.random.Generator, samples: int, inputs: int) -> Array:
        """Draw a signal of shape (samples, inputs) from the generator `rng`."""
        signs = np.where(rng.random((samples // self.hold + 1, inputs)) < 0.5, -1.0, 1.0)
        amplitude = checks.per_channel("amplitude", self.amplitude, inputs)
        return amplitude * signs[np.arange(samples) // self.hold]


class RandomSteps:
    """A piecewise-constant excitation, whose levels are uniform within +-amplitude.

    Args:
        amplitude: The largest magnitude, in the inputs' units; a number or one per input.
        hold: The number of samples for which each level is held.

    Raises:
        InputError: If `amplitude` is not finite, or `hold` is not a whole number of at least 1.
    """

    def __init__(self, amplitude: ArrayLike = 1.0, hold: int = 1) -> None:
        self.amplitude = checks.finite("amplitude", amplitude)
        self.hold = checks.count("hold", hold)

    def __call__(self, rng: np.random.Generator, samples: int, inputs: int) -> Array:
        """Draw a signal of shape (samples, inputs) from the generator `rng`."""
        levels = rng.uniform(-1.0, 1.0, (samples // self.hold + 1, inputs))
        amplitude = checks.per_channel("amplitude", self.amplitude, inputs)
        return amplitude * levels.repeat(self.hold, axis=0)[:samples]


class Multisine:
    """A random-phase multisine with a flat spectrum and zero mean, as an excitation.

    The record is one period, and every harmonic within the band has the same amplitude.

    Args:
        rms: The root-mean-square value, in the inputs' units; a number or one per input.
        band: The highest frequency, as a fraction from 0 to 1 of the Nyquist frequency. The first
            harmonic is always included.

    Raises:
        InputError: If `rms` is not finite, or `band` is out of range.
    """

    def __init__(self, rms: ArrayLike = 1.0, band: float = 1.0) -> None:
        self.rms = checks.finite("rms", rms)
        self.band = checks.number("band", band, most=1.0)

    def __call__(self, rng: np.random.Generator, samples: int, inputs: int) -> Array:
        """Draw a signal of shape (samples, inputs) from the generator `rng`."""
        harmonics = max(1, int(self.band * (samples - 1) / 2))
        spectrum = np.exp(2j * np.pi * rng.random((harmonics + 1, inputs)))
        spectrum[0] = 0.0
        u = np.fft.irfft(spectrum, n=max(samples, 3), axis=0)
        return checks.per_channel("rms", self.rms, inputs) * (u / u.std(axis=0))[:samples]


def varied_holds(
    rng: np.random.Generator, samples: int, inputs: int, longest: float = math.inf
) -> Array:
    """Draw random levels within +-1, each held for a random time, for a plant of unknown bandwidth.

    This heuristic is the default excitation of episodic environments. Hold times are log-uniform
    from 1 sample to `longest`, capped at `_MAX_HOLD`. Levels follow the arcsine distribution, which
    favours the limits and so drives a nonlinear plant over a wide range.
    """
    octaves = np.log2(np.clip(longest, 1, _MAX_HOLD))
    holds = np.exp2(rng.uniform(0.0, octaves, (samples, inputs))).astype(int)
    levels = np.cos(rng.uniform(0.0, np.pi, (samples, inputs)))
    indices = [
        np.searchsorted(ends, np.arange(samples), "right") for ends in holds.cumsum(axis=0).T
    ]
    return np.take_along_axis(levels, np.transpose(indices), axis=0)


def switched_holds(
    rng: np.random.Generator, samples: int, values: Sequence[float], longest: float
) -> Array:
    """Switch a discrete input between its lowest and highest value, in shape (samples,).

    This heuristic is the default excitation of such an input. Hold times are uniform from 1 sample
    to `longest`. The extremes drive a plant over the widest range. So any other values are only
    visited at random on the way between them, for up to the square root of that time.
    """
    holds = rng.uniform(1.0, np.maximum(longest, 2.0) ** np.array([1, 0.5]), (samples, 2))
    levels = np.empty((samples, 2))
    levels[:, 0] = np.where((np.arange(samples) + rng.integers(2)) % 2, values[0], values[-1])
    levels[:, 1] = rng.choice(values[1:-1] or values, samples)
    holds[:, 1] *= len(values) > 2
    ends = holds.round().cumsum()
    return levels.ravel()[np.searchsorted(ends, np.arange(samples), "right")]
