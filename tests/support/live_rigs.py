"""A simulated heater behind real servers on the loopback address, and behind a pseudo-terminal."""

import asyncio
import contextlib
import os
import select
import socket
import struct
import subprocess
import threading
import time
import tty
from pathlib import Path

import numpy as np
from asyncua.sync import ThreadLoop

from tests.support.helpers import COMMAND

LOOPBACK = "127.0.0.1"
LOW, HIGH, SAFE = 5.0, 95.0, 10.0


class Heater:
    """It takes a step at each heartbeat, and remembers every input that it got."""

    def __init__(self):
        self.u, self.y, self.inputs, self.beats = 50.0, 50.0, [], []
        self._late, self._noise = 50.0, np.random.default_rng(0)
        self.on_beat, self.status = lambda: None, "Good"

    def write(self, u):
        self.u = u
        self.inputs.append(u)

    def beat(self, count):
        self.beats.append(count)
        self.on_beat()
        self.y += (self._late - self.y) / 8
        self._late = self.u

    def read(self):
        return self.y + self._noise.normal(0, 0.05)


class Wire:
    """What lies between: it can hold the answers back, or be cut."""

    delay, is_cut, is_open = 0.0, False, True

    def _spawn(self, work, *arguments):
        threading.Thread(target=work, args=arguments, daemon=True).start()


class Proxy(Wire):
    def __init__(self, port):
        self._listener, self._target = socket.create_server((LOOPBACK, 0)), port
        self.port, self.traffic = self._listener.getsockname()[1], bytearray()
        self._connections = []
        self._spawn(self._accept)

    def drop(self):
        """Break the present connections, and take new ones."""
        while self._connections:
            with contextlib.suppress(OSError):
                self._connections.pop().shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with self._listener:
            while self.is_open:
                if select.select([self._listener], [], [], 0.02)[0]:
                    self._spawn(self._carry, self._listener.accept()[0])

    def _carry(self, near):
        self._connections.append(near)
        with contextlib.suppress(OSError), near:
            far = socket.create_connection((LOOPBACK, self._target))
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with far:
                while self.is_open and not self.is_cut:
                    for source in select.select([near, far], [], [], 0.02)[0]:
                        if not (data := source.recv(65536)) or self.is_cut:
                            return
                        time.sleep(self.delay * (source is far))
                        self.traffic += data
                        (far if source is near else near).sendall(data)


class Terminal(Wire):
    def __init__(self, heater):
        self._board, self._host = os.openpty()
        tty.setraw(self._host)
        self.port, self._heater = os.ttyname(self._host), heater
        self._spawn(self._serve)

    def _serve(self):
        os.write(self._board, b"booting\r\n")
        rest, heater = b"", self._heater
        while self.is_open:
            if select.select([self._board], [], [], 0.02)[0]:
                *lines, rest = (rest + os.read(self._board, 4096)).split(b"\n")
                for count, *values in (line.split(b",") for line in lines if not self.is_cut):
                    if values:
                        heater.write(float(values[0]))
                        heater.beat(int(count))
                    time.sleep(self.delay)
                    os.write(self._board, count + f",{heater.u},{heater.read():.3f}\r\n".encode())
        os.close(self._board)
        os.close(self._host)


def write_rig(link, drive="", temp="", top=""):
    Path("rig.toml").write_text(
        f"{top}\n[link]\n{link}\n"
        f'[[inputs]]\nname = "drive"\nunit = "%"\nmin = {LOW}\nmax = {HIGH}\nsafe = {SAFE}\n'
        f"{drive}\n"
        f'[[outputs]]\nname = "temp"\nunit = "C"\nmin = 35\nmax = 65\ntrip_max = 75\n{temp}\n'
    )


def free_port():
    with socket.create_server((LOOPBACK, 0)) as probe:
        return probe.getsockname()[1]


@contextlib.contextmanager
def serving(start):
    """`start(port)` gives a server's way to stop. Yields the wire to it."""
    loop, port = ThreadLoop(), free_port()
    loop.daemon = True
    with loop:
        stop, proxy = loop.post(start(port)), Proxy(port)
        try:
            yield proxy
        finally:
            proxy.is_open = False
            with contextlib.suppress(TimeoutError):
                loop.post(asyncio.wait_for(stop(), 2))


