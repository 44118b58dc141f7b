"""Subclasses of pymodbus's TCP and serial clients whose wait for a reply can be interrupted.

The stock clients block until their timeout, which would delay the safe input when a live plant must
be stopped. These poll for the first byte of the reply instead, and ask the callback `keeps_waiting`
between polls. The Modbus link sets that callback. It returns False once the request's deadline has
passed, or another thread has interrupted the link.
"""

import select
import time
from collections.abc import Callable

import serial
from pymodbus.client import ModbusSerialClient, ModbusTcpClient

from evaluation.commissioning.rigs.links.base import BASE_TIMEOUT, BYTE_TIME, LinkError
from evaluation.commissioning.rigs.runtime.worker import POLL_INTERVAL


class TcpClient(ModbusTcpClient):
    """A Modbus TCP client that gives up waiting for a reply once `keeps_waiting` is false."""

    keeps_waiting: Callable[[], bool]
    # From 3.17 on, pymodbus would otherwise wait in an event loop of its own, and bypass `recv`.
    _run_async = False

    def recv(self, size: int | None) -> bytes:
        while self.socket and not select.select([self.socket], [], [], POLL_INTERVAL)[0]:
            if not self.keeps_waiting():
                raise TimeoutError
        return super().recv(size)


class RtuClient(ModbusSerialClient):
    """A Modbus RTU client that gives up waiting for a reply once `keeps_waiting` is false."""

    keeps_waiting: Callable[[], bool]

    def connect(self) -> bool:
        """Open the port, or raise `LinkError` with the reason, which pymodbus would only log."""
        line = self.comm_params
        try:
            self.socket = self.socket or serial.Serial(
                line.host,
                line.baudrate,
                parity=line.parity,
                stopbits=line.stopbits,
                timeout=BASE_TIMEOUT / 2,
                write_timeout=BASE_TIMEOUT / 2,
                exclusive=True,
            )
        except OSError as error:
            raise LinkError(str(error)) from None
        except Exception as error:  # a ValueError, or termios.error
            raise LinkError(f"the port refuses this baud rate or parity: {error}") from None
        return True

    def recv(self, size: int | None) -> bytes:
        while self.socket and not self.socket.in_waiting:
            if not self.keeps_waiting():
                raise TimeoutError
            time.sleep(BYTE_TIME)
        return super().recv(size)
