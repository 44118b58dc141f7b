"""A simulated nonlinear plant's own equations as a `Model`, for the oracle of the benchmark."""

import numpy as np

from agents.models.model import Model
from ddpc_gym.checks import Array
from ddpc_gym.dynamics.nonlinear import NonlinearPlant


class TruePlant(Model):
    """The model that `OracleMPC` plans through.

    Its state need not follow from a past window, so the MPC tracks it by an extended Kalman filter.
    `state` gives only that in which the plant begins an episode.
    """

    def __init__(self, plant: NonlinearPlant) -> None:
        self.plant = plant

    def step(self, x: Array, u: Array) -> Array:
        return self.plant.advance(x, u)

    def state(self, u_past: Array, y_past: Array) -> Array:
        return np.array([self.plant.first_state(y[-1]) for y in y_past])

    def output(self, x: Array) -> Array:
        return self.plant.measure(x)
