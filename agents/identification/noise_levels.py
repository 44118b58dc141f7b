"""Maximum-likelihood noise levels for the extended Kalman filter of a one-step `Model`.

The filter runs along the recorded data, and a disturbance smoother runs back. Each variance is then
multiplied by the ratio of its squared smoothing errors to their expected value. That ratio is 1 at
the maximum of the likelihood, and a few such rounds come close enough.

Noise-free readings need no filter. So there are noise levels only if the filter predicts the data
better than the model does from its own `state` of each past window.
"""

from itertools import chain

import numpy as np

from agents import differences
from agents.identification import hankel
from agents.identification.dataset import SUBSAMPLE, Dataset, scale_of
from agents.identification.diagnostics.redundancy import output_relations
from agents.identification.segments import Segment, cut, thinned
from agents.models import kalman_loops
from agents.models.extended_kalman import FilterRecord, filtered
from agents.models.gaussian_process import KernelModel
from agents.models.model import Model, NoiseLevels, outputs_of
from agents.models.true_plant import TruePlant
from agents.significance import ERROR_FLOOR, NOTABLE
from ddpc_gym.checks import Array
from ddpc_gym.numerics import NO_LIMIT, SQRT_PRECISION

# A round raises the ratio to this power, which speeds it up, and limits it to this factor.
_OVER_RELAXATION, _MAX_FACTOR = 1.5, 100.0
# There are at most this many rounds. They end once one lowers the deviance by less than this.
_ROUNDS, _TOLERANCE = 8, 2.0
# The filter runs on segments of this many samples side by side, with one call of the model a step.
_SEGMENT_LENGTH = 100
# A larger state is not filtered, since the filter's record grows with its square.
MAX_FILTERED_STATES = 100
# A state's process noise has at least this fraction of the variance that the readings give it. The
# filter then forgets within some 30 samples, and follows a plant that has changed since the data.
_MIN_PROCESS_NOISE = 1e-3


def reestimated(variances: Array, records: list[FilterRecord]) -> Array:
    """Return the first variances of [measurement, process] after one round on the `records`."""
    scores = np.sum([kalman_loops.noise_scores(*record[1:]) for record in records], axis=0)
    found, expected = scores[:, : len(variances)]
    is_known = np.isfinite(found + expected) & (expected > 0)
    ratio = np.divide(found, expected, out=np.ones_like(found), where=is_known)
    return variances * ratio.clip(1 / _MAX_FACTOR, _MAX_FACTOR) ** _OVER_RELAXATION


def noise_levels(model: Model, dataset: Dataset) -> NoiseLevels | None:
    """Estimate a model's noise levels from about `SUBSAMPLE` samples; None if it needs no filter.

    The oracle's plant always needs one, since a past window does not give its state.
    """
    is_oracle = isinstance(model, TruePlant)
    lags = model.order if isinstance(model, KernelModel) else 1 if is_oracle else dataset.task.past
    if is_oracle:  # its state is known only at the start of an experiment
        rows = [np.arange(-1, min(len(y), _SEGMENT_LENGTH)).clip(min=0) for _, y in dataset.runs]
        segments = [Segment(w[k], y[k], 0, 0) for (w, y), k in zip(dataset.runs, rows, strict=True)]
        segments = thinned(segments, 2 * _SEGMENT_LENGTH)  # its steps may be slow to integrate
    else:
        segments = cut(dataset.runs, lags, _SEGMENT_LENGTH)
    with np.errstate(all="ignore"):
        return noise_in(model, segments, lags, always=is_oracle)


