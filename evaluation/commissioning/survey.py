"""Model a plant from its log alone, at a rate and with windows that the data itself suggests."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from agents.identification.coordinates import Coordinates
from agents.identification.dataset import Dataset, block_means
from agents.identification.evidence import Candidate
from agents.identification.model_average import Search
from agents.identification.structures import Family
from agents.linalg import triangle
from ddpc_gym import DDPCWarning, Task, Trajectory
from ddpc_gym.checks import Array
from evaluation.commissioning.effects import Effects
from evaluation.commissioning.models import Models

DRAWS = 40
# The work grows with the cube of lags times channels, and in proportion to the steps fitted.
_MOST_VALUES, MOST_STEPS = 600, 40_000
# A window takes at most this share of the data, but short data may still have so many lags.
_WINDOW_SHARE, _USUAL_LAGS = 1 / 8, 24
# A first look has this many lags, and is trusted if the rise takes at least so many of its steps.
_COARSE_LAGS, _RESOLVED = 40, 6
_SHORT_DATA = 1500
# Windows span this many rise times. Beyond the lags of a dense model, knots take over.
_MEMORY, _DENSE_LAGS, _KNOTS = 3, 24, (4, 6, 9, 13, 19, 28)


@dataclass(frozen=True)
class Survey:
    """What a log says about its plant."""

    models: Models
    effects: Effects

    @property
    def time_scale(self) -> float:
        """The rise time, dead time included, in samples of the log."""
        return max(self.effects.time_scale, 1.0) * self.models.stride


def survey(experiments: Sequence[Trajectory], divides: int | None = None) -> Survey:
    """The models, at a stride that divides `divides` if that is given."""
    with warnings.catch_warnings(action="ignore", category=DDPCWarning):  # doubt shows in the draws
        rise = _rough_rise_time(experiments)
        most = max(_MOST_VALUES // _channels(experiments), 4)
        stride = math.ceil(2 * rise / most)
        if divides:
            stride = max(s for s in range(1, min(stride, divides) + 1) if divides % s == 0)
        wanted = min(max(math.ceil(_MEMORY * rise / stride), _USUAL_LAGS), most)
        models = _fitted(experiments, stride, wanted, thorough=True)
    return Survey(models, Effects.of(models, 2 * models.coordinates.past + 60))


def _rough_rise_time(experiments: Sequence[Trajectory]) -> float:
    """In samples, from quick models at ever finer rates until one resolves it."""
    lags = min(_COARSE_LAGS, max(_MOST_VALUES // _channels(experiments), 4))
    rows, longest = sum(map(len, experiments)), max(map(len, experiments))
    stride = max(1, min(int(rows * _WINDOW_SHARE), longest // 4) // lags)
    while True:
        if _all_vary(experiments, stride):
            models = _fitted(experiments, stride, lags, thorough=False)
            rise = Effects.of(models, 2 * lags).time_scale
            if rise >= _RESOLVED or stride == 1:
                return max(rise, 1.0) * stride
        stride = max(1, stride // 4)


def _all_vary(experiments: Sequence[Trajectory], stride: int) -> bool:
    """Means over a whole period of a square wave would not."""
    longest = max(experiments, key=len)
    means = block_means(np.hstack([longest.u, longest.d]), stride)
    return stride == 1 or bool(np.ptp(means, axis=0).all())


def _channels(experiments: Sequence[Trajectory]) -> int:
    return sum(signal.shape[1] for signal in vars(experiments[0]).values())


def _fitted(experiments: Sequence[Trajectory], stride: int, lags: int, thorough: bool) -> Models:
    steps, longest = sum(map(len, experiments)) // stride, max(map(len, experiments)) // stride
    lags = max(
        1, min(lags, longest // 3, max(int(steps * _WINDOW_SHARE), min(steps // 4, _USUAL_LAGS)))
    )
    first, most = experiments[0], MOST_STEPS if thorough else MOST_STEPS // 10
    task = Task(first.u.shape[1], first.y.shape[1], lags, 1, disturbances=first.d.shape[1])
    dataset = Dataset(liveliest(experiments, most * stride), task, True, False, stride)
    search = Search(dataset, feedthrough=None, longest=_DENSE_LAGS)
    candidates = [
        _candidates(search, dataset.coordinates, output, thorough) for output in range(task.outputs)
    ]
    return Models.drawn(search.average(candidates), dataset.coordinates, search.samples, DRAWS)


def _candidates(
    search: Search, coordinates: Coordinates, output: int, thorough: bool
) -> list[Candidate]:
    task = coordinates.task
    prompt = search.families(output, [0] * task.inputs)
    delays = _delays(search, prompt[-1])
    origin = _origin(search, coordinates, replace(prompt[0], delays=delays))
    # One lag earlier, for the part of a dead time that is no whole number of steps.
    shifts = dict.fromkeys(
        [tuple(delays), tuple(max(d - 1, 0) for d in delays), (0,) * len(delays)]
    )
    spans = {search.past, max(search.past // 3, 1)}
    orders = search.orders if thorough else search.orders[:4]
    # Where noise models take long to fit, there is data enough to see early which is best.
    patience, candidates = 4 if search.samples * task.outputs <= _SHORT_DATA else 2, []
    for shift in shifts:
        for family in (replace(f, origin=origin) for f in search.families(output, shift)):
            structures = [family.dense(order) for order in orders]
            structures += [family.stretched(k, span) for span in spans for k in _KNOTS if k < span]
            if thorough and not any(shift):
                structures += search.slow_input_structures(family)
            candidates += [search.arx(s) for s in structures if len(s.terms) < search.samples / 2]
            if thorough and (
                shift == tuple(delays) or (not any(shift) and search.past <= _COARSE_LAGS)
            ):
                candidates += search.armax(family, orders, patience)
    return candidates or [search.arx(prompt[-1].dense(1))]


def _origin(search: Search, coordinates: Coordinates, family: Family) -> Array | None:
    """The plant's zeros, if the signals seem to be deviations from rest already.

    A needless constant would hide the slowest part of what the inputs do.
    """
    if (np.abs(coordinates.u_centre) > coordinates.u_scale).any():
        return None
    origin, knots = coordinates.sample_map()[:, -1].copy(), min(_KNOTS[2], search.past)
    origin[search.layout.one] = 0.0
    with_constant, without = (
        search.arx(f.stretched(knots, search.past))
        for f in (family, replace(family, origin=origin))
    )
    return origin if without.deviance < with_constant.deviance else None


def _delays(search: Search, family: Family) -> list[int]:
    """Each input's delay in turn, as the one with which a small model fits best."""
    delays, longest = list(family.delays), 3 * search.past // 4

    def misfit(channel: int, delay: int) -> float:
        shifted = replace(family, delays=[*delays[:channel], delay, *delays[channel + 1 :]])
        terms = shifted.stretched(_KNOTS[1], search.past).terms
        residual = triangle(search.factor @ terms.T)[-1, -1]
        return search.samples * math.log(residual**2) + len(terms) * math.log(search.samples)

    for channel in [*range(len(delays))] * min(len(delays), 2):
        step = max(longest // 16, 1)
        best = min(range(0, longest + 1, step), key=lambda d: misfit(channel, d))
        while step > 1:
            step = (step + 1) // 2
            nearby = [d for d in (best, best - step, best + step) if 0 <= d <= longest]
            best = min(nearby, key=lambda d: misfit(channel, d))
        delays[channel] = best
    return delays


def liveliest(experiments: Sequence[Trajectory], rows: int) -> list[Trajectory]:
    """At most about `rows` rows: the stretches in which the inputs move most."""
    if sum(map(len, experiments)) <= rows:
        return list(experiments)
    length = rows // 4
    # They overlap the one before by a little, so that a step at a border is not lost.
    pieces = [
        run[max(k - length // 8, 0) : k + length]
        for run in experiments
        for k in range(0, len(run), length)
    ]
    activity = np.array([np.hstack([p.u, p.d]).std(axis=0) for p in pieces])
    activity /= np.where(activity.any(axis=0), activity.max(axis=0), 1.0)
    chosen = set(activity.argmax(axis=0).tolist())
    for index in np.argsort(-activity.min(axis=1) - activity.mean(axis=1), kind="stable"):
        if sum(len(pieces[i]) for i in chosen) >= rows:
            break
        chosen.add(int(index))
    return [pieces[index] for index in sorted(chosen)]
