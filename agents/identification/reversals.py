"""Detection of a steady-state gain that changes its sign, as at the peak of a burner's air curve.

The curves of a Hammerstein-Wiener model only rise, so they cannot show a peak. There are two tests.

Within the log, each output is fitted by least squares with the output-error model

    y = constant + F(q) sum_i c_i(u_i)

where the c_i are piecewise linear with slopes of either sign, and F is two lags with a dead time.
A curve has a peak if it rises and falls, and fits far better than any monotonic one. The errors are
mostly misfit, which is new only when an input moves, so the likelihood-ratio test counts the
inputs' moves as its samples.

A log that ends near the peak shows no fall. A controller assumes that the curve goes straight on,
and its first large move can then cross the peak. So a heuristic takes the model's characteristic
y(u) = g^-1(K f(u)), from the input curve f, the linear gain K and the output curve g, and
extrapolates its slope linearly beyond each end of the log. A slope that levels off, as in
saturation, counts only if it has all but vanished.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agents.identification.dataset import ROWS_PER_TERM, block_means, stretches
from agents.identification.diagnostics.coverage import levels
from agents.identification.process.output_error import least_squares_fit
from agents.linalg import all_pole_filter
from agents.models.hammerstein_wiener import HammersteinWiener
from agents.models.uncertainty.misfit import Reversal
from agents.models.uncertainty.model_set import ModelSet
from agents.significance import (
    ERROR_FLOOR,
    MINOR,
    SETTLING_BAND,
    is_significant,
)
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# The log is averaged down to about this many rows, which resolve a step test's levels and keep the
# search quick. Of a log in pieces, only the longest few are used.
_ROWS, _MAX_EXPERIMENTS = 600, 10
# A curve has at most this many knots, which place a peak within a sixteenth of the logged range.
_KNOTS = 9
# The search for F starts from the best of these lags, in rows, of which the longest stands for an
# integrator. The second lag and the dead time are one of these pairs of multiples of the lag.
_LAGS, _SHAPES = np.geomspace(0.5, _ROWS, 9), ((0.01, 0.01), (0.25, 0.1), (0.25, 1.0))
# A peak must explain the output so well that it leaves less than this fraction of its standard
# deviation, and of the error variance of a monotonic curve.
_MAX_MISFIT, _MAX_VARIANCE_RATIO = 0.3, 0.5
# The logged range is cut into this many parts, which a step test of seven levels resolves.
_PARTS = 6
# A slope heads for zero if the last part's is below this fraction of the mean, and has fallen by at
# least this fraction of the fall before it.
_FRACTION = 0.6


class Peak(NamedTuple):
    """A reversal that the log shows, and the logged level at which the input's effect is greatest.

    The true peak may lie on either side of that `top`, so the reversal's level is halfway back to
    the level before.
    """

    reversal: Reversal
    top: float


def find_peaks(
    experiments: Sequence[Trajectory], curves: HammersteinWiener, models: ModelSet
) -> list[Peak]:
    """Return the inputs whose effect on some output has a peak in the log.

    The `experiments` are in the plant's units, and the `models` are those between the `curves`. A
    plant that is linear has none, and an unstable one has no output-error model.
    """
    if models.is_unstable or not (curves or models.misfit.notable):
        return []
    runs = sorted(experiments, key=len)[-_MAX_EXPERIMENTS:]
    knots = [levels(u, _KNOTS) for u in np.vstack([run.u for run in runs]).T]
    stride = math.ceil(sum(map(len, runs)) / _ROWS)
    runs = [run for run in runs if len(run) >= stride]
    if max(map(len, knots)) < 3 or not runs:
        return []
    # The unknowns are the curves' rises from each knot to the next.
    signals = [
        block_means(np.hstack([*map(_unit_ramps, run.u.T, knots), run.d]), stride) for run in runs
    ]
    y = np.vstack([block_means(run.y, stride) for run in runs])
    if len(y) < ROWS_PER_TERM * signals[0].shape[1]:
        return []
    found, ends = {}, np.cumsum([0, *(len(own) - 1 for own in knots)])
    for output in ((y - y.mean(axis=0)) / (y.std(axis=0) + 1e-100)).T:
        variance, X = _best_filter(signals, partial(_error_variance, y=output))
        weights = least_squares_fit(X, output)[0]
        for channel, own in enumerate(map(slice, ends, ends[1:])):
            is_major = (X[:, own] @ weights[own]).std() > MINOR
            if variance > _MAX_MISFIT**2 or not (
                is_major and (peak := _peak(channel, knots[channel], weights[own]))
            ):
                continue
            monotonic = _best_filter(signals, partial(_error_variance, y=output, one_sign=own))[0]
            statistic = _move_count(runs, stride) * math.log(monotonic / variance)
            if variance < _MAX_VARIANCE_RATIO * monotonic and is_significant(statistic):
                found[channel] = peak
    return list(found.values())


def main_flanks(experiments: Sequence[Trajectory], peaks: list[Peak]) -> list[Trajectory]:
    """Return the stretches of a log in which no input is on the reversed side of its peak."""
    parts = []
    for run in experiments:
        is_main = np.all([r.side * (run.u[:, r.input] - top) <= 0 for r, top in peaks], axis=0)
        parts += [run[start:stop] for start, stop in stretches(is_main) if stop - start > 2]
    return parts


def _best_filter(signals: list[Array], cost: Callable[[Array], float]) -> tuple[float, Array]:
    """Return the least cost of the regressors over all F, by grid and simplex; and those."""
    from scipy.optimize import minimize

    def regressors(logs: Array) -> Array:
        return _regressors(signals, *np.exp(logs.clip(-8, 8)))

    def objective(logs: Array) -> float:
        return math.log(cost(regressors(logs)))

    start = min((np.log([lag, *shape]) for lag in _LAGS for shape in _SHAPES), key=objective)
    # The search ends when its points differ by 1% in their cost.
    options = {"initial_simplex": start + np.eye(4, 3, k=-1) / 2, "xatol": np.inf, "fatol": 0.01}
    best = minimize(objective, start, method="Nelder-Mead", options=options | {"maxfev": 60})
    return math.exp(best.fun), regressors(best.x)


def _unit_ramps(signal: Array, knots: Array) -> Array:
    """Return a column for each segment between two knots, which rises from 0 to 1 across it."""
    return ((signal[:, None] - knots[:-1]) / np.diff(knots)).clip(0.0, 1.0)


def _regressors(signals: list[Array], lag: float, second: float, dead: float) -> Array:
    """Filter each experiment's signals by F from rest. Add its transient, and a constant."""
    poles = np.exp([-1 / lag, -1 / (second * lag)])
    denominator, filtered = np.array([1.0, -poles.sum(), poles.prod()]), []
    whole, part = int(dead * lag), dead * lag % 1
    for own in signals:
        earlier, later = (own[(np.arange(len(own)) - n).clip(min=0)] for n in (whole + 1, whole))
        delayed = later + part * (earlier - later) - own[0]
        filtered.append(own[0] + denominator.sum() * all_pole_filter(denominator, delayed))
    transients = block_diag(*(poles[0] ** np.arange(len(own))[:, None] for own in signals))
    return np.column_stack([np.vstack(filtered), transients, np.ones(len(transients))])


