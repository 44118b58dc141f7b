"""A one-step predictor, averaged over orders, noise models and shrinkage by their evidence.

For each output, the candidates are

    ARX(n):    y_k = sum_{j=1..n} (a_j y_{k-j} + b_j u_{k-j}) + d u_k + e_k
    ARMAX(n):  the same with noise e_k + c_1 e_{k-1} + ... + c_n e_{k-n}
    slow(n):   ARX(n) with input terms over the whole window, smooth and fading

with a Gaussian prior on b and d. An ARMAX model says with 3n numbers what takes an ARX model the
whole past window, which is what matters when data is short. Every candidate is written as a
predictor from the window, so that they can be averaged.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from agents.identification import hankel
from agents.identification.arx.evidence import (
    HOPELESS,
    Candidate,
    with_moving_average,
    with_white_noise,
)
from agents.identification.arx.feedthrough import has_feedthrough
from agents.identification.arx.moving_average import MovingAverageRegression
from agents.identification.arx.structures import Family, Structure
from agents.identification.dataset import Dataset
from agents.identification.reuse import reused
from agents.linalg import r_factor, robust_svd, zero_padded
from agents.models.arx import RegressorLayout, poles
from ddpc_gym.checks import Array

# Noise below this share of a signal's size counts as none.
_NOISE_FLOOR = 1e-10
_MAX_ARMAX_ORDER = 10
# With more rows than this, a long ARX model is as good, and needs only the compressed data.
_MAX_ARMAX_ROWS = 5000
# The ARMAX orders stop so many beyond the best one.
_PATIENCE = 4
# The prior variance of a slow input term at the end of the window, relative to the first one.
_FADED = 0.04
# An integrator's estimate may land a little outside the unit circle; beyond this it is no accident.
_UNSTABLE = 1.005
# Input terms with a prior variance this many times below the noise's are faint.
_FAINT = 30.0
# An ARMAX model that predicts this much worse from the window alone does not fit into it.
_CRAMPED = 1.5
# Every order up to 12, then steps of a quarter.
_ORDERS = (*range(1, 13), *np.geomspace(15, 1000, 20).astype(int).tolist())


@dataclass(frozen=True)
class OneStepModel:
    """y_k = coefficients [1, u_p, y_p, u_k] + e_k, in working coordinates.

    Attributes:
        spreads: For each output, a square root of its coefficients' covariance.
        factor: R with R'R = H H', for the one-step Hankel matrix H.
        chosen: Each output's most probable candidate.
    """

    coefficients: Array
    spreads: list[Array]
    factor: Array
    chosen: dict[str, Any]

    def draws(self, count: int) -> Array:
        """Coefficients from the posterior, in pairs around its mean. The same on every call.

        They take the covariance's symmetric root, the only one that round-off cannot turn.
        """
        rng, each = np.random.default_rng(0), []
        for _, values, right in map(robust_svd, self.spreads):
            axes = right[: len(values)]
            each.append(rng.standard_normal((count // 2, len(right))) @ axes.T * values @ axes)
        errors = np.stack(each, axis=1)
        return self.coefficients + np.stack([errors, -errors], 1).reshape(-1, *errors.shape[1:])

    def residuals(self) -> Array:
        """E with E'E the sum of e e' over the data."""
        regressors, outputs = np.hsplit(self.factor, [self.coefficients.shape[1]])
        return outputs - regressors @ self.coefficients.T


def averaged_model(
    dataset: Dataset, order: int | None = None, feedthrough: bool | None = None
) -> OneStepModel:
    """The posterior mean. An `order` or `feedthrough` that is given is not searched over."""
    return reused(_averaged_model, dataset, order, feedthrough)


def _averaged_model(dataset: Dataset, order: int | None, feedthrough: bool | None) -> OneStepModel:
    search = ArxOrderSelection(dataset, feedthrough)
    orders = [order] if order else search.orders
    candidates = []
    for output in range(dataset.task.outputs):
        families = search.families(output, delays=[0] * dataset.task.inputs)
        arx = [search.dense_arx(family, n) for family in families for n in orders]
        if not order and search.is_faint(families[0]):
            arx += [search.arx(s) for f in families for s in search.slow_input_structures(f)]
        candidates.append(arx + [c for family in families for c in search.armax(family, orders)])
    return search.average(candidates)


class ArxOrderSelection:
    """Fits candidates to one dataset, and averages them.

    `extra` holds further regressors by (sample, column), such as a drift, for `leave_out`.

    Attributes:
        orders: Those that the window and the number of samples allow.
    """

    def __init__(
        self,
        dataset: Dataset,
        feedthrough: bool | None,
        longest: int | None = None,
        extra: Array | None = None,
    ) -> None:
        self._dataset, self.layout = dataset, RegressorLayout(dataset.scaling)
        self.past, self.samples = dataset.scaling.past, dataset.columns(1)
        self._floor = _NOISE_FLOOR * np.sqrt(self.samples)
        self._left_out = np.zeros((self.samples, 0))
        self._dense: dict[tuple[Family, int], Candidate] = {}
        self._extra = self._left_out if extra is None else extra
        factor = hankel.compressed(dataset.experiments, dataset.scaling, 1, _reader(extra)).T
        self._joint = r_factor(np.vstack([factor, self._floor * np.eye(factor.shape[1])]))
        self.factor = self._joint[: self.layout.width, : self.layout.width]
        self._longest = min(longest or self.past, self.past)
        self.orders = [
            n for n in sorted({*_ORDERS, self._longest}) if n == 1 or self._affordable(n)
        ]
        if feedthrough is None:
            feedthrough = has_feedthrough(self.factor, self.layout, self.orders, self.samples)
        self.feedthrough = feedthrough

    def factor_without(self, mix: Array) -> Array:
        """`factor` for what the regressors `extra @ mix` leave unexplained."""
        own, extra = np.hsplit(self._joint, [self.layout.width])
        return r_factor(np.hstack([extra @ mix, own]))[mix.shape[1] :, mix.shape[1] :]

    def leave_out(self, mix: Array) -> None:
        """Make `extra @ mix` regressors of every candidate, whose coefficients are not kept."""
        if mix.size:
            self.factor, self._dense = self.factor_without(mix), {}
            self._left_out = np.linalg.qr(self._extra @ mix)[0]

    def families(self, output: int, delays: Sequence[int]) -> list[Family]:
        """An output's own past is often enough, and takes fewer coefficients than all outputs'."""
        everything = list(range(self._dataset.task.outputs))
        groups = [everything, [output]] if len(everything) > 1 else [everything]
        return [Family(self.layout, output, group, delays, self.feedthrough) for group in groups]

    def arx(self, structure: Structure) -> Candidate:
        return with_white_noise(structure, r_factor(self.factor @ structure.terms.T), self.samples)

    def dense_arx(self, family: Family, order: int) -> Candidate:
        if (family, order) not in self._dense:
            self._dense[family, order] = self.arx(family.dense(order))
        return self._dense[family, order]

    def is_faint(self, family: Family) -> bool:
        """Whether the inputs' effect on one step is far below the noise, and so is easily lost."""
        arx = (self.dense_arx(family, n) for n in self.orders if n <= _MAX_ARMAX_ORDER)
        return min(arx, key=lambda candidate: candidate.deviance).shrinkage > _FAINT

    def slow_input_structures(self, family: Family) -> list[Structure]:
        span = min(self.past, self._longest)
        orders = [n for n in self.orders if n <= _MAX_ARMAX_ORDER]
        return [family.with_slow_inputs(n, span, _FADED ** (1 / span)) for n in orders]

    def armax(
        self, family: Family, orders: Sequence[int], patience: int = _PATIENCE
    ) -> Iterator[Candidate]:
        """One order after another, each starting from the noise polynomial of the last."""
        if self.samples > _MAX_ARMAX_ROWS:
            return
        innovations = self._rows @ self._least_squares(family.dense(self.orders[-1]))
        if innovations.std() <= 100 * _NOISE_FLOOR:
            return
        lengths = [len(u) - self.past for u, _ in self._dataset.experiments]
        experiment = np.repeat(np.arange(len(lengths)), lengths)
        c: Array = np.zeros(0)
        deviances, is_faint = [], self.is_faint(family)
        for order in orders:
            structure = family.dense(order)
            if (
                order > _MAX_ARMAX_ORDER
                or structure.reach >= self.past
                or not self._affordable(order)
            ):
                return
            # Measurement noise alone gives c = -a, and process noise draws those roots inwards.
            minus_a = self._least_squares(structure)[self.layout.y[1 : order + 1, family.output]]
            starts = [minus_a * pull ** np.arange(1, order + 1) for pull in (1.0, 0.8, 0.6)]
            regression = MovingAverageRegression(
                self._rows @ structure.terms.T, experiment, self._floor
            )
            if is_faint:  # those starts are then poor, and the polynomial has slow real roots
                starts += [zero_padded(_slow_polynomial(k), order) for k in range(1, order + 1)]
            fit = regression.fit([zero_padded(c, order), *starts], innovations)
            c, candidate = fit.c, with_moving_average(structure, fit, self.layout)
            from_window = np.linalg.norm(self.factor @ candidate.error)
            if from_window < _CRAMPED * np.linalg.norm(innovations):
                yield candidate
            deviances.append(candidate.deviance)
            if len(deviances) - np.argmin(deviances) > patience:
                return

    def average(self, by_output: Sequence[Sequence[Candidate]]) -> OneStepModel:
        """The posterior over each output's candidates.

        Equations that use only their own output's past each get a copy of an unstable pole that
        the outputs share. No input could stabilise both copies, so those are then left out.
        """
        model = self._average(by_output)
        if len(by_output) == 1 or (unstable := self._unstable_poles(model)) < 2:
            return model
        coupled = self.coupled(by_output)
        if all(coupled) and self._unstable_poles(other := self._average(coupled)) < unstable:
            return other
        return model

    def coupled(self, by_output: Sequence[Sequence[Candidate]]) -> list[list[Candidate]]:
        """The candidates that use the other outputs' past too."""
        rest = [np.delete(self.layout.y, output, axis=1) for output in range(len(by_output))]
        return [
            [c for c in group if c.error[others].any()]
            for group, others in zip(by_output, rest, strict=True)
        ]

    def _unstable_poles(self, model: OneStepModel) -> int:
        return int(np.count_nonzero(poles(model.coefficients, self.layout) > _UNSTABLE))

    def _average(self, by_output: Sequence[Sequence[Candidate]]) -> OneStepModel:
        """With weights w_i in proportion to the evidence, the mean m is sum w_i m_i, and the
        covariance sum w_i (S_i' S_i + (m_i - m)' (m_i - m)).
        """
        regressors = slice(self.layout.size)
        means, spreads, best = [], [], []
        for candidates in by_output:
            leader = min(candidates, key=lambda candidate: candidate.deviance)
            close = [c for c in candidates if c.deviance < leader.deviance + HOPELESS]
            weights = np.exp([(leader.deviance - c.deviance) / 2 for c in close])
            weights /= weights.sum()
            error = weights @ [c.error for c in close]
            doubts = [np.vstack([c.spread, c.error - error]) for c in close]
            rows = np.vstack([np.sqrt(w) * doubt for w, doubt in zip(weights, doubts, strict=True)])
            means.append(-error[regressors])
            spreads.append(r_factor(rows[:, regressors]))
            best.append(leader)
        chosen: dict[str, Any] = {
            name: [getattr(candidate, name) for candidate in best]
            for name in ("order", "noise_order", "shrinkage")
        }
        chosen["feedthrough"] = self.feedthrough
        return OneStepModel(np.array(means), spreads, self.factor, chosen)

    def _affordable(self, order: int) -> bool:
        return (
            order <= self._longest and len(self.layout.regressors(order, True)) < self.samples / 2
        )

    def _least_squares(self, structure: Structure) -> Array:
        """The row y_k - prediction."""
        terms = structure.terms
        values = r_factor(self.factor @ terms.T)
        return np.append(-np.linalg.lstsq(values[:, :-1], values[:, -1])[0], 1.0) @ terms

    @cached_property
    def _rows(self) -> Array:
        blocks = hankel.blocks(self._dataset.experiments, self._dataset.scaling, 1)
        rows = np.vstack(list(blocks))
        return rows - self._left_out @ (self._left_out.T @ rows)


@cache
def _slow_polynomial(order: int) -> Array:
    return np.poly([0.7] * order)[1:]


def _reader(rows: Array | None) -> Callable[[int], Array] | None:
    """A function that gives the next so many rows."""
    if rows is None:
        return None
    rest = iter(rows)
    return lambda count: np.array([*itertools.islice(rest, count)])
