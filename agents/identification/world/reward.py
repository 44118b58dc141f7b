"""The fit of an environment's reward, by Gaussian process regression with a quadratic mean.

Two things are unknown beforehand, and blocked cross-validation decides both:

- whether the reward is paid for the observation before the step, or for the one after it. The
  second is judged on the predicted observations, as a plan has them: noise may move both it and
  the reward, and so show a link that no action can use;
- whether it follows the observation's own entries, or combinations such as position minus goal.
  Those are the principal directions of the gradient of a quadratic fit: its active subspace.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agents.identification.dataset import scale_of
from agents.identification.kernel.regression import POSTERIOR, kernel_fit
from agents.identification.segments import FOLDS
from agents.identification.world.features import Features
from agents.identification.world.transitions import (
    FIT_ROWS,
    Transitions,
    cover,
    farthest_points,
    folds_of,
)
from agents.models.expansion import Expansion
from agents.models.model import Model
from agents.significance import is_significant
from ddpc_gym.checks import Array

# A rotated fit has seen the held-out blocks, so its error must be below this fraction of others.
_CLEARLY_LOWER = 0.8
# The state must explain at least this fraction of the reward's standard deviation. Two fits of one
# function of the action differ by less.
_LEAST_EFFECT = 0.02
# This many of the fitted rows are also spread over the rewards, which keeps the rare ones.
_RARE_ROWS = FIT_ROWS // 3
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


def fit_reward(data: Transitions, dynamics: Model) -> RewardFit:
    """Fit the reward to transitions, of which none should be terminal."""
    x, r, outputs = _arguments(data, False), data.rewards, data.observations.shape[1]
    rare = farthest_points(np.column_stack([x, r]), _RARE_ROWS)
    rows = np.union1d(cover(x, FIT_ROWS - len(rare)), rare) if len(r) > FIT_ROWS else slice(None)
    fitted, folds, candidates = data.at(rows), _folds(data.at(rows)), []
    following = dynamics.step(x[rows], fitted.inputs)[:, :outputs]
    predicted = fitted._replace(next_observations=following)
    for follows in (False, True):
        given = _arguments(fitted, follows), fitted.rewards, _arguments(predicted, follows), folds
        candidates.append(_Candidate(*_regress(*given), follows))
        if (rotation := _active_directions(*given[:2], outputs)) is not None:
            error, function = _regress(*given, rotation)
            candidates.append(_Candidate(error / _CLEARLY_LOWER, function, follows))
    _, function, follows = min(candidates, key=lambda candidate: candidate.held_out_error)
    tolerance = _EQUAL * np.abs(r).max()
    depends = _state_matters(fitted, function(_arguments(fitted, follows)), folds, tolerance)
    usual = float(np.median(r[farthest_points(data.observations, _SPREAD_STATES)]))
    has_peak = depends and bool(r.max() > usual + tolerance)
    return RewardFit(function, follows, usual, depends, has_peak)


def _state_matters(data: Transitions, fitted: Array, folds: Any, tolerance: float) -> bool:
    """Whether the `fitted` rewards beat a function of the action, by a likelihood-ratio test."""
    u, r = data.inputs, data.rewards
    without, with_state = np.var(_regress(u, r, u, folds)[1](u) - r), np.var(fitted - r)
    if without - with_state <= max(tolerance, _LEAST_EFFECT * r.std()) ** 2:
        return False
    deviance = len(r) * np.log(without / np.maximum(with_state, tolerance**2))
    return bool(is_significant(deviance, parameters=2 * data.observations.shape[1]))


def _arguments(data: Transitions, follows: bool) -> Array:
    return np.hstack([data.next_observations if follows else data.observations, data.inputs])


def _folds(data: Transitions) -> Any:
    """Return each row's block. A goal that is constant within an episode is held out as a whole."""
    goals = data.observations[:, (data.observations == data.next_observations).all(axis=0)]
    labels = np.unique(goals, axis=0, return_inverse=True)[1] if goals.size else np.zeros(1)
    return labels % FOLDS if labels.max() > 1 else folds_of(len(goals))


def _regress(
    x: Array, r: Array, planned: Array, folds: Any, rotation: Array | None = None
) -> tuple[float, Expansion]:
    """Fit the rewards r to the rows of x. Return the mean absolute held-out error, and the fit.

    The error is taken at the rows of `planned`, which are x as a plan would predict it.
    No sample is rejected as an outlier, since a sparse reward consists of nothing else.
    """
    features = Features(x, rotation, is_crossed=False)
    terms, mean, scale = features.terms(x), r.mean(), float(scale_of(r))
    targets = (r - mean) / scale
    fit = kernel_fit(terms, targets, x.shape[1], folds, outlier_threshold=np.inf)
    without_own_block = fit.coefficients[POSTERIOR.stop + folds]
    held_out = (fit.basis.terms(features.terms(planned)) * without_own_block).sum(axis=1)
    coefficients = scale * fit.linear[0]
    coefficients[-1] += mean
    kernel = fit.basis.inverse_lengths, fit.basis.centres, scale * fit.weights[0]
    error = scale * float(np.abs(held_out - targets).mean())
    return error, features.expansion(coefficients, *kernel)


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
