"""Frequency responses of a set of ARX models, at the sample time of a controller.

`linear_loop` closes loops on these responses, to review or tune a controller. Each model reads
A(z) y = B(z) u + e, with input u, output y and white noise e, so its response is G = A^-1 B. The
polynomials are evaluated by FFT at N points of a circle just outside the unit circle,

    z_n = exp((DAMPING + 2 pi i n) / N),    n = 0, ..., N - 1,

which keeps the response of an integrator finite. This is the exponential window method.

A controller may be slower than the models. It then holds its input for `hold` model steps
(zero-order hold) and reads the mean output of those steps. The response at its rate is G times
those two filters, averaged over the frequencies that alias to each other.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents.batched_linalg import by_entry, determinant, matmul, solve
from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym.checks import Array

Spectrum = NDArray[Any]
# A contour of N points has the radius exp(DAMPING / N). That is far enough from the unit circle
# that the points resolve the phase of up to three poles at z = 1.
DAMPING = 4.0


class FrequencyResponses:
    """The frequency responses and noise spectra of a model set, as a slower controller sees them.

    Spectra cover the upper half of the contour, in the models' scaled signals.

    Args:
        models: The nominal model, followed by the draws from its posterior.
        inputs: The number of manipulated inputs. Measured disturbances are left out.
        hold: The number of model steps in one step of the controller.
        steps: The length of the longest time response that must be resolved, in model steps.

    Attributes:
        points: The number of points on the whole contour at the controller's rate, a power of 2.
        gain: G, in shape (model, frequency, output, input).
        poles: The phase of the open-loop polynomial det A, as unit complex numbers in shape
            (model, frequency). Each is the product over all frequencies that alias to it.
        noise: The nominal model's noise spectral density, in shape (frequency, output, output).
        sensor_noise: That density without loads and model misfit, and with any hum.
        ripple: Each output's noise variance within a hold, which the averaging hides.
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
        fraction = np.sqrt(models.misfit.sensor_noise_fraction(density.diagonal(0, 1, 2).real))
        hum = models.tones.spectra(len(density))[..., None] * np.eye(density.shape[-1])
        both = np.stack([density, fraction[:, :, None] * density * fraction[:, None] + hum])
        self.noise, self.sensor_noise = by_entry(_aliases(averaging_gain * both, hold).mean(axis=1))
        self.ripple = np.diag(((1 - averaging_gain) * density).mean(axis=0).real)

    def perturbed(self, gains: Any, delays: Any) -> Spectrum:
        """Return the nominal G with each pair of a gain factor and an extra delay applied.

        Delays are in model steps, and a fractional one is interpolated linearly. The result has
        shape (pair, frequency, output, input).
        """
        size = self.points * self.hold
        unit_delay = np.exp(-(DAMPING + 2j * np.pi * np.arange(size)) / size)
        whole, part = np.divmod(np.asarray(delays, dtype=float)[:, None], 1.0)
        factor = np.asarray(gains)[:, None] * unit_delay**whole * (1 - part + part * unit_delay)
        return _zero_order_hold(factor[..., None, None] * self._nominal, self.hold)


def z_transform(taps: Array, points: int, axis: int = 0) -> Spectrum:
    """Return sum_k taps_k z^-k at each point z of `contour(points)`, where k runs along `axis`."""
    taps = np.moveaxis(taps, axis, -1)
    damped = taps * np.exp(-DAMPING * np.arange(taps.shape[-1]) / points)
    return np.moveaxis(np.fft.fft(damped, points), -1, axis)


def contour(points: int) -> Spectrum:
    """Return the values of z at which spectra are taken: a circle just outside the unit circle."""
    return np.exp((DAMPING + 2j * np.pi * np.arange(points)) / points)


def resolvent(rows: Array, F: Array, points: int) -> Spectrum:
    """Return rows (I - F / z)^-1 at each point z of `contour(points)`, along the first axis.

    z^points is the same at all those points, so the series sum_k (F / z)^k folds exactly into its
    first `points` terms, and one FFT evaluates it. `points` must be a power of 2.
    """
    power, taps = F * math.exp(-DAMPING / points), rows[None]
    while len(taps) < points:
        taps, power = np.concatenate([taps, taps @ power]), power @ power
    return np.fft.fft(taps @ np.linalg.inv(np.eye(len(F)) - power), axis=0)


def _zero_order_hold(gain: Spectrum, hold: int) -> Spectrum:
    """Resample G, as the response from an input held for `hold` steps to their mean output."""
    z = contour(gain.shape[1])
    both = (1 - z**-hold) / (1 - 1 / z) * (z**hold - 1) / (z - 1) / hold
    return by_entry(_aliases(gain * both[:, None, None], hold).mean(axis=1))


def _aliases(spectra: Spectrum, hold: int) -> Spectrum:
    """Group the frequencies that alias to each other when the rate is divided by `hold`.

    The result has shape (model, alias, frequency, ...), for the upper half of the slower contour.
    """
    grouped = spectra.reshape(len(spectra), hold, -1, *spectra.shape[2:])
    return grouped[:, :, : grouped.shape[2] // 2 + 1]
