"""A device with two inputs that can be told to fail, behind each kind of link.

The Modbus servers are written from the specification, so they are independent of pymodbus.
"""

import asyncio
import contextlib
import math
import os
import select
import socket
import struct
import threading
import time
import tty
from pathlib import Path

import numpy as np

from tests.support import live_rigs
from tests.support.live_rigs import LOOPBACK

LOW, HIGH, START, SAFE, RATES = 5.0, 95.0, [50.0, 40.0], [10.0, 20.0], [8.0, math.inf]
LATE = 0.12
# By fault: whether the write arrives, and what the link then does.
FATES = {
    None: (True, "answer"),
    "late reply": (True, "answer"),
    "late arrival": (True, "answer"),
    "lost reply": (True, "silence"),
    "lost request": (False, "silence"),
    "refusal": (False, "error"),
    "error after the write": (True, "error"),
    "dropped before": (False, "drop"),
    "dropped after": (True, "drop"),
    "exception": (False, "exception"),
    "ignored": (False, "answer"),
}


class Device:
    """y follows the mean input. `received` holds, by input, each (time, value) that it took.

    Attributes:
        fault: Called with the inputs of a write; gives a key of FATES.
        reads: False while no read is answered.
    """

    def __init__(self):
        self.u, self.y, self.received, self.beats = list(START), 45.0, ([], []), 0
        self.fault, self.reads, self.ended = lambda values: None, True, threading.Event()
        self.pending, self._noise = [], np.random.default_rng(0)

    def write(self, values):
        """Takes values by input, and returns what the link must do."""
        self.pending.append(None)
        fault = self.fault(values)
        arrives, reaction = FATES[fault]
        time.sleep(LATE * (fault == "late arrival"))
        for index, value in values.items() if arrives else ():
            self.u[index] = value
            self.received[index].append((time.monotonic(), value))
        self.y += (sum(self.u) / 2 - self.y) / 8 * (0 in values)
        self.pending.pop()
        time.sleep(LATE * (fault == "late reply"))
        return reaction

    def read(self):
        return self.y + self._noise.normal(0, 0.05)

    def values(self, index):
        return [value for _, value in self.received[index]]


def write_rig(link, places, top):
    """`places` are the keys with which the link finds both inputs and the output."""
    text = f"{top}\n[link]\n{link}\n"
    for name, place, safe, rate in zip("ab", places, SAFE, RATES, strict=False):
        text += f'[[inputs]]\nname = "{name}"\nmin = {LOW}\nmax = {HIGH}\nsafe = {safe}\n'
        text += f"rate_max = {rate}\n{place}\n"
    output = f'[[outputs]]\nname = "temp"\nmin = 10\nmax = 90\ntrip_max = 110\n{places[2]}\n'
    Path("rig.toml").write_text(text + output)


