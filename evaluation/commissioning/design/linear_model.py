"""The most probable model in the log's own units, for other tools."""

from typing import NamedTuple

import numpy as np

from agents.tuning.specification import Specification
from ddpc_gym.checks import Array


class LinearModel(NamedTuple):
    """x_{k+1} = A x_k + B w_k, y_k = C x_k + D w_k, in deviations from rest.

    w holds the inputs and then the measured disturbances, and a step lasts `dt` in the log's time.
    The order is that of `control.ss(*model)`.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float


def linear_model(spec: Specification, sample_time: float) -> LinearModel:
    plant, scales = spec.nominal.plant, spec.models.scaling
    w, y = scales.u_scale, scales.y_scale[:, None]
    A, dt = np.array(plant.A), scales.stride * sample_time
    return LinearModel(A, plant.B / w, y * plant.C, y * plant.D / w, dt)
