"""Bayesian model averaging of ARX and ARMAX candidates into one one-step predictor.

Each output's candidates get weights w_i in proportion to their evidence (marginal likelihood). With
m_i and C_i the posterior mean and covariance of candidate i's coefficients, the average has

    m = sum w_i m_i,    C = sum w_i (C_i + (m_i - m) (m_i - m)').

Every candidate is written as a predictor from the same past window, so that their coefficients can
be averaged. `CausalSPC` controls with the mean, and the review draws its plants from (m, C).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.identification.arx.candidates import candidate_models
from agents.identification.arx.evidence import HOPELESS, Candidate
from agents.identification.arx.order_selection import ArxOrderSelection
from agents.identification.dataset import Dataset
from agents.identification.reuse import reused
from agents.linalg import r_factor, robust_svd
from agents.models.arx import pole_magnitudes
from ddpc_gym.checks import Array

# An integrator's estimated pole may lie just outside the unit circle. One beyond this is unstable.
_UNSTABLE_RADIUS = 1.005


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
    """The posterior over all candidates. An `order` or `feedthrough` that is given is fixed."""
    return reused(_averaged_model, dataset, order, feedthrough)


def _averaged_model(dataset: Dataset, order: int | None, feedthrough: bool | None) -> OneStepModel:
    search, outputs = ArxOrderSelection(dataset, feedthrough), range(dataset.task.outputs)
    return average_candidates(
        search, [candidate_models(search, output, order=order) for output in outputs]
    )


def average_candidates(
    search: ArxOrderSelection,
    by_output: Sequence[Sequence[Candidate]],
    radius: float = _UNSTABLE_RADIUS,
) -> OneStepModel:
    """The posterior over each output's candidates.

    Equations that use only their own output's past each get a copy of a pole that the outputs
    share. If that pole lies beyond `radius`, no input could control both copies, so only the
    candidates that use all outputs' past are averaged.
    """

    def outer_poles(model: OneStepModel) -> int:
        return int(np.count_nonzero(pole_magnitudes(model.coefficients, search.layout) > radius))

    model = _weighted_average(search, by_output)
    if len(by_output) == 1 or (count := outer_poles(model)) < 2:
        return model
    coupled = [
        [c for c in group if c.error[np.delete(search.layout.y, output, axis=1)].any()]
        for output, group in enumerate(by_output)
    ]
    if all(coupled) and outer_poles(other := _weighted_average(search, coupled)) < count:
        return other
    return model


def _weighted_average(
    search: ArxOrderSelection, by_output: Sequence[Sequence[Candidate]]
) -> OneStepModel:
    regressors = slice(search.layout.size)
    means, spreads, best = [], [], []
    for candidates in by_output:
        leader = min(candidates, key=lambda candidate: candidate.deviance)
        close = [c for c in candidates if c.deviance < leader.deviance + HOPELESS]
        weights = np.exp([(leader.deviance - c.deviance) / 2 for c in close])
        weights /= weights.sum()
        error = weights @ [c.error for c in close]
        roots = [np.vstack([c.covariance_root, c.error - error]) for c in close]
        rows = np.vstack([np.sqrt(w) * root for w, root in zip(weights, roots, strict=True)])
        means.append(-error[regressors])
        spreads.append(r_factor(rows[:, regressors]))
        best.append(leader)
    chosen: dict[str, Any] = {
        name: [getattr(candidate, name) for candidate in best]
        for name in ("order", "noise_order", "shrinkage")
    }
    chosen["feedthrough"] = search.feedthrough
    return OneStepModel(np.array(means), spreads, search.factor, chosen)
