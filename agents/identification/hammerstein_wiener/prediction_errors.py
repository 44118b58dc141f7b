"""The one-step prediction errors of a Hammerstein-Wiener model, and their Jacobian.

This is the objective that `fitting` minimises to find a plant's static nonlinearities. With
piecewise-linear curves f on the inputs u and g on the outputs y, the residual is

    r = y - g^-1(ARX prediction from f(u) and g(y))

The residual is in the measured output, so a curve cannot lower it by flattening the signal. The ARX
coefficients are eliminated by variable projection: they are fitted anew by weighted least squares
for each set of curves, and their directions are projected out of the Jacobian. Results are given
for each fold of a cross-validation.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from agents.identification.arx.nuisance import fitted_rows
from agents.identification.arx.regression import Regression
from agents.identification.diagnostics.coverage import levels
from agents.models.hammerstein_wiener import StaticNonlinearity
from agents.models.lifting import Lifting, hat_functions
from ddpc_gym.checks import Array

# A curve has at most this many segments. If its slope varies tenfold, neighbouring slopes then
# differ by a fifth.
SEGMENTS = 12
# Cross-validation uses this many folds, each a contiguous interval of time.
_FOLDS = 5
# The noise floor, as a fraction of an output's standard deviation. With less, the residuals would
# reflect the kinks at the knots rather than the shape of the curve.
_NOISE_FLOOR = 5e-3


class PredictionErrors:
    """The prediction errors of one log, as a function of the curves on its channels.

    Channels are numbered in the order inputs, measured disturbances, outputs. All signals are
    scaled as in the regression. Disturbances get no curve, and nor do the outputs in
    `linear_outputs`. With a `lifting`, the inputs and the scheduling variable enter the ARX model
    once for each of its hat functions, multiplied by that.

    Attributes:
        signals: The log in shape (time, channel), with the experiments end to end.
        knots: The breakpoints of each channel that may get a curve, which takes more than two
            levels.
    """

    def __init__(
        self, regression: Regression, linear_outputs: Sequence[int], lifting: Lifting | None = None
    ) -> None:
        dataset, layout = regression.dataset, regression.search.layout
        self.signals = np.vstack([np.hstack(run) for run in dataset.experiments])
        self._outputs = range(dataset.task.inputs, self.signals.shape[1])
        channels = [*range(regression.inputs)]
        channels += [c for i, c in enumerate(self._outputs) if i not in linear_outputs]
        knots = {c: levels(self.signals[:, c], SEGMENTS + 1) for c in channels}
        self.knots = {c: at for c, at in knots.items() if len(at) > 2}
        self._ramps = {c: _ramps(self.signals[:, c], at) for c, at in self.knots.items()}
        self._rows = fitted_rows(dataset)
        # A source is a channel and the factor by which it enters. Each channel comes once at first.
        self._sources: list[tuple[int, Any]] = [(c, 1.0) for c in range(self.signals.shape[1])]
        if lifting:
            at = regression.inputs + lifting.channel
            level = np.concatenate([w[:, at] for w, _ in dataset.runs])
            hats = hat_functions(level, lifting.knots).T[1:]
            self._sources += itertools.product([*range(regression.inputs), at], hats)
        # By output and source: the weights that each term gives to that source's lags.
        lags = np.hstack([layout.u, layout.y]).T[[channel for channel, _ in self._sources]]
        self._terms = {
            output: [(t := structure.terms[:-1, own])[t.any(axis=1)] for own in lags]
            for output, structure in zip(self._outputs, regression.structures, strict=True)
        }
        self._floor = _NOISE_FLOOR * math.sqrt(len(self._rows))
        fixed = np.column_stack([np.ones(len(self._rows)), regression.drift])
        self._fixed = {
            output: self._with_asymmetry_terms(output, fixed) for output in self._outputs
        }
        self._ridges = {output: self._ridge(output) for output in self._outputs}

    def __call__(self, curves: dict[int, StaticNonlinearity]) -> tuple[Array, Array]:
        """Evaluate the model with the given curves. A channel without a curve is linear.

        Returns:
            The deviance (-2 log likelihood) of each fold, and the Gram matrix [J, r]'[J, r] of each
            fold, both summed over the outputs. The residuals r are divided by their standard
            deviation, and J is their Jacobian with respect to the slopes of all channels in
            `knots`.
        """
        signals, deviances, grams = self.signals.copy(), [], []
        for channel, curve in curves.items():
            signals[:, channel] = curve(signals[:, channel])
        for output in self._outputs:
            g, y = (
                curves.get(output, StaticNonlinearity.identity()),
                self.signals[self._rows, output],
            )
            regressors = np.hstack([self._lagged(output, signals), self._fixed[output]])
            weights = 1 / g.slopes[g.segment(y)]
            ridge, floor = self._ridges[output], self._floor
            basis, factor = np.linalg.qr(np.vstack([weights[:, None] * regressors, ridge]))
            coefficients = np.linalg.lstsq(factor, basis[: len(y)].T @ (weights * g(y)))[0]
            predicted = g.inverse(regressors @ coefficients)
            J = self._derivatives(output, coefficients, predicted)
            penalty = -ridge @ coefficients
            added = (floor**2 + penalty @ penalty) / len(y)  # the floor's part of the variance
            noise_std = math.sqrt(np.square(y - predicted).mean() + added)
            rows = np.column_stack([J / g.slopes[g.segment(predicted), None], y - predicted])
            rows = (
                np.vstack([rows, np.pad(penalty[:, None], ((0, 0), (J.shape[1], 0)))]) / noise_std
            )
            rows, of_ridge = np.vsplit(rows - basis @ (basis.T @ rows), [len(y)])
            shared = of_ridge.T @ of_ridge / _FOLDS
            shared[-1, -1] += (floor / noise_std) ** 2 / _FOLDS
            folds = np.array_split(np.square(y - predicted), _FOLDS)
            deviances.append([len(fold) * math.log(fold.mean() + added) for fold in folds])
            grams.append([fold.T @ fold + shared for fold in np.array_split(rows, _FOLDS)])
        return np.sum(deviances, axis=0), np.sum(grams, axis=0)

    def _ridge(self, output: int) -> Array:
        """Build the rows under the regressors that put the noise floor on all past outputs."""
        each = zip(self._sources, self._terms[output], strict=True)
        ridge = block_diag(*((c in self._outputs) * terms.T for (c, _), terms in each))
        ridge = self._floor * ridge[ridge.any(axis=1)]
        return np.pad(ridge, ((0, 0), (0, self._fixed[output].shape[1])))

    def _lagged(self, output: int, signals: Array) -> Array:
        """Compute the ARX regressors of one output from `signals`, in shape (sample, term)."""
        sources = (factor * signals[:, channel] for channel, factor in self._sources)
        each = zip(sources, self._terms[output], strict=True)
        filtered = [np.convolve(signal, weights) for signal, terms in each for weights in terms]
        return np.transpose(filtered)[self._rows]

    def _derivatives(self, output: int, coefficients: Array, predicted: Array) -> Array:
        """Differentiate g(y) - prediction with respect to all slopes, at the predicted y."""
        terms, columns = self._terms[output], [np.zeros((len(predicted), 0))]
        by_source = np.split(coefficients, np.cumsum([len(t) for t in terms]))
        for channel, ramps in self._ramps.items():
            past: Any = sum(
                np.transpose([np.convolve(factor * ramp, own @ t) for ramp in ramps.T])[self._rows]
                for (c, factor), own, t in zip(self._sources, by_source, terms, strict=False)
                if c == channel
            )
            now = _ramps(predicted, self.knots[channel]) if channel == output else 0.0
            columns.append(now - past)
        return np.hstack(columns)

    def _with_asymmetry_terms(self, output: int, fixed: Array) -> Array:
        """Extend the regressors `fixed` by past values of |dy|, the speed of the predicted output.

        They model a plant that rises faster than it falls, or the reverse. Rises start low and
        falls start high, so such asymmetric dynamics would otherwise look like a static
        nonlinearity.
        """
        lagged, terms = self._lagged(output, self.signals), fixed
        for _ in range(2):  # the second prediction includes the asymmetry
            regressors = np.hstack([lagged, terms])
            y = regressors @ np.linalg.lstsq(regressors, self.signals[self._rows, output])[0]
            speed = np.abs(np.diff(y, prepend=y[0]))
            speeds = [np.convolve(speed, t[1:])[: len(y)] for t in self._terms[output][output]]
            terms = np.column_stack([fixed, *speeds])
        return terms


def _ramps(signal: Array, knots: Array) -> Array:
    """Return a ramp for each segment, such that ramps @ slopes = curve - its first value."""
    low, high = np.append(-np.inf, knots[1:-1]), np.append(knots[1:-1], np.inf)
    return signal[:, None].clip(low, high) - knots[:-1]
