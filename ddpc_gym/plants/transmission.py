"""The benchmark plant `FlexibleTransmission-v0`: Landau's flexible transmission.

The plant has one input and one output, a sample time of 0.05 s, a delay of three samples and a
non-minimum-phase zero. Its two lightly damped modes move with the load, so the benchmark also uses
it to test adaptation to a change of plant. Under each load, the transfer function is

    G(z) = (b1 z + b0) / (z^4 + a1 z^3 + a2 z^2 + a3 z + a4).
"""

import numpy as np

from ddpc_gym.dynamics.plant import LinearPlant
from ddpc_gym.errors import lookup
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.signals.excitations import PRBS
from ddpc_gym.signals.references import SquareWave

# Each load has the coefficients (b1, b0) and (a1, a2, a3, a4) of G(z).
_LOADS = {
    "none": ((0.28261, 0.50666), (-1.41833, 1.58939, -1.31608, 0.88642)),
    "half": ((0.10276, 0.18123), (-1.99185, 2.20265, -1.84083, 0.89413)),
    "full": ((0.06408, 0.10407), (-2.09679, 2.31962, -1.93353, 0.87129)),
}


def flexible_transmission(load: str = "none") -> LinearPlant:
    """Build Landau's flexible transmission, a lightly damped plant sampled every 0.05 s.

    The state is the last four outputs and three inputs. This non-minimal realisation means the same
    under every load, so one load can take over from another in `Setup.plant_changes`.

    Args:
        load: "none", "half" or "full".

    Returns:
        A `LinearPlant` with seven states, one input and one output.

    Raises:
        InputError: If `load` is unknown.
    """
    (b1, b0), denominator = lookup("load", load, _LOADS)
    A = np.eye(7, k=-1)
    A[0] = [*np.negative(denominator), 0.0, b1, b0]
    A[4] = 0.0
    return LinearPlant(A, B=np.eye(7)[4], C=np.eye(7)[0])


def setup() -> Setup:
    """Build the unloaded transmission with its task: a square wave, under input and rate limits."""
    return Setup.of(
        flexible_transmission("none"),
        reference=SquareWave(-1.0, 1.0, period=200),
        excitation=PRBS(0.5),
        noise_std=0.02,
        excitation_steps=1200,
        episode_steps=1800,
        input_min=-1.5,
        input_max=1.5,
        rate_max=0.5,
        error_weight=1.0,
        change_weight=0.1,
    )
