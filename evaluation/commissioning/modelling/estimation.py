"""Model a plant from its log alone, at a rate and with windows that the data itself suggests."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from agents.identification.dataset import Data, Dataset, as_experiments, block_means
from agents.identification.model_average import Search
from agents.linalg import triangle
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory
from evaluation.commissioning.modelling.excitation import most_excited
from evaluation.commissioning.modelling.model_set import ModelSet
from evaluation.commissioning.modelling.structures import candidates_for
from evaluation.logs.log import Log

_DRAWS = 40
_LEAST_ROWS = 8
_MOST_VALUES, MOST_STEPS = 600, 40_000
_WINDOW_SHARE, _USUAL_LAGS = 1 / 8, 24
_COARSE_LAGS, _RESOLVED = 40, 6
_MEMORY, _DENSE_LAGS = 3, 24


def checked_experiments(data: Data | Log, task: Task) -> list[Trajectory]:
    """Those that can be modelled. Data that does not suit the task is refused."""
    experiments = as_experiments(data.without_faults() if isinstance(data, Log) else data)
    if (longest := max(map(len, experiments))) < _LEAST_ROWS:
        raise InputError(
            f"The data has {longest} samples in a row, too few to judge a loop. Record about "
            "30 times the plant's rise time."
        )
    experiments = [run for run in experiments if len(run) > 2]
    Dataset(experiments, task.replace(past=1, future=1), False, False)
    return experiments


def estimated_models(experiments: Sequence[Trajectory], divides: int | None = None) -> ModelSet:
    """At a stride that divides `divides`, if that is given."""
    most = max(_MOST_VALUES // sum(s.shape[1] for s in vars(experiments[0]).values()), 4)
    with warnings.catch_warnings(action="ignore", category=DDPCWarning):  # doubt shows in the draws
        scale = _rough_time_scale(experiments, min(_COARSE_LAGS, most))
        stride = math.ceil(2 * scale / most)
        if divides:
            stride = max(s for s in range(1, min(stride, divides) + 1) if divides % s == 0)
        lags = min(max(math.ceil(_MEMORY * scale / stride), _USUAL_LAGS), most)
        return _fitted(experiments, stride, lags, thorough=True)


def _rough_time_scale(experiments: Sequence[Trajectory], lags: int) -> float:
    """From quick models at ever finer rates, until one resolves it."""
    rows, longest = sum(map(len, experiments)), max(map(len, experiments))
    stride = max(1, min(int(rows * _WINDOW_SHARE), longest // 4) // lags)
    while True:
        if _all_vary(experiments, stride):
            scale = _fitted(experiments, stride, lags, thorough=False).step_responses.time_scale
            if scale >= _RESOLVED * stride or stride == 1:
                return scale
        stride = max(1, stride // 4)


def _all_vary(experiments: Sequence[Trajectory], stride: int) -> bool:
    """Means over a whole period of a square wave would not."""
    longest = max(experiments, key=len)
    means = block_means(np.hstack([longest.u, longest.d]), stride)
    return stride == 1 or bool(np.ptp(means, axis=0).all())


def _fitted(experiments: Sequence[Trajectory], stride: int, lags: int, thorough: bool) -> ModelSet:
    steps, longest = sum(map(len, experiments)) // stride, max(map(len, experiments)) // stride
    lags = max(
        1, min(lags, longest // 3, max(int(steps * _WINDOW_SHARE), min(steps // 4, _USUAL_LAGS)))
    )
    first, most = experiments[0], MOST_STEPS if thorough else MOST_STEPS // 10
    task = Task(first.u.shape[1], first.y.shape[1], lags, 1, disturbances=first.d.shape[1])
    dataset = Dataset(most_excited(experiments, most * stride), task, True, False, stride)
    search = Search(dataset, feedthrough=None, longest=_DENSE_LAGS)
    candidates = [
        candidates_for(search, dataset.coordinates, output, thorough)
        for output in range(task.outputs)
    ]
    posterior = search.average(candidates)
    coefficients = np.concatenate([posterior.coefficients[None], posterior.draws(_DRAWS)])
    noise = triangle(posterior.residuals()).T / np.sqrt(search.samples)
    return ModelSet(coefficients, noise, dataset.coordinates)
