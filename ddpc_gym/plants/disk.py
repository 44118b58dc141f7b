"""A disk with an eccentric mass, whose motor is too weak to lift that without a swing."""

import math

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled, inlined
from ddpc_gym.dynamics.nonlinear import NonlinearPlant
from ddpc_gym.plants.integration import runge_kutta
from ddpc_gym.setups.episodic import EpisodicSetup

_GRAVITY, _DAMPING, _FRICTION, _MOTOR = 11.33985**2, 1.332834, 6.06273, 28.136158
_SLIP = 0.001  # rad/s, the width of the friction's step
_SAMPLE_TIME = 0.025
# Within the friction's step, Runge-Kutta is stable up to 2.78 / (friction / slip).
_MIN_STEP, _MAX_STEP = 2 * _SLIP / _FRICTION, _SAMPLE_TIME / 4


class UnbalancedDisk(NonlinearPlant):
    """a'' = -11.33985^2 sin a - 1.332834 a' - 6.06273 tanh(a' / 0.001) + 28.136158 u

    It hangs at a = 0. The outputs are cos a and sin a, every 0.025 s.
    """

    states, inputs, outputs, start = 2, 1, 2, (0.0, 0.0)

    def advance(self, x: Array, u: Array) -> Array:
        return _integrate_sample(x, u)

    def measure(self, x: Array) -> Array:
        return np.concatenate([np.cos(x[..., :1]), np.sin(x[..., :1])], axis=-1)


@inlined
def _derivatives(x: Array, u: Array, out: Array) -> None:
    friction = _DAMPING * x[1] + _FRICTION * math.tanh(x[1] / _SLIP)
    out[0], out[1] = x[1], _MOTOR * u[0] - _GRAVITY * math.sin(x[0]) - friction


@compiled
def _integrate_sample(states: Array, inputs: Array) -> Array:
    """The friction is stiff near rest, so a step goes at most half the way there."""
    states, work = states.copy(), np.empty((3, 2))
    for i in range(len(states)):
        x, u, remaining = states[i], inputs[i], _SAMPLE_TIME
        while remaining > 0:
            drive = _MOTOR * u[0] - _GRAVITY * math.sin(x[0])
            if abs(drive) < _FRICTION and abs(x[1]) < _SLIP:  # it creeps, for the whole sample
                x[1] = _SLIP * math.atanh(drive / _FRICTION)
                x[0] += remaining * x[1]
                break
            time_to_rest = abs(x[1]) / (abs(drive) + _FRICTION)
            h = min(remaining, _MAX_STEP, max(_MIN_STEP, time_to_rest / 2))
            runge_kutta(_derivatives, x, u, h, work)
            remaining -= h
    return states


def setup() -> EpisodicSetup:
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
