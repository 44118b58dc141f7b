"""Residual analysis: what the identified linear model leaves unexplained, and why.

The review of a controller uses the resulting `Misfit` to widen the uncertainty of the plant's gain,
and to tell how much of the residual is sensor noise. For each output, let e be the one-step
prediction error, and x = B(q) u the effect of the inputs u in that output's ARX equation. Heuristic
rules split e into three kinds:

    gain variation   In a part of the log, e = (gain - 1) x, because the plant differs there. The
                     gain is found by least squares, and kept if it passes a significance test.
    loads            Load disturbances pass through the plant, as gain variation does, so their
                     spectrum has the shape of the spectrum of x.
    sensor noise     This is what remains at high frequencies, and it is extrapolated to lower
                     ones. It is stationary, whereas model error comes in bursts.
"""

import math

import numpy as np

from agents.identification.arx.regression import Regression
from agents.identification.diagnostics.coverage import MIN_LEVELS
from agents.models.uncertainty.misfit import (
    EDGE_FREQUENCIES,
    MAX_MISFIT_GAIN,
    OCTAVE_CENTRES,
    Misfit,
)
from agents.significance import (
    MINOR,
    NOTABLE,
    is_significant,
    variance_inflation,
)
from ddpc_gym.checks import Array

# A wavelet has this many cycles, which makes its band about an octave wide.
_WAVELET_CYCLES = 3
# An octave is analysed only if the log is this many wavelets long, as a median over time needs.
_MIN_WAVELETS = 10
# Bursts dominate an octave whose stationary fraction is below this. Chance alone seldom gives so
# low a value.
_BURST_THRESHOLD = 1 / 3


def estimate_misfit(regression: Regression, coefficients: Array) -> Misfit:
    """Analyse the residuals of an ARX model, output by output.

    Args:
        regression: The log, arranged for the regression.
        coefficients: The model, in shape (outputs, regressors).

    Returns:
        Each output's gain in parts of the log, and what is needed to separate its sensor noise:
        the frequency above which the residual is all noise, each octave's fraction of stationary
        power, and the noise variance at a typical output level. The loads are not estimated. They
        are whatever the sensor noise leaves of the residual's spectrum.
    """
    window, gains, edges, typical = regression.search.past, [], [], []
    steady: list[Array] = []
    for output, equation in enumerate(coefficients):
        weights = _signal_weights(regression, output, equation)
        error, effect, level, *disturbances = regression.signals(weights).T
        gains.append(_local_gains(error, effect, level, disturbances, window))
        # On a nearly noise-free log the fit assumes a floor of white noise. That floor is
        # stationary, and outweighs the residuals.
        if regression.noise_floor[output]:
            steady.append(np.ones(max(len(_resolved_octaves(len(error))), 1)))
            typical.append(1.0)
        else:
            steady.append(_stationary_fractions(error))
            typical.append(_typical_variance_ratio(error, level))
        # Longer wavelets all overlap a burst, so nothing is known below the highest octave that
        # bursts dominate. The edges fall by half octaves, so every second one bounds an octave.
        octave_edges = EDGE_FREQUENCIES[::2][: len(steady[-1])]
        bursts = octave_edges[steady[-1] < _BURST_THRESHOLD]
        energy = np.square(regression.search.factor @ weights[0]).sum()  # includes any noise floor
        edges.append(bursts.max(initial=_noise_edge(energy, effect, window)))
    return Misfit(
        gains=np.transpose(gains),
        edges=np.array(edges),
        steady=np.array(steady),
        typical=np.array(typical),
        own_noise=regression.own_noise,
    )


def _signal_weights(regression: Regression, output: int, equation: Array) -> Array:
    """Return the rows that map a Hankel column to one output's e_k, x_k and y_(k-1), and to d_k."""
    layout = regression.search.layout
    weights, inputs = np.zeros((3, layout.width)), layout.u[:, : regression.inputs]
    error, effect, level = weights
    error[: layout.size], error[layout.y[0, output]] = -equation, 1.0
    effect[inputs] = equation[inputs]
    level[layout.y[1, output]] = 1.0
    return np.vstack([weights, np.eye(layout.width)[layout.u[0, regression.inputs :]]])


