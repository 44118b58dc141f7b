"""Which terms a one-step model of one output has."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agents.linalg import stacked
from agents.models.arx import Indices, RegressorLayout
from ddpc_gym.checks import Array


@dataclass(frozen=True)
class Structure:
    """y_k = a' (output_terms h) + b' (input_terms h) + noise, for a one-step Hankel column h.

    Attributes:
        output_terms: The constant, and weighted sums of past outputs.
        input_terms: Weighted sums of inputs.
        target: The row that picks y_k.
        order: The number of terms of each past output.
        reach: The longest lag.
    """

    output_terms: Array
    input_terms: Array
    target: Array
    order: int
    reach: int

    @property
    def terms(self) -> Array:
        """All rows, with the target last."""
        return np.vstack([self.output_terms, self.input_terms, self.target])


@dataclass(frozen=True, eq=False)
class Family:
    """The structures of one output that differ only in their lags.

    Attributes:
        sources: The outputs whose past is used.
        delays: For each input, the number of lags that are skipped.
        origin: Where a Hankel column has the plant's zeros, for structures without a constant.
    """

    layout: RegressorLayout
    output: int
    sources: Sequence[int]
    delays: Sequence[int]
    feedthrough: bool
    origin: Array | None = None

    def dense(self, order: int) -> Structure:
        """A coefficient for each of `order` lags."""
        return self._structure(np.eye(order))

    def with_knots(self, knots: int, span: int) -> Structure:
        """Coefficients of `span` lags, joined by straight lines between a few knots.

        The knots lie further apart as the lag grows, so a finely sampled plant takes few terms.
        """
        return self._structure(_hat_basis(knots, span))

    def with_stable_spline(self, order: int, span: int, decay: float) -> Structure:
        """`order` lags of the outputs, and input terms that are smooth and fade over `span` lags.

        The predictor of a noisy plant has such input terms. Each is too small to be seen alone.
        """
        return self._structure(np.eye(order), _stable_spline_basis(span, decay))

    def _structure(self, basis: Array, input_basis: Array | None = None) -> Structure:
        layout, (order, own_span) = self.layout, basis.shape
        input_basis = basis if input_basis is None else input_basis
        span = input_basis.shape[1]
        past = len(layout.y) - 1

        def terms(columns: Indices, weights: Array) -> Array:
            weights = weights[:, : len(columns)]
            rows = np.zeros((len(weights), layout.width))
            rows[:, columns] = weights
            if self.origin is not None:
                rows[:, layout.one] = -(rows @ self.origin)[:, None]
            return rows[rows.any(axis=1)]

        own = [terms(layout.y[1 : own_span + 1, source], basis) for source in self.sources]
        driven = []
        for channel, delay in enumerate(self.delays):
            driven.append(terms(layout.u[delay + 1 : delay + span + 1, channel], input_basis))
            if self.feedthrough or delay:
                driven.append(terms(layout.u[delay : delay + 1, channel], np.ones((1, 1))))
        constant = [terms(layout.one, np.eye(len(layout.one)))] if self.origin is None else []
        return Structure(
            stacked(*constant, *own),
            stacked(*driven),
            terms(layout.y[:1, self.output], np.ones((1, 1))),
            order,
            reach=min(span + max(self.delays), past),
        )


@functools.cache
def _hat_basis(knots: int, span: int) -> Array:
    """Triangular weights over the lags 1 to `span`, each with a sum of 1."""
    knot_lags = np.maximum(np.geomspace(1, span, knots).round(), np.arange(1, knots + 1))
    knot_lags = np.unique(knot_lags.clip(max=span))
    basis = np.array(
        [np.interp(np.arange(1, span + 1), knot_lags, u) for u in np.eye(len(knot_lags))]
    )
    return basis / basis.sum(axis=1, keepdims=True)


@functools.cache
def _stable_spline_basis(span: int, decay: float) -> Array:
    """Rows that turn a white prior into the stable spline prior, cov(b_i, b_j) = decay^max(i, j).

    See Pillonetto and De Nicolao (2010). Each row is a step that ends at one lag.
    """
    variances = -np.diff(decay ** np.arange(span), append=0.0)
    return np.sqrt(variances)[:, None] * np.tri(span)
