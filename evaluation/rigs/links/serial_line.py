"""A rig on a serial line, which answers each line with one line:

    n               ->  n,u1,...,um,y1,...,yp     read
    n,u1,...,um     ->  n,u1,...,um,y1,...,yp     write

n counts the requests. It tells a late answer from the right one, and is the heartbeat.
"""

import time

import numpy as np
import serial

from ddpc_gym import checks
from evaluation.rigs.links.base import BEATS, PATIENCE, Link, LinkError, Reading, text

_LONGEST_LINE = 2000
# In seconds. It is fixed, since pyserial sets the port up anew whenever its timeout changes.
_POLL = 0.002


class SerialLine(Link):
    def __init__(self, port: str, baud: int) -> None:
        self._port, self._baud = text("port", port), checks.count("baud", baud, most=10**8)
        self._line: serial.Serial | None = None
        self._count, self._heard = 0, b""

    def __str__(self) -> str:
        return f"the serial line {self._port} at {self._baud} baud"

    def open(self) -> None:
        self._connected()
        # Opening the port restarts an Arduino, which is deaf for a second or two.
        end = time.monotonic() + PATIENCE
        while True:
            try:
                self._ask([], PATIENCE / 8)
                return
            except LinkError:
                if time.monotonic() > end:
                    raise

    def read(self) -> list[Reading]:
        return self._ask([], self.timeout)[len(self.wiring.inputs) :]

    def held(self) -> list[Reading]:
        return self._ask([], self.timeout)[: len(self.wiring.inputs)]

    def write(self, values: list[float], beat: int | None) -> None:
        self._ask(values, self.timeout)

    def close(self) -> None:
        line, self._line = self._line, None
        if line:
            line.close()

    def _connected(self) -> serial.Serial:
        try:
            self._line = self._line or serial.Serial(
                self._port, self._baud, timeout=_POLL, write_timeout=PATIENCE / 2, exclusive=True
            )
        except (OSError, ValueError) as error:
            raise LinkError(str(error)) from None
        return self._line

    def _ask(self, values: list[float], seconds: float) -> list[Reading]:
        line, end = self._connected(), time.monotonic() + seconds
        self._count = (self._count + 1) % BEATS
        # Small boards read no exponents.
        words = [str(self._count), *(np.format_float_positional(v, trim="-") for v in values)]
        wanted, complaint = len(self.wiring.inputs + self.wiring.measured), "no answer came in time"
        try:
            line.write(f"{','.join(words)}\n".encode())
            while time.monotonic() < end:
                self._heard += line.read(line.in_waiting or 1)
                *answers, rest = self._heard.split(b"\n")
                self._heard = rest[-_LONGEST_LINE:]
                for count, *cells in (a.decode("ascii", "replace").split(",") for a in answers):
                    if count.strip() == words[0] and len(cells) == wanted:
                        return [_number(cell) for cell in cells]
                    if count.strip() == words[0]:
                        complaint = f"the answer has {len(cells)} values after n, not {wanted}"
        except OSError as error:
            self.close()
            raise LinkError(str(error)) from None
        raise LinkError(complaint)


def _number(cell: str) -> Reading:
    try:
        return float(cell)
    except ValueError:
        return f"{cell.strip()[:20]!r} is no number"
