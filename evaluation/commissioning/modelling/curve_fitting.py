"""Curves on inputs and outputs, where they help to predict held-out parts of the log:

    minimise  N sum_outputs log |y - g^-1(ARX prediction from f(u) and g(y))|^2 + |d log slope|^2 / s^2

Each curve is straight between a few knots, and keeps the ends of its signal's range. Gauss-Newton
steps find the slopes, with the ARX coefficients projected out. A channel gains or loses its curve,
one at a time, by the errors on each fifth of the log after a step that is fitted to the rest.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agents.curves import Curve, Curves, Side
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array
from evaluation.commissioning.modelling.coverage import levels
from evaluation.commissioning.modelling.regression import Regression

# Enough for a dozen slopes, and quick.
_MOST_STEPS = 3000
_SEGMENTS, _FOLDS = 12, 5
# Of the mean slope. The inverse of a flat stretch would be a jump.
_LEAST_SLOPE = 0.02
# s: the change of log slope from one segment to the next that is to be expected.
_SMOOTHNESS = 0.5
# In -2 log likelihood on held-out data. Chance gives a linear plant a few at most.
_CONVINCING = 30.0
# A curve whose slope stays within this factor of its mean is within any loop's gain margin.
_STRAIGHT = 1.15
_ITERATIONS, _SETTLED = 30, 0.5


def learnt_curves(experiments: Sequence[Trajectory], stride: int, lags: int) -> Curves:
    regression = Regression(experiments, stride, lags, _MOST_STEPS)
    problem = _Problem(regression)
    fit, tried = problem.fit({}), {frozenset[int]()}
    while (channels := problem.better_channels(fit)) not in tried:
        tried.add(channels)
        fit = problem.converged({c: fit.shapes.get(c, problem.straight(c)) for c in channels})
    scales, inputs = regression.dataset.coordinates, problem.driven
    centre, scale = (
        np.append(*pair)
        for pair in ((scales.u_centre, scales.y_centre), (scales.u_scale, scales.y_scale))
    )
    curves = {
        c: _smoothed(problem.curve(c, shape), centre[c], scale[c])
        for c, shape in fit.shapes.items()
        if problem.bend(c, shape) > _STRAIGHT
    }
    return Curves(
        Side({c: curve for c, curve in curves.items() if c < inputs}),
        Side({c - inputs: curve for c, curve in curves.items() if c >= inputs}),
    )


class _Fit(NamedTuple):
    """`shapes` holds the free log slopes of each channel with a curve.

    `grams` holds [J, r]'[J, r] by fold, for the whitened errors r and their derivatives J by the
    slopes of all channels.
    """

    shapes: dict[int, Array]
    cost: float
    grams: Array


class _Problem:
    """Channels are numbered as [w, y], and are in the dataset's scaled signals."""

    def __init__(self, regression: Regression) -> None:
        dataset, search = regression.dataset, regression.search
        signals = self._signals = np.vstack([np.hstack(run) for run in dataset.experiments])
        self.driven, layout = dataset.task.inputs, search.layout
        disturbances = range(dataset.control_task.inputs, self.driven)
        knots = {
            c: levels(s, _SEGMENTS + 1) for c, s in enumerate(signals.T) if c not in disturbances
        }
        self._knots = {c: at for c, at in knots.items() if len(at) > 2}
        self._ramps = {c: _ramps(signals[:, c], at) for c, at in self._knots.items()}
        ends = np.cumsum([0, *(len(at) - 1 for at in self._knots.values())])
        self._place = dict(zip(self._knots, map(slice, ends, ends[1:]), strict=False))
        starts = np.cumsum([0, *(len(u) for u, _ in dataset.experiments)])
        rows = np.concatenate([*map(np.arange, starts[:-1] + search.past, starts[1:])])
        self._lagged = rows[:, None] - np.arange(search.past + 1)
        self._fixed = np.column_stack([np.ones(len(rows)), search.slow])
        # By output and channel: the weights of each term on that channel's lags.
        columns = np.hstack([layout.u, layout.y]).T
        self._terms = [
            [(t := structure.terms[:-1, lags])[t.any(axis=1)] for lags in columns]
            for structure in regression.structures
        ]
        self._speeds = [self._speed_terms(o) for o in range(len(self._terms))]

    def _speed_terms(self, output):
        windows, terms = self._signals.T[:, self._lagged], self._terms[output]
        own = self.driven + output
        linear = np.hstack([w @ t.T for w, t in zip(windows, terms)] + [self._fixed])
        speeds = np.zeros((len(linear), 0))
        for _ in range(2):
            regressors = np.hstack([linear, speeds])
            predicted = regressors @ np.linalg.lstsq(regressors, windows[own][:, 0])[0]
            speed = np.abs(np.diff(predicted, prepend=predicted[0]))
            speeds = np.column_stack([np.convolve(speed, t[1:])[: len(speed)] for t in terms[own]])
        return speeds

    def straight(self, channel: int) -> Array:
        return np.zeros(len(self._knots[channel]) - 1)

    def slopes(self, channel: int, shape: Array) -> Array:
        mean = np.average(np.exp(shape), weights=np.diff(self._knots[channel]))
        return _LEAST_SLOPE + (1 - _LEAST_SLOPE) * np.exp(shape) / mean

    def curve(self, channel: int, shape: Array) -> Curve:
        knots = self._knots[channel]
        return Curve(
            knots,
            np.append(knots[0], knots[0] + np.cumsum(self.slopes(channel, shape) * np.diff(knots))),
        )

    def bend(self, channel: int, shape: Array) -> float:
        """The typical factor between a slope and the mean one, over the log's samples."""
        curve = self.curve(channel, shape)
        return math.exp(np.log(curve.slopes[curve.segment(self._signals[:, channel])]).std())

    def fit(self, shapes: dict[int, Array]) -> _Fit:
        signals, lagged = self._signals.copy(), self._lagged
        curves = {c: self.curve(c, shape) for c, shape in shapes.items()}
        for c, curve in curves.items():
            signals[:, c] = curve(signals[:, c])
        windows = signals.T[:, lagged]
        cost, grams = self._roughness(shapes), 0.0
        for own, terms in enumerate(self._terms, self.driven):
            g, y = curves.get(own, _IDENTITY), self._signals[lagged[:, 0], own]
            parts = [window @ t.T for window, t in zip(windows, terms, strict=True)]
            regressors = np.hstack([*parts, self._fixed, self._speeds[own - self.driven]])
            weights = 1 / g.slopes[g.segment(y), None]
            basis, factor = np.linalg.qr(weights * regressors)
            coefficients = np.linalg.lstsq(factor, basis.T @ (weights[:, 0] * g(y)))[0]
            predicted = g.inverse(regressors @ coefficients)
            by_channel = np.split(coefficients, np.cumsum([len(t) for t in terms]))
            derivatives = []
            for c, ramps in self._ramps.items():
                taps = by_channel[c] @ terms[c]
                filtered = np.column_stack([np.convolve(ramp, taps) for ramp in ramps.T])
                direct = _ramps(predicted, self._knots[c]) if c == own else 0.0
                derivatives.append(
                    (direct - filtered[lagged[:, 0]]) / g.slopes[g.segment(predicted), None]
                )
            size = math.sqrt(np.square(y - predicted).mean())
            rows = np.column_stack([*derivatives, y - predicted]) / size
            rows -= basis @ (basis.T @ rows)
            cost += 2 * len(y) * math.log(size)
            grams += np.array([fold.T @ fold for fold in np.array_split(rows, _FOLDS)])
        return _Fit(shapes, cost, np.asarray(grams))

    def converged(self, shapes: dict[int, Array]) -> _Fit:
        best, length = self.fit(shapes), 1.0
        for _ in range(_ITERATIONS if shapes else 0):
            to_slopes, penalty, now = self._linearised(best.shapes, best.shapes)
            gram = best.grams.sum(axis=0)
            step = _step(gram, to_slopes, penalty, now)
            step *= length / max(np.abs(step).max(), 1.0)
            pieces = np.split(now + step, np.cumsum([len(shape) for shape in shapes.values()]))
            trial = self.fit(dict(zip(shapes, pieces, strict=False)))
            gain, length = best.cost - trial.cost, 1.0 if trial.cost < best.cost else length / 3
            best = min(best, trial, key=lambda fit: fit.cost)
            if abs(gain) < _SETTLED or length < 0.03:
                break
        return best

    def better_channels(self, fit: _Fit) -> frozenset[int]:
        """Those with a curve, with the one change that does most on held-out data."""
        present = frozenset(fit.shapes)
        choices = [present, *(present ^ {channel} for channel in self._knots)]
        errors = {channels: self._held_out(fit, channels) for channels in choices}

        def score(channels: frozenset[int]) -> float:
            gains = errors[present] - errors[channels]
            # One fifth alone proves nothing: a load may have come with a rare level.
            if channels > present:
                return gains.sum() - gains.max() - _CONVINCING
            return gains.sum() + _CONVINCING * (channels < present)

        return max(choices, key=score)

    def _held_out(self, fit: _Fit, channels: frozenset[int]) -> Array:
        """Each fold's squared errors, if just these channels had curves."""
        start = np.append(np.zeros(fit.grams.shape[1] - 1), 1.0)
        for c in fit.shapes.keys() - channels:
            start[self._place[c]] = 1 - self.slopes(c, fit.shapes[c])
        shapes = {c: fit.shapes.get(c, self.straight(c)) for c in channels}
        to_slopes, penalty, now = self._linearised(shapes, shapes)
        total, errors = fit.grams.sum(axis=0), []
        for gram in fit.grams:
            moved = start + to_slopes @ _step(total - gram, to_slopes, penalty, now, start)
            errors.append(moved @ gram @ moved)
        return np.array(errors)

    def _linearised(self, shapes: dict[int, Array], _: object) -> tuple[Array, Array, Array]:
        """For the shapes end to end: the derivative of [all slopes, 1], the prior, their values."""
        now = np.concatenate([np.zeros(0), *shapes.values()])
        to_slopes = np.zeros((sum(len(at) - 1 for at in self._knots.values()) + 1, len(now)))
        first, differences = 0, [np.zeros((0, 0))]
        for c, shape in shapes.items():
            free, widths = self.slopes(c, shape) - _LEAST_SLOPE, np.diff(self._knots[c])
            block = np.diag(free) - np.outer(free, free * widths) / (free @ widths)
            to_slopes[self._place[c], first : (first := first + len(shape))] = block
            differences.append(np.diff(np.eye(len(shape)), axis=0) / _SMOOTHNESS)
        rough = block_diag(*differences)
        return to_slopes, rough.T @ rough, now

    @staticmethod
    def _roughness(shapes: dict[int, Array]) -> float:
        return sum(
            float(np.square(np.diff(shape) / _SMOOTHNESS).sum()) for shape in shapes.values()
        )


