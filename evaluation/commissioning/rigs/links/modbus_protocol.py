"""The function codes, register addresses and exception responses of the Modbus protocol.

The Modbus TCP and RTU links to a live plant share these definitions. A device stores 16-bit words
in two tables: holding registers, which can be written, and input registers, which can only be read.
It refuses a request with an exception response, which carries an exception code.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from pymodbus.constants import ExcCodes

from evaluation.commissioning.rigs.links.base import LinkError

# These are the meanings of the common exception codes, for error messages.
_EXCEPTIONS = {1: "illegal function", 2: "illegal data address", 3: "illegal data value"}
_EXCEPTIONS |= {4: "device failure", 6: "device busy", 11: "no answer behind the gateway"}
# A device sets this bit in the function code of an exception response.
EXCEPTION_BIT = 0x80


class Function(IntEnum):
    """The Modbus function codes that the link sends."""

    READ_HOLDING = 3
    READ_INPUT = 4
    WRITE_SINGLE = 6
    WRITE_MULTIPLE = 16


READ_FUNCTIONS = {"holding": Function.READ_HOLDING, "input": Function.READ_INPUT}


class Register(NamedTuple):
    """The location of one channel in a Modbus device.

    Attributes:
        address: The address of its first register, counted from 0 as on the wire.
        type: The NumPy name of its number type, such as "int16" or "float32".
        table: "holding" or "input".
    """

    address: int
    type: str
    table: str = "holding"

    @property
    def words(self) -> range:
        """The addresses of the 16-bit registers that the value occupies."""
        return range(self.address, self.address + np.dtype(self.type).itemsize // 2)


def check_response(response: Any, written: Register | None = None) -> Any:
    """Return a pymodbus response if it reports success.

    Raises:
        LinkError: The device refused the request, or the response is to a write of another register
            than `written`.
    """
    if response.isError():
        code = response.exception_code
        hint = "; addresses count from 0, so a manual's 40001 is 0" * (
            code == ExcCodes.ILLEGAL_ADDRESS
        )
        raise LinkError(f"{_EXCEPTIONS.get(code, 'exception')} ({code}){hint}")
    if written and response.address != written.address:
        raise LinkError("the answer is to an earlier request")
    return response
