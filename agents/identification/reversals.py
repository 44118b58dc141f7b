"""Detection of a steady-state gain that changes its sign, as at the peak of a burner's air curve.

The curves of a Hammerstein-Wiener model only rise, so they cannot show a peak. There are two tests.

Within the log, each output is fitted by least squares with the output-error model

    y = constant + F(q) sum_i c_i(u_i)

where the c_i are piecewise linear with slopes of either sign, and F is the best of a grid of two
lags with a dead time. A curve that rises and falls, both significantly, has a peak.

A log that ends near the peak shows no fall. A controller assumes that the curve goes straight on,
and its first large move can then cross the peak. So a heuristic takes the model's characteristic
y(u) = g^-1(K f(u)), from the input curve f, the linear gain K and the output curve g, and
extrapolates its slope linearly beyond each end of the log. A slope that levels off, as in
saturation, does not count.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import block_diag

from agents.identification.dataset import ROWS_PER_TERM, block_means
from agents.identification.diagnostics.coverage import levels
from agents.identification.process.output_error import least_squares_fit
from agents.linalg import all_pole_filter
from agents.models.hammerstein_wiener import HammersteinWiener
from agents.models.lifting import hat_functions
from agents.models.uncertainty.misfit import Reversal
from agents.models.uncertainty.model_set import ModelSet
from agents.significance import (
    ERROR_FLOOR,
    MINOR,
    NOTABLE,
    is_significant,
    variance_inflation,
)
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# The log is averaged down to about this many rows, which resolve a step test's levels and keep the
# search quick. Of a log in pieces, only the longest few are used.
_ROWS, _MAX_EXPERIMENTS = 600, 10
# A curve has at most this many knots, which place a peak within a sixteenth of the logged range.
_KNOTS = 9
# F has one of these lags, in rows, a second lag of a quarter of that, and a dead time of one of
# these multiples. The longest lag stands for an integrator.
_LAGS, _DEAD_TIMES = np.geomspace(0.5, _ROWS, 13), (0.0, 0.5, 1.5)
# A fit that leaves more than this fraction of the output's standard deviation says nothing.
_MAX_MISFIT = 0.5
# The logged range is cut into this many parts, which a step test of seven levels resolves.
_PARTS = 6
# The last part's slope must be below this fraction of the mean, and must have fallen by at least
# this fraction of the fall before it.
_FRACTION = 0.5


def logged_reversals(experiments: Sequence[Trajectory]) -> list[Reversal]:
    """Return the inputs whose effect on some output has a peak in the log, each with its level."""
    runs = sorted(experiments, key=len)[-_MAX_EXPERIMENTS:]
    knots = [levels(u, _KNOTS) for u in np.vstack([run.u for run in runs]).T]
    stride = math.ceil(sum(map(len, runs)) / _ROWS)
    runs = [run for run in runs if len(run) >= stride]
    # Each curve is 0 at its first knot, and its values at the other knots are the unknowns.
    signals = [
        block_means(
            np.hstack([*(h[:, 1:] for h in map(hat_functions, run.u.T, knots)), run.d]), stride
        )
        for run in runs
    ]
    y = np.vstack([block_means(run.y, stride) for run in runs])
    if max(map(len, knots)) < 3 or len(y) < ROWS_PER_TERM * signals[0].shape[1]:
        return []
    y, fits = (y - y.mean(axis=0)) / (y.std(axis=0) + 1e-100), []
    for lag, dead in itertools.product(_LAGS, _DEAD_TIMES):
        X = _regressors(signals, lag, round(dead * lag))
        fits.append((X, *least_squares_fit(X, y)))
    found, ends = {}, np.cumsum([0, *(len(own) - 1 for own in knots)])
    for output in range(y.shape[1]):
        X, weights, errors = min(fits, key=lambda fit: fit[2][:, output].var())
        if (errors := errors[:, output]).std() > _MAX_MISFIT:
            continue
        variance = (errors.var() + ERROR_FLOOR**2) * variance_inflation(errors, len(y) // 10)
        covariance = variance * np.linalg.pinv(X.T @ X, hermitian=True)
        for channel, own in enumerate(map(slice, ends, ends[1:])):
            is_major = (X[:, own] @ weights[own, output]).std() > MINOR
            if is_major and (peak := _peak(weights[own, output], covariance[own, own])):
                found[channel] = Reversal(channel, float(knots[channel][peak[0]]), peak[1])
    return list(found.values())


def _regressors(signals: list[Array], lag: float, dead: int) -> Array:
    """Filter each experiment's signals by F from rest. Add its transient, and a constant."""
    poles = np.exp([-1 / lag, -4 / lag])
    denominator, filtered = np.poly(poles), []
    for own in signals:
        delayed = own[(np.arange(len(own)) - dead).clip(min=0)] - own[0]
        filtered.append(own[0] + denominator.sum() * all_pole_filter(denominator, delayed))
    transients = block_diag(*(poles[0] ** np.arange(len(own))[:, None] for own in signals))
    return np.column_stack([np.vstack(filtered), transients, np.ones(len(transients))])


def _peak(values: Array, covariance: Array) -> tuple[int, int] | None:
    """Return the knot of a curve's peak or trough, and the side of its smaller flank; or None.

    `values` are those at all knots but the first, where the curve is 0. Both flanks must be
    significant, and more than `NOTABLE` of the curve's height.
    """
    values, covariance = np.append(0.0, values), np.pad(covariance, (1, 0))
    unit = np.eye(len(values))
    for turn in (int(values.argmax()), int(values.argmin())):
        flanks = unit[turn] - unit[[0, -1]]
        heights = np.abs(flanks @ values)
        if heights.min() > NOTABLE * np.ptp(values):
            statistics = heights**2 / (flanks @ covariance @ flanks.T).diagonal()
            if is_significant(statistics, trials=len(values)).all():
                return turn, 1 if heights[1] < heights[0] else -1
    return None


def extrapolated_reversals(
    curves: HammersteinWiener, models: ModelSet, inputs: int
) -> Iterator[Reversal]:
    """Yield the level at which each input's gain would vanish, for `models` between the curves."""
    scaling = models.scaling
    for channel, curve in curves.inputs.items():
        u = np.linspace(curve.knots[0], curve.knots[-1], _PARTS + 1)
        y, gains = curve(u), models.low_frequency_gain[:, channel]
        output = int(np.abs(gains).argmax())
        # Where several inputs drive an output, their curves also stand in for their interaction.
        others = np.delete(models.low_frequency_gain[output, :inputs], channel)
        if np.abs(others).max(initial=0.0) > MINOR * abs(gains[output]):
            continue
        if output in curves.outputs and models.settles:
            scaled = gains[output] * (y - scaling.u_centre[channel]) / scaling.u_scale[channel]
            y = curves.outputs[output].inverse(
                scaling.y_centre[output] + scaling.y_scale[output] * scaled
            )
        slopes = np.abs(np.diff(y))
        for side, end in ((1, u[-1]), (-1, u[0])):
            third, second, last = slopes[::side][-3:]
            fall = second - last
            if last < _FRACTION * slopes.mean() and fall > max(_FRACTION * (third - second), 0.0):
                # The last slope is that at the middle of its part.
                distance = max(last / fall - 0.5, 0.0) * (u[1] - u[0])
                yield Reversal(channel, float(end + side * distance), side, is_logged=False)
