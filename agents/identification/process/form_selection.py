"""Choose a low-order form for each path into one output of a log, and give its uncertainty:

    y = sum_j K_j G_j(s) w_j + offset + transients + drift + e.

Each candidate is fitted by `output_error`, and the BIC chooses among the forms of `ProcessModel`,
with or without transients and drift. The drift is a cubic and a random walk. The residuals are
seldom white, so the BIC takes their effective sample size, and the covariance is a sandwich
estimate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agents.identification.process.output_error import (
    OutputError,
    forward_differences,
    least_squares_fit,
)
from agents.models.process_model import ERROR_FLOOR, ProcessModel
from agents.significance import autocovariances, variance_inflation
from ddpc_gym.checks import Array

# The high-pass's corner, per time scale. A higher one would fit the first move, and not the gain.
_CORNERS = (1.0, 1 / 8, 0.0)
# A search of three parameters converges within the first. The second gives 95% quantiles to 5%.
_MAX_EVALUATIONS, _DRAWS = 30, 400


class Fit(NamedTuple):
    """A candidate: a model for each input, whether there are no transients, and the drift.

    A `corner` of 0, in radians per step, means no drift.
    """

    models: dict[int, ProcessModel]
    from_rest: bool = False
    corner: float = 0.0


class FormSelection:
    """The candidates for one output.

    Args:
        runs: (w, y) of each experiment, in scaled signals. w holds inputs and disturbances.
        time_scale: The steps that the plant takes to respond.
    """

    def __init__(self, runs: Sequence[tuple[Array, Array]], time_scale: float) -> None:
        self._w = [w - w[0] for w, _ in runs]
        self._y = np.concatenate([y for _, y in runs])
        self._longest = max(map(len, self._w))
        self._correlation_lags = max(int(min(4 * time_scale + 4, len(self._y) / 4)), 1)
        self._offsets = block_diag(*(np.ones((len(w), 1)) for w in self._w))
        self._corners = [corner / (time_scale + 1) for corner in _CORNERS]

    def best(self, starts: dict[int, list[ProcessModel]]) -> Fit:
        """Coordinate descent: each path in turn takes the best of its forms, given the others."""
        fit = Fit(
            {channel: models[0] for channel, models in starts.items()}, False, self._corners[0]
        )
        fit = self._select_by_bic(
            [_with_models(fit, {c: model}) for c in starts for model in starts[c]]
        )
        for _ in range(3):
            before = fit
            for channel, models in starts.items():
                trials = [self._refine(_with_models(fit, {channel: m}), [channel]) for m in models]
                starts[channel], fit = (
                    [t.models[channel] for t in trials],
                    self._select_by_bic(trials),
                )
            trials = [fit._replace(corner=corner) for corner in self._corners]
            fit = self._select_by_bic([self._refine(trial, [*starts]) for trial in trials])
            other = self._refine(fit._replace(from_rest=not fit.from_rest), [*starts])
            fit = self._select_by_bic([fit, other])
            if fit[1:] == before[1:] and (len(starts) == 1 or _forms(fit) == _forms(before)):
                break
        return fit

    def draws(self, fit: Fit) -> dict[int, tuple[Array, ProcessModel]]:
        """By input: gains and a model of arrays, with the estimate first and then random draws.

        Their covariance is (J'J)^-1 J'RJ (J'J)^-1, where J holds the derivatives of the simulation
        and R is the covariance of the residuals.
        """
        problem, models = self._problem(fit), list(fit.models.values())
        (rows, places), (weights, errors) = (
            problem.regression(fit.models),
            problem.solve(fit.models),
        )
        x, gains = np.concatenate([m.parameters for m in models]), [place.start for place in places]
        low, high = np.hstack([model.bounds(self._longest) for model in models])
        units = np.concatenate([model.scales() for model in models])

        def simulation(parameters: Array) -> Array:
            return problem.regression(_models_at(fit, parameters))[0][:, :-1] @ weights

        jacobian = forward_differences(simulation, x, simulation(x), units, low, high) * units
        others = np.delete(rows[:, :-1], gains, axis=1)
        J = least_squares_fit(others, np.hstack([jacobian, rows[:, gains]]))[1]
        covariances, size = autocovariances(errors, self._correlation_lags), 2 * len(errors)
        # The fit has taken the slow part out of the residuals, so they count as white at least.
        density = (2 * np.fft.rfft(covariances, size).real - covariances[0]).clip(covariances[0])
        score_covariance = (
            J.T @ np.fft.irfft(np.fft.rfft(J, size, 0) * density[:, None], size, 0)[: len(J)]
        )
        # A parameter without effect, such as a lag well within a step, is uncertain by its size.
        prior = np.diag(np.append(np.full(len(x), 4 * covariances[0]), np.zeros(len(models))))
        inverse = np.linalg.pinv(J.T @ J + prior, hermitian=True)
        values, vectors = np.linalg.eigh(
            inverse @ (score_covariance + covariances[0] * prior) @ inverse
        )
        deviations = np.random.default_rng(0).standard_normal((_DRAWS, len(values)))
        deviations = np.vstack([0 * values, deviations * np.sqrt(values.clip(min=0)) @ vectors.T]).T
        drawn = _models_at(
            fit, (x[:, None] + units[:, None] * deviations[: len(x)]).T.clip(low, high).T
        )
        each = zip(drawn.items(), weights[gains, None] + deviations[len(x) :], strict=True)
        return {channel: (gain, model) for (channel, model), gain in each}

    def _select_by_bic(self, fits: list[Fit]) -> Fit:
        """The least BIC, at the effective sample size of the best candidate's residuals."""
        distinct = [
            f for f in fits if all(m.is_distinct_form(self._longest) for m in f.models.values())
        ]
        fits = distinct or fits
        solved = [self._problem(fit).solve(fit.models) for fit in fits]
        squares = np.array([np.square(errors).mean() for _, errors in solved]) + ERROR_FLOOR**2
        samples = len(self._y) / variance_inflation(
            solved[squares.argmin()][1], self._correlation_lags, ERROR_FLOOR
        )
        counts = [
            len(weights) + bool(fit.corner) + sum(len(m.parameters) for m in fit.models.values())
            for fit, (weights, _) in zip(fits, solved, strict=True)
        ]
        scores = samples * np.log(squares) + math.log(len(self._y)) * np.array(counts)
        return fits[scores.argmin()]

    def _refine(self, fit: Fit, channels: list[int]) -> Fit:
        # This tolerance is far within the estimate's own scatter.
        groups, tolerance = [[channel] for channel in channels], 0.1 / len(self._y)
        models = self._problem(fit).refine(fit.models, groups, tolerance, _MAX_EVALUATIONS)[1]
        return fit._replace(models=models)

    def _problem(self, fit: Fit) -> OutputError:
        def responses(channel: int, model: ProcessModel) -> Array:
            """The response to the input, and then the transients in each experiment."""
            columns = [np.concatenate([model.response(w[:, channel]) for w in self._w])]
            for transient in () if fit.from_rest else model.transients(self._longest):
                whole = np.concatenate([transient[: len(w)] for w in self._w])
                columns += [*(whole * self._offsets.T)]
            return np.transpose(columns)

        trend = [np.vander(np.linspace(-1, 1, len(self._y)), 4)[:, :-1]] if fit.corner else []
        starts = np.cumsum([len(w) for w in self._w[:-1]], dtype=int).tolist()
        fixed = np.hstack([self._offsets, *trend])
        return OutputError(self._y, responses, fixed, self._longest, starts, fit.corner)


def _forms(fit: Fit) -> list[str]:
    return [model.form for model in fit.models.values()]


def _with_models(fit: Fit, models: dict[int, ProcessModel]) -> Fit:
    return fit._replace(models=fit.models | models)


def _models_at(fit: Fit, parameters: Array) -> dict[int, ProcessModel]:
    """The models with other parameters, which are given end to end."""
    ends = np.cumsum([len(model.parameters) for model in fit.models.values()])
    parts = zip(fit.models.items(), np.split(parameters, ends[:-1]), strict=True)
    return {channel: model.with_parameters(x) for (channel, model), x in parts}
