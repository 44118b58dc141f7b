"""Frequency responses of a model set."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents.batched_linalg import determinant, matmul, solve
from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym.checks import Array

Spectrum = NDArray[Any]
# log(radius) times the number of points. It keeps the phase of three slow poles resolved.
DAMPING = 4.0


class FrequencyResponses:
    """Models as a controller sees them that holds its input and averages over `hold` steps.

    Spectra have the axes (model, frequency, row, column), on `points` points of the whole circle:
    enough for responses that last `steps` of the models' steps.

    Attributes:
        gain: G.
        poles: The phase of det A, over all frequencies that alias to each.
        noise, ripple: The nominal noise's spectral density, and its variance within a hold.
        sensor_noise: That density without loads and misfit, and with any hum.
    """

    def __init__(self, models: ModelSet, inputs: int, hold: int, steps: float) -> None:
        self.models, self.hold = models, hold
        self.points = 2 ** math.ceil(math.log2(max(steps, 2 * models.scaling.past + 2) / hold))
        A, B = (z_transform(p, self.points * hold, axis=1) for p in models.polynomials())
        gain, poles = solve(A, B[..., :inputs]), determinant(A)
        self.gain, self._nominal = _zero_order_hold(gain, hold), gain[:1].copy()
        self.poles = _aliases(poles / np.abs(poles), hold).prod(axis=1)
        shaping = solve(A[0], models.noise + 0 * A[0])
        density = matmul(shaping, shaping.conj().mT)
        averaging_gain = np.abs(np.fft.fft(np.ones(hold) / hold, len(density)))[:, None, None] ** 2
        fraction = np.sqrt(models.misfit.sensor_share(density.diagonal(0, 1, 2).real))
        hum = models.tones.spectra(len(density))[..., None] * np.eye(density.shape[-1])
        both = np.stack([density, fraction[:, :, None] * density * fraction[:, None] + hum])
        self.noise, self.sensor_noise = _aliases(averaging_gain * both, hold).mean(axis=1)
        self.ripple = np.diag(((1 - averaging_gain) * density).mean(axis=0).real)

    def perturbed(self, gains: Any, delays: Any) -> Spectrum:
        """The nominal G with each pair of a factor on its gain and an extra delay."""
        size = self.points * self.hold
        unit_delay = np.exp(-(DAMPING + 2j * np.pi * np.arange(size)) / size)
        whole, part = np.divmod(np.asarray(delays, dtype=float)[:, None], 1.0)
        factor = np.asarray(gains)[:, None] * unit_delay**whole * (1 - part + part * unit_delay)
        return _zero_order_hold(factor[..., None, None] * self._nominal, self.hold)


def z_transform(taps: Array, points: int, axis: int = 0) -> Spectrum:
    """sum_k taps_k z^-k at `points` points of the circle."""
    taps = np.moveaxis(taps, axis, -1)
    damped = taps * np.exp(-DAMPING * np.arange(taps.shape[-1]) / points)
    return np.moveaxis(np.fft.fft(damped, points), -1, axis)


def contour(points: int) -> Spectrum:
    """The values of z at which spectra are taken."""
    return np.exp((DAMPING + 2j * np.pi * np.arange(points)) / points)


def resolvent(rows: Array, F: Array, points: int) -> Spectrum:
    """rows (I - F / z)^-1. On the circle's points, so many terms of its series give it."""
    power, taps = F * math.exp(-DAMPING / points), rows[None]
    while len(taps) < points:
        taps, power = np.concatenate([taps, taps @ power]), power @ power
    return np.fft.fft(taps @ np.linalg.inv(np.eye(len(F)) - power), axis=0)


def _zero_order_hold(gain: Spectrum, hold: int) -> Spectrum:
    """From an input that is held to the mean output of the same steps."""
    z = contour(gain.shape[1])
    both = (1 - z**-hold) / (1 - 1 / z) * (z**hold - 1) / (z - 1) / hold
    return _aliases(gain * both[:, None, None], hold).mean(axis=1)


def _aliases(spectra: Spectrum, hold: int) -> Spectrum:
    """Shape (model, alias, frequency, ...), for the upper half of the slower circle."""
    grouped = spectra.reshape(len(spectra), hold, -1, *spectra.shape[2:])
    return grouped[:, :, : grouped.shape[2] // 2 + 1]
