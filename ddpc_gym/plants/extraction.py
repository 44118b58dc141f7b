"""A counter-current extraction column of five stages."""

import math
from typing import NamedTuple

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled, inlined
from ddpc_gym.dynamics.nonlinear import NonlinearPlant
from ddpc_gym.plants.integration import runge_kutta
from ddpc_gym.setups.episodic import EpisodicSetup


class _Parameters(NamedTuple):
    """The physical parameters of the column, in the units of its equations."""

    volume: float = 5.0  # the hold-up of each phase in one stage
    transfer: float = 25.0  # the mass transfer coefficient of one stage
    liquid_feed: float = 0.6  # X_0, the concentration of the entering liquid
    gas_feed: float = 0.05  # Y_6, the concentration of the entering gas


# Numba compiles a global named tuple as constants, but cannot read the attributes of a class.
_COLUMN = _Parameters()
# The column has this many stages, each with one liquid and one gas concentration as states.
_STAGES = 5


class ExtractionColumn(NonlinearPlant):
    """With q = 25 (X_i - Y_i^2), X_0 = 0.6 and Y_6 = 0.05:

        5 X_i' = L (X_{i-1} - X_i) - q,    5 Y_i' = G (Y_{i+1} - Y_i) + q

    The inputs are the flows L and G. The output is X_5, every unit of time.
    """

    states, inputs, outputs = 2 * _STAGES, 2, 1
    start = (0.55, 0.45, 0.4, 0.35, 0.25, 0.3, 0.25, 0.2, 0.15, 0.1)

    def advance(self, x: Array, u: Array) -> Array:
        return _integrate_sample(x, u)

    def measure(self, x: Array) -> Array:
        return x[..., _STAGES - 1 : _STAGES]


@inlined
def _derivatives(x: Array, u: Array, out: Array) -> None:
    for i in range(_STAGES):
        liquid, gas = x[i], x[_STAGES + i]
        liquid_in = x[i - 1] if i else _COLUMN.liquid_feed
        gas_in = x[_STAGES + i + 1] if i + 1 < _STAGES else _COLUMN.gas_feed
        transfer = _COLUMN.transfer * (liquid - gas * gas)
        out[i] = (u[0] * (liquid_in - liquid) - transfer) / _COLUMN.volume
        out[_STAGES + i] = (u[1] * (gas_in - gas) + transfer) / _COLUMN.volume


@compiled
def _integrate_sample(states: Array, inputs: Array) -> Array:
    """No step is longer than the fastest time constant."""
    states, work = states.copy(), np.empty((3, 2 * _STAGES))
    for row in range(len(states)):
        u = inputs[row]
        steps = math.ceil((max(abs(u[0]), abs(u[1])) + 3 * _COLUMN.transfer) / _COLUMN.volume)
        for _ in range(steps):
            runge_kutta(_derivatives, states[row], u, 1 / steps, work)
    return states


def setup() -> EpisodicSetup:
    low, high = np.array([5.0, 10.0]), np.array([500.0, 1000.0])
    return EpisodicSetup.of_plant(
        ExtractionColumn(),
        reference=np.repeat([0.3, 0.4, 0.3], [15, 30, 15]),
        excitation_steps=1000,
        episode_steps=60,
        future=10,
        input_min=low,
        input_max=high,
        input_weight=0.0,
        change_weight=0.1 / (high - low) ** 2,
    )
