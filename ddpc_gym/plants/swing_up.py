"""The nonlinear benchmark plant `CartPoleSwingUp-v0`: a pole that hangs from a cart.

A controller has to swing the pole up and balance it, by a limited force on the cart. The pole is a
uniform rod. The equations of motion are integrated by the classical Runge-Kutta method with a fixed
step, compiled with Numba.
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
    """The physical parameters of the cart and the pole."""

    cart_mass: float = 0.5  # M, in kg
    pole_mass: float = 0.5  # m, in kg
    length: float = 0.6  # l, the pole's full length, in m
    friction: float = 0.1  # b, the cart's viscous friction, in N s/m
    gravity: float = 9.82  # g, in m/s^2


# Numba compiles a global named tuple as constants, but cannot read the attributes of a class.
_CART_POLE = _Parameters()
# A sample lasts this many seconds, and is integrated in this many equal Runge-Kutta steps.
_SAMPLE_TIME, _SUBSTEPS = 0.05, 4


class CartPole(NonlinearPlant):
    """A cart at position x with velocity v, and a pole at angle a (0 upright) with velocity w.

    The input is the force F in N. With s = sin a, c = cos a and f = F - b v,

        v' = (4 f + 3 m g s c - 2 m l w^2 s) / (4 (M + m) - 3 m c^2),
        w' = (6 (M + m) g s + 6 f c - 3 m l w^2 s c) / (l (4 (M + m) - 3 m c^2)).

    M and m are the masses of cart and pole, l is the pole's length, b the cart's friction and g
    gravity. The state is (x, v, a, w). The outputs are (x, v, c, s, w), sampled every 0.05 s.
    """

    states, inputs, outputs, start = 4, 1, 5, (0.0, 0.0, math.pi, 0.0)

    def advance(self, x: Array, u: Array) -> Array:
        return _integrate_sample(x, u)

    def measure(self, x: Array) -> Array:
        angle = x[..., 2:3]
        return np.concatenate([x[..., :2], np.cos(angle), np.sin(angle), x[..., 3:]], axis=-1)


@inlined
def _derivatives(x: Array, u: Array, out: Array) -> None:
    M, m, length, b, g = _CART_POLE
    v, s, c, w = x[1], math.sin(x[2]), math.cos(x[2]), x[3]
    force, centrifugal, mass = u[0] - b * v, m * length * w * w * s, M + m
    inertia = 4 * mass - 3 * m * c * c
    out[0], out[2] = v, w
    out[1] = (4 * force + 3 * m * g * s * c - 2 * centrifugal) / inertia
    out[3] = (6 * mass * g * s + 6 * force * c - 3 * centrifugal * c) / (length * inertia)


@compiled
def _integrate_sample(states: Array, inputs: Array) -> Array:
    """Integrate each state of a batch over one sample, with its input held."""
    states, work = states.copy(), np.empty((3, 4))
    for i in range(len(states)):
        for _ in range(_SUBSTEPS):
            runge_kutta(_derivatives, states[i], inputs[i], _SAMPLE_TIME / _SUBSTEPS, work)
    return states


def setup() -> EpisodicSetup:
    """Build the cart-pole with its task: from hanging at rest to upright at x = 0."""
    return EpisodicSetup.of_plant(
        CartPole(),
        set_point=[0.0, 0.0, 1.0, 0.0, 0.0],
        noise_std=0.01,
        excitation_steps=600,
        episode_steps=100,
        future=25,
        input_min=-10.0,
        input_max=10.0,
        error_weight=[0.5, 0.01, 1.0, 1.0, 0.01],
        input_weight=0.001,
    )