def modbus_server(action=None, values=(0,) * 20):
    from pymodbus.server import ModbusTcpServer
    from pymodbus.simulator import DataType, SimData, SimDevice

    async def start(port):
        registers = SimData(0, values=list(values), datatype=DataType.REGISTERS)
        server = ModbusTcpServer(SimDevice(7, registers, action=action), address=(LOOPBACK, port))
        await server.serve_forever(background=True)
        return server.shutdown

    return serving(start)


def modbus_link(wire, more=""):
    return f'kind = "modbus"\nhost = "{LOOPBACK}"\nport = {wire.port}\ndevice = 7\n{more}'


@contextlib.contextmanager
def modbus(heater, top):
    """The drive in tenths, and the temperature as a float with its low word first."""

    async def action(function, first, address, count, registers, written):
        if written and address == 0:
            heater.write(written[0] / 10)
        elif written:
            heater.beat(written[0])
        elif function == 4:
            registers[4:6] = struct.unpack(">HH", struct.pack(">f", heater.read()))[::-1]

    with modbus_server(action, [500] + [0] * 9) as wire:
        write_rig(
            modbus_link(wire, 'word_order = "little"\nheartbeat = 1'),
            'register = 0\ntype = "int16"\nscale = 0.1',
            'register = 4\ntype = "float32"\ntable = "input"',
            top,
        )
        yield wire


def opc_server(heater, secure=None):
    """`secure(server)` sets up its security. Readings carry `heater.status`."""
    from asyncua import Server, ua

    def taking(use):
        def setter(node, attribute, value):
            assert value.SourceTimestamp is None
            node.attributes[attribute].value = value
            use(value.Value.Value)

        return setter

    def reading(*_):
        status = ua.StatusCode(getattr(ua.StatusCodes, heater.status))
        return ua.DataValue(ua.Variant(heater.read()), status)

    async def start(port):
        server = Server()
        await server.init()
        server.set_endpoint(f"opc.tcp://{LOOPBACK}:{port}")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        if secure:
            await secure(server)
        kinds = {"Drive": (50.0, "Float"), "Temp": (50.0, "Double"), "Beat": (0, "Int16")}
        for name, (value, kind) in (kinds | {"Name": ("oven", "String")}).items():
            variant = ua.Variant(value, ua.VariantType[kind])
            node = await server.nodes.objects.add_variable(ua.NodeId(name, 1), name, variant)
            await node.set_writable(name != "Temp")
        server.set_attribute_value_setter(ua.NodeId("Drive", 1), taking(heater.write))
        server.set_attribute_value_setter(ua.NodeId("Beat", 1), taking(heater.beat))
        server.set_attribute_value_callback(ua.NodeId("Temp", 1), reading)
        await server.start()
        return server.stop

    return serving(start)


def write_opc_rig(wire, top, security='security = "none"', drive="Drive"):
    link = f'kind = "opcua"\nurl = "opc.tcp://{LOOPBACK}:{wire.port}"\nheartbeat = "ns=1;s=Beat"'
    write_rig(f"{link}\n{security}", f'node = "ns=1;s={drive}"', 'node = "ns=1;s=Temp"', top)


@contextlib.contextmanager
def opcua(heater, top):
    with opc_server(heater) as wire:
        write_opc_rig(wire, top)
        yield wire


@contextlib.contextmanager
def serial(heater, top):
    wire = Terminal(heater)
    write_rig(f'kind = "serial"\nport = "{wire.port}"\nbaud = 115200', top=top)
    try:
        yield wire
    finally:
        wire.is_open = False


def edit(name, old, new):
    """Replace a text in a file; or append, if `old` is empty."""
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new) if old else text + new)


def written():
    return np.loadtxt("written.txt", ndmin=1) if Path("written.txt").exists() else np.zeros(0)


def started(line):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([COMMAND, *line.split()], text=True, **pipes)


def rows_of(path):
    lines = [line for line in Path(path).read_text().splitlines() if not line.startswith("#")]
    return np.array([line.split(",") for line in lines[1:]], dtype=float)
