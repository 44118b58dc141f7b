"""The fitter of ARX and ARMAX models of any order, each with its evidence (marginal likelihood).

This is the numerical core of the model average behind `CausalSPC` and `design`. The module
`candidates` says which models to fit, and `model_average` combines them. The one-step Hankel matrix
has a column [1, u_p, y_p, u_k, y_k] for each sample: the past window, then the present input and
output. It is compressed once to its R factor, from which every ARX structure is a small
least-squares problem. ARMAX models need the uncompressed data, and are fitted by exact maximum
likelihood in increasing order.

A noise floor s regularises the fit of an output that has almost no noise. It adds what white noise
of that standard deviation would add to the normal equations on average: a ridge N s^2 on each of
the output's lags, for N samples. An impulse of that energy in an experiment of its own does the
same for ARMAX.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from agents.identification import hankel
from agents.identification.arx.evidence import (
    Candidate,
    armax_candidate,
    arx_candidate,
)
from agents.identification.arx.feedthrough import has_feedthrough
from agents.identification.arx.moving_average import MovingAverageRegression
from agents.identification.arx.structures import Family, Structure
from agents.identification.dataset import SUBSAMPLE, Dataset
from agents.identification.diagnostics.redundancy import output_relations
from agents.linalg import RANK_TOLERANCE, r_factor, zero_padded
from agents.models.arx import RegressorLayout
from ddpc_gym.checks import Array

# ARMAX models are tried up to this order, since each takes an iterative search.
MAX_ARMAX_ORDER = 10
# With more samples than this, ARMAX is skipped. A long ARX model is then as good, and needs only
# the compressed data.
_MAX_ARMAX_ROWS = 5000
# The inputs are weak if the noise variance exceeds their terms' prior variance by this factor.
_WEAK_INPUT_SHRINKAGE = 30.0
# An ARMAX model is dropped if its prediction error from the window alone is this many times that of
# the longest ARX model. Its predictor's memory is then too long for the window.
_MAX_TRUNCATION_RATIO = 1.5
# These orders are tried: every one up to 12, and then in steps of about 25%.
_ORDERS = (*range(1, 13), *np.geomspace(15, 1000, 20).astype(int).tolist())


class ArxOrderSelection:
    """The compressed data of one dataset, with the methods that fit candidate models to it.

    Args:
        dataset: The scaled experiments.
        feedthrough: Whether u_k acts on y_k. None lets a test on the data decide.
        max_order: The highest order to try. The default is the length of the past window.
        extra: Nuisance regressors for `project_out`, such as a drift, in shape (sample, column).
        noise_floor: A standard deviation for each output in scaled signals, or 0 for no floor.

    Attributes:
        layout: The position of each signal in a one-step Hankel column.
        past: The length of the past window, in steps.
        samples: The number of Hankel columns.
        factor: The R factor of the transposed Hankel matrix, with the ridge included.
        orders: The orders that the window and the number of samples allow.
        feedthrough: Whether u_k is a regressor.
    """

    def __init__(
        self,
        dataset: Dataset,
        feedthrough: bool | None,
        max_order: int | None = None,
        extra: Array | None = None,
        noise_floor: Array | None = None,
    ) -> None:
        self._dataset, self.layout = dataset, RegressorLayout(dataset.scaling)
        self.past, self.samples = dataset.scaling.past, dataset.columns(1)
        # A ridge at the level of round-off keeps the R factor regular on noise-free data.
        self._floor = RANK_TOLERANCE * np.sqrt(self.samples)
        self._nuisance_basis = np.zeros((self.samples, 0))
        self._dense: dict[tuple[Family, int], Candidate] = {}
        self._extra = self._nuisance_basis if extra is None else extra
        extra_rows = None if extra is None else hankel.row_reader(extra)
        factor = hankel.lq_factor(dataset.experiments, dataset.scaling, 1, extra_rows).T
        self._impulses = self._impulse_experiments(noise_floor)
        ridge = np.full(factor.shape[1], self._floor)
        if noise_floor is not None:
            ridge[self.layout.y] = np.maximum(noise_floor * np.sqrt(self.samples), self._floor)
        self._joint = r_factor(np.vstack([factor, np.diag(ridge)]))
        self.factor = self._joint[: self.layout.width, : self.layout.width]
        self._max_order = min(max_order or self.past, self.past)
        self.orders = [
            n for n in sorted({*_ORDERS, self._max_order}) if n == 1 or self._allows_order(n)
        ]
        if feedthrough is None:
            feedthrough = dataset.has_feedthrough or has_feedthrough(
                self.factor, self.layout, self.orders, self.samples, dataset.control_task.inputs
            )
        self.feedthrough = feedthrough

    def factor_without(self, weights: Array) -> Array:
        """Return `factor` as it would be with the regressors `extra @ weights` projected out."""
        own, extra = np.hsplit(self._joint, [self.layout.width])
        return r_factor(np.hstack([extra @ weights, own]))[weights.shape[1] :, weights.shape[1] :]

    def project_out(self, weights: Array) -> None:
        """Project the regressors `extra @ weights` out of the data, for all later fits.

        That equals adding them to every candidate, and discarding their coefficients.
        """
        if weights.size:
            self.factor, self._dense = self.factor_without(weights), {}
            self._nuisance_basis = np.linalg.qr(self._extra @ weights)[0]

    def families(self, output: int, delays: Sequence[int]) -> list[Family]:
        """Return the family on all outputs' past and, with several outputs, that on its own past.

        An output's own past is often enough, and takes fewer coefficients. A copy of another output
        is no source for the rest, or its rounding would get huge coefficients.
        """
        shared = self._independent_outputs
        groups = [shared, [output]] if len(shared) > 1 and output in shared else [[output]]
        return [Family(self.layout, output, group, delays, self.feedthrough) for group in groups]

    def arx(self, structure: Structure) -> Candidate:
        """Fit an ARX model of the given structure."""
        return arx_candidate(structure, r_factor(self.factor @ structure.terms.T), self.samples)

    def dense_arx(self, family: Family, order: int) -> Candidate:
        """Fit an ARX model with a coefficient for each of `order` lags, and cache the result."""
        if (family, order) not in self._dense:
            self._dense[family, order] = self.arx(family.dense(order))
        return self._dense[family, order]

    def has_weak_inputs(self, family: Family) -> bool:
        """Whether the inputs' effect on one step is far below the noise, and easily missed."""
        arx = (self.dense_arx(family, n) for n in self.orders if n <= MAX_ARMAX_ORDER)
        return min(arx, key=lambda candidate: candidate.deviance).shrinkage > _WEAK_INPUT_SHRINKAGE

    def armax(self, family: Family, orders: Sequence[int], patience: int) -> Iterator[Candidate]:
        """Yield ARMAX fits of increasing order, each warm-started from the last noise polynomial.

        The search ends `patience` orders beyond the best one. Nothing is yielded for very long or
        noise-free data. The residuals of the longest ARX model serve as the first estimate of the
        innovations.
        """
        if self.samples > _MAX_ARMAX_ROWS:
            return
        innovations = self._rows @ self._least_squares(family.dense(self.orders[-1]))
        if innovations.std() <= 100 * RANK_TOLERANCE:
            return
        lengths = [len(u) - self.past for u, _ in self._dataset.experiments]
        lengths += map(len, self._impulses)
        experiment = np.repeat(np.arange(len(lengths)), lengths)
        c: Array = np.zeros(0)
        deviances, has_weak_inputs = [], self.has_weak_inputs(family)
        for order in orders:
            structure = family.dense(order)
            if (
                order > MAX_ARMAX_ORDER
                or structure.reach >= self.past
                or not self._allows_order(order)
            ):
                return
            # Measurement noise alone gives c = -a, and process noise draws those roots inwards.
            minus_a = self._least_squares(structure)[self.layout.y[1 : order + 1, family.output]]
            starts = [minus_a * damping ** np.arange(1, order + 1) for damping in (1.0, 0.8, 0.6)]
            regression = MovingAverageRegression(
                self._rows @ structure.terms.T, experiment, self._floor
            )
            if has_weak_inputs:  # those starts are then poor, and c has slow real roots
                starts += [zero_padded(_slow_polynomial(k), order) for k in range(1, order + 1)]
            fit = regression.fit([zero_padded(c, order), *starts], innovations)
            fit = replace(fit, samples=self.samples)  # the impulses do not count as samples
            c, candidate = fit.c, armax_candidate(structure, fit, self.layout)
            from_window = np.linalg.norm(self.factor @ candidate.error)
            if from_window < _MAX_TRUNCATION_RATIO * np.linalg.norm(innovations):
                yield candidate
            deviances.append(candidate.deviance)
            if len(deviances) - np.argmin(deviances) > patience:
                return

    def _allows_order(self, order: int) -> bool:
        return (
            order <= self._max_order and len(self.layout.regressors(order, True)) < self.samples / 2
        )

    def _least_squares(self, structure: Structure) -> Array:
        """Return the row y_k - prediction of an ordinary least-squares fit, without a prior."""
        terms = structure.terms
        values = r_factor(self.factor @ terms.T)
        return np.append(-np.linalg.lstsq(values[:, :-1], values[:, -1])[0], 1.0) @ terms

    @cached_property
    def _independent_outputs(self) -> list[int]:
        if self._dataset.task.outputs == 1:
            return [0]
        y = np.vstack([y for _, y in self._dataset.runs])
        return np.flatnonzero(output_relations(y[:: -(-len(y) // SUBSAMPLE)]).diagonal()).tolist()

    @cached_property
    def _rows(self) -> Array:
        """The transposed Hankel matrix with the nuisance terms projected out, then the impulses."""
        rows = hankel.transposed(self._dataset.experiments, self._dataset.scaling, 1)
        return np.vstack(
            [rows - self._nuisance_basis @ (self._nuisance_basis.T @ rows), *self._impulses]
        )

    def _impulse_experiments(self, noise_floor: Array | None) -> list[Array]:
        """Build the Hankel rows of a zero-padded impulse in each output that has a floor."""
        experiments: list[Array] = []
        for output, floor in enumerate(() if noise_floor is None else noise_floor):
            rows, lags = np.zeros((3 * self.past, self.layout.width)), self.layout.y[:, output]
            rows[self.past + np.arange(len(lags)), lags] = floor * self.samples**0.5
            experiments += [rows] if floor else []
        return experiments


@cache
def _slow_polynomial(order: int) -> Array:
    """Return c_1 to c_order of the noise polynomial whose roots all lie at 0.7."""
    return np.poly([0.7] * order)[1:]
