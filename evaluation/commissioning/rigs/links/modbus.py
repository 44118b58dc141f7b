"""The links that read and write a live plant's registers over Modbus TCP or Modbus RTU.

A rig file selects them with `kind = "modbus"` or `"modbus-rtu"`. This process is the Modbus client
(master), through pymodbus. Each channel is a 16, 32 or 64-bit number in one or more registers. It
has a request of its own, and so fails on its own. An optional heartbeat register gets a counter
after each accepted write, for a watchdog in the device.
"""

import time
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from pymodbus import ModbusException
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ConnectionException

from ddpc_gym import InputError, checks
from ddpc_gym.errors import lookup
from evaluation.commissioning.rigs.links import addresses
from evaluation.commissioning.rigs.links.base import (
    BASE_TIMEOUT,
    NO_ANSWER,
    Link,
    LinkError,
    Reading,
    Wiring,
    all_taken,
    check_text,
    silence_logger,
)
from evaluation.commissioning.rigs.links.modbus_clients import RtuClient, TcpClient
from evaluation.commissioning.rigs.links.modbus_protocol import (
    EXCEPTION_BIT,
    READ_FUNCTIONS,
    Function,
    Register,
    check_response,
)

_TYPES = {
    name: TcpClient.DATATYPE[name.upper()]
    for name in ("int16", "uint16", "int32", "uint32", "float32", "float64")
}
WordOrder = Literal["big", "little"] | None


class Modbus(Link):
    """The behaviour that Modbus TCP and RTU share. A subclass sets `_client` first.

    Args:
        device: The device's Modbus address (unit identifier).
        word_order: "big" if the high word of a value comes first, or "little". It is required for
            any type beyond 16 bits.
        heartbeat: The address of the holding register for the heartbeat counter, or None.
        write_function: The function code that writes a single register: 6 or 16.
    """

    is_read_back = True
    _client: TcpClient | RtuClient

    def __init__(
        self, device: int, word_order: WordOrder, heartbeat: int | None, write_function: int
    ) -> None:
        self._device, self._word_order, self._deadline = device, word_order, 0.0
        self._heartbeat = [] if heartbeat is None else [self.place(heartbeat, "uint16")]
        self.has_heartbeat = bool(self._heartbeat)
        if write_function not in (Function.WRITE_SINGLE, Function.WRITE_MULTIPLE):
            raise InputError(f"write_function must be 6 or 16; got {write_function!r}.")
        self._write_function = write_function
        self._client.keeps_waiting = self._keeps_waiting
        silence_logger("pymodbus")

    @staticmethod
    def place(register: int, type: str, table: str = "holding") -> Register:  # type: ignore[override]
        lookup("type", type, _TYPES)
        lookup("table", table, READ_FUNCTIONS)
        return Register(checks.count("register", register, 0, 65535), type, table)

    def wire(self, wiring: Wiring) -> None:
        """Store the registers. Refuse read-only inputs, overlaps and a missing word order."""
        super().wire(wiring)
        self.types = [np.dtype(register.type) for register in wiring.inputs]
        written, registers = wiring.inputs + self._heartbeat, wiring.inputs + wiring.measured
        if any(register.table != "holding" for register in written):
            raise InputError('Only table = "holding" can be written, so an input needs that.')
        words = [word for register in written for word in register.words]
        read = {word for r in wiring.measured if r.table == "holding" for word in r.words}
        for word in (word for word in words if word in read or words.count(word) > 1):
            raise InputError(
                f"Register {word} is written, and overlaps another channel or the heartbeat. 32 "
                'bits take two registers, and an input register needs table = "input".'
            )
        is_needed = self._word_order is not None or any(len(r.words) > 1 for r in registers)
        if is_needed and self._word_order not in ("big", "little"):
            raise InputError(
                'Give [link] a word_order: "big" if the high word of a value comes first, or '
                '"little". The wrong one gives wrong numbers and no error.'
            )
        # This is pymodbus's own timeout, which applies to a reply that comes in pieces.
        self._client.transaction.comm_params.timeout_connect = max(wiring.timeout, BASE_TIMEOUT)

    def open(self) -> None:
        self._client.comm_params.timeout_connect = self.timeout
        if not self._client.connect():
            raise LinkError("no connection")

    def read(self) -> list[Reading]:
        return [self._attempt(self._read, register) for register in self.wiring.measured]

    def held(self) -> list[Reading]:
        return [self._attempt(self._read, register) for register in self.wiring.inputs]

    def write(self, values: dict[int, float], heartbeat: int | None) -> dict[int, Reading]:
        inputs = self.wiring.inputs
        replies = {i: self._attempt(self._write, inputs[i], value) for i, value in values.items()}
        for register in self._heartbeat if heartbeat is not None and all_taken(replies) else ():
            if isinstance(reply := self._attempt(self._write, register, heartbeat), str):
                raise LinkError(f"the heartbeat, {reply}")
        return replies

    def close(self) -> None:
        self._client.close()

    def _attempt(self, action: Callable[..., float], register: Register, *value: Any) -> Reading:
        """Read or write one register, and return the reason as text if that fails."""
        try:
            return action(register, *value)
        except LinkError as error:
            return f"register {register.address}: {error}"

    def _read(self, register: Register) -> float:
        count = len(register.words)
        words = check_response(
            self._request(READ_FUNCTIONS[register.table], register, count=count)
        ).registers
        if len(words) != count:
            raise LinkError(f"the answer has {len(words)} words, not {count}")
        return self._decode(words, register)

    def _write(self, register: Register, value: float) -> float:
        """Write one value, and return the value that the device confirms.

        Only function 6 echoes the value. If the device refuses that function as illegal, function
        16 is used from then on.
        """
        number = np.dtype(register.type).type(value).item()
        words = self._client.convert_to_registers(number, *self._encoding(register))
        if len(words) == 1 and self._write_function == Function.WRITE_SINGLE:
            response = self._request(Function.WRITE_SINGLE, register, value=words[0])
            if not (response.isError() and response.exception_code == ExcCodes.ILLEGAL_FUNCTION):
                return self._decode(check_response(response, register).registers, register)
        check_response(self._request(Function.WRITE_MULTIPLE, register, values=words), register)
        if len(words) == 1:
            self._write_function = Function.WRITE_MULTIPLE
        return value

    def _encoding(self, register: Register) -> tuple[Any, Any]:
        return _TYPES[register.type], self._word_order or "big"

    def _decode(self, words: list[int], register: Register) -> float:
        value: Any = self._client.convert_from_registers(words, *self._encoding(register))
        return float(value)

    def _keeps_waiting(self) -> bool:
        return time.perf_counter() < self._deadline and not self.interrupted.is_set()

    def _request(self, function: int, register: Register, **fields: Any) -> Any:
        """Send one request, and return its response, which may be an exception response."""
        if self.interrupted.is_set():
            raise LinkError(NO_ANSWER)
        client, was_open = self._client, self._client.connected
        requests: dict[int, Callable[..., Any]] = {
            Function.READ_HOLDING: client.read_holding_registers,
            Function.READ_INPUT: client.read_input_registers,
            Function.WRITE_SINGLE: client.write_register,
            Function.WRITE_MULTIPLE: client.write_registers,
        }
        self.open()
        self._deadline = time.perf_counter() + self.timeout
        try:
            response = requests[function](register.address, device_id=self._device, **fields)
        except (ConnectionException, OSError):
            self.close()
            if was_open:  # many devices close an idle connection, so try once on a fresh one
                return self._request(function, register, **fields)
            raise LinkError("the connection broke") from None
        except ModbusException:
            self._drop_request()
            raise LinkError(NO_ANSWER) from None
        if response.function_code & ~EXCEPTION_BIT != function:
            raise LinkError("the answer is to an earlier request")
        return response

    def _drop_request(self) -> None:
        """Clean up after a request that got no answer. By default there is nothing to do."""


