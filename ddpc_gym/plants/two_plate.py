"""The benchmark plant `TwoPlate-v0`: two rotating plates, joined by flexible shafts.

This is the fifth-order plant of van Wingerden, Mulders, Dinkla, Oomen and Verhaegen, "Data-enabled
predictive control with instrumental variables: the direct equivalence with subspace predictive
control", whose study the benchmark reproduces. It has one input and one output. The discrete-time
model is in observer canonical form, and its noise e enters in innovation form:

    x_{k+1} = A x_k + B u_k + K e_k,    y_k = C x_k + e_k.
"""

import numpy as np

from ddpc_gym.dynamics.plant import LinearPlant
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.signals.excitations import Gaussian
from ddpc_gym.signals.references import SquareWave


def setup() -> Setup:
    """Build the plates with their task: a square wave of 0 and 100, with input and rate limits."""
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
