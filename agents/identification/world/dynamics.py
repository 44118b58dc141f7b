"""The fit of an environment's dynamics: `KernelSPC`'s regression, with the observation as state."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.identification.dataset import scale_of
from agents.identification.kernel.narx import NarxRegression
from agents.identification.kernel.regression import Mask
from agents.identification.kernel.saturation import find_saturation
from agents.identification.segments import Segment
from agents.identification.world.transitions import Transitions, cover, farthest_points, folds_of
from agents.models.circles import Circles, find_circles
from agents.models.gaussian_process import KernelModel, no_bounds
from ddpc_gym.checks import Array

# The radius of a cosine and sine varies by less than this fraction. That of a square does by 10%.
_RADIUS_SPREAD = 0.07
# A residual beyond this multiple of the 90th percentile marks an outlier. It is stricter than for a
# log, since an exploring agent meets many impacts, which would widen that percentile too.
_OUTLIER_THRESHOLD = 2.0
# An outlier counts as a mismatch if its error exceeds this fraction of a typical change per step.
_MISMATCH = 0.1
# A saturation must have cut off this fraction of a typical change, beyond the model's error.
_LEAST_PUSH = 0.05


class DynamicsFit(NamedTuple):
    """A fitted model, with the transitions that it was fitted to.

    Attributes:
        noise: The RMS leave-one-out error of each output, outliers aside.
        relative_error: The largest such error, as a fraction of that output's change per step.
        is_mismatch: A mask of the transitions that the model cannot explain, such as impacts.
    """

    model: KernelModel
    data: Transitions
    noise: Array
    relative_error: float
    is_mismatch: Mask


def fit_dynamics(data: Transitions, previous: KernelModel | None) -> DynamicsFit | None:
    """Fit a model to a subsample of the data, or return None if there are too few transitions.

    The `previous` model's length scales compete with newly tuned ones.
    """
    circles = _circles(data.next_observations)
    levels, is_saturated = _saturation(data, circles)
    data, at_levels = data.at(~is_saturated), data.at(is_saturated)
    data = data.at(cover(np.hstack([data.observations, data.inputs])))
    w = np.stack([data.inputs, data.inputs], axis=1)
    y = np.stack([data.observations, data.next_observations], axis=1)
    segments = [Segment(w[i], y[i], fold, 1) for i, fold in enumerate(folds_of(len(w)).tolist())]
    regression = NarxRegression(segments, w.shape[2], 1, circles, levels)
    if not regression.has_enough_data:
        return None
    fits = regression.fits(previous, _OUTLIER_THRESHOLD)
    noise = regression.error(fits)
    is_mismatch = np.any([~fit.inliers & (np.abs(fit.errors) > _MISMATCH) for fit in fits], axis=0)
    relative_error = float((noise / regression.scale).max())
    model = _without_false_levels(
        regression.model(fits), at_levels, noise + _LEAST_PUSH * regression.scale
    )
    return DynamicsFit(model, data, noise, relative_error, is_mismatch)


def steps_to_cross(data: Transitions) -> float:
    """Return the time scale in steps: the median over outputs of their spread over their change."""
    change = data.next_observations - data.observations
    ratios = (scale_of(data.observations) / scale_of(change))[change.any(axis=0)]
    return float(np.median(ratios)) if ratios.size else 1.0


def _circles(y: Array) -> Circles:
    """Find pairs of a cosine and a sine. A tour along the walls of a room is not one."""
    pairs = find_circles(y[farthest_points(y)])
    radii = np.hypot(y[:, pairs[:, 0]], y[:, pairs[:, 1]])
    return pairs[radii.std(axis=0) < _RADIUS_SPREAD * radii.mean(axis=0)]


def _saturation(data: Transitions, circles: Circles) -> tuple[Array, Mask]:
    """Return the outputs' saturation levels, and a mask of the transitions that end at one.

    A goal that is constant within an episode, a flag and an angle also repeat their extremes, but
    do not saturate.
    """
    y = data.next_observations
    is_flag = ((y == y.min(axis=0)) | (y == y.max(axis=0))).all(axis=0)
    can = (y != data.observations).any(axis=0) & ~is_flag & ~np.isin(range(y.shape[1]), circles)
    levels = no_bounds(y.shape[1])
    distinct = farthest_points(np.hstack([data.observations, y]))  # a repeated step is no evidence
    levels[:, can] = find_saturation(y[distinct][:, can])[0]
    is_saturated = ((y <= levels[0]) | (y >= levels[1])).any(axis=1)
    if is_saturated.all():
        return no_bounds(y.shape[1]), ~is_saturated
    return levels, is_saturated


def _without_false_levels(model: KernelModel, at_levels: Transitions, margin: Array) -> KernelModel:
    """Keep the levels that some transition would have crossed by the `margin`, but for them.

    With discrete actions, an output may move on a grid, and so repeat its extreme by chance. A plan
    would then never try to go further.
    """
    free = replace(model, bounds=no_bounds(len(margin)))
    y = free.step(np.hstack([at_levels.observations, at_levels.inputs]), at_levels.inputs)
    beyond = np.array([[[-1.0]], [[1.0]]]) * (y[:, : len(margin)] - model.bounds[:, None])
    return replace(model, bounds=np.where((beyond > margin).any(axis=1), model.bounds, free.bounds))
