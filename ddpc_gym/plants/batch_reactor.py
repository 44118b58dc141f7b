"""The benchmark plant `BatchReactor-v0`: an open-loop unstable chemical batch reactor.

The model is linear and discrete, with four states, two inputs, two outputs and a sample time of 0.1
s, after De Persis and Tesi (2020). Process and measurement noise enter in innovation form. The data
is recorded in closed loop, under LQG feedback with a PRBS as dither, so the plant tests how a
method copes with instability and with closed-loop data.
"""

from ddpc_gym.dynamics.feedback import LQG, with_noise
from ddpc_gym.dynamics.plant import LinearPlant
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.signals.excitations import PRBS
from ddpc_gym.signals.references import Steps


def setup() -> Setup:
    """Build the reactor with its task: set-point steps of 1 on both outputs."""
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