class ModbusTcp(Modbus):
    """A Modbus TCP link. The parameters are the keys of the rig file's [link] table."""

    def __init__(
        self,
        host: str,
        port: int,
        device: int,
        word_order: WordOrder = None,
        heartbeat: int | None = None,
        write_function: int = Function.WRITE_SINGLE,
    ) -> None:
        self._host, self._port = check_text("host", host), checks.count("port", port, most=65535)
        self._client = TcpClient(host, port=self._port, retries=0)
        device = checks.count("device", device, 0, 255)
        super().__init__(device, word_order, heartbeat, write_function)

    def __str__(self) -> str:
        return f"Modbus device {self._device} at {self._host}:{self._port}"

    def addresses(self, paced: bool) -> list[str]:
        device = f"{addresses.of_host(self._host, self._port)} {self._device}"
        return [f"{device} {word}" for register in self.wiring.inputs for word in register.words]

    def _drop_request(self) -> None:
        # On this connection, the next request would queue behind the silent one.
        self.close()


class ModbusRtu(Modbus):
    """A Modbus RTU link on a serial line. The parameters are the keys of the [link] table."""

    def __init__(
        self,
        port: str,
        baud: int,
        parity: str,
        device: int,
        stop_bits: int = 1,
        word_order: WordOrder = None,
        heartbeat: int | None = None,
        write_function: int = Function.WRITE_SINGLE,
    ) -> None:
        self._port, baud = check_text("port", port), checks.count("baud", baud, most=10**8)
        letter = lookup("parity", parity, {"none": "N", "even": "E", "odd": "O"})
        stop_bits = checks.count("stop_bits", stop_bits, most=2)
        self._framing = f"{baud} baud, 8{letter}{stop_bits}"
        self._client = RtuClient(port, baudrate=baud, parity=letter, stopbits=stop_bits, retries=0)
        # Address 0 is a broadcast, which no device answers.
        device = checks.count("device", device, 1, 247)
        super().__init__(device, word_order, heartbeat, write_function)

    def __str__(self) -> str:
        return f"Modbus device {self._device} on {self._port} ({self._framing})"

    def addresses(self, paced: bool) -> list[str]:
        return [addresses.of_file(self._port)]
