"""The benchmark plant `CartPendulum-v0`: an inverted pendulum on a cart, linearised upright.

The input is the force F on the cart, and the outputs are its position x and the pole's angle a:

    (M + m) x'' - m l a'' = F - b x',    (I + m l^2) a'' - m l x'' = m g l a.

M and m are the masses of cart and pole, b is the cart's viscous friction, and g is gravity. The
pole's centre of mass lies at l from the pivot, and I is its inertia about that centre. Units are
SI. The state (x, x', a, a') is sampled every 0.02 s with a zero-order hold. The plant is unstable,
so its data is recorded under LQG feedback.
"""

import numpy as np

from ddpc_gym.dynamics.conversion import linear_plant
from ddpc_gym.dynamics.feedback import LQG, with_noise
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.signals.excitations import PRBS
from ddpc_gym.signals.references import Steps


def setup() -> Setup:
    """Build the pendulum with its task: move the cart by 0.3 m and back, with the pole upright."""
    cart, mass, friction, inertia, length, gravity = 0.5, 0.2, 0.1, 0.006, 0.3, 9.8
    lever = mass * length
    # The inverse mass matrix maps the cart's force and the pole's torque to their accelerations.
    inverse_mass = np.linalg.inv([[cart + mass, -lever], [-lever, inertia + lever * length]])
    A, B = np.zeros((4, 4)), np.zeros(4)
    A[0, 1] = A[2, 3] = 1.0
    A[1::2, 1:3] = inverse_mass * [-friction, lever * gravity]
    B[1::2] = inverse_mass[:, 0]
    upright = linear_plant((A, B, np.eye(4)[::2]), dt=0.02)
    # These are standard deviations, in the units of the states and the outputs.
    plant, noise_std = with_noise(upright, process=[0, 0.001, 0, 0.002], measurement=[0.001, 0.002])
    return Setup.of(
        plant,
        reference=Steps([[0.0, 0.0], [0.3, 0.0]], hold=200),
        excitation=PRBS(1.0, hold=2),
        feedback=LQG(state_weight=[10.0, 0.0, 1.0, 0.0], input_weight=1.0),
        noise_std=noise_std,
        excitation_steps=1000,
        episode_steps=1000,
        input_min=-10.0,
        input_max=10.0,
        error_weight=100.0,
        change_weight=0.1,
    )
