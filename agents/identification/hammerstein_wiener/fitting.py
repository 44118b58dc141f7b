"""Curves on inputs and outputs, where they help to predict held-out parts of the log:

    minimise  -2 log likelihood of the prediction errors  +  |change of log slope|^2 / smoothness^2

Each curve is straight between a few knots, and keeps the ends of its signal's range. Gauss-Newton
steps find the slopes. Every channel on which a first step gains much gets a curve. It keeps that
only if, fitted to four fifths of the log in turn, it predicts the other fifth better than none.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agents.identification.arx.regression import Regression
from agents.identification.hammerstein_wiener.prediction_errors import PredictionErrors
from agents.models.hammerstein_wiener import HammersteinWiener, StaticNonlinearity
from agents.significance import is_significant
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# Fewer cannot show a dozen slopes and check them. More are not needed.
_MIN_STEPS, _MAX_STEPS = 100, 3000
# Of the mean slope. The inverse of a flat stretch would be a jump.
_MIN_SLOPE = 0.02
# The change of log slope from one segment to the next that is to be expected.
_SLOPE_CHANGE_STD = 0.5
# A curve whose slope typically is within this factor of its mean is within any loop's margins.
_NEGLIGIBLE_SLOPE_RATIO = 1.15
# It stops at a gain that is well within the likelihood's own scatter.
_MAX_ITERATIONS, _TOLERANCE = 30, 0.5

# By channel: the log slopes, before they are scaled to keep the range.
Shapes = dict[int, Array]


class _Fit(NamedTuple):
    shapes: Shapes
    cost: float
    deviances: Array
    grams: Array


def fit_nonlinearities(
    experiments: Sequence[Trajectory], stride: int, lags: int, linear_outputs: Sequence[int] = ()
) -> HammersteinWiener:
    """The static nonlinearities that the log supports, in the user's units."""
    regression, found = Regression(experiments, stride, lags, _MAX_STEPS), HammersteinWiener()
    if regression.search.samples < _MIN_STEPS:
        return found
    search = _CurveSearch(PredictionErrors(regression, linear_outputs))
    scaling = regression.dataset.scaling
    centres = np.append(scaling.u_centre, scaling.y_centre)
    scales, driven = np.append(scaling.u_scale, scaling.y_scale), len(scaling.u_scale)
    for c, shape in search.eliminate_backward(search.select_forward()).shapes.items():
        if search.log_slope_std(c, shape) >= math.log(_NEGLIGIBLE_SLOPE_RATIO):
            side, channel = (found.inputs, c) if c < driven else (found.outputs, c - driven)
            side[channel] = _interpolate(search.curve(c, shape), centres[c], scales[c])
    return found