def _local_gains(
    error: Array, effect: Array, level: Array, disturbances: list[Array], window: int
) -> list[float]:
    """Return the factor on the inputs' effect in parts of the log, or 1 if not significant.

    The parts are the samples with the lowest and highest output level, effect, time and level of
    each measured disturbance, each a fifth (1 / `MIN_LEVELS`) of all. Each factor is 1 plus the
    least-squares slope of the residual on the effect. A part with under 10% of the effect's mean
    power is skipped, since its residuals would show offsets and not a gain.
    """
    # A cubic fit on the output's level is removed from the effect, so that only the dynamic gain is
    # tested. Integral action corrects an error in the steady-state gain.
    powers = np.vander(level, 4)
    effect = effect - powers @ np.linalg.lstsq(powers, effect)[0]
    orders = (by.argsort() for by in (level, effect, np.arange(len(error)), *disturbances))
    count, inflation = math.ceil(len(error) / MIN_LEVELS), variance_inflation(error, window)
    parts = [rows for order in orders for rows in (order[:count], order[-count:])]

    def gain(e: Array, x: Array) -> float:
        if (energy := x @ x) <= NOTABLE * (effect @ effect) / MIN_LEVELS:
            return 1.0
        slope = e @ x / energy
        variance = inflation * np.square(e - slope * x).sum() / max(count - 1, 1) / energy
        is_real = is_significant(slope**2 / (variance + 1e-300), trials=len(parts))
        return float(np.clip(1 + slope, 1 / MAX_MISFIT_GAIN, MAX_MISFIT_GAIN)) if is_real else 1.0

    return [gain(error[rows], effect[rows]) for rows in parts]


def _typical_variance_ratio(error: Array, level: Array) -> float:
    """Return the residual's median variance across output levels over its mean one, at most 1."""
    squares = np.square(error[level.argsort()])
    groups = np.array_split(squares, min(MIN_LEVELS, len(squares)))
    return min(float(np.median([group.mean() for group in groups]) / squares.mean()), 1.0)


def _resolved_octaves(samples: int) -> Array:
    """Return the centres of the octaves of which so many samples hold enough wavelets."""
    return OCTAVE_CENTRES[samples >= _MIN_WAVELETS * _WAVELET_CYCLES / OCTAVE_CENTRES]


def _stationary_fractions(error: Array) -> Array:
    """Return the fraction of the residual's power outside bursts, by octave from the highest.

    The fraction is the median over time of a Hann-windowed wavelet's power, divided by its mean. It
    is taken relative to the highest octave, since a sensor's own spikes are bursts in every octave.
    All fractions are 1 unless bursts dominate some octave.
    """

    def fraction(middle: float) -> float:
        taper = np.hanning(round(_WAVELET_CYCLES / middle))
        wavelet = taper * np.exp(2j * np.pi * middle * np.arange(len(taper)))
        powers = np.abs(np.convolve(error, wavelet, "valid")) ** 2
        return np.median(powers) / powers.mean()

    fractions = np.array([fraction(centre) for centre in _resolved_octaves(len(error))] or [1.0])
    fractions /= fractions[0]
    return (
        fractions.clip(max=1.0) if fractions.min() < _BURST_THRESHOLD else np.ones(len(fractions))
    )


def _noise_edge(error_energy: float, effect: Array, window: int) -> float:
    """Return the frequency in cycles per step above which the residual counts as sensor noise.

    With P(f) the mean power of the inputs' `effect` in the octave below f, it is the highest f with

        P(f) > max(error_energy, 0.04 P(1 / window))

    or 0 if there is none. `error_energy` is the residual's sum of squares, and `window` the model's
    past window in steps. Model error and loads roll off with the effect, so what remains above f is
    noise, however small it is.
    """
    # The line between the end points is subtracted, since the FFT would see a jump there.
    powers = np.abs(np.fft.rfft(effect - np.linspace(effect[0], effect[-1], len(effect)))) ** 2
    frequencies = np.fft.rfftfreq(len(effect))

    def octave_below(top: float) -> float:
        band = powers[(frequencies <= top) & (frequencies > top / 2)]
        return band.sum() / max(len(band), 1)

    threshold = max(error_energy, MINOR**2 * octave_below(1 / window))
    return next((float(edge) for edge in EDGE_FREQUENCIES if octave_below(edge) > threshold), 0.0)
