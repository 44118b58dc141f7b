"""Excitations: functions (generator, samples, inputs) -> inputs of shape (samples, inputs).

Amplitudes are numbers or lists with one value per input.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import checks
from ddpc_gym.checks import Array

Excitation = Callable[[np.random.Generator, int, int], ArrayLike]
# About a plan's length. Longer holds would leave a short record with too few levels.
_MAX_HOLD = 32


class Gaussian:
    """White Gaussian noise with standard deviation `std`."""

    def __init__(self, std: ArrayLike = 1.0) -> None:
        self.std = checks.finite("std", std)

    def __call__(self, rng: np.random.Generator, samples: int, inputs: int) -> Array:
        return checks.per_channel("std", self.std, inputs) * rng.standard_normal((samples, inputs))


class PRBS:
    """A pseudo-random binary signal: +-amplitude, with a fresh sign every `hold` samples."""

    def __init__(self, amplitude: ArrayLike = 1.0, hold: int = 1) -> None:
        self.amplitude = checks.finite("amplitude", amplitude)
        self.hold = checks.count("hold", hold)

    def __call__(self, rng: np.random.Generator, samples: int, inputs: int) -> Array:
        signs = np.where(rng.random((samples // self.hold + 1, inputs)) < 0.5, -1.0, 1.0)
        amplitude = checks.per_channel("amplitude", self.amplitude, inputs)
        return amplitude * signs[np.arange(samples) // self.hold]


class RandomSteps:
    """A new level, uniform within +-amplitude, every `hold` samples."""

    def __init__(self, amplitude: ArrayLike = 1.0, hold: int = 1) -> None:
        self.amplitude = checks.finite("amplitude", amplitude)
        self.hold = checks.count("hold", hold)

    def __call__(self, rng: np.random.Generator, samples: int, inputs: int) -> Array:
        levels = rng.uniform(-1.0, 1.0, (samples // self.hold + 1, inputs))
        amplitude = checks.per_channel("amplitude", self.amplitude, inputs)
        return amplitude * levels.repeat(self.hold, axis=0)[:samples]


class Multisine:
    """Equal sines with random phases at every harmonic up to `band` times the Nyquist frequency."""

    def __init__(self, rms: ArrayLike = 1.0, band: float = 1.0) -> None:
        self.rms = checks.finite("rms", rms)
        self.band = checks.number("band", band, most=1.0)

    def __call__(self, rng: np.random.Generator, samples: int, inputs: int) -> Array:
        harmonics = max(1, int(self.band * (samples - 1) / 2))
        spectrum = np.exp(2j * np.pi * rng.random((harmonics + 1, inputs)))
        spectrum[0] = 0.0
        u = np.fft.irfft(spectrum, n=max(samples, 3), axis=0)
        return checks.per_channel("rms", self.rms, inputs) * (u / u.std(axis=0))[:samples]


def varied_holds(
    rng: np.random.Generator, samples: int, inputs: int, longest: float = math.inf
) -> Array:
    """Random levels within +-1, each held for a random time: for a plant of unknown speed.

    Holds are uniform in their logarithm. Levels crowd towards the limits, which takes a plant far.
    """
    octaves = np.log2(np.clip(longest, 1, _MAX_HOLD))
    holds = np.exp2(rng.uniform(0.0, octaves, (samples, inputs))).astype(int)
    levels = np.cos(rng.uniform(0.0, np.pi, (samples, inputs)))
    indices = [
        np.searchsorted(ends, np.arange(samples), "right") for ends in holds.cumsum(axis=0).T
    ]
    return np.take_along_axis(levels, np.transpose(indices), axis=0)
