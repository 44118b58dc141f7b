"""The paper's plant: two rotating plates, joined by flexible shafts."""

import numpy as np

from ddpc_gym.dynamics.plant import LinearPlant
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.signals.excitations import Gaussian
from ddpc_gym.signals.references import SquareWave


def setup() -> Setup:
    A = np.eye(5, k=1)
    A[:, 0] = [4.4, -8.09, 7.83, -4.0, 0.86]
    B = [0.00098, 0.01299, 0.01859, 0.0033, -0.00002]
    K = [2.3, -6.64, 7.515, -4.0146, 0.86336]
    return Setup.of(
        LinearPlant(A, B, C=np.eye(5)[0], K=K),
        reference=SquareWave(0.0, 100.0, period=200),
        excitation=Gaussian(1.0),
        noise_std=0.1,
        excitation_steps=1200,
        episode_steps=1800,
        input_min=-15.0,
        input_max=15.0,
        rate_max=3.75,
        error_weight=100.0,
        change_weight=10.0,
    )
