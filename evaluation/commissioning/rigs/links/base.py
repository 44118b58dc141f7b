"""The interface of a link: the driver through which a live plant (a rig) is read and written.

The subclasses of `Link` speak to Python functions, a serial line, Modbus or OPC UA. `read_rig`
builds one from a rig file, and `Rig` calls it at every sample. A link deals only in raw numbers: it
knows no scaling, no limits and no sample time.

A link may also send a heartbeat, a counter that advances with each accepted write. A watchdog in
the plant can then act if the counter stands still, as after a crash of the PC.
"""

import logging
import threading
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ddpc_gym import DDPCError, InputError

# This timeout, in seconds, is for operations that the sample clock does not pace: connecting, the
# first reading and the safe input. Most other waits are fractions of it.
BASE_TIMEOUT = 4.0
# The heartbeat counter wraps at this value, so that it fits a signed 16-bit register and the int of
# any microcontroller.
HEARTBEAT_MODULUS = 2**15
# A serial port is polled at this interval in seconds, about the time of one byte at 9,600 baud.
BYTE_TIME = 0.001
NO_ANSWER = "no answer came in time"
# A reading is a raw number, or a text that says why the channel has none.
Reading = float | str


class Uncertain(str):
    """A reading of uncertain quality: the text says why it is not used for control.

    Its `value`, the raw number, can still trip a limit.
    """

    value: float

    @classmethod
    def of(cls, value: float, reason: str) -> Self:
        reading = cls(reason)
        reading.value = value
        return reading


class LinkError(DDPCError):
    """A transient failure of a read or a write. The next one may work."""


class Wiring(NamedTuple):
    """The settings that a link gets from the rest of the rig file.

    Attributes:
        inputs: The address of each input, as the link's `place` returned it.
        measured: The addresses of the outputs, followed by those of the disturbances.
        folder: The folder from which relative paths count.
        timeout: The time to wait for a reply, in seconds.
    """

    inputs: list[Any]
    measured: list[Any]
    folder: Path
    timeout: float


class Link(ABC):
    """The base class of the drivers that connect to a rig.

    The constructor's parameters are the keys of the rig file's [link] table, and those of `place`
    are keys of each channel's table. The order of use is `wire`, `open`, any number of reads and
    writes, and `close`.

    Attributes:
        timeout: The time in seconds that a request waits for its reply. The caller may change it.
        interrupted: An event that another thread sets to end the call that is under way. That call
            then sends no further request.
        types: The type in which each input is stored, known once the link is open.
        digits: The number of digits that resolve an input's range, if numbers travel as text.
        has_heartbeat: Whether the rig can tell that this process is alive.
        can_read_alone: Whether the link can read without a write, known once it is open.
        writes_singly: Whether one input can be written without the others.
        can_interrupt: Whether `interrupted` also ends the wait for a reply.
        keeps_order: False if an abandoned write may still arrive after a later one.
        echoes: Whether the reply to a write already tells what the rig holds.
        is_read_back: Whether `held` is also called periodically during a run, to detect writes that
            the rig ignores.
    """

    has_heartbeat = can_read_alone = writes_singly = can_interrupt = True
    keeps_order = echoes = is_read_back = False
    digits: int | None = None

    @staticmethod
    def place() -> Any:
        """Return a channel's address on this link, from the channel's keys in the rig file."""
        return None

    def wire(self, wiring: Wiring) -> None:
        """Store the channels' addresses and the timeout. This must precede `open`."""
        self.wiring, self.timeout = wiring, wiring.timeout
        self.types: list[np.dtype] = [np.dtype(float)] * len(wiring.inputs)
        self.interrupted = threading.Event()

    @abstractmethod
    def addresses(self, paced: bool) -> list[str]:
        """Name what the link writes to, identically in every process, for inter-process locks.

        `paced` tells whether the rig runs in real time, and not as a simulation.
        """

    @abstractmethod
    def open(self) -> None:
        """Connect, and move nothing. After a later failure, each call reconnects by itself."""

    def check_write_access(self) -> None:  # noqa: B027
        """Raise `InputError` if the rig tells in advance that it would refuse a write."""

    @abstractmethod
    def read(self) -> list[Reading]:
        """Read the outputs, followed by the disturbances."""

    @abstractmethod
    def held(self) -> list[Reading] | None:
        """Read the inputs that the rig holds, or return None if it cannot tell."""

    @abstractmethod
    def write(self, values: dict[int, float], heartbeat: int | None) -> dict[int, Reading]:
        """Write raw inputs by their index, and return what the rig confirmed for each.

        The counter `heartbeat` is sent only if all were accepted. It is None for the safe input.
        """

    @abstractmethod
    def close(self) -> None: ...


def all_taken(replies: dict[int, Reading]) -> bool:
    """Whether every reply to a write is a number, and none is an error text."""
    return not any(isinstance(reply, str) for reply in replies.values())


def check_text(key: str, value: Any) -> str:
    """Return the value of a rig file's `key` if it is printable, non-empty text, or raise."""
    if not (isinstance(value, str) and value.strip() and value.isprintable()):
        raise InputError(f"{key} must be a text in quotes, and not empty.")
    return value


def silence_logger(library: str) -> None:
    """Mute a library's log, which would repeat the failures that we report, with tracebacks."""
    logging.getLogger(library).addHandler(logging.NullHandler())
