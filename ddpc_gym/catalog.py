"""The benchmark plants. docs/plants.md gives their sources and the choices made here.

A released id never changes its behaviour for a given seed; a change gets a new version number.
"""

from collections.abc import Callable

import numpy as np

from ddpc_gym.disturbed import heated_room, wood_berry
from ddpc_gym.errors import lookup
from ddpc_gym.excitations import PRBS, Gaussian
from ddpc_gym.plants import LinearPlant
from ddpc_gym.references import SquareWave, Steps
from ddpc_gym.setups import Setup
from ddpc_gym.tanks import QuadrupleTank
from ddpc_gym.unstable import batch_reactor, cart_pendulum, linear_four_tank

# (b1, b0), (a1, a2, a3, a4) of G(z) = (b1 z + b0) / (z^4 + a1 z^3 + a2 z^2 + a3 z + a4)
_TRANSMISSION_LOADS = {
    "none": ((0.28261, 0.50666), (-1.41833, 1.58939, -1.31608, 0.88642)),
    "half": ((0.10276, 0.18123), (-1.99185, 2.20265, -1.84083, 0.89413)),
    "full": ((0.06408, 0.10407), (-2.09679, 2.31962, -1.93353, 0.87129)),
}


def flexible_transmission(load: str = "none") -> LinearPlant:
    """Landau's flexible transmission with a load of "none", "half" or "full".

    The state is the last four outputs and three inputs, so it means the same under every load.
    """
    (b1, b0), denominator = lookup("load", load, _TRANSMISSION_LOADS)
    A = np.eye(7, k=-1)
    A[0] = [*np.negative(denominator), 0.0, b1, b0]
    A[4] = 0.0
    return LinearPlant(A, B=np.eye(7)[4], C=np.eye(7)[0])


def _two_plate() -> Setup:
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


def _transmission() -> Setup:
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


def _boeing() -> Setup:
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


def _quadruple_tank() -> Setup:
    return Setup.of(
        QuadrupleTank("minimum", dt=3.0),
        reference=Steps([[0, 0], [1, 0], [1, 1], [0, 1], [-1, -1], [-1, 0]], hold=100),
        excitation=PRBS(1.0),
        noise_std=0.02,
        excitation_steps=1200,
        episode_steps=1400,
        input_min=-3.0,
        input_max=3.0,
        rate_max=1.0,
        error_weight=10.0,
        change_weight=0.1,
    )


SETUPS: dict[str, Callable[[], Setup]] = {
    "TwoPlate-v0": _two_plate,
    "FlexibleTransmission-v0": _transmission,
    "Boeing747-v0": _boeing,
    "QuadrupleTank-v0": _quadruple_tank,
    "BatchReactor-v0": batch_reactor,
    "CartPendulum-v0": cart_pendulum,
    "LinearFourTank-v0": linear_four_tank,
    "WoodBerry-v0": wood_berry,
    "HeatedRoom-v0": heated_room,
}


def as_setup(setup: Setup | str) -> Setup:
    """A setup as it is, or the one behind an environment id."""
    return setup if isinstance(setup, Setup) else lookup("environment", setup, SETUPS)()
