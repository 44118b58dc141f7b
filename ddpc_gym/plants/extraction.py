"""The nonlinear benchmark plant `ExtractionColumn-v0`: a counter-current extraction column.

A solute passes from a liquid to a gas, which flow through five stages in opposite directions. The
plant has ten states, one measured output, and a gain that varies with the flows. Its mass balances
are integrated by the classical Runge-Kutta method, compiled with Numba.
"""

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
    """The column, with concentrations X_i in the liquid and Y_i in the gas of stages i = 1 to 5.

        5 X_i' = L (X_{i-1} - X_i) - q_i,    5 Y_i' = G (Y_{i+1} - Y_i) + q_i

    The mass transfer is q_i = 25 (X_i - Y_i^2), and the feeds are X_0 = 0.6 and Y_6 = 0.05. The
    state is all X_i and then all Y_i. The inputs are the liquid flow L and the gas flow G. The
    output is X_5, sampled once per unit of time.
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
    """Integrate each state of a batch over one sample, with its input held.

    No step exceeds a rough estimate of a stage's time constant, volume / (max(L, G) + 3 transfer).
    """
    states, work = states.copy(), np.empty((3, 2 * _STAGES))
    for row in range(len(states)):
        u = inputs[row]
        steps = math.ceil((max(abs(u[0]), abs(u[1])) + 3 * _COLUMN.transfer) / _COLUMN.volume)
        for _ in range(steps):
            runge_kutta(_derivatives, states[row], u, 1 / steps, work)
    return states


def setup() -> EpisodicSetup:
    """Build the column with its task: take the outlet concentration from 0.3 to 0.4 and back."""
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
