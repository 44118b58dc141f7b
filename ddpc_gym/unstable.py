"""Benchmarks on which a short horizon fails: two unstable plants, and one with unstable zeros."""

import numpy as np

from ddpc_gym.excitations import PRBS, RandomSteps
from ddpc_gym.feedback import LQG, with_noise
from ddpc_gym.plants import LinearPlant
from ddpc_gym.references import Steps
from ddpc_gym.setups import Setup
from ddpc_gym.systems import linear_plant


def batch_reactor() -> Setup:
    A = [
        [1.178, 0.001, 0.511, -0.403],
        [-0.051, 0.661, -0.011, 0.061],
        [0.076, 0.335, 0.560, 0.382],
        [0.0, 0.335, 0.089, 0.849],
    ]
    B = [[0.004, -0.087], [0.467, 0.001], [0.213, -0.235], [0.213, -0.016]]
    C = [[1.0, 0.0, 1.0, -1.0], [0.0, 1.0, 0.0, 0.0]]
    plant, noise_std = with_noise(LinearPlant(A, B, C), [0.003] * 4, [0.01] * 2)
    return Setup.of(
        plant,
        reference=Steps([[0, 0], [1, 0], [1, 1], [0, 1], [-1, -1], [-1, 0]], hold=50),
        excitation=PRBS(0.5),
        feedback=LQG(state_weight=1.0, input_weight=10.0),
        noise_std=noise_std,
        excitation_steps=500,
        episode_steps=800,
        input_min=-10.0,
        input_max=10.0,
        error_weight=1.0,
        change_weight=0.1,
    )


def cart_pendulum() -> Setup:
    cart, mass, friction, inertia, length, gravity = 0.5, 0.2, 0.1, 0.006, 0.3, 9.8
    lever = mass * length
    # Takes the force on the cart and the torque on the pole to their accelerations.
    mobility = np.linalg.inv([[cart + mass, -lever], [-lever, inertia + lever * length]])
    A, B = np.zeros((4, 4)), np.zeros(4)
    A[0, 1] = A[2, 3] = 1.0
    A[1::2, 1:3] = mobility * [-friction, lever * gravity]
    B[1::2] = mobility[:, 0]
    upright = linear_plant((A, B, np.eye(4)[::2]), dt=0.02)
    plant, noise_std = with_noise(upright, [0, 0.001, 0, 0.002], [0.001, 0.002])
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


def linear_four_tank() -> Setup:
    A = [[0.921, 0, 0.041, 0], [0, 0.918, 0, 0.033], [0, 0, 0.924, 0], [0, 0, 0, 0.937]]
    B = [[0.017, 0.001], [0.001, 0.023], [0, 0.061], [0.072, 0]]
    return Setup.of(
        (A, B, np.eye(2, 4)),
        reference=Steps([[0.0, 0.0], [0.65, 0.77]], hold=200),
        excitation=RandomSteps(1.0),
        noise_std=0.00115,
        excitation_steps=400,
        episode_steps=1000,
        error_weight=3.0,
        input_weight=1e-4,
        change_weight=0.0,
    )
