"""Model structure selection for low-order process models, with their parameters' uncertainty.

`summaries` uses it to state a gain, time constant and dead time for each path of a log, from one
input to one output. The model of an output y is

    y = sum_j K_j G_j(s) w_j + offset + transients + drift + e

where w_j is an input or a measured disturbance, K_j is its gain, G_j is a `ProcessModel` and e is
the residual. The transients come from the unknown initial state. The drift is a cubic in time plus
a random walk, which a high-pass filter removes.

Each candidate is fitted by output-error identification (`OutputError`). The Bayesian information
criterion (BIC) chooses each path's form, and whether to include transients and drift. The residuals
are seldom white, so the BIC uses their effective sample size, and the parameters' covariance is a
sandwich estimate that allows for autocorrelation.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agents.identification.dataset import MAX_ITERATIONS
from agents.identification.process.output_error import (
    OutputError,
    forward_differences,
    least_squares_fit,
)
from agents.models.process_model import ProcessModel
from agents.significance import ERROR_FLOOR, autocovariances, variance_inflation
from ddpc_gym.checks import Array

# These are the candidate corner frequencies of the high-pass filter, in radians per `time_scale` of
# the plant. A higher one would fit the start of a response rather than the gain.
_CORNERS = (1.0, 1 / 8, 0.0)
# This many random draws give a 95% quantile to within 5%.
_DRAWS = 400


class Fit(NamedTuple):
    """A candidate model of one output. The gains are not stored, as least squares gives them.

    Attributes:
        models: The dynamics of each path, by the index of its input.
        from_rest: Whether the experiments start at rest, so that there are no transients.
        corner: The high-pass filter's corner frequency in radians per step. 0 means no drift.
    """

    models: dict[int, ProcessModel]
    from_rest: bool = False
    corner: float = 0.0


class FormSelection:
    """The search for the best low-order model of one output.

    Args:
        runs: The scaled signals (w, y) of each experiment. w has shape (steps, channels) and holds
            the inputs and disturbances, and y has shape (steps,).
        time_scale: Roughly the number of steps in which the plant's step response gets half-way.
    """

    def __init__(self, runs: Sequence[tuple[Array, Array]], time_scale: float) -> None:
        self._w = [w - w[0] for w, _ in runs]
        self._y = np.concatenate([y for _, y in runs])
        self._longest = max(map(len, self._w))
        self._correlation_lags = max(int(min(4 * time_scale + 4, len(self._y) / 4)), 1)
        self._offsets = block_diag(*(np.ones((len(w), 1)) for w in self._w))
        self._corners = [corner / (time_scale + 1) for corner in _CORNERS]

    def best(self, starts: dict[int, list[ProcessModel]]) -> Fit:
        """Return a candidate with a locally lowest BIC, found by coordinate descent.

        Each path in turn takes its best form, given the others. The drift and the transients
        follow. The search ends when none of these choices changes, or after three rounds.

        Args:
            starts: An initial model of each form, by input. The fitted models replace them in
                place.
        """
        fit = Fit(
            {channel: models[0] for channel, models in starts.items()}, False, self._corners[0]
        )
        fit = self._select_by_bic(
            [_with_models(fit, {c: model}) for c in starts for model in starts[c]]
        )
        coordinates: list[Callable[[Fit], Fit]] = [
            *(partial(self._best_form, starts, channel) for channel in starts),
            self._best_drift,
            self._best_initial_state,
        ]
        settled = 0  # the number of coordinates that are optimal for the present structure
        for optimise in coordinates * 3:
            before, fit = fit, optimise(fit)
            settled = settled + 1 if _structure(fit) == _structure(before) else 1
            if settled == len(coordinates):
                break
        return fit

    def draws(self, fit: Fit) -> dict[int, tuple[Array, ProcessModel]]:
        """Draw parameters at random from the normal approximation of their distribution.

        The covariance is the sandwich (J'J)^-1 J'RJ (J'J)^-1, where J is the Jacobian of the
        simulation and R is the covariance of the residuals. The seed is fixed.

        Returns:
            The gains and a model whose parameters are arrays, by input. Along the last axis the
            estimate comes first, and then the draws.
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
        # The fit has absorbed the residuals' slow part, so their spectrum is floored at white
        # noise.
        density = (2 * np.fft.rfft(covariances, size).real - covariances[0]).clip(covariances[0])
        score_covariance = (
            J.T @ np.fft.irfft(np.fft.rfft(J, size, 0) * density[:, None], size, 0)[: len(J)]
        )
        # A weak prior keeps the uncertainty of a parameter without effect, such as a lag far below
        # one step, to about its own size.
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

    def _best_form(self, starts: dict[int, list[ProcessModel]], channel: int, fit: Fit) -> Fit:
        """Fit each form to one path and return the best. The fits replace the path's `starts`."""
        trials = [self._refine(_with_models(fit, {channel: m}), [channel]) for m in starts[channel]]
        starts[channel] = [trial.models[channel] for trial in trials]
        return self._select_by_bic(trials)

    def _best_drift(self, fit: Fit) -> Fit:
        """Fit all paths with each corner of the high-pass filter, and return the best."""
        trials = [fit._replace(corner=corner) for corner in self._corners]
        return self._select_by_bic([self._refine(trial, [*fit.models]) for trial in trials])

    def _best_initial_state(self, fit: Fit) -> Fit:
        """Return the better of the fits with and without transients."""
        other = self._refine(fit._replace(from_rest=not fit.from_rest), [*fit.models])
        return self._select_by_bic([fit, other])

    def _select_by_bic(self, fits: list[Fit]) -> Fit:
        """Return the fit with the lowest BIC, at the effective sample size of the closest fit.

        A fit in which one form only mimics another is passed over, unless all are such.
        """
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
        """Optimise the dynamics of the inputs in `channels`, with the others held fixed."""
        # This tolerance is far below the estimate's statistical error.
        groups, tolerance = [[channel] for channel in channels], 0.1 / len(self._y)
        models = self._problem(fit).refine(fit.models, groups, tolerance, MAX_ITERATIONS)[1]
        return fit._replace(models=models)

    def _problem(self, fit: Fit) -> OutputError:
        """Build the output-error problem for a candidate's choice of transients and drift."""

        def responses(channel: int, model: ProcessModel) -> Array:
            """Return columns for the forced response, and for each experiment's transients."""
            columns = [np.concatenate([model.response(w[:, channel]) for w in self._w])]
            for transient in () if fit.from_rest else model.transients(self._longest):
                whole = np.concatenate([transient[: len(w)] for w in self._w])
                columns += [*(whole * self._offsets.T)]
            return np.transpose(columns)

        trend = [np.vander(np.linspace(-1, 1, len(self._y)), 4)[:, :-1]] if fit.corner else []
        starts = np.cumsum([len(w) for w in self._w[:-1]], dtype=int).tolist()
        fixed = np.hstack([self._offsets, *trend])
        return OutputError(self._y, responses, fixed, self._longest, starts, fit.corner)


def _structure(fit: Fit) -> tuple[list[str], bool, float]:
    """The discrete choices of a fit: each path's form, the transients and the drift."""
    return [model.form for model in fit.models.values()], fit.from_rest, fit.corner


def _with_models(fit: Fit, models: dict[int, ProcessModel]) -> Fit:
    return fit._replace(models=fit.models | models)


def _models_at(fit: Fit, parameters: Array) -> dict[int, ProcessModel]:
    """Return the fit's models with other parameters, which are concatenated in their order."""
    ends = np.cumsum([len(model.parameters) for model in fit.models.values()])
    parts = zip(fit.models.items(), np.split(parameters, ends[:-1]), strict=True)
    return {channel: model.with_parameters(x) for (channel, model), x in parts}
