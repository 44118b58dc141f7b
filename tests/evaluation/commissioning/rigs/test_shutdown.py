"""Whatever goes wrong, a command ends at the safe input, or says truly that it has not."""

import ctypes
import itertools
import resource
import shutil
import signal
import sys
import threading
import time
import types
from pathlib import Path

import numpy as np
import pytest

from tests.support import faulty_rigs
from tests.support.fault_injection import WILD_CONTROLLER, process_kept
from tests.support.faulty_rigs import RATES, SAFE, START, Device
from tests.support.helpers import ROOT, wait_until
from tests.support.live_rigs import edit, rows_of, started, written

RUN = "run oven.toml c.npz --yes --duration 200 --set-point 100"
RECORD = "record rig.toml --yes --quiet --out log.csv --controller wild.py"
QUICK = "sample_time = 1\nsimulated = true\ntimeout = 0.1\nsafe_timeout = 0.6"
# For the oven's file: `fault()` is called before the input number n, from 0.
BEFORE_WRITES = """
import os, signal, threading, time
sound_write, n = write, -1
def write(u):
    global n
    n += 1
    {}
    sound_write(u)
"""


@pytest.fixture
def device(no_boot):
    Path("wild.py").write_text(WILD_CONTROLLER)
    return Device()


def after(writes, fault, inputs=(0, 1)):
    """A device's fault that hits these inputs from that write on."""
    count = itertools.count()
    return lambda values: fault if set(values) & set(inputs) and next(count) >= writes else None


@pytest.mark.parametrize(
    "fault",
    [
        "if n in (5, 6): raise OSError('busy')",
        "global t; t = time.time() if n <= 5 else t; assert n < 5 or time.time() > t + 0.3",
        "if n in (5, 6): raise KeyboardInterrupt",
    ],
    ids=["twice", "for a while", "not an Exception"],
)
def test_the_safe_input_is_tried_again_whatever_a_driver_raises(oven, cli, fault):
    edit("oven.py", "", BEFORE_WRITES.format(fault))
    status, said, _ = cli(RUN)
    assert status == 2 and "safe input was written" in said
    assert written()[-2] > 60 and written()[-1] == 0


@pytest.mark.parametrize("silent_heater", [False, True])
def test_the_tclab_kit_bears_a_missed_reply_and_tries_each_heater(cli, monkeypatch, silent_heater):
    import tclab

    calls, powers = itertools.count(), {"Q1": 0.0, "Q2": 0.0}

    class Kit:
        T1 = T2 = property(lambda self: 40 + self.reply(False) % 7 / 100)

        def reply(self, is_silent):
            if (count := next(calls)) in (20, 33) or (is_silent and count > 40):
                raise ValueError("could not convert string to float: ''")
            return count

        def heater(self, name, value):
            self.reply(silent_heater and name == "Q1")
            powers[name] = powers[name] if value is None else value
            return powers[name]

        def __getattr__(self, name):
            return lambda value=None: name == "close" or self.heater(name, value)

    monkeypatch.setattr(tclab, "TCLab", Kit)
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    edit("tclab_kit.toml", "time = 5", "time = 5\nsimulated = true\nsafe_timeout = 0.2")
    Path("hold.py").write_text("def control(y):\n    return [80, 80]\n")
    status, said, error = cli("record tclab_kit.toml --yes --controller hold.py --duration 90")
    if silent_heater:
        assert status == 4 and powers == {"Q1": 80, "Q2": 0}
        assert (
            "may still hold Q1 80 %. Make it safe by hand: Q1 0 %. It did confirm Q2 0 %" in error
        )
    else:
        assert "cut short" in error and "18 samples, 2 lost" in said and not any(powers.values())


def test_a_driver_that_prints_into_a_closed_pipe_is_not_broken_by_it(oven):
    printing = "print(u, flush=True); os.write(1, b'safe') if u[0] == 0 else 0"
    edit("oven.py", "", BEFORE_WRITES.format(f"n == 5 and input(); {printing}"))
    with started("record oven.toml --yes --duration 200") as process:
        wait_until(lambda: len(written()) == 5)
        process.stdout.close()
        print(file=process.stdin, flush=True)
        error = process.stderr.read()
    assert process.returncode == 3 and "cut short" in error and "Error" not in error
    assert len(written()) == 201 and written()[-1] == 0


def test_a_stalled_terminal_does_not_hold_up_the_driver(oven, monkeypatch):
    from evaluation.cli import main

    class Stalled:
        def write(self, text):
            if "driver" in text:
                wait_until(lambda: written().size and written()[-1] == 0, 20)

        flush = isatty = bool

    edit("oven.py", "", BEFORE_WRITES.format("print('driver')"))
    edit("oven.toml", "[link]", "timeout = 0.5\n[link]")
    monkeypatch.setattr("sys.stdout", Stalled())
    assert main(RUN.split()) == 0 and len(written()) == 201