class _CurveSearch:
    def __init__(self, errors: PredictionErrors) -> None:
        self._errors, self._widths = errors, {c: np.diff(at) for c, at in errors.knots.items()}
        ends = np.cumsum([0, *map(len, self._widths.values())])
        self._columns = dict(zip(self._widths, map(slice, ends, ends[1:]), strict=False))

    def curve(self, channel: int, shape: Array) -> StaticNonlinearity:
        knots, widths = self._errors.knots[channel], self._widths[channel]
        free = (1 - _MIN_SLOPE) * np.exp(shape) / np.average(np.exp(shape), weights=widths)
        return StaticNonlinearity(knots, np.cumsum([knots[0], *(_MIN_SLOPE + free) * widths]))

    def log_slope_std(self, channel: int, shape: Array) -> float:
        """The standard deviation of the log slope over the log's samples."""
        curve = self.curve(channel, shape)
        return float(np.log(curve.slopes[curve.segment(self._errors.signals[:, channel])]).std())

    def select_forward(self) -> _Fit:
        fit = self.optimise({})
        while True:
            others = (channel for channel in self._widths if channel not in fit.shapes)
            new = [
                c
                for c in others
                if is_significant(self._score_statistic(fit, c), len(self._widths[c]))
            ]
            if not new:
                return fit
            fit = self.optimise(fit.shapes | {c: 0 * self._widths[c] for c in new})

    def eliminate_backward(self, fit: _Fit) -> _Fit:
        for channel in sorted(fit.shapes, key=lambda c: fit.shapes[c].std()):
            without = self.optimise({c: shape for c, shape in fit.shapes.items() if c != channel})
            improvements = self._held_out_deviances(without) - self._held_out_deviances(fit)
            # One fifth alone proves nothing: a load may have come in it.
            if not is_significant(
                improvements.sum() - improvements.max(), len(self._widths[channel])
            ):
                fit = without
        return fit

    def optimise(self, shapes: Shapes) -> _Fit:
        best, length = self._evaluate(shapes), 1.0
        for _ in range(_MAX_ITERATIONS if shapes else 0):
            step = self._gauss_newton_step(best.shapes, best.grams.sum(axis=0))[0]
            step *= length / max(np.abs(step).max(), 1.0)
            steps = np.split(step, np.cumsum([len(shape) for shape in shapes.values()]))
            trial = self._evaluate(
                {c: best.shapes[c] + s for c, s in zip(shapes, steps, strict=False)}
            )
            decrease = best.cost - trial.cost
            best, length = (trial, 1.0) if decrease > 0 else (best, length / 3)
            if abs(decrease) < _TOLERANCE:
                break
        return best

    def _evaluate(self, shapes: Shapes) -> _Fit:
        deviances, grams = self._errors({c: self.curve(c, shape) for c, shape in shapes.items()})
        roughness = sum(
            np.square(np.diff(shape) / _SLOPE_CHANGE_STD).sum() for shape in shapes.values()
        )
        return _Fit(shapes, deviances.sum() + roughness, deviances, grams)

    def _score_statistic(self, fit: _Fit, channel: int) -> float:
        total, start = fit.grams.sum(axis=0), {channel: 0 * self._widths[channel]}
        move = self._gauss_newton_step(fit.shapes | start, total)[1]
        return total[-1, -1] - move @ total @ move

    def _held_out_deviances(self, fit: _Fit) -> Array:
        """Each fold's deviance, to first order, if the curves were fitted to the other folds."""
        total, growth = fit.grams.sum(axis=0), []
        seen = self._gauss_newton_step(fit.shapes, total)[1]
        for own in fit.grams:
            unseen = self._gauss_newton_step(fit.shapes, total - own)[1]
            growth.append(unseen @ own @ unseen / (seen @ own @ seen))
        return fit.deviances + fit.grams[:, -1, -1].mean() * np.log(growth)

    def _gauss_newton_step(self, shapes: Shapes, gram: Array) -> tuple[Array, Array]:
        """Gauss-Newton's step of the shapes end to end, and [change of all slopes, 1] after it."""
        to_slopes, roughness = [np.zeros((len(gram), 0))], [np.zeros((0, 0))]
        for channel, shape in shapes.items():
            free, widths = self.curve(channel, shape).slopes - _MIN_SLOPE, self._widths[channel]
            within = np.diag(free) - np.outer(free, free * widths) / (free @ widths)
            to_slopes.append(np.eye(len(gram))[:, self._columns[channel]] @ within)
            roughness.append(np.diff(np.eye(len(shape)), axis=0) / _SLOPE_CHANGE_STD)
        D, R, now = np.hstack(to_slopes), block_diag(*roughness), np.hstack([[], *shapes.values()])
        step = -np.linalg.lstsq(D.T @ gram @ D + R.T @ R, D.T @ gram[-1] + R.T @ R @ now)[0]
        return step, np.eye(len(gram))[-1] + D @ step


def _interpolate(curve: StaticNonlinearity, centre: float, scale: float) -> StaticNonlinearity:
    """In the user's units, through the same points, with four segments for each (PCHIP)."""
    from scipy.interpolate import PchipInterpolator

    points = len(curve.knots)
    knots = np.interp(np.arange(4 * points - 3) / 4, range(points), curve.knots)
    above_minimum = np.maximum.accumulate(curve.values - _MIN_SLOPE * curve.knots)
    values = PchipInterpolator(curve.knots, above_minimum)(knots) + _MIN_SLOPE * knots
    return StaticNonlinearity(centre + scale * knots, centre + scale * values)
