"""The nominal model, driven by a log's inputs alone, beside the outputs that were measured."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.identification.arx.regression import after_rest
from agents.identification.dataset import block_means
from agents.models.arx import RegressorLayout
from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# More than a figure can show.
_MAX_STEPS = 4000


class Simulation(NamedTuple):
    """In the signals that the models were fitted to. Times are in samples of the log.

    Attributes:
        measured, simulated: By (time, output). The first window starts the model, and is NaN.
        restarts: How often it starts again from the measurements, or None if it never does.
    """

    samples: Array
    measured: Array
    simulated: Array
    restarts: int | None


def simulated(models: ModelSet, experiments: Sequence[Trajectory]) -> Simulation:
    """The longest experiment. A plant that does not settle strays, so it restarts each window."""
    scaling, past, stride = models.scaling, models.scaling.past, models.stride
    run = max(experiments, key=len)[: _MAX_STEPS * stride]
    [padded], nominal = after_rest([run], past * stride), models[:1]
    w, y = scaling.signals(
        *(block_means(s, stride) for s in (np.hstack([padded.u, padded.d]), padded.y))
    )
    constant = models.coefficients[0][:, RegressorLayout(scaling).one].sum(axis=1)
    length = len(y) if models.settles else past
    outputs, history = np.full(y.shape, np.nan), np.hstack([y, w])
    for start in range(past, len(y), length):
        x = history[start - past : start][::-1].reshape(1, -1)
        for k in range(start, min(start + length, len(y))):
            x, outputs[k] = nominal.step(x, w[None, k], constant)
    steps = len(run) // stride
    measured, model = (scaling.y_centre + scaling.y_scale * s[-steps:] for s in (y, outputs))
    restarts = None if length == len(y) else length * stride
    return Simulation(stride * np.arange(steps, dtype=float), measured, model, restarts)