HANG = "import os, signal, threading\ndef hang():\n    {}\n    threading.Event().wait(30)\n"
TERMINATE = "os.kill(os.getpid(), signal.SIGTERM)"


@pytest.mark.parametrize("signalled", [False, True])
@pytest.mark.parametrize("place", ["read", "controller"])
def test_the_safe_input_does_not_wait_behind_a_call_that_hangs(oven, cli, place, signalled):
    hang, line = HANG.format(TERMINATE if signalled else "pass"), RUN
    if place == "read":
        edit("oven.py", "air + noise.normal(0, 0.1)", "hang() if air > 60 else air")
        edit("oven.py", "", hang)
    else:
        control = "def control(y):\n    return hang() if y[0] > 55 else 90\n"
        Path("hold.py").write_text(hang + control)
        line = "record oven.toml --yes --controller hold.py"
    waits = "timeout = 20" if signalled else "timeout = 0.1\ndead_after = 0.3"
    edit("oven.toml", "[link]", f"{waits}\n[link]")
    with process_kept():
        status, said, error = cli(line)
    reason = {"read": "link is dead", "controller": "has given no input"}[place]
    assert (status, True) == ((143, "SIGTERM" in error) if signalled else (3, reason in error))
    assert written()[-2] > 80 and written()[-1] == 0 and "safe input was written" in said


def test_a_hung_write_that_ends_late_is_followed_by_the_safe_input_again(oven, cli):
    edit("oven.py", "", BEFORE_WRITES.format(f"n == 5 and ({TERMINATE}, time.sleep(0.6))"))
    with process_kept():
        assert cli(RUN)[0] == 143
    assert written()[-3] == 0 and written()[-2] > 60 and written()[-1] == 0


def test_ctrl_c_upon_ctrl_c_during_a_hung_write_gives_status_4(oven):
    edit("oven.py", "", BEFORE_WRITES.format("n >= 5 and threading.Event().wait()"))
    edit("oven.toml", "[link]", "safe_timeout = 0.3\n[link]")
    with started(RUN) as process:
        wait_until(lambda: len(written()) == 5)
        wait_until(lambda: process.send_signal(signal.SIGINT) or process.poll() is not None)
        error = process.stderr.read()
    assert process.returncode == 4 and "COULD NOT BE WRITTEN" in error and "Traceback" not in error


@pytest.mark.parametrize("link", [faulty_rigs.modbus, faulty_rigs.modbus_rtu])
def test_a_silent_register_keeps_no_other_from_its_safe_value(link, device, cli):
    device.fault = after(4, "lost request", inputs=[0])
    with link(device, QUICK):
        status, _, error = cli(RECORD)
    assert status == 4 and device.u[1] == SAFE[1] and device.u[0] > 60
    assert "Make it safe by hand: a 10. It did confirm b 20." in error and device.beats == 4


@pytest.mark.parametrize("link", [faulty_rigs.serial, faulty_rigs.modbus, faulty_rigs.python])
def test_a_rig_that_acknowledges_and_ignores_the_safe_input_is_not_called_safe(link, device, cli):
    device.fault = after(4, "ignored", inputs=[0])
    with link(device, QUICK):
        status, said, error = cli(f"{RECORD} --duration 12")
    assert status == 4 and "safe input was written" not in said
    assert f"may still hold a {device.u[0]:g}" in error and device.u[0] > 60
    assert ("ignores them: the rig holds a 82" in error) == (link is faulty_rigs.modbus)
    if link is faulty_rigs.serial:  # its echo is what the log holds
        assert (rows_of("log.csv")[4:, 1] == device.u[0]).all() and "holds a 82, not" in error


def test_a_read_back_that_contradicts_stands_until_another_comes(oven, cli):
    held = "answers = iter([40, 55])\ndef held():\n    return next(answers)\n"
    edit("oven.py", "", held)
    edit("oven.toml", "[link]", "safe_timeout = 0.2\n[link]")
    status, _, error = cli(f"{RUN} --duration 5")
    assert status == 4 and "the rig holds drive 55 %, not 0 %" in error


def test_a_complete_test_is_reported_even_if_the_rig_is_left_unsafe(oven, cli):
    edit("oven.py", "", "def held():\n    return 40\n")
    edit("oven.toml", "[link]", "safe_timeout = 0.1\n[link]")
    status, said, _ = cli("record oven.toml --yes")
    assert status == 4 and "The test is complete" in said and "Next:" not in said


@pytest.mark.parametrize("can_tell", [False, True])
def test_an_input_with_a_start_is_read_back_once_that_has_followed_a_write(device, cli, can_tell):
    device.fault = after(8 * can_tell, "ignored", inputs=[0])
    with faulty_rigs.modbus(device, QUICK):
        edit("rig.toml", "rate_max = 8.0", "rate_max = 8.0\nstart = 50")
        status, _, error = cli(f"{RECORD} --duration 30")
    assert (status, "ignores them" in error) == ((4, True) if can_tell else (3, False))


