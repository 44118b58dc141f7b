"""The benchmark plant `Boeing747-v0`: the linearised longitudinal dynamics of a Boeing 747.

The inputs are elevator and throttle, and the outputs speed and climb rate. The continuous-time
model has four states, and is sampled every 0.1 s with a zero-order hold. The plant tests
multivariable control with output limits.
"""

from ddpc_gym.setups.tracking import Setup
from ddpc_gym.signals.excitations import PRBS
from ddpc_gym.signals.references import Steps


def setup() -> Setup:
    """Build the aircraft with its task, in which one set-point lies just beyond the speed limit."""
    A = [
        [-0.003, 0.039, 0.0, -0.322],
        [-0.065, -0.319, 7.74, 0.0],
        [0.02, -0.101, -0.429, 0.0],
        [0.0, 0.0, 1.0, 0.0],
    ]
    B = [[0.010, 1.0], [-0.18, -0.04], [-1.16, 0.598], [0.0, 0.0]]
    C = [[1.0, 0.0, 0.0, 0.0], [0.0, -1.0, 0.0, 7.74]]
    return Setup.of(
        (A, B, C),
        dt=0.1,
        reference=Steps([[10, 0], [26, 0], [10, 12], [0, 0], [-10, -12], [0, 0]], hold=100),
        excitation=PRBS(3.0),
        noise_std=0.25,
        excitation_steps=2539,
        episode_steps=1400,
        input_min=-20.0,
        input_max=20.0,
        output_min=[-25.0, -15.0],
        output_max=[25.0, 15.0],
        error_weight=10.0,
        input_weight=0.01,
        change_weight=0.0,
    )
