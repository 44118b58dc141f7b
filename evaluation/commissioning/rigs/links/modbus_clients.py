"""The clients of pymodbus, with a wait for the reply that another thread can end."""

import select
import time
from collections.abc import Callable

import serial
from pymodbus.client import ModbusSerialClient, ModbusTcpClient

from evaluation.commissioning.rigs.links.base import BASE_TIMEOUT, POLL_INTERVAL, LinkError

# In seconds. A byte takes about so long at 9,600 baud.
_BYTE_TIME = 0.001


class TcpClient(ModbusTcpClient):
    """`keeps_waiting` is asked while no byte of the reply has come."""

    keeps_waiting: Callable[[], bool]

    def recv(self, size: int | None) -> bytes:
        while self.socket and not select.select([self.socket], [], [], POLL_INTERVAL)[0]:
            if not self.keeps_waiting():
                raise TimeoutError
        return super().recv(size)


class RtuClient(ModbusSerialClient):
    """`keeps_waiting` is asked while no byte of the reply has come."""

    keeps_waiting: Callable[[], bool]

    def connect(self) -> bool:
        """Open the port, or say why not. pymodbus would only log the reason."""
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
            time.sleep(_BYTE_TIME)
        return super().recv(size)
