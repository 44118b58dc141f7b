"""The codes and registers of the Modbus protocol."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from pymodbus.constants import ExcCodes

from evaluation.commissioning.rigs.links.base import LinkError

_EXCEPTIONS = {1: "illegal function", 2: "illegal data address", 3: "illegal data value"}
_EXCEPTIONS |= {4: "device failure", 6: "device busy", 11: "no answer behind the gateway"}
# The bit that a device sets in the function code of an exception response.
EXCEPTION_BIT = 0x80


class Function(IntEnum):
    """The Modbus function codes that the link sends."""

    READ_HOLDING = 3
    READ_INPUT = 4
    WRITE_SINGLE = 6
    WRITE_MULTIPLE = 16


READ_FUNCTIONS = {"holding": Function.READ_HOLDING, "input": Function.READ_INPUT}


class Register(NamedTuple):
    address: int
    type: str
    table: str = "holding"

    @property
    def words(self) -> range:
        return range(self.address, self.address + np.dtype(self.type).itemsize // 2)


def check_response(response: Any, written: Register | None = None) -> Any:
    """The response, unless it is a refusal, or the reply to a write of another register."""
    if response.isError():
        code = response.exception_code
        hint = "; addresses count from 0, so a manual's 40001 is 0" * (
            code == ExcCodes.ILLEGAL_ADDRESS
        )
        raise LinkError(f"{_EXCEPTIONS.get(code, 'exception')} ({code}){hint}")
    if written and response.address != written.address:
        raise LinkError("the answer is to an earlier request")
    return response
