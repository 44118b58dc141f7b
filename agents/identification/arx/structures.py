"""ARX model structures: the regressors from which one output is predicted one step ahead.

Every regressor is a linear function of the one-step Hankel column h = [1, u_p, y_p, u_k, y_k],
which holds the past inputs and outputs and then the present ones. A structure is thus a matrix, and
`ArxOrderSelection` can fit all structures from one QR factorisation of the data.

The coefficients are expanded in basis functions of the lag. The identity basis gives an ordinary
ARX model. Hat functions give coefficients that are piecewise linear in the lag. A third basis gives
the input terms a stable spline prior, as in kernel-based regularisation.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agents.linalg import stacked
from agents.models.arx import Indices, RegressorLayout
from ddpc_gym.checks import Array


@dataclass(frozen=True)
class Structure:
    """The regression y_k = a' (output_terms h) + b' (input_terms h) + noise, for a Hankel column h.

    Attributes:
        output_terms: The rows for the constant, and for weighted sums of past outputs.
        input_terms: The rows for weighted sums of inputs.
        target: The row that picks y_k.
        order: The number of terms of each past output.
        reach: The longest lag, in steps.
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
    """A builder of the structures of one output that differ only in their basis over the lags.

    Attributes:
        layout: The position of each signal in a Hankel column.
        output: The index of the predicted output.
        sources: The outputs whose past is used.
        delays: The dead time of each input: the number of lags that are skipped.
        feedthrough: Whether the present input u_k is a regressor.
        origin: The scaled Hankel column of a plant whose signals are all zero in its own units. If
            it is given, the model passes through that point and has no constant term.
    """

    layout: RegressorLayout
    output: int
    sources: Sequence[int]
    delays: Sequence[int]
    feedthrough: bool
    origin: Array | None = None

    def dense(self, order: int) -> Structure:
        """Build the ordinary ARX structure, with a coefficient for each of `order` lags."""
        return self._structure(np.eye(order))

    def with_knots(self, knots: int, span: int) -> Structure:
        """Build a structure whose coefficients over `span` lags are linear between a few knots.

        The knots lie further apart as the lag grows, so a finely sampled plant takes few terms.
        """
        return self._structure(hat_basis(knots, span))

    def with_stable_spline(self, order: int, span: int, decay: float) -> Structure:
        """Build a structure with `order` output lags, and a stable spline prior on the inputs.

        The prior makes the input terms smooth, and their variance shrink by `decay` at each of
        `span` lags. The predictor of a noisy plant has such terms, each too small to be estimated
        alone.
        """
        return self._structure(np.eye(order), _stable_spline_basis(span, decay))

    def _structure(self, basis: Array, input_basis: Array | None = None) -> Structure:
        """Build a structure from bases in shape (terms, lags). The inputs' defaults to `basis`."""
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
def hat_basis(knots: int, span: int) -> Array:
    """Return hat functions over the lags 1 to `span`, as rows that each sum to 1.

    The knots are spaced geometrically, but at least one lag apart.
    """
    knot_lags = np.maximum(np.geomspace(1, span, knots).round(), np.arange(1, knots + 1))
    knot_lags = np.unique(knot_lags.clip(max=span))
    basis = np.array(
        [np.interp(np.arange(1, span + 1), knot_lags, u) for u in np.eye(len(knot_lags))]
    )
    return basis / basis.sum(axis=1, keepdims=True)


@functools.cache
def _stable_spline_basis(span: int, decay: float) -> Array:
    """Return rows that turn a white prior into the first-order stable spline prior.

    That prior has cov(b_i, b_j) = decay^max(i, j) for the coefficients b; see Pillonetto and De
    Nicolao (2010). Each row is a step that ends at one lag.
    """
    variances = -np.diff(decay ** np.arange(span), append=0.0)
    return np.sqrt(variances)[:, None] * np.tri(span)
