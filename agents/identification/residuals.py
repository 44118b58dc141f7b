"""How well a predictor did on its own data, which a running loop is held against."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.identification import hankel
from agents.identification.dataset import Dataset
from agents.models.predictor import Predictor
from agents.models.state_space import fitted_run
from ddpc_gym.checks import Array

# Enough to know the size of the errors to a few percent.
_MAX_SAMPLES = 1000


class Baseline(NamedTuple):
    """For each output: the RMS one-step error, and the share of samples that repeat the last."""

    error: Array
    repeats: Array


def with_final_state(predictor: Predictor, dataset: Dataset) -> Predictor:
    """The predictor with its state after the data, if it has a state."""
    if predictor.states and predictor.model and predictor.state is None:
        u, y = (signal[-_MAX_SAMPLES:] for signal in dataset.experiments[-1])
        return replace(predictor, state=fitted_run(predictor.model, u, y)[0])
    return predictor


def baseline(predictor: Predictor, dataset: Dataset) -> Baseline:
    scaling, task = dataset.scaling, dataset.task
    longest = max(dataset.experiments, key=lambda signals: len(signals[0]))
    u, y = (signal[-_MAX_SAMPLES - task.past - task.future :] for signal in longest)
    if predictor.states and predictor.model:
        errors = fitted_run(predictor.model, u, y)[1]
    else:
        rows, size = next(hankel.blocks([(u, y)], scaling, task.future)), dataset.regressors()
        predicted = rows[:, :size] @ predictor.response[: task.outputs, :size].T
        errors = rows[:, size : size + task.outputs] - predicted
    changes = y if scaling.offset_free else np.diff(y, axis=0)
    error = np.sqrt(np.square(errors).mean(axis=0)) * scaling.y_scale
    return Baseline(error, (changes == 0).mean(axis=0))
