"""The choice of a scheduling variable: a measured disturbance that changes the plant's dynamics.

For each disturbance d, two long ARX models are fitted by least squares. In both, d acts through the
hat functions phi_j(d) of `agents.models.lifting`, so that its own effect may be nonlinear. They
differ in the inputs u:

    fixed dynamics      A(q) y = B(q) u + ...
    varying dynamics    A(q) y = sum_j B_j(q) [phi_j(d) u] + ...

A likelihood-ratio test compares the two. The disturbance with the largest significant ratio is the
scheduling variable, and Akaike's criterion chooses its number of knots. That errs towards too many,
which only widens the posterior. With too few, the fit at a knot is biased by its neighbours' dead
times, and the posterior does not show it.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import block_diag

from agents.identification.arx.candidates import TRIAL_KNOTS
from agents.identification.arx.regression import longest_window
from agents.identification.arx.structures import hat_basis
from agents.identification.dataset import MAX_FIT_STEPS, ROWS_PER_TERM, block_means, scale_of
from agents.identification.diagnostics.coverage import MIN_LEVELS, levels
from agents.identification.diagnostics.excitation import most_excited
from agents.identification.process.output_error import least_squares_fit
from agents.models.lifting import Lifting, hat_functions
from agents.significance import ERROR_FLOOR, MINOR, is_significant, variance_inflation
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# Further knots are tried only up to this many lifted channels, since each channel shortens the
# window and lowers the order that the models can afford.
_MAX_CHANNELS = 12


def find_lifting(experiments: Sequence[Trajectory], stride: int, lags: int) -> Lifting | None:
    """Return the lifting for the disturbance that changes the dynamics most, or None if none does.

    Args:
        experiments: The unbroken parts of the log.
        stride: The number of samples that are averaged into one step.
        lags: The past window of the models, in steps.
    """
    if not (disturbances := experiments[0].d.shape[1]):
        return None
    fits = _Fits(experiments, stride, min(lags, longest_window(experiments, stride)))
    # Two knots show a trend, and three also a variation that is the same at both ends.
    ratios = [max(fits.ratio(c, 2), fits.ratio(c, 3)) for c in range(disturbances)]
    if not max(ratios):
        return None
    channel = int(np.argmax(ratios))
    choices = (fits.knots(channel, count) for count in range(2, MIN_LEVELS + 1))
    affordable = [knots for knots in choices if len(knots) == 2 or fits.can_afford(len(knots))]
    best = min(affordable, key=lambda knots: fits.aic(channel, knots))
    return Lifting.fitted(experiments, channel, best)


class _Fits:
    """Least-squares ARX fits of one log, with coefficients that are piecewise linear in the lag."""

    def __init__(self, experiments: Sequence[Trajectory], stride: int, lags: int) -> None:
        runs = [
            r for r in most_excited(experiments, MAX_FIT_STEPS * stride) if len(r) >= 2 * stride
        ]
        u, y, d = ([block_means(getattr(run, name), stride) for run in runs] for name in "uyd")
        self._lags, self._levels = lags, np.vstack([run.d for run in experiments])
        self._rows = np.concatenate([np.arange(len(own)) >= lags for own in y])
        self._d, self._basis = np.vstack(d), block_diag(1.0, hat_basis(TRIAL_KNOTS, lags))
        self._u, self._y, scaled_d = (
            (s - s.mean(axis=0)) / scale_of(s) for s in map(np.vstack, (u, y, d))
        )
        self._common = np.column_stack([np.ones(self._rows.sum()), self._lagged(scaled_d)])

    def knots(self, channel: int, count: int) -> Array:
        """Return up to `count` levels of a disturbance: its extremes, and others where it dwells.

        A signal that steps between levels passes those in between too briefly to show the dynamics.
        """
        signal = self._levels[:, channel]
        found = levels(signal, count)
        gaps = np.minimum(np.diff(found)[:-1], np.diff(found)[1:])
        # An evenly spread signal has 1 / (2 (count - 1)) of its samples so near to each level.
        shares = (np.abs(signal[:, None] - found[1:-1]) < gaps / 4).mean(axis=0)
        return found[np.r_[True, shares > MINOR / (count - 1), True]]

    def can_afford(self, knots: int) -> bool:
        """Whether the lifted signals for so many knots are few enough for a sound fit."""
        channels = knots * (self._u.shape[1] + 1) + self._d.shape[1] - 2 + self._y.shape[1]
        is_long = self._rows.sum() > ROWS_PER_TERM * channels * len(self._basis)
        return bool(is_long and (channels <= _MAX_CHANNELS or knots == 2))

    def ratio(self, channel: int, count: int) -> float:
        """Return -2 log of the likelihood ratio for varying dynamics, or 0 if not significant."""
        knots = self.knots(channel, count)
        if len(knots) < count or not self.can_afford(count):
            return 0.0
        fixed, varying = (self._residuals(channel, knots, varies) for varies in (False, True))
        statistic = sum(
            (_deviance(a) - _deviance(b)) / variance_inflation(b, self._lags, ERROR_FLOOR)
            for a, b in zip(fixed, varying, strict=True)
        )
        added = (count - 1) * self._u.shape[1] * len(self._basis) * len(fixed)
        return statistic if is_significant(statistic, added, 2 * self._d.shape[1]) else 0.0

    def aic(self, channel: int, knots: Array) -> float:
        """Return Akaike's criterion of the varying dynamics, up to a constant."""
        terms = len(knots) * (self._u.shape[1] + 1) * len(self._basis)
        each = self._residuals(channel, knots, varies=True)
        return sum(_deviance(errors) + 2 * terms for errors in each)

    def _residuals(self, channel: int, knots: Array, varies: bool) -> list[Array]:
        """Return each output's prediction errors."""
        hats, u = hat_functions(self._d[:, channel], knots), self._u
        u = (hats[:, :, None] * u[:, None]).reshape(len(u), -1) if varies else u
        # With d itself and the constant, the inner hat functions span all of them.
        driving = np.hstack([self._common, self._lagged(np.hstack([u, hats[:, 1:-1]]))])
        owns = (self._lagged(y[:, None]) for y in self._y.T)
        return [least_squares_fit(np.hstack([driving, y[:, 1:]]), y[:, 0])[1] for y in owns]

    def _lagged(self, signals: Array) -> Array:
        """Return each signal's present value and the terms of its past, at the fitted rows."""
        padded = np.pad(signals.T, ((0, 0), (self._lags, 0)))
        windows = sliding_window_view(padded, self._lags + 1, axis=1)
        return np.hstack([own[self._rows] @ self._basis.T[::-1] for own in windows])


def _deviance(errors: Array) -> float:
    return len(errors) * math.log(np.square(errors).mean() + ERROR_FLOOR**2)
