"""Bayesian model averaging of ARX and ARMAX candidates into one one-step predictor.

Each output's candidates get weights w_i in proportion to their evidence (marginal likelihood). With
m_i and C_i the posterior mean and covariance of candidate i's coefficients, the average has

    m = sum w_i m_i,    C = sum w_i (C_i + (m_i - m) (m_i - m)').

Every candidate is written as a predictor from the same past window, so that their coefficients can
be averaged. `CausalSPC` controls with the mean, and a controller's review samples from (m, C).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.identification.arx.candidates import candidate_models
from agents.identification.arx.evidence import Candidate
from agents.identification.arx.order_selection import ArxOrderSelection
from agents.identification.dataset import Dataset
from agents.identification.reuse import reused
from agents.linalg import r_factor, robust_svd
from agents.models.arx import pole_magnitudes
from agents.significance import DECISIVE_DEVIANCE
from ddpc_gym.checks import Array

# A pole beyond this radius is unstable. An integrator's estimated pole may lie just outside the
# unit circle.
_UNSTABLE_RADIUS = 1.005


@dataclass(frozen=True)
class OneStepModel:
    """The averaged predictor y_k = coefficients [1, u_p, y_p, u_k] + e_k, in scaled signals.

    Here u_p and y_p are the past inputs and outputs, and e is the prediction error.

    Attributes:
        coefficients: The posterior mean, in shape (outputs, regressors).
        covariance_roots: For each output, a matrix S with S'S the covariance of its coefficients.
        factor: The R factor with R'R = H H', where H is the one-step Hankel matrix.
        chosen: The order, noise order and shrinkage of each output's most probable candidate, and
            whether the model has feedthrough.
    """

    coefficients: Array
    covariance_roots: list[Array]
    factor: Array
    chosen: dict[str, Any]

    def draws(self, count: int) -> Array:
        """Draw an even `count` of coefficient matrices from the posterior, in antithetic pairs.

        The draws are the same on every call. They use the symmetric square root of the covariance,
        which is unique, whereas round-off can rotate any other root.
        """
        rng, each = np.random.default_rng(0), []
        for _, values, right in map(robust_svd, self.covariance_roots):
            axes = right[: len(values)]
            each.append(rng.standard_normal((count // 2, len(right))) @ axes.T * values @ axes)
        errors = np.stack(each, axis=1)
        return self.coefficients + np.stack([errors, -errors], 1).reshape(-1, *errors.shape[1:])

    def residuals(self) -> Array:
        """Return the compressed residuals E, such that E'E is the sum of e e' over the data."""
        regressors, outputs = np.hsplit(self.factor, [self.coefficients.shape[1]])
        return outputs - regressors @ self.coefficients.T


def averaged_model(
    dataset: Dataset, order: int | None = None, feedthrough: bool | None = None
) -> OneStepModel:
    """Fit and average all candidates. An `order` or `feedthrough` that is given is held fixed."""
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
    """Average each output's candidates, avoiding duplicates of an unstable pole.

    Equations that use only their own output's past each get a copy of a pole that the outputs
    share. If that pole lies beyond `radius`, no input could control both copies. Only the
    candidates that use all outputs' past are then averaged, provided that this leaves fewer such
    poles.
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
    """Compute the mean and covariance of each output's evidence-weighted mixture of candidates."""
    regressors = slice(search.layout.size)
    means, covariance_roots, best = [], [], []
    for candidates in by_output:
        leader = min(candidates, key=lambda candidate: candidate.deviance)
        close = [c for c in candidates if c.deviance < leader.deviance + DECISIVE_DEVIANCE]
        weights = np.exp([(leader.deviance - c.deviance) / 2 for c in close])
        weights /= weights.sum()
        error = weights @ [c.error for c in close]
        roots = [np.vstack([c.covariance_root, c.error - error]) for c in close]
        rows = np.vstack([np.sqrt(w) * root for w, root in zip(weights, roots, strict=True)])
        means.append(-error[regressors])
        covariance_roots.append(r_factor(rows[:, regressors]))
        best.append(leader)
    chosen: dict[str, Any] = {
        name: [getattr(candidate, name) for candidate in best]
        for name in ("order", "noise_order", "shrinkage")
    }
    chosen["feedthrough"] = search.feedthrough
    return OneStepModel(np.array(means), covariance_roots, search.factor, chosen)
