"""Model validation by free-run simulation: the identified model's outputs beside the measured ones.

The nominal ARX model starts from one window of measurements, and is then driven by the log's inputs
and measured disturbances alone, with its own predictions as its past outputs. That is a harder test
than one-step prediction. Unmeasured disturbances and drift are not simulated. The page that
`design` writes plots the result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.identification.arx.regression import prepend_rest
from agents.identification.dataset import MAX_SEARCH_STEPS, block_means
from agents.models.arx import RegressorLayout
from agents.models.uncertainty.model_set import ModelSet
from agents.models.uncertainty.varying_set import VaryingModelSet
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array


class Simulation(NamedTuple):
    """Measured and simulated outputs, in the units of the signals that the models were fitted to.

    Attributes:
        samples: The time of each step, in samples of the log.
        measured: The measured outputs, in shape (time, output).
        simulated: The model's outputs, in the same shape. The first window initialises the model
            and is NaN, unless a window of rest was put before a step test.
        restarts: The number of samples between restarts from the measurements, or None for no
            restarts.
    """

    samples: Array
    measured: Array
    simulated: Array
    restarts: int | None


def simulate_log(models: ModelSet, experiments: Sequence[Trajectory]) -> Simulation:
    """Simulate the nominal model over the longest experiment, for up to `MAX_SEARCH_STEPS` steps.

    A model that does not settle would drift away from the measurements, so it restarts from them
    after every window.
    """
    if isinstance(models, VaryingModelSet):
        return simulate_log(models.lifted, [*map(models.lifting.trajectory, experiments)])
    scaling, past, stride = models.scaling, models.scaling.past, models.stride
    run = max(experiments, key=len)[: MAX_SEARCH_STEPS * stride]
    [padded], nominal = prepend_rest([run], past * stride), models[:1]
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
