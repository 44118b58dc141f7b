"""What every link offers. It deals in raw numbers, and knows no limits and no clock."""

import logging
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddpc_gym import DDPCError, InputError

# Seconds for what keeps no beat: a connection, a first reading, the safe input.
PATIENCE = 4.0
# A heartbeat starts over here, so that it fits a signed register and the int of any board.
BEATS = 2**15
# A number, or the reason why this channel has none.
Reading = float | str


class LinkError(DDPCError):
    """A read or a write failed. The next one may work."""


class Wiring(NamedTuple):
    """Each channel's `place`, the folder from which paths count, and the seconds for a reply."""

    inputs: list[Any]
    measured: list[Any]
    folder: Path
    timeout: float


class Link(ABC):
    """Its constructor takes the keys of [link], and `place` those of a channel.

    Attributes:
        types: How each input is stored, once the link is open.
        has_heartbeat: Whether the rig can tell that its partner is alive.
        can_listen: Whether it can read without a write, once it is open.
    """

    has_heartbeat = can_listen = True

    @staticmethod
    def place() -> Any:
        return None

    def wire(self, wiring: Wiring) -> None:
        self.wiring, self.timeout = wiring, wiring.timeout
        self.types: list[np.dtype] = [np.dtype(float)] * len(wiring.inputs)

    @abstractmethod
    def open(self) -> None:
        """It moves nothing. After a failure, `read` and `write` connect again by themselves."""

    @abstractmethod
    def read(self) -> list[Reading]:
        """The outputs, and then the disturbances."""

    @abstractmethod
    def held(self) -> list[Reading] | None:
        """The inputs that the rig holds now, if it can tell."""

    @abstractmethod
    def write(self, values: list[float], beat: int | None) -> None:
        """It returns once the rig has taken them. `beat` is None for the last write."""

    @abstractmethod
    def close(self) -> None: ...


def text(key: str, value: Any) -> str:
    if not (isinstance(value, str) and value.strip() and value.isprintable()):
        raise InputError(f"{key} must be a text in quotes, and not empty.")
    return value


def silence(library: str) -> None:
    """Its log would print, with tracebacks, the failures that we report ourselves."""
    logging.getLogger(library).addHandler(logging.NullHandler())
