"""Fit a low-order shape to each path into one output, by the error of a simulation:

    y = sum_j K_j G_j(s) w_j + offset + transients + drift + e.

Only the shapes are searched for; all else is linear. Transients and drift are there if the log asks
for them. The drift is a cubic and a random walk, so both sides pass through the high-pass that
whitens that. What is left is seldom white, and counts as fewer samples than there are.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, orth

from agents.linalg import all_pole_filter, r_factor
from agents.models.process_model import ProcessModel
from ddpc_gym.checks import Array

# Of an output's size. An error below this is no reason for a richer form.
_EXACT = 1e-3
# The high-pass's corner, per time scale. A higher one would fit the first move, and not the gain.
_CORNERS = (1.0, 1 / 8, 0.0)
_MOST_EVALUATIONS, _DRAWS = 30, 400


class Fit(NamedTuple):
    """The shapes are by input. A `corner` of 0, in radians per step, means no drift."""

    shapes: dict[int, ProcessModel]
    from_rest: bool = False
    corner: float = 0.0


class OutputError:
    """For the (w, y) of each experiment, and the steps that the plant takes to answer."""

    def __init__(self, runs: Sequence[tuple[Array, Array]], time_scale: float) -> None:
        self._w = [w - w[0] for w, _ in runs]
        self._y = np.concatenate([y for _, y in runs])
        self._longest = max(map(len, self._w))
        self._reach = int(min(4 * time_scale + 4, len(self._y) / 4))
        self._offsets = block_diag(*(np.ones((len(w), 1)) for w in self._w))
        self._corners = [corner / (time_scale + 1) for corner in _CORNERS]

    def best(self, starts: dict[int, list[ProcessModel]]) -> Fit:
        """Each path in turn takes the best of its forms, given the others."""
        fit = Fit(
            {channel: shapes[0] for channel, shapes in starts.items()}, False, self._corners[0]
        )
        fit = self._chosen(
            [fit._replace(shapes=fit.shapes | {c: s}) for c in starts for s in starts[c]]
        )
        for _ in range(3):
            before = fit
            for channel, shapes in starts.items():
                trials = [fit._replace(shapes=fit.shapes | {channel: shape}) for shape in shapes]
                trials = [self._refined(trial, [channel]) for trial in trials]
                starts[channel], fit = [t.shapes[channel] for t in trials], self._chosen(trials)
            trials = [fit._replace(corner=corner) for corner in self._corners]
            fit = self._chosen([self._refined(trial, [*starts]) for trial in trials])
            trials = [fit._replace(from_rest=from_rest) for from_rest in (False, True)]
            fit = self._chosen([self._refined(trial, [*starts]) for trial in trials])
            if fit[1:] == before[1:] and (len(starts) == 1 or _forms(fit) == _forms(before)):
                break
        return fit

    def draws(self, fit: Fit) -> dict[int, tuple[Array, ProcessModel]]:
        """By input: gains and a shape of arrays, with the estimate first and then its scatter.

        The covariance is (J'J)^-1 J'RJ (J'J)^-1, with R that of the errors.
        """
        channels, (weights, errors) = [*fit.shapes], self._solved(fit)
        x = np.concatenate([shape.numbers for shape in fit.shapes.values()])
        low, high = self._bounds(fit, channels)
        # A step inwards from any bound, of a size that suits the number.
        steps = 1e-5 * np.where(high <= 1, 1.0, np.abs(x) + 1) * np.where(high - x < x - low, -1, 1)
        columns = self._columns(fit)
        moved = (self._columns(_with(fit, channels, x + step)) for step in np.diag(steps))
        slopes = np.column_stack([(each - columns) @ weights * 1e5 for each in moved])
        J = _without(np.hstack([slopes, columns[:, : len(channels)]]), columns[:, len(channels) :])
        correlation, size = self._covariances(errors), 2 * len(errors)
        # The fit has taken the slow part out of the errors, so they count as white at least.
        density = (2 * np.fft.rfft(correlation, size).real - correlation[0]).clip(correlation[0])
        spread = J.T @ np.fft.irfft(np.fft.rfft(J, size, 0) * density[:, None], size, 0)[: len(J)]
        # What has no effect, such as a lag well within a step, is in doubt by its own size.
        prior = np.diag(np.append(np.full(len(x), 4 * correlation[0]), np.zeros(len(channels))))
        inverse = np.linalg.pinv(J.T @ J + prior, hermitian=True)
        values, vectors = np.linalg.eigh(inverse @ (spread + correlation[0] * prior) @ inverse)
        scatter = np.random.default_rng(0).standard_normal((_DRAWS, len(values)))
        scatter = np.vstack([0 * values, scatter * np.sqrt(values.clip(min=0)) @ vectors.T]).T
        numbers = (x[:, None] + 1e5 * steps[:, None] * scatter[: len(x)]).T.clip(low, high).T
        gains = weights[: len(channels), None] + scatter[len(x) :]
        shapes = _with(fit, channels, numbers).shapes
        return {c: (gain, shapes[c]) for c, gain in zip(channels, gains, strict=True)}

    def _chosen(self, fits: list[Fit]) -> Fit:
        """By BIC, for as many samples as the best one's errors are worth."""
        named = [f for f in fits if all(s.earns_its_name(self._longest) for s in f.shapes.values())]
        fits = named or fits
        solved = [self._solved(fit) for fit in fits]
        squares = np.array([np.square(errors).mean() for _, errors in solved]) + _EXACT**2
        covariances = self._covariances(solved[squares.argmin()][1])
        alike = (2 * covariances.sum() - covariances[0] + _EXACT**2) / squares.min()
        samples = len(self._y) / max(alike, 1.0)
        counts = [
            len(weights)
            + bool(fit.corner)
            + sum(len(shape.numbers) for shape in fit.shapes.values())
            for fit, (weights, _) in zip(fits, solved, strict=True)
        ]
        scores = samples * np.log(squares) + math.log(len(self._y)) * np.array(counts)
        return fits[scores.argmin()]

    def _covariances(self, errors: Array) -> Array:
        """By lag, under Bartlett's window."""
        products = np.fft.irfft(np.abs(np.fft.rfft(errors, 2 * len(errors))) ** 2)[: self._reach]
        return products / len(errors) * np.linspace(1, 0, self._reach, endpoint=False)

    def _refined(self, fit: Fit, channels: list[int]) -> Fit:
        from scipy.optimize import least_squares

        others = {c: shape for c, shape in fit.shapes.items() if c not in channels}
        fixed = orth(_normalised(self._columns(fit._replace(shapes=others))))
        y = self._passed(self._y, fit)
        y = y - fixed @ (fixed.T @ y)

        def errors(x: Array) -> Array:
            shapes = _with(fit, channels, x).shapes
            own = self._paths({channel: shapes[channel] for channel in channels}, fit.from_rest)
            own = self._passed(own, fit)
            return _without(y, own - fixed @ (fixed.T @ own))

        low, high = self._bounds(fit, channels)
        start = np.concatenate([fit.shapes[c].numbers for c in channels]).clip(low, high)
        found = least_squares(
            errors,
            start,
            bounds=(low, high),
            x_scale=np.where(high <= 1, 1.0, np.abs(start) + 1),
            ftol=0.1 / len(y),  # far within the estimate's own scatter
            diff_step=1e-5,
            max_nfev=_MOST_EVALUATIONS,
        )
        return _with(fit, channels, found.x)

    def _bounds(self, fit: Fit, channels: list[int]) -> Array:
        return np.hstack([fit.shapes[channel].bounds(self._longest) for channel in channels])

    def _solved(self, fit: Fit) -> tuple[Array, Array]:
        """The weights of the columns, and the errors."""
        columns, y = self._columns(fit), self._passed(self._y, fit)
        weights = np.linalg.lstsq(_normalised(columns), y, 1e-9)[0] / _sizes(columns)
        return weights, y - columns @ weights

    def _columns(self, fit: Fit) -> Array:
        trend = [np.vander(np.linspace(-1, 1, len(self._y)), 4)[:, :-1]] if fit.corner else []
        return self._passed(
            np.hstack([self._paths(fit.shapes, fit.from_rest), self._offsets, *trend]), fit
        )

    def _passed(self, signals: Array, fit: Fit) -> Array:
        """Through the high-pass, in each experiment."""
        if not fit.corner:
            return signals
        runs = np.split(signals, np.cumsum([len(w) for w in self._w[:-1]], dtype=int))
        return np.concatenate([high_passed(run, fit.corner) for run in runs])

    def _paths(self, shapes: dict[int, ProcessModel], from_rest: bool) -> Array:
        """Each path's response, and then their transients in each experiment."""
        columns = [
            np.concatenate([s.response(w[:, c]) for w in self._w]) for c, s in shapes.items()
        ]
        for shape in () if from_rest else shapes.values():
            for transient in shape.transients(self._longest):
                whole = np.concatenate([transient[: len(w)] for w in self._w])
                columns += [*(whole * self._offsets.T)]
        return np.reshape(columns, (-1, len(self._y))).T


def high_passed(signals: Array, corner: float) -> Array:
    """It whitens a random walk in noise. A `corner` of 0, in radians per step, changes nothing."""
    if not corner:
        return signals
    return all_pole_filter(
        [1, corner - 1], np.concatenate([signals[:1], signals[1:] - signals[:-1]])
    )


def _forms(fit: Fit) -> list[str]:
    return [shape.form for shape in fit.shapes.values()]


def _with(fit: Fit, channels: list[int], numbers: Array) -> Fit:
    ends = np.cumsum([len(fit.shapes[channel].numbers) for channel in channels])
    parts = zip(channels, np.split(numbers, ends[:-1]), strict=True)
    return fit._replace(
        shapes=fit.shapes | {c: ProcessModel(fit.shapes[c].form, x) for c, x in parts}
    )


def _without(signals: Array, columns: Array) -> Array:
    count, rest = columns.shape[1], signals.reshape(len(signals), -1)
    factor = r_factor(np.concatenate([columns.T, rest.T]).T)  # it has the same least squares
    sizes = _sizes(factor[:, :count])
    weights = np.linalg.lstsq(factor[:, :count] / sizes, factor[:, count:], 1e-9)[0]
    return signals - (columns @ (weights / sizes[:, None])).reshape(signals.shape)


def _normalised(columns: Array) -> Array:
    return columns / _sizes(columns)


def _sizes(columns: Array) -> Array:
    return np.linalg.norm(columns, axis=0).clip(min=1e-100)
