"""A one-step predictor, averaged over orders, noise models and shrinkage by their evidence.

For each output, the candidates are

    ARX(n):    y_k = sum_{j=1..n} (a_j y_{k-j} + b_j u_{k-j}) + d u_k + e_k
    ARMAX(n):  the same with noise e_k + c_1 e_{k-1} + ... + c_n e_{k-n}

with a Gaussian prior on b and d. An ARMAX model says with 3n numbers what takes an ARX model the
whole past window, which is what matters when data is short. Every candidate is written as a
predictor from the window, so that they can be averaged.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from agents.identification.dataset import Dataset
from agents.identification.moving_average import MovingAverageRegression, prediction_error_filter
from agents.identification.one_step import Indices, Layout
from agents.linalg import triangle
from ddpc_gym.checks import Array

# Noise below this share of a signal's size counts as none.
_NOISE_FLOOR = 1e-10
# Prior standard deviations of b and d, in units of the noise; each is tried.
_INPUT_PRIORS = 10.0 ** np.array([-1.5, -1, -0.5, 0, 0.5, 1, 2, 4, 10])
_MAX_ARMAX_ORDER = 10
# With more rows than this, a long ARX model is as good, and needs only the compressed data.
_MAX_ARMAX_ROWS = 5000
# In -2 log evidence: a candidate this far behind the best has no weight to speak of.
_HOPELESS = 20.0


@dataclass(frozen=True)
class Candidate:
    """One output's predictor, with `spread' spread` the covariance of its coefficients."""

    deviance: float
    coefficients: Array
    spread: Array
    order: int
    noise_order: int
    shrinkage: float


@dataclass(frozen=True)
class OneStepModel:
    """y_k = coefficients [1, u_p, y_p, u_k], in working coordinates.

    Attributes:
        spreads: For each output, a square root of its coefficients' covariance.
        factor: R with R'R = H H', for the one-step Hankel matrix H.
        chosen: Each output's most probable candidate.
    """

    coefficients: Array
    spreads: list[Array]
    factor: Array
    chosen: dict[str, Any]


def averaged_model(dataset: Dataset, order: int | None, feedthrough: bool | None) -> OneStepModel:
    """The posterior mean. An `order` or `feedthrough` that is given is not searched over."""
    search = _Search(dataset, order, feedthrough)
    means, spreads, best = [], [], []
    for output in range(dataset.task.outputs):
        candidates = sorted(search.candidates(output), key=lambda candidate: candidate.deviance)
        behind = np.array([candidate.deviance - candidates[0].deviance for candidate in candidates])
        weights = np.exp(-behind[behind < _HOPELESS] / 2)
        weighted = list(zip(weights / weights.sum(), candidates, strict=False))
        mean = sum(weight * candidate.coefficients for weight, candidate in weighted)
        # The candidates' own uncertainty, and their disagreement.
        rows = [np.sqrt(w) * np.vstack([c.spread, c.coefficients - mean]) for w, c in weighted]
        means.append(mean)
        spreads.append(triangle(np.vstack(rows)))
        best.append(candidates[0])
    chosen: dict[str, Any] = {
        name: [getattr(candidate, name) for candidate in best]
        for name in ("order", "noise_order", "shrinkage")
    }
    chosen["feedthrough"] = search.feedthrough
    return OneStepModel(np.array(means), spreads, search.factor, chosen)


class _Search:
    def __init__(self, dataset: Dataset, order: int | None, feedthrough: bool | None) -> None:
        self._dataset, self._layout = dataset, Layout(dataset.coordinates)
        self._past, self._samples = dataset.coordinates.past, dataset.columns(1)
        self._floor = _NOISE_FLOOR * np.sqrt(self._samples)
        factor = dataset.compressed(1).T
        self.factor = triangle(np.vstack([factor, self._floor * np.eye(factor.shape[1])]))
        # Every order up to 12, then steps of a quarter.
        ladder = {*range(1, 13), *np.geomspace(15, 1000, 20).astype(int).tolist(), self._past}
        self._ladder = [n for n in sorted(ladder) if n == 1 or self._affordable(n)]
        self._orders = [order] if order else self._ladder
        self.feedthrough = self._has_feedthrough() if feedthrough is None else feedthrough

    def _affordable(self, order: int) -> bool:
        return order <= self._past and len(self._layout.regressors(order, True)) < self._samples / 2

    def _has_feedthrough(self) -> bool:
        """Whether u_k drives y_k, rather than y_k driving u_k through a controller, or neither.

        Both directions explain the same correlation, but the wrong one mixes the plant's equation
        with the controller's and needs more terms. So they are compared by the BIC of both.
        """
        layout = self._layout
        u, y, nothing = layout.u[0], layout.y[0], layout.y[0, :0]

        def bic(targets: Indices, given: Indices) -> float:
            scores = []
            for order in (0, *self._ladder):
                regressors = np.append(layout.regressors(order, False), given)
                residual = triangle(self.factor[:, np.append(regressors, targets)]).diagonal()
                misfit = self._samples * np.log(residual[len(regressors) :] ** 2).sum()
                scores.append(misfit + len(regressors) * len(targets) * np.log(self._samples))
            return min(scores)

        y_alone, y_from_u = bic(y, nothing), bic(y, u)
        controller_wins = y_alone + bic(u, y) + _HOPELESS < y_from_u + bic(u, nothing)
        return bool(y_from_u < y_alone and not controller_wins)

    def candidates(self, output: int) -> Iterator[Candidate]:
        layout, target = self._layout, self._layout.y[0, output]
        longest = np.append(layout.regressors(self._ladder[-1], self.feedthrough), target)
        long_fit = triangle(self.factor[:, longest])
        noise = abs(long_fit[-1, -1]) / np.sqrt(max(self._samples - len(longest), 1))
        # An output's own past is often enough, and takes fewer coefficients than all outputs'.
        groups = [slice(None), [output]] if self._dataset.task.outputs > 1 else [slice(None)]
        for outputs in groups:
            for order in self._orders:
                columns = np.append(layout.regressors(order, self.feedthrough, outputs), target)
                yield self._posterior(triangle(self.factor[:, columns]), columns, order)
        if self._samples <= _MAX_ARMAX_ROWS and noise > 100 * _NOISE_FLOOR:
            rows = np.vstack(list(self._dataset.blocks(1)))
            theta = lapack.dtrtrs(long_fit[:-1, :-1], long_fit[:-1, -1])[0]
            innovations = rows[:, longest] @ np.append(-theta, 1.0)
            for outputs in groups:
                yield from self._armax(rows, innovations, output, outputs)

    def _armax(
        self, rows: Array, innovations: Array, output: int, outputs: Any
    ) -> Iterator[Candidate]:
        layout = self._layout
        lengths = [len(u) - self._past for u, _ in self._dataset.experiments]
        experiment = np.repeat(np.arange(len(lengths)), lengths)
        c: Array = np.zeros(0)
        deviances = []
        for order in self._orders:
            if order > min(_MAX_ARMAX_ORDER, self._past - 1) or not self._affordable(order):
                return
            regressors = layout.regressors(order, self.feedthrough, outputs)
            columns = np.append(regressors, layout.y[0, output])
            # Measurement noise alone gives c = -a, and process noise draws those roots inwards.
            own_past = np.isin(regressors, layout.y[:, output])
            arx = np.linalg.lstsq(self.factor[:, regressors], self.factor[:, columns[-1]])[0]
            regression = MovingAverageRegression(rows[:, columns], experiment, self._floor)
            starts = [-arx[own_past] * pull ** np.arange(1, order + 1) for pull in (1.0, 0.8, 0.6)]
            fit = regression.fit([np.pad(c, (0, order - len(c))), *starts], innovations)
            c = fit.c
            cost_of_c = fit.log_determinant + order * np.log(self._samples)
            candidate = self._posterior(fit.factor, columns, order, c, cost_of_c)
            yield candidate
            deviances.append(candidate.deviance)
            if len(deviances) - np.argmin(deviances) > 4:
                return

    def _posterior(
        self,
        factor: Array,
        columns: Indices,
        order: int,
        c: Array | None = None,
        cost_of_c: float = 0.0,
    ) -> Candidate:
        """Ridge regression on the input terms X, with the prior of the highest evidence:

        -2 log evidence = N log(|residual|^2 + |b / prior|^2) + log det(I + prior^2 X'X) + k log N,

        where the k other terms have been projected out of X.
        """
        layout, size = self._layout, len(columns) - 1
        others = size - np.isin(columns, layout.u).sum()
        fits = []
        for prior in _INPUT_PRIORS:
            shrunk = triangle(np.vstack([factor, np.eye(size, size + 1)[others:] / prior]))
            squares = np.square(shrunk.diagonal())
            deviance = self._samples * np.log(squares[-1]) + others * np.log(self._samples)
            deviance += np.log(prior**2 * squares[others:-1]).sum()
            fits.append((deviance, 1 / prior**2, shrunk))
        deviance, shrinkage, shrunk = min(fits, key=lambda fit: fit[0])
        inverse = lapack.dtrtri(shrunk[:-1, :-1])[0]
        # Rows: the equation error y_k - regressors theta, then each way that theta may be off.
        errors: Array = np.zeros((1 + size, layout.size + len(layout.y[0])))
        errors[0, columns] = np.append(-inverse @ shrunk[:-1, -1], 1.0)
        errors[1:, columns[:-1]] = inverse.T * shrunk[-1, -1] / np.sqrt(self._samples)
        if c is not None:
            errors = self._filtered(errors, prediction_error_filter(c, self._past - order))
        coefficients, spread = -errors[0, : layout.size], errors[1:, : layout.size]
        noise_order = 0 if c is None else order
        return Candidate(
            deviance + cost_of_c, coefficients, spread, order, noise_order, float(shrinkage)
        )

    def _filtered(self, errors: Array, polynomial: Array) -> Array:
        """Multiply each row, read as polynomials in the lag, by `polynomial`."""
        layout = self._layout
        by_lag = np.hstack([layout.u, layout.y])
        result = np.zeros_like(errors)
        result[:, layout.one] = polynomial.sum() * errors[:, layout.one]
        for lag, gain in enumerate(polynomial):
            result[:, by_lag[lag:]] += gain * errors[:, by_lag[: len(by_lag) - lag]]
        return result
