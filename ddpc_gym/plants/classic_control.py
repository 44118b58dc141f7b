"""Tracking tasks on Gymnasium's `Pendulum-v1` and `MountainCarContinuous-v0`.

The benchmark's scenarios `pendulum` and `mountain-car` run Gymnasium's own environments, with the
set-points and weights given here. The two classes repeat those environments' equations
(semi-implicit Euler steps) for the oracle, a nonlinear MPC that is given the true model. In the
equations, a trailing + marks the value at the next sample.
"""

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.dynamics.nonlinear import NonlinearPlant
from ddpc_gym.setups.episodic import EpisodicSetup


class Pendulum(NonlinearPlant):
    """The equations of `Pendulum-v1`, with angle a (0 upright), angular velocity w and torque u.

        w+ = clip(w + 0.05 (15 sin a + 3 u), +-8),    a+ = a + 0.05 w+

    The state is (a, w), in rad and rad/s, and the outputs are (cos a, sin a, w).
    """

    states, inputs, outputs, start = 2, 1, 3, (np.pi, 0.0)

    def advance(self, x: Array, u: Array) -> Array:
        angle = x[:, :1]
        speed = np.minimum(np.maximum(x[:, 1:] + 0.75 * np.sin(angle) + 0.15 * u, -8.0), 8.0)
        return np.concatenate([angle + 0.05 * speed, speed], axis=-1)

    def measure(self, x: Array) -> Array:
        return np.concatenate([np.cos(x[..., :1]), np.sin(x[..., :1]), x[..., 1:]], axis=-1)

    def first_state(self, y: Array) -> Array:
        return np.array([np.arctan2(y[1], y[0]), y[2]])


class MountainCar(NonlinearPlant):
    """The equations of `MountainCarContinuous-v0`, with position x, velocity v and force u.

        v+ = clip(v + 0.0015 u - 0.0025 cos 3x, +-0.07),    x+ = x + v+

    A wall at x = -1.2 stops the car. The state and the outputs are both (x, v).
    """

    states, inputs, outputs, start = 2, 1, 2, (-0.5, 0.0)

    def advance(self, x: Array, u: Array) -> Array:
        speed = x[:, 1:] + 0.0015 * u - 0.0025 * np.cos(3 * x[:, :1])
        speed = np.minimum(np.maximum(speed, -0.07), 0.07)
        position = x[:, :1] + speed
        return np.concatenate([np.maximum(position, -1.2), speed * (position > -1.2)], axis=-1)

    def first_state(self, y: Array) -> Array:
        return y


def pendulum() -> EpisodicSetup:
    """Build the swing-up task, with weights that imitate the environment's reward.

    The cost 2 (cos a - 1)^2 + sin^2 a stands for the reward's a^2. The other weights are the same.
    """
    return EpisodicSetup.of_environment(
        "Pendulum-v1",
        plant=Pendulum(),
        set_point=[1.0, 0.0, 0.0],
        excitation_steps=400,
        error_weight=[2.0, 1.0, 0.1],
        input_weight=0.001,
    )


def mountain_car() -> EpisodicSetup:
    """Build the task of driving to the end of the track, which lies beyond the goal's flag.

    The input has the same weight as in the environment's reward.
    """
    return EpisodicSetup.of_environment(
        "MountainCarContinuous-v0",
        plant=MountainCar(),
        set_point=[0.6, 0.0],
        excitation_steps=1000,
        future=120,
        error_weight=[1.0, 0.0],
        input_weight=0.1,
    )
