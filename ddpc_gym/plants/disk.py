"""The nonlinear benchmark plant `UnbalancedDisk-v0`: a motor-driven disk with an eccentric mass.

The motor is too weak to lift the mass directly, so a controller has to swing it up, against dry
friction and without a measurement of speed. The equation of motion is integrated by the classical
Runge-Kutta method with a variable step, compiled with Numba.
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
    """The physical parameters of the disk. Torques are divided by its moment of inertia."""

    gravity: float = 11.33985**2  # the square of the natural frequency, in rad/s^2
    damping: float = 1.332834  # viscous friction, in 1/s
    friction: float = 6.06273  # Coulomb friction, in rad/s^2
    slip: float = 0.001  # the speed over which tanh smooths the Coulomb friction, in rad/s
    motor: float = 28.136158  # the motor's gain, in rad/s^2 per volt


# Numba compiles a global named tuple as constants, but cannot read the attributes of a class.
_DISK = _Parameters()
# The disk is sampled at this interval, in seconds.
_SAMPLE_TIME = 0.025
# An integration step lies between these lengths, in seconds. At speeds below `slip`,
# Runge-Kutta is stable only for steps up to 2.78 slip / friction, so the minimum is below that.
_MIN_STEP, _MAX_STEP = 2 * _DISK.slip / _DISK.friction, _SAMPLE_TIME / 4


class UnbalancedDisk(NonlinearPlant):
    """The disk, with angle a in rad (0 when the mass hangs down) and motor voltage u in V.

        a'' = -11.33985^2 sin a - 1.332834 a' - 6.06273 tanh(a' / 0.001) + 28.136158 u

    The terms are gravity, viscous friction, smoothed Coulomb friction and the motor's torque. The
    state is (a, a'). The outputs are cos a and sin a, sampled every 0.025 s.
    """

    states, inputs, outputs, start = 2, 1, 2, (0.0, 0.0)

    def advance(self, x: Array, u: Array) -> Array:
        return _integrate_sample(x, u)

    def measure(self, x: Array) -> Array:
        return np.concatenate([np.cos(x[..., :1]), np.sin(x[..., :1])], axis=-1)


@inlined
def _derivatives(x: Array, u: Array, out: Array) -> None:
    friction = _DISK.damping * x[1] + _DISK.friction * math.tanh(x[1] / _DISK.slip)
    out[0], out[1] = x[1], _DISK.motor * u[0] - _DISK.gravity * math.sin(x[0]) - friction


@compiled
def _integrate_sample(states: Array, inputs: Array) -> Array:
    """Integrate each state of a batch over one sample, with its input held.

    The friction makes the equation stiff near zero speed. The step size is a heuristic: at most
    half the estimated time until the disk comes to rest, but no less than `_MIN_STEP`.
    """
    states, work = states.copy(), np.empty((3, 2))
    for i in range(len(states)):
        x, u, remaining = states[i], inputs[i], _SAMPLE_TIME
        while remaining > 0:
            drive = _DISK.motor * u[0] - _DISK.gravity * math.sin(x[0])
            if abs(drive) < _DISK.friction and abs(x[1]) < _DISK.slip:
                # The disk sticks: it creeps, for the rest of the sample, at the speed at which
                # friction balances the drive.
                x[1] = _DISK.slip * math.atanh(drive / _DISK.friction)
                x[0] += remaining * x[1]
                break
            time_to_rest = abs(x[1]) / (abs(drive) + _DISK.friction)
            h = min(remaining, _MAX_STEP, max(_MIN_STEP, time_to_rest / 2))
            runge_kutta(_derivatives, x, u, h, work)
            remaining -= h
    return states


def setup() -> EpisodicSetup:
    """Build the disk with its task: swing the mass up from rest, and hold it at the top."""
    return EpisodicSetup.of_plant(
        UnbalancedDisk(),
        set_point=[-1.0, 0.0],
        noise_std=0.001,
        excitation_steps=600,
        episode_steps=300,
        future=35,
        input_min=-3.0,
        input_max=3.0,
        error_weight=0.5,
        input_weight=0.001,
    )
