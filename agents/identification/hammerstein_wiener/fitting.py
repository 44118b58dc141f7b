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
from agents.identification.hammerstein_wiener.prediction_errors import CurveErrors
from agents.models.hammerstein_wiener import HammersteinWiener, StaticNonlinearity
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# Fewer cannot show a dozen slopes and check them. More are not needed.
_LEAST_STEPS, _MOST_STEPS = 100, 3000
# Of an output's size. With less, the errors would tell of the kinks at the knots, not of the curve.
_LEAST_NOISE = 5e-3
# Of the mean slope. The inverse of a flat stretch would be a jump.
_LEAST_SLOPE = 0.02
# The change of log slope from one segment to the next that is to be expected.
_SMOOTHNESS = 0.5
# In -2 log likelihood. A first step on a linear plant gains about a dozen. On held-out data, noise
# gives it nothing, but drift and loads can give it some tens.
_PROMISING, _CONVINCING = 30.0, 60.0
# Spreads. Uneven dynamics mimic a curve up to the first. One beyond the second would use up a
# loop's gain margin if it were missed, so it need only be promising.
_STEEP = (0.35, 0.55)
# A curve whose slope typically is within this factor of its mean is within any loop's margins.
_SLIGHT = 1.15
# Changes of the log slope over a curve's range, to start from.
_TILTS = (0, -1, 1, -2, 2)
# It stops at a gain that is well within the likelihood's own scatter.
_ITERATIONS, _SETTLED = 30, 0.5

# By channel: the log slopes, before they are scaled to keep the range.
Shapes = dict[int, Array]


class _Fit(NamedTuple):
    shapes: Shapes
    cost: float
    deviances: Array
    grams: Array


def learnt_curves(
    experiments: Sequence[Trajectory], stride: int, lags: int, straight_outputs: Sequence[int] = ()
) -> tuple[HammersteinWiener, HammersteinWiener]:
    """Those that the log supports; and steep ones that it only suggests, which are doubt."""
    regression = Regression(experiments, stride, lags, _MOST_STEPS, False, _LEAST_NOISE)
    if regression.search.samples < _LEAST_STEPS:
        return HammersteinWiener(), HammersteinWiener()
    search, scales = (
        _CurveSearch(CurveErrors(regression, straight_outputs)),
        regression.dataset.scaling,
    )
    centres = np.append(scales.u_centre, scales.y_centre)
    sizes, driven = np.append(scales.u_scale, scales.y_scale), len(scales.u_scale)

    def curves(shapes: Shapes, least_spread: float) -> HammersteinWiener:
        found = HammersteinWiener()
        for c, shape in shapes.items():
            if search.spread(c, shape) >= least_spread:
                side, channel = (found.inputs, c) if c < driven else (found.outputs, c - driven)
                side[channel] = _smooth(search.curve(c, shape), centres[c], sizes[c])
        return found

    grown = search.grown()
    kept = search.pruned(grown).shapes
    dropped = {channel: shape for channel, shape in grown.shapes.items() if channel not in kept}
    return curves(kept, math.log(_SLIGHT)), curves(dropped, _STEEP[1])


