"""The environments' ids.

A released id never changes its behaviour for a given seed; a change gets a new version number.
"""

import importlib
from collections.abc import Callable

from ddpc_gym.errors import InputError, lookup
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
from ddpc_gym.setups.episodic import EpisodicSetup
from ddpc_gym.setups.tracking import Setup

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


def _lazy_setup(module: str) -> Callable[[], Setup]:
    """Its module imports Numba, which waits until the plant is asked for."""
    return lambda: importlib.import_module(f"ddpc_gym.plants.{module}").setup()


EPISODIC_SETUPS = {
    "UnbalancedDisk-v0": _lazy_setup("disk"),
    "CartPoleSwingUp-v0": _lazy_setup("swing_up"),
    "ExtractionColumn-v0": _lazy_setup("extraction"),
}


def as_setup(setup: Setup | str) -> Setup:
    """A setup as it is, or the one behind an environment id."""
    if isinstance(setup, Setup):
        return setup
    return lookup("environment", setup, SETUPS | EPISODIC_SETUPS)()


def as_tracking_setup(setup: Setup | str) -> Setup:
    """`as_setup`, for an environment whose control goes on from its excitation."""
    if isinstance(setup := as_setup(setup), EpisodicSetup):
        raise InputError(
            "This setup restarts its episodes. Make it with gymnasium.make(id) or "
            "scenario.env(), and several with gymnasium.vector.SyncVectorEnv."
        )
    return setup