def noise_in(
    model: Model, segments: list[Segment], lags: int, always: bool = False
) -> NoiseLevels | None:
    """Do the work of `noise_levels` on segments, for a model whose state takes `lags` samples."""
    segments = [s._replace(y=s.bridged()) for s in thinned(segments, SUBSAMPLE)]
    if not (segments := [segment for segment in segments if len(segment.y) > lags + 1]):
        return None
    blocks = (hankel.windows(np.hstack([s.w, s.y]), lags + 1) for s in segments)
    w, y = np.split(np.concatenate([*chain(*blocks)]), [segments[0].w.shape[1]], axis=2)
    before, after = (_state(model, w[:, k : k + lags], y[:, k : k + lags]) for k in (0, 1))
    if before.shape[1] > MAX_FILTERED_STATES and not always:
        return None
    following, p = np.array(model.step(before, w[:, -1].copy()), dtype=float), y.shape[2]
    # A redundant output would count another's reading twice.
    is_read = output_relations(y[:, -1]).diagonal() != 0
    if isinstance(model, KernelModel):
        is_read &= model.relations.diagonal() != 0
    unfiltered = _typical(y[:, -1] - outputs_of(model, following, p))
    if not always and not (unfiltered > ERROR_FLOOR * (y[:, -1] - y[:, -2]).std(0))[is_read].any():
        return None
    floor = (SQRT_PRECISION * scale_of(y[:, -1])) ** 2
    drift, reach = _typical(after - following) ** 2, _noise_gains(model, w[:1, 1:], y[:1, 1:])
    reach[:, ~is_read], is_driven = 0.0, drift > 0
    # White noise is a sixth of the second difference's variance, and at most half the error's.
    curvature = _typical(np.vstack([np.diff(segment.y, 2, axis=0) for segment in segments]))
    r = np.fmin(unfiltered**2 / 4, curvature**2 / 6) + floor
    q = is_driven * (reach @ r + _MIN_PROCESS_NOISE**2 * drift)

    def levels(r: Array, q: Array) -> NoiseLevels:
        return NoiseLevels(np.where(is_read, r, NO_LIMIT), q, reach @ r + drift)

    scale, least, best = scale_of(after), np.inf, None
    for _ in range(_ROUNDS):
        records = _records(model, segments, lags, levels(r, q), scale)
        deviance = sum(record.deviance for record in records)
        if deviance < least:
            best = r, q, records
        if not deviance < least - _TOLERANCE:
            break
        r, q = np.split(reestimated(np.append(r, q), records), [p])
        least, r = deviance, r + floor
    if best is None:
        return levels(r, q) if always else None
    r, q, records = best
    x = np.vstack([record.states[:-1] for record in records])
    errors = y[:, -1] - outputs_of(model, np.array(model.step(x, w[:, -1].copy()), dtype=float), p)
    if always or (_typical(errors) < (1 - NOTABLE / 2) * unfiltered)[is_read].any():
        return levels(r, np.maximum(q, _MIN_PROCESS_NOISE * is_driven * (reach @ r)))
    return None


def _records(
    model: Model, segments: list[Segment], lags: int, noise: NoiseLevels, scale: Array
) -> list[FilterRecord]:
    if isinstance(model, KernelModel):  # it has a compiled filter
        return [model.filtered(segment.w, segment.y, noise) for segment in segments]
    return filtered(model, [segment[:2] for segment in segments], lags, noise, scale)


def _state(model: Model, w: Array, y: Array) -> Array:
    return np.array(model.state(w.copy(), y.copy()), dtype=float)


def _typical(errors: Array) -> Array:
    """Return each column's RMS value without its largest twentieth, such as an angle's wraps."""
    squares = np.sort(np.nan_to_num(errors**2, nan=np.inf, posinf=np.inf), axis=0)
    return np.sqrt(squares[: len(squares) - len(squares) // 20].mean(axis=0))


def _noise_gains(model: Model, w: Array, y: Array) -> Array:
    """Return the variance of each entry of a window's `state`, per unit of each output's."""

    def state(rows: Array) -> Array:
        return _state(model, w.repeat(len(rows), axis=0), rows.reshape(-1, *y.shape[1:]))

    point = y.reshape(1, -1)
    ends = differences.neighbours(point, np.abs(point).max() or 1.0)
    slopes = differences.jacobian(state, point, ends)[0]
    return np.square(slopes).reshape(-1, *y.shape[1:]).sum(axis=1)
