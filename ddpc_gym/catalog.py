"""The catalogue of built-in environments: each Gymnasium id, with the builder of its setup.

Importing `ddpc_gym` registers these ids. The environments and the benchmark's scenarios look a
`Setup` up here when they are given an id. The ids in `SETUPS` run as a `TrackingEnv`, and those in
`EPISODIC_SETUPS`, the nonlinear plants that restart for each episode, as an `EpisodicEnv`.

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
    """Return a builder that imports the plant's module, and so Numba, only when it is called."""
    return lambda: importlib.import_module(f"ddpc_gym.plants.{module}").setup()


EPISODIC_SETUPS = {
    "UnbalancedDisk-v0": _lazy_setup("disk"),
    "CartPoleSwingUp-v0": _lazy_setup("swing_up"),
    "ExtractionColumn-v0": _lazy_setup("extraction"),
}


def as_setup(setup: Setup | str) -> Setup:
    """Return a `Setup` unchanged, or build the setup that an environment id names."""
    if isinstance(setup, Setup):
        return setup
    return lookup("environment", setup, SETUPS | EPISODIC_SETUPS)()


def as_tracking_setup(setup: Setup | str) -> Setup:
    """Return `as_setup(setup)`, but refuse an `EpisodicSetup`.

    `TrackingEnv` and `TrackingVectorEnv` continue control from the state that the excitation
    leaves, so they cannot run a setup whose episodes restart.
    """
    if isinstance(setup := as_setup(setup), EpisodicSetup):
        raise InputError(
            "This setup restarts its episodes. Make it with gymnasium.make(id) or "
            "scenario.env(), and several with gymnasium.vector.SyncVectorEnv."
        )
    return setup
