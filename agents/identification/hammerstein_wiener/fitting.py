"""Estimation of the static input and output nonlinearities of a Hammerstein-Wiener model.

`identify_plant` calls this before it fits the linear dynamics, so that `design` can invert a
valve's or a sensor's characteristic. Each nonlinearity ("curve") is increasing and piecewise
linear, and maps the ends of its signal's range to themselves. Its parameters s, called its shape,
are the log slopes of its segments before that normalisation. Damped Gauss-Newton steps solve the
penalised prediction-error problem

    minimise  -2 log likelihood of the ARX prediction errors  +  sum_j (s_{j+1} - s_j)^2 / sigma^2

where sigma is the expected change of log slope between neighbouring segments.

The channels are chosen by stepwise selection. A channel gets a curve if a first Gauss-Newton step
promises a significant improvement. It keeps the curve only if that predicts better than none in
five-fold cross-validation, and if its slope over the data varies by at least 10% (RMS).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agents.identification.arx.regression import Regression
from agents.identification.dataset import MAX_ITERATIONS, MAX_SEARCH_STEPS, ROWS_PER_TERM
from agents.identification.hammerstein_wiener.prediction_errors import SEGMENTS, PredictionErrors
from agents.models.hammerstein_wiener import (
    MIN_SLOPE,
    SLOPE_CHANGE_STD,
    HammersteinWiener,
    StaticNonlinearity,
)
from agents.models.lifting import Lifting
from agents.significance import NOTABLE, is_significant
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# A new curve starts from the best of these changes of its log slope over its whole range.
_START_TILTS = (0, -1, 1, -2, 2)
# The optimisation ends when a step changes the cost by less than this, in -2 log likelihood. That
# is well within the likelihood's own scatter.
_TOLERANCE = 0.5

# Each channel's log slopes, before they are normalised to keep the signal's range.
Shapes = dict[int, Array]


class _Fit(NamedTuple):
    """A set of curves, with its prediction errors.

    Attributes:
        shapes: The parameters of each channel's curve.
        cost: The deviance plus the roughness penalty.
        deviances: The value of -2 log likelihood in each fold.
        grams: The Gram matrix [J, r]'[J, r] of each fold, for the residuals r and their Jacobian J.
    """

    shapes: Shapes
    cost: float
    deviances: Array
    grams: Array


def fit_nonlinearities(
    experiments: Sequence[Trajectory],
    stride: int,
    lags: int,
    linear_outputs: Sequence[int] = (),
    lifting: Lifting | None = None,
) -> HammersteinWiener:
    """Fit the static nonlinearities that the log supports, and return them in the plant's units.

    A log with fewer than `ROWS_PER_TERM` steps for each slope of a curve gets none.

    Args:
        experiments: The unbroken parts of the log.
        stride: The number of samples that are averaged into one step.
        lags: The past window of the linear block, in steps.
        linear_outputs: The indices of the outputs that must get no nonlinearity.
        lifting: The scheduling variable and its knots, if the linear block varies with one.
    """
    regression, found = Regression(experiments, stride, lags, MAX_SEARCH_STEPS), HammersteinWiener()
    if regression.search.samples < ROWS_PER_TERM * SEGMENTS:
        return found
    search = _CurveSearch(PredictionErrors(regression, linear_outputs, lifting))
    scaling = regression.dataset.scaling
    centres = np.append(scaling.u_centre, scaling.y_centre)
    scales, driven = np.append(scaling.u_scale, scaling.y_scale), len(scaling.u_scale)
    for c, shape in search.eliminate_backward(search.select_forward()).shapes.items():
        if search.log_slope_std(c, shape) >= math.log(1 + NOTABLE):
            side, channel = (found.inputs, c) if c < driven else (found.outputs, c - driven)
            side[channel] = _interpolate(search.curve(c, shape), centres[c], scales[c])
    return found


class _CurveSearch:
    """The optimisation of the curves' shapes, and the choice of the channels that get a curve."""

    def __init__(self, errors: PredictionErrors) -> None:
        self._errors, self._widths = errors, {c: np.diff(at) for c, at in errors.knots.items()}
        ends = np.cumsum([0, *map(len, self._widths.values())])
        self._columns = dict(zip(self._widths, map(slice, ends, ends[1:]), strict=False))

    def curve(self, channel: int, shape: Array) -> StaticNonlinearity:
        """Build the curve in scaled signals, with a mean slope of 1 and none below `MIN_SLOPE`."""
        knots, widths = self._errors.knots[channel], self._widths[channel]
        free = (1 - MIN_SLOPE) * np.exp(shape) / np.average(np.exp(shape), weights=widths)
        return StaticNonlinearity(knots, np.cumsum([knots[0], *(MIN_SLOPE + free) * widths]))

    def log_slope_std(self, channel: int, shape: Array) -> float:
        """Return the standard deviation of the curve's log slope over the recorded samples."""
        curve = self.curve(channel, shape)
        return float(np.log(curve.slopes[curve.segment(self._errors.signals[:, channel])]).std())

    def select_forward(self) -> _Fit:
        """Add curves and refit, until no further channel promises a significant improvement."""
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
            for channel in new:
                fit = self._best_exponential(fit, channel)
            fit = self.optimise(fit.shapes)

    def eliminate_backward(self, fit: _Fit) -> _Fit:
        """Drop each curve that fails cross-validation, starting with the one nearest to linear."""
        for channel in sorted(fit.shapes, key=lambda c: fit.shapes[c].std()):
            without = self.optimise({c: shape for c, shape in fit.shapes.items() if c != channel})
            improvements = self._held_out_deviances(without) - self._held_out_deviances(fit)
            # The best fold is left out. It alone proves nothing, since a load disturbance may have
            # come during it.
            if not is_significant(
                improvements.sum() - improvements.max(), len(self._widths[channel])
            ):
                fit = without
        return fit

    def optimise(self, shapes: Shapes) -> _Fit:
        """Minimise the cost from `shapes` by Gauss-Newton steps, shortening any step that fails."""
        best, length = self._evaluate(shapes), 1.0
        for _ in range(MAX_ITERATIONS if shapes else 0):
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
            np.square(np.diff(shape) / SLOPE_CHANGE_STD).sum() for shape in shapes.values()
        )
        return _Fit(shapes, deviances.sum() + roughness, deviances, grams)

    def _best_exponential(self, fit: _Fit, channel: int) -> _Fit:
        """Add the best of a few exponential curves on `channel`, as the start of its search.

        Steps from a straight line can end in a kink at one end, which explains far less.
        """
        widths = self._widths[channel]
        places = (widths.cumsum() - widths / 2) / widths.sum()
        fits = (self._evaluate(fit.shapes | {channel: tilt * places}) for tilt in _START_TILTS)
        return min(fits, key=lambda tried: tried.cost)

    def _score_statistic(self, fit: _Fit, channel: int) -> float:
        """Predict the fall in deviance from a Gauss-Newton step that adds a curve on `channel`."""
        total, start = fit.grams.sum(axis=0), {channel: 0 * self._widths[channel]}
        move = self._gauss_newton_step(fit.shapes | start, total)[1]
        return total[-1, -1] - move @ total @ move

    def _held_out_deviances(self, fit: _Fit) -> Array:
        """Return each fold's deviance, to first order, for curves fitted to the other folds."""
        total, growth = fit.grams.sum(axis=0), []
        seen = self._gauss_newton_step(fit.shapes, total)[1]
        for own in fit.grams:
            unseen = self._gauss_newton_step(fit.shapes, total - own)[1]
            growth.append(unseen @ own @ unseen / (seen @ own @ seen))
        return fit.deviances + fit.grams[:, -1, -1].mean() * np.log(growth)

    def _gauss_newton_step(self, shapes: Shapes, gram: Array) -> tuple[Array, Array]:
        """Return the step of the concatenated shapes, and the vector v = [change of all slopes, 1].

        To first order, the sum of squared residuals after the step is v' gram v. D is the Jacobian
        of the slopes with respect to the shapes, and R is the square root of the roughness penalty.
        """
        to_slopes, roughness = [np.zeros((len(gram), 0))], [np.zeros((0, 0))]
        for channel, shape in shapes.items():
            free, widths = self.curve(channel, shape).slopes - MIN_SLOPE, self._widths[channel]
            within = np.diag(free) - np.outer(free, free * widths) / (free @ widths)
            to_slopes.append(np.eye(len(gram))[:, self._columns[channel]] @ within)
            roughness.append(np.diff(np.eye(len(shape)), axis=0) / SLOPE_CHANGE_STD)
        D, R, now = np.hstack(to_slopes), block_diag(*roughness), np.hstack([[], *shapes.values()])
        step = -np.linalg.lstsq(D.T @ gram @ D + R.T @ R, D.T @ gram[-1] + R.T @ R @ now)[0]
        return step, np.eye(len(gram))[-1] + D @ step


def _interpolate(curve: StaticNonlinearity, centre: float, scale: float) -> StaticNonlinearity:
    """Split each segment in four by monotone interpolation (PCHIP), in the plant's units."""
    from scipy.interpolate import PchipInterpolator

    points = len(curve.knots)
    knots = np.interp(np.arange(4 * points - 3) / 4, range(points), curve.knots)
    above_minimum = np.maximum.accumulate(curve.values - MIN_SLOPE * curve.knots)
    values = PchipInterpolator(curve.knots, above_minimum)(knots) + MIN_SLOPE * knots
    return StaticNonlinearity(centre + scale * knots, centre + scale * values)
