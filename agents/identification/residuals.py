"""A fitted predictor's one-step residuals on its own data, and its state at the end of that data.

`PredictiveAgent.fit` computes both. The residuals' statistics, the `Baseline`, are saved with the
controller. A running `Loop` compares its own prediction errors and readings with them, to detect a
model that no longer fits or a frozen sensor. For a state-space model, the residuals are the
innovations of its Kalman predictor.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from agents.identification import hankel
from agents.identification.dataset import SUBSAMPLE, Dataset
from agents.models.model import Model, simulate
from agents.models.predictor import Predictor
from agents.models.state_space import state_and_innovations
from agents.significance import ERROR_FLOOR
from ddpc_gym import LinearPlant
from ddpc_gym.checks import Array


class Baseline(NamedTuple):
    """The normal behaviour of each output in the fitted data.

    Attributes:
        error: The RMS one-step prediction error, in the plant's units.
        repeats: The fraction of samples that exactly repeat the previous one.
    """

    error: Array
    repeats: Array


def with_final_state(predictor: Predictor, dataset: Dataset) -> Predictor:
    """Return the predictor with its state at the end of the last experiment, if it needs one."""
    if predictor.states and predictor.model and predictor.state is None:
        u, y = (signal[-SUBSAMPLE:] for signal in dataset.experiments[-1])
        return replace(predictor, state=_filtered(predictor, dataset, u, y)[0])
    return predictor


def _filtered(predictor: Predictor, dataset: Dataset, u: Array, y: Array) -> tuple[Array, Array]:
    """Return the final state and the innovations of a predictor's model, on scaled signals.

    Under a gain schedule, each region has inputs of its own, which are zero outside it.
    """
    model: Any = predictor.model
    if schedule := predictor.schedule:
        scaling, at = dataset.scaling, dataset.control_task.inputs + schedule.channel
        regions = np.searchsorted(
            schedule.edges, scaling.u_centre[at] + scaling.u_scale[at] * u[:, at]
        )
        models: Any = [each.model for each in schedule.predictors]
        u = np.column_stack([u, np.ones(len(u))])
        u = np.hstack([u * (regions == region)[:, None] for region in range(len(models))])
        # The last column is that of the common constant, which is not needed.
        B = np.hstack([*(each.B for each in models), 0 * model.B[:, -1:]])
        D = np.hstack([*(each.D for each in models), 0 * model.D[:, -1:]])
        model = LinearPlant(model.A, B, model.C, D, model.K)
    return state_and_innovations(model, u, y)


def baseline(predictor: Predictor, dataset: Dataset) -> Baseline:
    """Compute the `Baseline` from about the last `SUBSAMPLE` steps of the longest experiment.

    The predictor must be in the dataset's scaled coordinates.
    """
    scaling, task = dataset.scaling, dataset.task
    longest = max(dataset.experiments, key=lambda signals: len(signals[0]))
    u, y = (signal[-SUBSAMPLE - task.past - task.future :] for signal in longest)
    if predictor.states and predictor.model:
        errors = _filtered(predictor, dataset, u, y)[1]
    else:
        rows, size = next(hankel.blocks([(u, y)], scaling, task.future)), dataset.regressors()
        predicted = rows[:, :size] @ predictor.response[: task.outputs, :size].T
        errors = rows[:, size : size + task.outputs] - predicted
    changes = y if scaling.offset_free else np.diff(y, axis=0)
    error = np.sqrt(np.square(errors).mean(axis=0)) * scaling.y_scale
    return Baseline(error, (changes == 0).mean(axis=0))


def model_baseline(model: Model, dataset: Dataset) -> Baseline | None:
    """Compute a one-step model's `Baseline` from about `SUBSAMPLE` windows; None without any."""
    past, driven = dataset.task.past, dataset.task.inputs
    runs = [np.hstack(run) for run in dataset.runs if len(run[0]) > past]
    if not runs:
        return None
    every = -(-sum(map(len, runs)) // SUBSAMPLE)
    blocks = (block[::every] for run in runs for block in hankel.windows(run, past + 1))
    w, y = np.split(np.concatenate([*blocks]), [driven], axis=2)
    with np.errstate(all="ignore"):
        errors = y[:, -1] - simulate(model, w[:, :-1], y[:, :-1], w[:, -1:])[:, 0]
        error = np.sqrt(np.square(errors).mean(axis=0))
    # A noise-free reading is constant at rest, which `Loop` must not take for a frozen sensor.
    is_exact = error <= ERROR_FLOOR * (y[:, -1] - y[:, -2]).std(axis=0)
    repeats = np.maximum((y[:, -1] == y[:, -2]).mean(axis=0), is_exact)
    return Baseline(error, repeats) if np.isfinite(error).all() else None