def _peak(channel: int, knots: Array, rises: Array) -> Peak | None:
    """Return the peak or trough of an input's curve, or None if it has neither.

    Both flanks must be more than `SETTLING_BAND` of the curve's height. The smaller one counts as
    the reversed side.
    """
    values = np.append(0.0, rises.cumsum())
    for turn in (int(values.argmax()), int(values.argmin())):
        flanks = np.abs(values[turn] - values[[0, -1]])
        if flanks.min() > SETTLING_BAND * np.ptp(values):
            side = 1 if flanks[1] < flanks[0] else -1
            level = float(knots[turn] + knots[turn - side]) / 2
            return Peak(Reversal(channel, level, side), float(knots[turn]))
    return None


def _move_count(runs: Sequence[Trajectory], stride: int) -> float:
    """Return the effective number of input moves: (sum |du|)^2 / sum du^2, over all inputs."""
    moves = np.abs(np.vstack([np.diff(run.u[::stride], axis=0) for run in runs]))
    return float((moves.sum(axis=0) ** 2 / (np.square(moves).sum(axis=0) + 1e-300)).sum())


def _error_variance(X: Array, y: Array, one_sign: slice | None = None) -> float:
    """Return the least error variance, with the weights of the columns `one_sign` of like sign."""
    from scipy.optimize import nnls

    if one_sign is None:
        return float(least_squares_fit(X, y)[1].var()) + ERROR_FLOOR**2
    others, own = np.delete(X, one_sign, axis=1), X[:, one_sign]
    rest = least_squares_fit(others, np.column_stack([own, y]))[1]
    norm = min(nnls(sign * rest[:, :-1], rest[:, -1])[1] for sign in (1, -1))
    return norm**2 / len(y) + ERROR_FLOOR**2


def extrapolated_reversals(
    curves: HammersteinWiener, models: ModelSet, inputs: int
) -> Iterator[Reversal]:
    """Yield the level at which each input's gain would vanish, for `models` between the curves."""
    scaling = models.scaling
    for channel, curve in () if models.is_unstable else curves.inputs.items():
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
        slopes, of_input = (np.abs(np.diff(s) / np.diff(s).mean()) for s in (y, curve(u)))
        for side, end in ((1, u[-1]), (-1, u[0])):
            third, second, last = slopes[::side][-3:]
            fall = second - last
            if max(last, of_input[::side][-1]) < MINOR:  # the gain vanishes within the log
                parts = -float(np.cumprod(slopes[::-side] < MINOR).sum())
            elif last < _FRACTION and fall > max(_FRACTION * (third - second), 0.0):
                parts = max(last / fall - 0.5, 0.0)  # a slope is that at the middle of its part
            else:
                continue
            yield Reversal(channel, float(end + side * parts * (u[1] - u[0])), side, float(end))