class _CurveSearch:
    def __init__(self, errors: CurveErrors) -> None:
        self._errors, self._widths = errors, {c: np.diff(at) for c, at in errors.knots.items()}
        ends = np.cumsum([0, *map(len, self._widths.values())])
        self._place = dict(zip(self._widths, map(slice, ends, ends[1:]), strict=False))

    def curve(self, channel: int, shape: Array) -> StaticNonlinearity:
        knots, widths = self._errors.knots[channel], self._widths[channel]
        free = (1 - _LEAST_SLOPE) * np.exp(shape) / np.average(np.exp(shape), weights=widths)
        return StaticNonlinearity(knots, np.cumsum([knots[0], *(_LEAST_SLOPE + free) * widths]))

    def spread(self, channel: int, shape: Array) -> float:
        """The standard deviation of the log slope over the log's samples."""
        curve = self.curve(channel, shape)
        return float(np.log(curve.slopes[curve.segment(self._errors.signals[:, channel])]).std())

    def grown(self) -> _Fit:
        fit = self.converged({})
        while True:
            others = (channel for channel in self._widths if channel not in fit.shapes)
            new = [channel for channel in others if self._first_gain(fit, channel) > _PROMISING]
            if not new:
                return fit
            for channel in new:
                fit = self._tilted(fit, channel)
            fit = self.converged(fit.shapes)

    def pruned(self, fit: _Fit) -> _Fit:
        for channel in sorted(fit.shapes, key=lambda c: fit.shapes[c].std()):
            without = self.converged({c: shape for c, shape in fit.shapes.items() if c != channel})
            gains = self._held_out(without) - self._held_out(fit)
            spread = self.spread(channel, fit.shapes[channel])
            needed = np.interp(spread, _STEEP, [_CONVINCING, _PROMISING])
            # One fifth alone proves nothing: a load may have come in it.
            if gains.sum() - gains.max() < needed:
                fit = without
        return fit

    def converged(self, shapes: Shapes) -> _Fit:
        best, length = self._fit(shapes), 1.0
        for _ in range(_ITERATIONS if shapes else 0):
            step = self._step(best.shapes, best.grams.sum(axis=0))[0]
            step *= length / max(np.abs(step).max(), 1.0)
            steps = np.split(step, np.cumsum([len(shape) for shape in shapes.values()]))
            trial = self._fit({c: best.shapes[c] + s for c, s in zip(shapes, steps, strict=False)})
            gain = best.cost - trial.cost
            best, length = (trial, 1.0) if gain > 0 else (best, length / 3)
            if abs(gain) < _SETTLED:
                break
        return best

    def _fit(self, shapes: Shapes) -> _Fit:
        deviances, grams = self._errors({c: self.curve(c, shape) for c, shape in shapes.items()})
        roughness = sum(np.square(np.diff(shape) / _SMOOTHNESS).sum() for shape in shapes.values())
        return _Fit(shapes, deviances.sum() + roughness, deviances, grams)

    def _tilted(self, fit: _Fit, channel: int) -> _Fit:
        """With the best steady bend on that channel.

        Steps from a straight line can end in a kink at one end, which explains far less.
        """
        widths = self._widths[channel]
        places = (widths.cumsum() - widths / 2) / widths.sum()
        fits = (self._fit(fit.shapes | {channel: tilt * places}) for tilt in _TILTS)
        return min(fits, key=lambda tried: tried.cost)

    def _first_gain(self, fit: _Fit, channel: int) -> float:
        total, start = fit.grams.sum(axis=0), {channel: 0 * self._widths[channel]}
        move = self._step(fit.shapes | start, total)[1]
        return total[-1, -1] - move @ total @ move

    def _held_out(self, fit: _Fit) -> Array:
        """Each fold's deviance, to first order, if the curves were fitted to the other folds."""
        total, growth = fit.grams.sum(axis=0), []
        seen = self._step(fit.shapes, total)[1]
        for own in fit.grams:
            unseen = self._step(fit.shapes, total - own)[1]
            growth.append(unseen @ own @ unseen / (seen @ own @ seen))
        return fit.deviances + fit.grams[:, -1, -1].mean() * np.log(growth)

    def _step(self, shapes: Shapes, gram: Array) -> tuple[Array, Array]:
        """Gauss-Newton's step of the shapes end to end, and [change of all slopes, 1] after it."""
        to_slopes, roughness = [np.zeros((len(gram), 0))], [np.zeros((0, 0))]
        for channel, shape in shapes.items():
            free, widths = self.curve(channel, shape).slopes - _LEAST_SLOPE, self._widths[channel]
            within = np.diag(free) - np.outer(free, free * widths) / (free @ widths)
            to_slopes.append(np.eye(len(gram))[:, self._place[channel]] @ within)
            roughness.append(np.diff(np.eye(len(shape)), axis=0) / _SMOOTHNESS)
        D, R, now = np.hstack(to_slopes), block_diag(*roughness), np.hstack([[], *shapes.values()])
        step = -np.linalg.lstsq(D.T @ gram @ D + R.T @ R, D.T @ gram[-1] + R.T @ R @ now)[0]
        return step, np.eye(len(gram))[-1] + D @ step


def _smooth(curve: StaticNonlinearity, centre: float, scale: float) -> StaticNonlinearity:
    """In the user's units, through the same points, with four segments for each (PCHIP)."""
    from scipy.interpolate import PchipInterpolator

    points = len(curve.knots)
    knots = np.interp(np.arange(4 * points - 3) / 4, range(points), curve.knots)
    above_least = np.maximum.accumulate(curve.values - _LEAST_SLOPE * curve.knots)
    values = PchipInterpolator(curve.knots, above_least)(knots) + _LEAST_SLOPE * knots
    return StaticNonlinearity(centre + scale * knots, centre + scale * values)
