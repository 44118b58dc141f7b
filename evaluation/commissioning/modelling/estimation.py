"""Model a plant from its log alone, at a rate and with a window that the log itself suggests.

Quick models at ever finer rates find the time scale T. The model set then has a window of 3 T, at
the finest rate at which the largest affordable window still spans 2 T.
"""

import contextlib
import math
import warnings
from collections.abc import Sequence

import numpy as np

from agents.identification.dataset import Data, Dataset, as_experiments
from agents.identification.model_average import Search
from agents.linalg import triangle
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory
from evaluation.commissioning.modelling.excitation import most_excited
from evaluation.commissioning.modelling.model_set import ModelSet
from evaluation.commissioning.modelling.structures import candidates_for
from evaluation.logs.log import Log

# A risk in steps of 2.5%.
_DRAWS = 40
# With fewer, not even a model of one lag has rows to spare.
_LEAST_ROWS = 8
# The work grows with the cube of lags times channels, and in proportion to the steps fitted.
_MOST_VALUES, MOST_STEPS = 600, 40_000
# The highest order. Coloured noise can need it on a fast plant too; more lags would fit noise.
_MOST_ORDER = 24
# A quick model has this many lags, and is trusted if T takes at least so many of its steps.
_QUICK_LAGS, _RESOLVED = 40, 6
# In time scales.
_WINDOW, _SHORTEST_WINDOW = 3, 2
# A window costs its length in rows, so it gets this share of them; twice that, up to the order.
_WINDOW_SHARE = 1 / 8


def checked_experiments(data: Data | Log, task: Task) -> list[Trajectory]:
    """Those that can be modelled. Data that does not suit the task is refused."""
    experiments = as_experiments(data.without_faults() if isinstance(data, Log) else data)
    if (longest := max(map(len, experiments))) < _LEAST_ROWS:
        raise InputError(
            f"The data has {longest} samples in a row, too few to judge a loop. Record about "
            "30 times the plant's rise time."
        )
    experiments = [run for run in experiments if len(run) > 2]
    Dataset(experiments, task.replace(past=1, future=1))
    return experiments


def estimated_models(experiments: Sequence[Trajectory], divides: int | None = None) -> ModelSet:
    """At a stride that divides `divides`, if that is given."""
    most = max(_MOST_VALUES // sum(s.shape[1] for s in vars(experiments[0]).values()), 4)
    with warnings.catch_warnings(action="ignore", category=DDPCWarning):  # doubt shows in the draws
        scale = _rough_time_scale(experiments, min(_QUICK_LAGS, most))
        stride = math.ceil(_SHORTEST_WINDOW * scale / most)
        if divides:
            stride = max(s for s in range(1, min(stride, divides) + 1) if divides % s == 0)
        lags = min(max(math.ceil(_WINDOW * scale / stride), _MOST_ORDER), most)
        return _fitted(experiments, stride, lags, thorough=True)


def _rough_time_scale(experiments: Sequence[Trajectory], lags: int) -> float:
    stride = _longest_window(experiments, 1) // lags
    while stride > 1:
        with contextlib.suppress(InputError):  # the means over a square wave's period never vary
            scale = _fitted(experiments, stride, lags, thorough=False).step_responses.time_scale
            if scale >= _RESOLVED * stride:
                return scale
        stride //= 4
    return _fitted(experiments, 1, lags, thorough=False).step_responses.time_scale


def _longest_window(experiments: Sequence[Trajectory], stride: int) -> int:
    """In steps. Each experiment loses one window, so it must hold a few."""
    steps, longest = sum(map(len, experiments)) // stride, max(map(len, experiments)) // stride
    share = _WINDOW_SHARE * steps
    return max(1, int(min(max(share, min(2 * share, _MOST_ORDER)), longest / 4)))


def _fitted(experiments: Sequence[Trajectory], stride: int, lags: int, thorough: bool) -> ModelSet:
    """One that is not `thorough` takes a tenth of the steps, and has no noise model."""
    first, most = experiments[0], MOST_STEPS if thorough else MOST_STEPS // 10
    lags = min(lags, _longest_window(experiments, stride))
    task = Task(first.u.shape[1], first.y.shape[1], lags, 1, disturbances=first.d.shape[1])
    dataset = Dataset(most_excited(experiments, most * stride), task, True, False, stride)
    search = Search(dataset, feedthrough=None, longest=_MOST_ORDER)
    scales, outputs = dataset.coordinates, range(task.outputs)
    posterior = search.average([candidates_for(search, scales, i, thorough) for i in outputs])
    coefficients = np.concatenate([posterior.coefficients[None], posterior.draws(_DRAWS)])
    noise = triangle(posterior.residuals()).T / np.sqrt(search.samples)
    return ModelSet(coefficients, noise, scales)
