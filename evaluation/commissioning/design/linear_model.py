"""Export of a design's nominal model as a discrete-time state space, for other tools.

The identified model works in scaled signals. This module undoes the scaling, so that `Design.model`
is in the log's own units and can be passed to python-control.
"""

from typing import NamedTuple

import numpy as np

from agents.tuning.specification import Specification
from ddpc_gym.checks import Array


class LinearModel(NamedTuple):
    """A discrete-time state-space model, in deviations from rest.

        x_{k+1} = A x_k + B w_k,    y_k = C x_k + D w_k

    Here w holds the inputs and then the measured disturbances, and y the outputs. A step lasts `dt`
    in the log's time unit. The fields are in the order that `control.ss(*model)` takes.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float


def linear_model(spec: Specification, sample_time: float) -> LinearModel:
    """Return the reduced nominal model in the log's units, given the log's `sample_time`."""
    plant, scales = spec.nominal.plant, spec.models.scaling
    w, y = scales.u_scale, scales.y_scale[:, None]
    A, dt = np.array(plant.A), scales.stride * sample_time
    return LinearModel(A, plant.B / w, y * plant.C, y * plant.D / w, dt)