def test_a_board_that_rounds_or_slews_is_logged_as_it_is_and_not_stopped(device, cli):
    def write(values):
        device.u = [u + round(np.clip(values[i] - u, -6, 6)) for i, u in enumerate(device.u)]
        held.append(device.u)

    device.write, held = write, []
    with faulty_rigs.serial(device, QUICK.replace("0.6", "4").replace("0.1", "2")):
        status, said, error = cli(f"{RECORD} --duration 7")
    rows = rows_of("log.csv")
    assert status == 3 and "cut short" in error and ", 0 lost" in said
    assert (
        rows[:, 1:3].tolist() == held[: len(rows)]
        and np.abs(np.subtract(device.u, SAFE)).max() <= 1
    )


@pytest.mark.parametrize("fault", [None, "lost reply", "error after the write", "refusal"])
def test_the_rate_limit_holds_from_any_possible_value_and_to_a_normal_end(fault, device, cli):
    count = itertools.count()
    device.fault = lambda values: fault if 0 in values and next(count) in (6, 7, 12) else None
    with faulty_rigs.modbus(device, QUICK):
        status, _, error = cli(f"{RECORD} --duration 11")
    assert status == 3 and "cut short" in error and device.u == SAFE
    assert np.abs(np.diff([START[0], *device.values(0)])).max() == pytest.approx(RATES[0])


def test_closing_a_windows_console_waits_for_the_safe_input(oven, cli, monkeypatch):
    from evaluation.commissioning.rigs.runtime import signals

    handlers, seen = [], []

    def close_console():
        assert not any(handler(0) for handler in handlers)  # Ctrl-C is left to Python
        seen.append(([handler(2) for handler in handlers], written()[-1]))

    def register(handler, adds):
        (handlers.append if adds else handlers.remove)(handler)

    kernel = types.SimpleNamespace(SetConsoleCtrlHandler=register)
    monkeypatch.setattr(signals, "sys", types.SimpleNamespace(platform="win32"), raising=False)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel), raising=False)
    monkeypatch.setattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, raising=False)
    monkeypatch.setattr(sys, "closing", closing := threading.Thread(target=close_console), False)
    edit(
        "oven.py", "", BEFORE_WRITES.format("n == 5 and (os.sys.closing.start(), time.sleep(0.05))")
    )
    with process_kept():
        status = cli(f"{RUN} --duration 5000")[0]
    closing.join()
    assert status == 143 and seen == [([1], 0)] and not handlers


def test_a_suspended_pc_ends_the_run_with_a_lost_sample(oven, cli, monkeypatch):
    wall = time.time
    monkeypatch.setattr(time, "time", lambda: wall() + 3600 * (len(written()) > 5))
    status, _, error = cli(RUN)
    assert status == 3 and "suspended for 3,600 s" in error
    assert (
        len(written()) == 7 and written()[-1] == 0 and np.isnan(rows_of("results/run.csv")[-1, 2])
    )


def test_a_coarse_monotonic_clock_loses_no_sample(oven, cli, monkeypatch):
    """That of Windows ticks every 15.6 ms. This one is slowed tenfold, for a busy machine."""
    exact = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: exact() // 0.156 * 0.156)
    edit("oven.toml", "time = 1.0", "time = 0.1")
    cli("record oven.toml --yes --real-time --duration 1")
    assert np.isfinite(rows_of("results/log.csv")[:, 2]).sum() >= 8


def test_a_full_disk_leaves_whole_rows_and_a_safe_rig(device, cli):
    def fill(values):
        if len(device.received[0]) == 5:
            room = Path("log.csv").stat().st_size + 9
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))

    device.fault = fill
    with process_kept(), faulty_rigs.serial(device, "sample_time = 1\nsimulated = true"):
        status, _, error = cli(RECORD)
    assert status == 2 and "Cannot write log.csv" in error and device.u == SAFE
    assert Path("log.csv").read_text().endswith("\n") and len(rows_of("log.csv")) == 5


@pytest.mark.parametrize("link", [faulty_rigs.modbus, faulty_rigs.python])
def test_a_second_command_on_one_rig_is_refused(link, device, cli):
    from evaluation.commissioning.rigs.rig import Rig
    from evaluation.commissioning.rigs.rig_file import read_rig

    with link(device, "sample_time = 0.5\ntimeout = 0.5"):
        edit("rig.toml", "rate_max = 8.0", "")
        Path("other.toml").write_text(
            Path("rig.toml").read_text().replace("127.0.0.1", "localhost")
        )
        with Rig(*read_rig("rig.toml"), on_row=print) as first:
            status, _, error = cli("record other.toml --yes --duration 0.5")
            assert status == 2 and "Another command drives" in error and not device.values(0)
            with Rig(*read_rig("other.toml"), on_row=print, dry_run=True) as watching:
                assert watching.u.tolist() == first.u.tolist()
        assert "cut short" in cli("record rig.toml --yes --duration 0.5")[2]
