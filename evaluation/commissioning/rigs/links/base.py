"""What every link offers. It deals in raw numbers, and knows no limits and no sample time."""

import logging
import threading
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ddpc_gym import DDPCError, InputError

# Seconds for what keeps no beat: a connection, a first reading, the safe input.
BASE_TIMEOUT = 4.0
# A heartbeat starts over here, so that it fits a signed register and the int of any board.
HEARTBEAT_MODULUS = 2**15
# Seconds between looks at whether a wait should end early.
POLL_INTERVAL = 0.01
NO_ANSWER = "no answer came in time"
# A number, or the reason why this channel has none.
Reading = float | str


class Uncertain(str):
    """Why a reading is not used for control, with a `value` that can still trip a limit."""

    value: float

    @classmethod
    def of(cls, value: float, reason: str) -> Self:
        reading = cls(reason)
        reading.value = value
        return reading


class LinkError(DDPCError):
    """A read or a write failed. The next one may work."""


class Wiring(NamedTuple):
    """Each channel's `place`, the folder from which paths count, and the seconds for a reply."""

    inputs: list[Any]
    measured: list[Any]
    folder: Path
    timeout: float


class Link(ABC):
    """The way to a rig. The constructor takes the keys of [link], and `place` those of a channel.

    Attributes:
        timeout: Seconds for which a request waits for its reply. The caller may change it.
        interrupted: Set from another thread to end the call that is under way. That call then
            sends no further request.
        types: How each input is stored, once the link is open.
        digits: For numbers that travel as text: how many digits resolve an input's range.
        has_heartbeat: Whether the rig can tell that its partner is alive.
        can_listen: Whether it can read without a write, once it is open.
        writes_singly: Whether one input can be written without the others.
        can_interrupt: Whether `interrupted` also ends the wait for a reply.
        keeps_order: False if a write that was given up may still arrive, after a later one.
        echoes: Whether the reply to a write already tells what the rig holds.
        is_read_back: Whether `held` is also asked now and then during a run.
    """

    has_heartbeat = can_read_alone = writes_singly = can_interrupt = True
    keeps_order = echoes = is_read_back = False
    digits: int | None = None

    @staticmethod
    def place() -> Any:
        return None

    def wire(self, wiring: Wiring) -> None:
        self.wiring, self.timeout = wiring, wiring.timeout
        self.types: list[np.dtype] = [np.dtype(float)] * len(wiring.inputs)
        self.interrupted = threading.Event()

    @abstractmethod
    def addresses(self, paced: bool) -> list[str]:
        """Names for what the link writes to, which are the same in every process."""

    @abstractmethod
    def open(self) -> None:
        """Connect, and move nothing. After a failure, each call connects again by itself."""

    def check_write_access(self) -> None:  # noqa: B027
        """Raise `InputError` if the rig tells in advance that it would refuse a write."""

    @abstractmethod
    def read(self) -> list[Reading]:
        """The outputs, and then the disturbances."""

    @abstractmethod
    def held(self) -> list[Reading] | None:
        """The inputs that the rig holds now, if it can tell."""

    @abstractmethod
    def write(self, values: dict[int, float], heartbeat: int | None) -> dict[int, Reading]:
        """Write inputs by their index. Returns the value that the rig confirmed for each.

        The heartbeat `beat` follows only if all were taken. It is None for the safe input.
        """

    @abstractmethod
    def close(self) -> None: ...


def all_taken(replies: dict[int, Reading]) -> bool:
    return not any(isinstance(reply, str) for reply in replies.values())


def check_text(key: str, value: Any) -> str:
    if not (isinstance(value, str) and value.strip() and value.isprintable()):
        raise InputError(f"{key} must be a text in quotes, and not empty.")
    return value


def silence_logger(library: str) -> None:
    """Mute a library's log, which would print the failures that we report, with tracebacks."""
    logging.getLogger(library).addHandler(logging.NullHandler())