def spawn(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


DRIVER = """
from tests.support import faulty_rigs
device, transient_errors = faulty_rigs.CURRENT[0], ConnectionError

def write(u):
    print("writing", u)
    reaction = device.write(dict(enumerate(u.tolist())))
    if reaction != "answer":
        raise (RuntimeError if reaction == "exception" else ConnectionError)(reaction)

def read():
    if not device.reads:
        device.ended.wait()
    return device.read()

def held():
    return device.u
"""
CURRENT = []


@contextlib.contextmanager
def python(device, top):
    CURRENT[:] = [device]
    Path("driver.py").write_text(DRIVER)
    write_rig('kind = "python"\nfile = "driver.py"', [""] * 3, top)
    try:
        yield
    finally:
        device.ended.set()


@contextlib.contextmanager
def terminal(serve):
    """Yields the port of a pseudo-terminal. `serve(bytes)` gives (the reply, the rest)."""
    board, host = os.openpty()
    tty.setraw(host)
    ended = threading.Event()

    def work():
        rest = b""
        while not ended.is_set():
            if select.select([board], [], [], 0.02)[0]:
                rest += os.read(board, 4096)
                while rest and (done := serve(rest))[1] != rest:
                    os.write(board, done[0])
                    rest = done[1]

    (thread := threading.Thread(target=work, daemon=True)).start()
    try:
        yield os.ttyname(host)
    finally:
        ended.set()
        thread.join()
        os.close(board)
        os.close(host)


@contextlib.contextmanager
def serial(device, top, on_line=lambda line: None):
    def serve(data):
        line, end, rest = data.partition(b"\n")
        if not end:
            return b"", data
        on_line(line)
        count, *values = line.split(b",")
        reaction = device.write(dict(enumerate(map(float, values)))) if values else "answer"
        if reaction == "silence" or not (values or device.reads):
            return b"", rest
        if reaction == "drop":
            return count + b",4\x00\xff\r\n", rest
        return count + ",{},{},{:.3f}\r\n".format(*device.u, device.read()).encode(), rest

    with terminal(serve) as port:
        write_rig(f'kind = "serial"\nport = "{port}"\nbaud = 115200', [""] * 3, top)
        yield


REGISTERS = [f'register = {n}\ntype = "int16"\nscale = 0.01' for n in range(3)]


def modbus_reply(device, request, functions):
    """To a request without its frame; or "silence" or "drop". Register 3 is the heartbeat."""
    function, address = struct.unpack(">BH", request[:3])
    if function not in functions:
        return bytes([function | 0x80, 1])
    if function == 3:
        value = round(100 * (device.read() if address == 2 else device.u[address]))
        return struct.pack(">BBh", 3, 2, value) if device.reads else "silence"
    device.beats += address == 3
    value = struct.unpack(">h", request[-2:])[0] / 100
    reaction = "answer" if address == 3 else device.write({address: value})
    if reaction in ("error", "exception"):
        return bytes([function | 0x80, 4])
    return request[:5] if reaction == "answer" else reaction


@contextlib.contextmanager
def modbus(device, top, functions=(3, 6, 16), idle=60.0, delay=0.0):
    """The server closes a connection that is idle for so long, and each reply takes `delay`."""

    def serve(connection):
        with connection, contextlib.suppress(OSError):
            connection.settimeout(idle)
            while len(header := connection.recv(7, socket.MSG_WAITALL)) == 7:
                request = connection.recv(struct.unpack(">H", header[4:6])[0] - 1)
                if (reply := modbus_reply(device, request, functions)) == "drop":
                    return
                time.sleep(delay)
                if reply != "silence":
                    size = struct.pack(">H", len(reply) + 1)
                    connection.sendall(header[:4] + size + header[6:] + reply)

    def accept():
        with contextlib.suppress(OSError):
            while True:
                spawn(serve, listener.accept()[0])

    with socket.create_server((LOOPBACK, 0)) as listener:
        spawn(accept)
        link = f'kind = "modbus"\nhost = "{LOOPBACK}"\nport = {listener.getsockname()[1]}\n'
        write_rig(f"{link}device = 7\nheartbeat = 3", REGISTERS, top)
        try:
            yield
        finally:
            listener.shutdown(socket.SHUT_RDWR)


def with_crc(frame):
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return frame + struct.pack("<H", crc)


@contextlib.contextmanager
def modbus_rtu(device, top, functions=(3, 6, 16)):
    def serve(data):
        size = 11 if data[1:2] == b"\x10" else 8
        if len(data) < size:
            return b"", data
        assert data[:size] == with_crc(data[: size - 2]) and data[0] == 7
        reply = modbus_reply(device, data[1 : size - 2], functions)
        if isinstance(reply, str):  # a serial line has no connection to drop, but noise
            return data[:6] + b"\0\0" if reply == "drop" else b"", data[size:]
        return with_crc(b"\7" + reply), data[size:]

    with terminal(serve) as port:
        link = f'kind = "modbus-rtu"\nport = "{port}"\nbaud = 38400\nparity = "none"\n'
        write_rig(f"{link}device = 7\nheartbeat = 3", REGISTERS, top)
        yield


class OpcServer:
    """One server for many devices in turn, since it takes a second to start."""

    URI, device, delay, status = "urn:example:rig", None, 0.0, "Good"

    @contextlib.contextmanager
    def serving(self):
        with live_rigs.serving(self._start) as self.wire:
            yield self

    @contextlib.contextmanager
    def __call__(self, device, top, namespace="ns=2"):
        self.device, self.delay, self.status = device, 0.0, "Good"
        link = f'kind = "opcua"\nsecurity = "none"\nurl = "opc.tcp://{LOOPBACK}:{self.wire.port}"'
        nodes = [f'node = "{namespace};i={number}"' for number in (1, 2, 3)]
        write_rig(f'{link}\nheartbeat = "{namespace};i=4"', nodes, top)
        try:
            yield
        finally:
            device.ended.set()

    async def _start(self, port):
        from asyncua import Server, ua

        server = Server()
        await server.init()
        server.set_endpoint(f"opc.tcp://{LOOPBACK}:{port}")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        assert await server.register_namespace(self.URI) == 2
        for number, value in enumerate([0.0, 0.0, 0.0, 0], start=1):
            node = await server.nodes.objects.add_variable(ua.NodeId(number, 2), str(number), value)
            await node.set_writable(number != 3)
        create_session = server.iserver.create_session

        def created(*arguments, **keywords):
            session = create_session(*arguments, **keywords)
            session.write, read = self._write, session.read
            session.read = lambda parameters: self._read(read, parameters)
            return session

        server.iserver.create_session = created
        await server.start()
        return server.stop

    async def _read(self, usual, parameters):
        from asyncua import ua

        device, first = self.device, parameters.NodesToRead[0]
        if first.NodeId.NamespaceIndex != 2 or first.AttributeId != ua.AttributeIds.Value:
            return await usual(parameters)
        await asyncio.sleep(self.delay)
        while not (device.reads or device.ended.is_set()):
            await asyncio.sleep(0.05)
        values = [*device.u, device.read()]
        statuses = ["Good", "Good", self.status]
        return [
            ua.DataValue(ua.Variant(values[i]), ua.StatusCode(getattr(ua.StatusCodes, statuses[i])))
            for i in (node.NodeId.Identifier - 1 for node in parameters.NodesToRead)
        ]

    async def _write(self, parameters):
        from asyncua import ua

        device, nodes = self.device, parameters.NodesToWrite
        values = {node.NodeId.Identifier - 1: node.Value.Value.Value for node in nodes}
        device.beats += values.pop(3, None) is not None
        reaction = await asyncio.to_thread(device.write, values) if values else "answer"
        await asyncio.sleep(self.delay)
        if reaction == "drop":
            self.wire.drop()
        while reaction in ("silence", "drop") and not device.ended.is_set():
            await asyncio.sleep(0.05)
        code = ua.StatusCodes.Good if reaction == "answer" else ua.StatusCodes.BadDeviceFailure
        return [ua.StatusCode(code) for _ in nodes]