_IDENTITY = Curve([0, 1], [0, 1])


def _step(
    gram: Array, to_slopes: Array, penalty: Array, now: Array, start: Array | None = None
) -> Array:
    pull = gram[-1] if start is None else gram @ start
    curvature = to_slopes.T @ gram @ to_slopes + penalty
    return -np.linalg.lstsq(curvature, to_slopes.T @ pull + penalty @ now)[0]


def _ramps(signal: Array, knots: Array) -> Array:
    """Columns whose sum, weighted by the slopes, is the curve less its first value."""
    low, high = np.append(-np.inf, knots[1:-1]), np.append(knots[1:-1], np.inf)
    return signal[:, None].clip(low, high) - knots[:-1]


def _smoothed(curve: Curve, centre: float, scale: float) -> Curve:
    """In the user's units, through the same points, with four segments for each (PCHIP)."""
    from scipy.interpolate import PchipInterpolator

    knots = np.interp(
        np.arange(4 * len(curve.slopes) + 1) / 4, range(len(curve.knots)), curve.knots
    )
    above_least = PchipInterpolator(curve.knots, curve.values - _LEAST_SLOPE * curve.knots)
    return Curve(
        centre + scale * knots, centre + scale * (above_least(knots) + _LEAST_SLOPE * knots)
    )
