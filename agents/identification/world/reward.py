"""The fit of an environment's reward, by Gaussian process regression with a quadratic mean.

Two things are unknown beforehand, and blocked cross-validation decides both:

- whether the reward is paid for the observation before the step, or for the one after it;
- whether it follows the observation's own entries, or combinations such as position minus goal.
  Those are the principal directions of the gradient of a quadratic fit: its active subspace.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agents.identification.dataset import scale_of
from agents.identification.kernel.regression import POSTERIOR, kernel_fit
from agents.identification.world.features import Features
from agents.identification.world.transitions import Transitions, farthest_points, folds_of
from agents.models.expansion import Expansion
from ddpc_gym.checks import Array

# An error counts as clearly lower than another if it is below this fraction of it.
_CLEARLY_LOWER = 0.8
# Rewards count as equal if they differ by less than this fraction of the largest.
_EQUAL = 1e-4
# The usual reward is the median over this many states that are spread over the visited region.
_SPREAD_STATES = 32


class RewardFit(NamedTuple):
    """The reward of the steps that do not end an episode.

    Attributes:
        function, follows: The reward as a function of [y, u], or of [y', u] if `follows`.
        usual: The median reward over the visited region.
        depends_on_state: Whether the observation explains anything that the action does not.
        has_peak: Whether it does, and some states earn more than `usual`.
    """

    function: Expansion
    follows: bool
    usual: float
    depends_on_state: bool
    has_peak: bool

    def of(self, data: Transitions) -> Array:
        """Return the fitted reward of each transition."""
        return self.function(_arguments(data, self.follows))


class _Candidate(NamedTuple):
    held_out_error: float
    function: Expansion
    follows: bool


def fit_reward(data: Transitions) -> RewardFit:
    """Fit the reward to transitions, of which none should be terminal."""
    r, candidates = data.rewards, []
    for follows in (False, True):
        x = _arguments(data, follows)
        rows = farthest_points(np.column_stack([x, r]))  # this keeps rare rewards
        candidates.append(_Candidate(*_regress(x[rows], r[rows]), follows))
        rotation = _active_directions(x[rows], r[rows], data.observations.shape[1])
        if rotation is not None:  # it has seen the held-out blocks, so it must win clearly
            error, function = _regress(x[rows], r[rows], rotation)
            candidates.append(_Candidate(error / _CLEARLY_LOWER, function, follows))
    _, function, follows = min(candidates, key=lambda candidate: candidate.held_out_error)
    cover, tolerance = data.at(rows), _EQUAL * np.abs(r).max()
    by_action = _regress(cover.inputs, cover.rewards)[1](cover.inputs)
    without, with_state = (
        np.std(fitted - cover.rewards)
        for fitted in (by_action, function(_arguments(cover, follows)))
    )
    depends = bool(without > tolerance and with_state < _CLEARLY_LOWER * without)
    usual = float(np.median(r[farthest_points(data.observations, _SPREAD_STATES)]))
    has_peak = depends and bool(r.max() > usual + tolerance)
    return RewardFit(function, follows, usual, depends, has_peak)


def _arguments(data: Transitions, follows: bool) -> Array:
    return np.hstack([data.next_observations if follows else data.observations, data.inputs])


def _regress(x: Array, r: Array, rotation: Array | None = None) -> tuple[float, Expansion]:
    """Fit the rewards r to the rows of x. Return the mean absolute held-out error, and the fit.

    No sample is rejected as an outlier, since a sparse reward consists of nothing else.
    """
    features, folds = Features(x, rotation, is_crossed=False), folds_of(len(r))
    terms, mean, scale = features.terms(x), r.mean(), float(scale_of(r))
    targets = (r - mean) / scale
    fit = kernel_fit(terms, targets, x.shape[1], folds, outlier_threshold=np.inf)
    held_out = (fit.basis.terms(terms) * fit.coefficients[POSTERIOR.stop + folds]).sum(axis=1)
    coefficients = scale * fit.linear[0]
    coefficients[-1] += mean
    kernel = fit.basis.inverse_lengths, fit.basis.centres, scale * fit.weights[0]
    return scale * float(np.abs(held_out - targets).mean()), features.expansion(
        coefficients, *kernel
    )


def _active_directions(x: Array, r: Array, outputs: int) -> Array | None:
    """Return a rotation of the first `outputs` columns of x, or None if the samples are too few."""
    y, u = np.hsplit(x, [outputs])
    features = Features(y)
    of_state = np.column_stack([features.terms(y), np.ones(len(r))])
    terms = np.hstack([of_state, Features(u, is_crossed=False).terms(u)])
    if len(r) <= 2 * terms.shape[1]:
        return None
    # Exactly collinear terms, such as cos^2 + sin^2 and 1, differ by the round-off of float32.
    coefficients = np.linalg.lstsq(terms, r - r.mean(), rcond=1e-3)[0]
    quadratic = features.quadratic(coefficients[: of_state.shape[1]])
    gradients = features.coordinates(y) @ quadratic[:-1, :-1] + quadratic[-1, :-1]
    return block_diag(np.linalg.eigh(gradients.T @ gradients)[1].T, np.eye(u.shape[1]))
