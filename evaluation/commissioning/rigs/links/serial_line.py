"""The link to a live plant behind a microcontroller, such as an Arduino, on a serial line.

A rig file selects it with `kind = "serial"`. The protocol is request and response in ASCII, with
one line each way:

    n               ->  n,u1,...,um,y1,...,yp     read
    n,u1,...,um     ->  n,u1,...,um,y1,...,yp     write

u1 to um are the raw inputs, which the board echoes as it holds them. y1 to yp are the raw outputs,
followed by the disturbances. n is a sequence number. It tells a late answer from the right one, and
is the heartbeat for the board's watchdog. Other lines from the board are ignored.
"""

import time

import numpy as np
import serial

from ddpc_gym import checks
from evaluation.commissioning.rigs.links import addresses
from evaluation.commissioning.rigs.links.base import (
    BASE_TIMEOUT,
    BYTE_TIME,
    HEARTBEAT_MODULUS,
    NO_ANSWER,
    Link,
    LinkError,
    Reading,
    check_text,
)

# At most this many bytes of an unfinished line are kept, so that noise cannot fill the memory.
_MAX_LINE_BYTES = 2000
# Nothing is sent for this many seconds after the port opens. Opening restarts an Arduino, whose
# bootloader keeps running for as long as bytes arrive.
BOOT_SILENCE = 2.0


class SerialLine(Link):
    """A serial link. `port` and `baud` are the keys of the rig file's [link] table."""

    writes_singly, keeps_order, echoes = False, True, True
    # Five digits are finer than a 16-bit converter, and fit the line buffer of a small board.
    digits = 5

    def __init__(self, port: str, baud: int) -> None:
        self._port, self._baud = check_text("port", port), checks.count("baud", baud, most=10**8)
        self._line: serial.Serial | None = None
        self._count, self._buffer, self._silent_until = 0, b"", 0.0

    def __str__(self) -> str:
        return f"the serial line {self._port} at {self._baud} baud"

    def addresses(self, paced: bool) -> list[str]:
        return [addresses.of_file(self._port)]

    def open(self) -> None:
        """Open the port, and repeat a read request until the board answers or the time is up."""
        self._open_port()
        # A board that is slow to start misses the first requests. One that is slow to answer needs
        # the longer wait of the last attempt.
        end, seconds = self._silent_until + BASE_TIMEOUT, BASE_TIMEOUT / 8
        while True:
            is_last = time.perf_counter() > end
            try:
                self._request([], max(self.wiring.timeout, seconds) if is_last else seconds)
                return
            except LinkError:
                if is_last:
                    raise

    def read(self) -> list[Reading]:
        return self._request([], self.timeout)[len(self.wiring.inputs) :]

    def held(self) -> list[Reading]:
        return self._request([], self.timeout)[: len(self.wiring.inputs)]

    def write(self, values: dict[int, float], heartbeat: int | None) -> dict[int, Reading]:
        return dict(zip(values, self._request([*values.values()], self.timeout), strict=False))

    def close(self) -> None:
        line, self._line = self._line, None
        if line:
            line.close()

    def _open_port(self) -> serial.Serial:
        if self._line is None:
            # The timeout is fixed, since pyserial reconfigures the port whenever it changes.
            waits = {"timeout": BYTE_TIME, "write_timeout": BASE_TIMEOUT / 2}
            try:
                self._line = serial.Serial(self._port, self._baud, exclusive=True, **waits)
            except (OSError, ValueError) as error:
                raise LinkError(str(error)) from None
            self._silent_until = time.perf_counter() + BOOT_SILENCE
        return self._line

    def _request(self, values: list[float], seconds: float) -> list[Reading]:
        """Send one request, and wait up to `seconds` for the answer with the same sequence number.

        Empty `values` make it a read. The result holds the inputs, followed by the measurements.
        """
        line, end = self._open_port(), time.perf_counter() + seconds
        self.interrupted.wait(max(min(self._silent_until, end) - time.perf_counter(), 0.0))
        if self.interrupted.is_set() or self._silent_until > end:
            raise LinkError("the board is restarting")
        self._count = (self._count + 1) % HEARTBEAT_MODULUS
        # Small boards cannot parse exponents.
        words = [str(self._count), *(np.format_float_positional(v, trim="-") for v in values)]
        expected, reason = len(self.wiring.inputs + self.wiring.measured), NO_ANSWER
        try:
            line.write(f"{','.join(words)}\n".encode())
            while time.perf_counter() < end and not self.interrupted.is_set():
                self._buffer += line.read(line.in_waiting or 1)
                *answers, rest = self._buffer.split(b"\n")
                self._buffer = rest[-_MAX_LINE_BYTES:]
                for count, *cells in (a.decode("ascii", "replace").split(",") for a in answers):
                    if count.strip() == words[0] and len(cells) == expected:
                        return [_parse_number(cell) for cell in cells]
                    if count.strip() == words[0]:
                        reason = f"the answer has {len(cells)} values after n, not {expected}"
        except OSError as error:
            self.close()
            raise LinkError(str(error)) from None
        raise LinkError(reason)


def _parse_number(cell: str) -> Reading:
    try:
        return float(cell)
    except ValueError:
        return f"{cell.strip()[:20]!r} is no number"
