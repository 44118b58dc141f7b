"""The benchmark plant `LinearFourTank-v0`: a linearised, non-minimum-phase four-tank process.

The discrete-time model, after Berberich et al. (2021), has the four levels as states, two pumps as
inputs, and the two lower levels as outputs. It is stable, but a transmission zero at z = 1.06
causes a slow inverse response. A predictive controller with a short horizon and no terminal cost
fails on it.
"""

import numpy as np

from ddpc_gym.setups.tracking import Setup
from ddpc_gym.signals.excitations import RandomSteps
from ddpc_gym.signals.references import Steps


def setup() -> Setup:
    """Build the tanks with their task: set-point steps to (0.65, 0.77) and back, without limits."""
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
