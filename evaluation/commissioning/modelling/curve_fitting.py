"""Curves on inputs and outputs, where they help to predict held-out parts of the log:

    minimise  -2 log likelihood of the prediction errors  +  |change of log slope|^2 / smoothness^2

Each curve is straight between a few knots, and keeps the ends of its signal's range. Gauss-Newton
steps find the slopes. Channels gain or lose a curve one at a time, by the errors in each fifth of
the log after a step that is fitted to the rest.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agents.curves import Curve, Curves, Side
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array
from evaluation.commissioning.modelling.curve_errors import CurveErrors
from evaluation.commissioning.modelling.regression import Regression

# Enough for a dozen slopes, and quick.
_MOST_STEPS = 3000
# Of the mean slope. The inverse of a flat stretch would be a jump.
_LEAST_SLOPE = 0.02
# The change of log slope from one segment to the next that is to be expected.
_SMOOTHNESS = 0.5
# In -2 log likelihood on held-out data. Chance gives a linear plant a few at most.
_CONVINCING = 30.0
# A curve whose slope typically is within this factor of its mean is within any loop's margins.
_SLIGHT = 1.15
# It stops at a gain that is well within the likelihood's own scatter.
_ITERATIONS, _SETTLED = 30, 0.5

# By channel: the log slopes, before they are scaled to keep the range.
Shapes = dict[int, Array]


class _Fit(NamedTuple):
    shapes: Shapes
    cost: float
    grams: Array


def learnt_curves(experiments: Sequence[Trajectory], stride: int, lags: int) -> Curves:
    regression = Regression(experiments, stride, lags, _MOST_STEPS, powers=False)
    errors, scales = CurveErrors(regression), regression.dataset.coordinates
    search, tried = _CurveSearch(errors), {frozenset[int]()}
    fit = search.converged({})
    while (channels := search.better_channels(fit)) not in tried:
        tried.add(channels)
        fit = search.converged(search.starts(fit, channels))
    curves, driven = Curves(Side(), Side()), len(scales.u_scale)
    for channel, shape in fit.shapes.items():
        curve = search.curve(channel, shape)
        if np.log(curve.slopes[curve.segment(errors.signals[:, channel])]).std() < math.log(_SLIGHT):
            continue
        if (output := channel - driven) < 0:
            curves.inputs[channel] = _smooth(curve, scales.u_centre[channel], scales.u_scale[channel])
        else:
            curves.outputs[output] = _smooth(curve, scales.y_centre[output], scales.y_scale[output])
    return curves


class _CurveSearch:
    def __init__(self, errors: CurveErrors) -> None:
        self._errors, self._widths = errors, {c: np.diff(at) for c, at in errors.knots.items()}
        ends = np.cumsum([0, *map(len, self._widths.values())])
        self._place = dict(zip(self._widths, map(slice, ends, ends[1:]), strict=False))

    def curve(self, channel: int, shape: Array) -> Curve:
        knots, widths = self._errors.knots[channel], self._widths[channel]
        free = (1 - _LEAST_SLOPE) * np.exp(shape) / np.average(np.exp(shape), weights=widths)
        return Curve(knots, np.cumsum([knots[0], *(_LEAST_SLOPE + free) * widths]))

    def starts(self, fit: _Fit, channels: frozenset[int]) -> Shapes:
        return {c: fit.shapes.get(c, 0 * self._widths[c]) for c in sorted(channels)}

    def converged(self, shapes: Shapes) -> _Fit:
        best, length = self._fit(shapes), 1.0
        for _ in range(_ITERATIONS if shapes else 0):
            step = self._step(best.shapes, best.grams.sum(axis=0), self._origin(best, best.shapes))[0]
            step *= length / max(np.abs(step).max(), 1.0)
            steps = np.split(step, np.cumsum([len(shape) for shape in shapes.values()]))
            trial = self._fit({c: best.shapes[c] + s for c, s in zip(shapes, steps, strict=False)})
            gain = best.cost - trial.cost
            best, length = (trial, 1.0) if gain > 0 else (best, length / 3)
            if abs(gain) < _SETTLED:
                break
        return best

    def better_channels(self, fit: _Fit) -> frozenset[int]:
        """Those with a curve, after the one change that does most on held-out data."""
        present = frozenset(fit.shapes)
        before = self._held_out(fit, present)

        def gain(channels: frozenset[int]) -> float:
            gains = before - self._held_out(fit, channels)
            if channels > present:  # one fifth alone proves nothing: a load may have come in it
                return gains.sum() - gains.max() - _CONVINCING
            return gains.sum() + _CONVINCING * (channels < present)

        return max([present, *(present ^ {channel} for channel in self._widths)], key=gain)

    def _fit(self, shapes: Shapes) -> _Fit:
        deviance, grams = self._errors({c: self.curve(c, shape) for c, shape in shapes.items()})
        roughness = sum(np.square(np.diff(shape) / _SMOOTHNESS).sum() for shape in shapes.values())
        return _Fit(shapes, deviance + roughness, grams)

    def _held_out(self, fit: _Fit, channels: frozenset[int]) -> Array:
        """Each fold's squared errors, to first order, if just these channels had curves."""
        shapes, total = self.starts(fit, channels), fit.grams.sum(axis=0)
        moves = (self._step(shapes, total - own, self._origin(fit, shapes))[1] for own in fit.grams)
        return np.array([move @ own @ move for move, own in zip(moves, fit.grams, strict=True)])

    def _origin(self, fit: _Fit, kept: Shapes) -> Array:
        """[change of all slopes, 1] that straightens the curves that are not kept."""
        origin = np.append(np.zeros(fit.grams.shape[1] - 1), 1.0)
        for channel in fit.shapes.keys() - kept.keys():
            origin[self._place[channel]] = 1 - self.curve(channel, fit.shapes[channel]).slopes
        return origin

    def _step(self, shapes: Shapes, gram: Array, origin: Array) -> tuple[Array, Array]:
        """Gauss-Newton's step of the shapes end to end, and [change of all slopes, 1] after it."""
        to_slopes, roughness = [np.zeros((len(gram), 0))], [np.zeros((0, 0))]
        for channel, shape in shapes.items():
            free, widths = self.curve(channel, shape).slopes - _LEAST_SLOPE, self._widths[channel]
            within = np.diag(free) - np.outer(free, free * widths) / (free @ widths)
            to_slopes.append(np.eye(len(gram))[:, self._place[channel]] @ within)
            roughness.append(np.diff(np.eye(len(shape)), axis=0) / _SMOOTHNESS)
        D, R, now = np.hstack(to_slopes), block_diag(*roughness), np.hstack([[], *shapes.values()])
        step = -np.linalg.lstsq(D.T @ gram @ D + R.T @ R, D.T @ gram @ origin + R.T @ R @ now)[0]
        return step, origin + D @ step


def _smooth(curve: Curve, centre: float, scale: float) -> Curve:
    """In the user's units, through the same points, with four segments for each (PCHIP)."""
    from scipy.interpolate import PchipInterpolator

    points = len(curve.knots)
    knots = np.interp(np.arange(4 * points - 3) / 4, range(points), curve.knots)
    above_least = np.maximum.accumulate(curve.values - _LEAST_SLOPE * curve.knots)
    values = PchipInterpolator(curve.knots, above_least)(knots) + _LEAST_SLOPE * knots
    return Curve(centre + scale * knots, centre + scale * values)
