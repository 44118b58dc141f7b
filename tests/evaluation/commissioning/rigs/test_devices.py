"""The links with devices as they really are: slow, strict, or quick to hang up."""

import itertools
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from tests.support import faulty_rigs
from tests.support.fault_injection import WILD_CONTROLLER, served
from tests.support.faulty_rigs import SAFE, Device
from tests.support.helpers import ROOT, need
from tests.support.live_rigs import edit, rows_of

RECORD = "record rig.toml --yes --quiet --out log.csv --controller wild.py --duration"
SIMULATED = "sample_time = 1\nsimulated = true\nsafe_timeout = 0.4"


@pytest.fixture
def device():
    Path("wild.py").write_text(WILD_CONTROLLER)
    return Device()


@pytest.fixture(scope="module")
def opcua():
    with served("opcua") as server:
        yield server


def assert_ends_soundly(result, device):
    status, said, error = result
    assert status == 3 and "cut short" in error and ", 0 lost" in said, error
    assert device.u == SAFE and np.isfinite(rows_of("log.csv")).all()


def test_a_modbus_device_may_close_idle_connections(device, cli):
    with faulty_rigs.modbus(device, "sample_time = 0.4\ntimeout = 0.4", idle=0.1):
        edit("rig.toml", "rate_max = 8.0", "")
        assert_ends_soundly(cli(f"{RECORD} 1.2"), device)


@pytest.mark.parametrize("link", [faulty_rigs.modbus, faulty_rigs.modbus_rtu])
def test_a_modbus_device_may_lack_function_6(link, device, cli):
    with link(device, SIMULATED, functions=(3, 16)):
        assert_ends_soundly(cli(f"{RECORD} 5"), device)
    assert device.beats == len(rows_of("log.csv"))


def test_modbus_rtu_agrees_with_the_log_and_names_a_missing_port(device, cli):
    with faulty_rigs.modbus_rtu(device, SIMULATED, functions=(3, 6)):
        assert_ends_soundly(cli(f"{RECORD} 9"), device)
        edit("rig.toml", "device = 7", "device = 7\nwrite_function = 16")
        assert "illegal function" in cli("record rig.toml --yes")[2]
    assert rows_of("log.csv")[:, 1:3].T.tolist() == [device.values(i)[:-1] for i in (0, 1)]
    edit("rig.toml", 'port = "', 'port = "missing')
    edit("rig.toml", '"none"', '"odd"\nstop_bits = 2')
    status, _, error = cli("record rig.toml --yes")
    assert status == 2 and "38400 baud, 8O2" in error and "No such file" in error


@pytest.mark.parametrize("name", ["modbus", "opcua"])
def test_a_long_timeout_reaches_the_library(name, device, opcua):
    from evaluation.commissioning.rigs.rig_file import read_rig

    top = "sample_time = 10\ntimeout = 4"
    with faulty_rigs.modbus(device, top, delay=2.2) if name == "modbus" else opcua(device, top):
        link, opcua.delay = read_rig("rig.toml")[1], 2.2
        link.open()
        assert link.read() == [pytest.approx(4500 if name == "modbus" else 45, rel=0.01)]
        link.close()


def test_an_opc_ua_namespace_may_be_given_by_its_uri(device, opcua, cli):
    with opcua(device, SIMULATED, f"nsu={opcua.URI}"):
        assert_ends_soundly(cli(f"{RECORD} 3"), device)
        edit("rig.toml", opcua.URI, "urn:other")
        status, _, error = cli("record rig.toml --yes")
    assert status == 2 and "no namespace urn:other" in error and opcua.URI in error


def test_an_opc_ua_write_carries_its_value_alone(device, opcua, cli):
    opcua.wire.traffic.clear()
    with opcua(device, SIMULATED):
        cli(f"{RECORD} 1")
    # On the wire: the mask of the fields that follow (1 is the value alone), "Double", the number.
    assert b"\x01\x0b" + np.array(SAFE[1], "<f8").tobytes() in opcua.wire.traffic
    assert b"\xff\x03\x0b" not in opcua.wire.traffic  # a write's, after its empty index range


def test_an_uncertain_opc_ua_reading_can_trip(device, opcua, cli):
    def overheat(values):
        if len(device.values(0)) == 3:
            device.read, opcua.status = lambda: 120.0, "UncertainEngineeringUnitsExceeded"

    with opcua(device, SIMULATED):
        device.fault = overheat
        status, _, error = cli(f"{RECORD} 50")
    assert status == 3 and "temp is 120" in error and "beyond its trip limit of 110" in error
    assert len(device.values(0)) == 5 and device.u == SAFE


def test_the_opc_ua_heartbeat_stops_when_the_inputs_are_refused(device, opcua, cli):
    count = itertools.count()
    with opcua(device, SIMULATED):
        device.fault = lambda values: "refusal" if next(count) >= 3 else None
        assert cli(f"{RECORD} 50")[0] == 4 and device.beats == 3


def test_an_opc_ua_node_that_is_read_only_is_refused_at_the_start(device, opcua, cli):
    with opcua(device, SIMULATED):
        edit("rig.toml", 'node = "ns=2;i=2"', 'node = "ns=2;i=3"')
        status, _, error = cli(f"{RECORD} 5")
    assert status == 2 and "read-only" in error and not device.values(0) and not device.beats


def test_a_serial_board_gets_silence_to_start_and_short_numbers(device, cli):
    lines, start = [], time.monotonic()
    Path("wild.py").write_text("def control(y):\n    return [49 + 1 / 3, 5 + 1e-14]\n")
    with faulty_rigs.serial(device, SIMULATED, lambda line: lines.append((time.monotonic(), line))):
        assert_ends_soundly(cli(f"{RECORD} 3"), device)
    assert lines[0][0] >= start + 2 and max(len(line) for _, line in lines) <= 16
    assert device.values(0)[0] == pytest.approx(49 + 1 / 3, abs=1e-3)


BOARD = """
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <iostream>
#define constrain(x, low, high) ((x) < (low) ? (low) : (x) > (high) ? (high) : (x))
const int A0 = 0;
struct {
  void begin(long) {}
  bool available() { return std::cin.peek() != EOF; }
  int read() { return std::cin.get(); }
  template <class T> void print(T value) { std::cout << value; }
  template <class T> void println(T value) { std::cout << value << "\\n"; }
} Serial;
unsigned long millis() { return 0; }
int analogRead(int) { return 7; }
void analogWrite(int, int) {}
#include "serial_rig.ino"
int main() { while (Serial.available()) loop(); }
"""


def test_the_sketch_refuses_a_line_that_is_cut_or_garbled():
    need("c++")
    Path("board.cpp").write_text(BOARD)
    subprocess.run(["c++", f"-I{ROOT / 'examples/serial_rig'}", "board.cpp"], check=True)
    lines = ["1,30.4", "2," + "0" * 59 + "1234", "3,54,200", "4,", "5,9x", "boot", "6\r", "7,999"]
    said = subprocess.check_output(["./a.out"], input="\n".join([*lines, ""]), text=True)
    assert said.split() == ["1,30,7", "6,30,7", "7,255,7"]
