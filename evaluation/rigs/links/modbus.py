"""A rig's registers over Modbus TCP."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from pymodbus import ModbusException
from pymodbus.client import ModbusTcpClient

from ddpc_gym import InputError, checks
from ddpc_gym.errors import lookup
from evaluation.rigs.links.base import PATIENCE, Link, LinkError, Reading, Wiring, silence, text

_TYPES = {
    name: ModbusTcpClient.DATATYPE[name.upper()]
    for name in ("int16", "uint16", "int32", "uint32", "float32", "float64")
}
_EXCEPTIONS = {1: "illegal function", 2: "illegal data address", 3: "illegal data value"}
_EXCEPTIONS |= {4: "device failure", 6: "device busy", 11: "no answer behind the gateway"}


class Register(NamedTuple):
    address: int
    type: str
    table: str = "holding"

    @property
    def words(self) -> range:
        return range(self.address, self.address + np.dtype(self.type).itemsize // 2)


class Modbus(Link):
    def __init__(
        self,
        host: str,
        port: int,
        device: int,
        word_order: Literal["big", "little"] | None = None,
        heartbeat: int | None = None,
    ) -> None:
        self._address = text("host", host), checks.count("port", port, most=65535)
        self._device, self._word_order = checks.count("device", device, 0, 255), word_order
        self._heartbeat = [] if heartbeat is None else [self.place(heartbeat, "uint16")]
        self.has_heartbeat = bool(self._heartbeat)
        # TCP drops no answer, so a late one is waited for, and the writes stay in order.
        self._client = ModbusTcpClient(host, port=self._address[1], timeout=PATIENCE / 2, retries=0)
        silence("pymodbus")

    def __str__(self) -> str:
        return "Modbus device {} at {}:{}".format(self._device, *self._address)

    @staticmethod
    def place(register: int, type: str, table: str = "holding") -> Register:  # type: ignore[override]
        lookup("type", type, _TYPES)
        lookup("table", table, dict.fromkeys(("holding", "input")))
        return Register(checks.count("register", register, 0, 65535), type, table)

    def wire(self, wiring: Wiring) -> None:
        super().wire(wiring)
        self.types = [np.dtype(register.type) for register in wiring.inputs]
        written, registers = wiring.inputs + self._heartbeat, wiring.inputs + wiring.measured
        if any(register.table != "holding" for register in written):
            raise InputError('Only table = "holding" can be written, so an input needs that.')
        words = [word for register in written for word in register.words]
        read = {word for r in wiring.measured if r.table == "holding" for word in r.words}
        if len(set(words) - read) < len(words):
            raise InputError("A register that is written overlaps another. 32 bits take two.")
        is_needed = self._word_order is not None or any(len(r.words) > 1 for r in registers)
        if is_needed and self._word_order not in ("big", "little"):
            raise InputError(
                'Give [link] a word_order: "big" if the high word of a value comes first, or '
                '"little". The wrong one gives wrong numbers and no error.'
            )

    def open(self) -> None:
        if not self._client.connect():
            raise LinkError("no connection")

    def read(self) -> list[Reading]:
        return [self._read(register) for register in self.wiring.measured]

    def held(self) -> list[Reading]:
        return [self._read(register) for register in self.wiring.inputs]

    def write(self, values: list[float], beat: int | None) -> None:
        # One that is refused must not keep the others from their values.
        refusals = [*map(self._write, self.wiring.inputs, values)]
        if beat is not None and not any(refusals):
            refusals += [self._write(register, beat) for register in self._heartbeat]
        if any(refusals):
            raise LinkError("; ".join(filter(None, refusals)))

    def close(self) -> None:
        self._client.close()

    def _read(self, register: Register) -> Reading:
        client, count = self._client, len(register.words)
        is_holding = register.table == "holding"
        request = client.read_holding_registers if is_holding else client.read_input_registers
        if isinstance(answer := self._ask(request, register, count=count), str):
            return answer
        if len(answer.registers) != count:
            return f"register {register.address} gave {len(answer.registers)} words, not {count}"
        value: Any = client.convert_from_registers(answer.registers, *self._coding(register))
        return float(value)

    def _write(self, register: Register, value: float) -> str:
        """Why it was refused, if it was."""
        client, number = self._client, np.dtype(register.type).type(value).item()
        words = client.convert_to_registers(number, *self._coding(register))
        if len(words) == 1:
            answer = self._ask(client.write_register, register, value=words[0])
        else:
            answer = self._ask(client.write_registers, register, values=words)
        return answer if isinstance(answer, str) else ""

    def _coding(self, register: Register) -> tuple[Any, Any]:
        return _TYPES[register.type], self._word_order or "big"

    def _ask(self, request: Callable[..., Any], register: Register, **what: Any) -> Any:
        """The response, or the device's reason for refusing."""
        self.open()
        try:
            response = request(register.address, device_id=self._device, **what)
        except (ModbusException, OSError):
            self.close()
            raise LinkError("the connection broke, or no answer came") from None
        if response.isError():
            code = response.exception_code
            return f"register {register.address}: {_EXCEPTIONS.get(code, 'exception')} ({code})"
        return response
