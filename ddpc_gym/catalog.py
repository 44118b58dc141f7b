"""The environments' ids.

A released id never changes its behaviour for a given seed; a change gets a new version number.
"""

from ddpc_gym.errors import lookup
from ddpc_gym.plants import (
    batch_reactor,
    boeing,
    cart_pendulum,
    heated_room,
    linear_four_tank,
    quadruple_tank,
    transmission,
    two_plate,
    wood_berry,
)
from ddpc_gym.plants.transmission import flexible_transmission as flexible_transmission
from ddpc_gym.setups import Setup

SETUPS = {
    "TwoPlate-v0": two_plate.setup,
    "FlexibleTransmission-v0": transmission.setup,
    "Boeing747-v0": boeing.setup,
    "QuadrupleTank-v0": quadruple_tank.setup,
    "BatchReactor-v0": batch_reactor.setup,
    "CartPendulum-v0": cart_pendulum.setup,
    "LinearFourTank-v0": linear_four_tank.setup,
    "WoodBerry-v0": wood_berry.setup,
    "HeatedRoom-v0": heated_room.setup,
}


def as_setup(setup: Setup | str) -> Setup:
    """A setup as it is, or the one behind an environment id."""
    return setup if isinstance(setup, Setup) else lookup("environment", setup, SETUPS)()
