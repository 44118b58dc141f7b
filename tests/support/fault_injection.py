"""Run a whole command against drawn faults, and hold it to what the rig really received.

test_fault_injection.py runs a few sequences, and benchmarks/fault_injection.py thousands.
"""

import contextlib
import io
import itertools
import math
import os
import re
import resource
import signal
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from hypothesis import strategies as st

from agents import SPC
from agents.channels import Channels
from ddpc_gym import Task, Trajectory
from evaluation.cli import main
from tests.support import faulty_rigs
from tests.support.faulty_rigs import FATES, HIGH, LOW, RATES, SAFE, START, Device
from tests.support.helpers import wait_until

LINKS = ["python", "serial", "modbus", "modbus_rtu", "opcua"]
SAMPLES, SAMPLE_TIME, SAFE_TIMEOUT = 12, 0.04, 1.0
SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"]
# An ignored write is acknowledged, so no link can keep a rate limit through it.
OF_WRITES = [fault for fault in FATES if fault not in (None, "ignored")]
OF_THE_PC = [*SIGNALS, "closed stdout", "full disk", "hung read", "trip"]
# What an emergency's message says, and the faults that can make it true.
EMERGENCIES = {
    "Stopped by": SIGNALS,
    "trip limit": ["trip"],
    "raised RuntimeError": ["exception"],
    "Cannot write": ["full disk"],
}
WILD_CONTROLLER = """
import itertools
inputs = itertools.cycle([[200, -50]] * 7 + [[-100, 300]] * 2)
def control(y):
    return next(inputs)
"""


class Fault(NamedTuple):
    """It begins at the first input's write number `at`. One of writes hits `inputs` for so long."""

    kind: str
    at: int
    seconds: float
    inputs: tuple[int, ...]


class Case(NamedTuple):
    command: str
    paced: bool
    faults: list[Fault]


def faults(kinds):
    return st.builds(
        Fault,
        st.sampled_from(kinds),
        st.integers(0, SAMPLES + 8),
        st.sampled_from([0.0, 0.0, 0.0, 0.1, 0.3, math.inf]),
        st.sampled_from([(0,), (1,), (0, 1)]),
    )


cases = st.builds(
    Case,
    st.sampled_from(["run", "record"]),
    st.booleans(),
    st.lists(faults(OF_WRITES) | faults(OF_THE_PC), min_size=1, max_size=4),
)


class Injector:
    """Gives each of the device's writes its fate.

    Attributes:
        fired: The kinds of the faults that have begun.
        hit_at: By input: when a fault last hit a write of it.
    """

    def __init__(self, device, drawn, close_stdout):
        self._device, self._waiting, self._close_stdout = device, list(drawn), close_stdout
        self._writes, self._active = 0, []
        self.fired, self.hit_at, self.last_ordinary_at = [], [-math.inf] * 2, time.monotonic()

    def __call__(self, values):
        now = time.monotonic()
        if any(value != SAFE[index] for index, value in values.items()):
            self.last_ordinary_at = now
        self._writes += 0 in values
        for fault in [fault for fault in self._waiting if fault.at < self._writes]:
            if fault.kind in OF_THE_PC or set(fault.inputs) & set(values):
                self._waiting.remove(fault)
                self._begin(fault, now)
        for fault, end in self._active:
            if now <= end and set(fault.inputs) & set(values):
                self.hit_at = [now if i in values else t for i, t in enumerate(self.hit_at)]
                return fault.kind
        return None

    def _begin(self, fault, now):
        self.fired.append(fault.kind)
        if fault.kind in SIGNALS:
            os.kill(os.getpid(), signal.Signals[fault.kind])
        elif fault.kind == "closed stdout":
            self._close_stdout()
        elif fault.kind == "full disk":  # within the next row
            room = Path("log.csv").stat().st_size + 7 if Path("log.csv").exists() else 0
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
        elif fault.kind == "hung read":
            self._device.reads = False
        elif fault.kind == "trip":
            self._device.read = lambda: 120.0
        else:
            self._active.append((fault, now + fault.seconds))


def write_controllers():
    rng = np.random.default_rng(0)
    u, y = np.repeat(rng.uniform(LOW, HIGH, (60, 2)), 5, axis=0), [45.0]
    for row in u:
        y.append(y[-1] + (row.mean() - y[-1]) / 8)
    data = Trajectory(u, y[1:] + rng.normal(0, 0.05, len(u)))
    agent = SPC(operating_point=True).fit(data, Task(2, 1, 4, 6, change_weight=0.01))
    agent.channels = Channels(["a", "b"], ["temp"], [], SAMPLE_TIME, "s")
    agent.save("c.npz")
    Path("wild.py").write_text(WILD_CONTROLLER)


@contextlib.contextmanager
def process_kept():
    """A signal that comes after the command, or a limit on files, must not harm the caller."""
    numbers, limit = map(signal.Signals.__getitem__, SIGNALS), resource.RLIMIT_FSIZE
    handlers = {number: signal.signal(number, lambda *_: None) for number in numbers}
    room = resource.getrlimit(limit)
    try:
        with mock.patch(
            "evaluation.commissioning.rigs.links.serial_line.BOOT_SILENCE", 0.0, create=True
        ):
            yield
    finally:
        resource.setrlimit(limit, room)
        for number, handler in handlers.items():
            signal.signal(number, handler)


class Outcome(NamedTuple):
    status: int
    said: str
    log: str
    device: Device
    injector: Injector
    ended_at: float


def inject(link, case):
    """Run the case in the working folder. `link(device, top)` serves the device."""
    if not Path("c.npz").exists():
        write_controllers()
    Path("log.csv").unlink(missing_ok=True)
    top = f"sample_time = {SAMPLE_TIME}\nsimulated = {str(not case.paced).lower()}\n"
    top += f"timeout = {SAMPLE_TIME}\ndead_after = 0.2\nsafe_timeout = {SAFE_TIMEOUT}"
    line = "run rig.toml c.npz --set-point 85"
    if case.command == "record":
        line = "record rig.toml --controller wild.py"
    line += f" --yes --quiet --out log.csv --duration {SAMPLES * SAMPLE_TIME}"
    device, errors, pipe = Device(), io.StringIO(), os.pipe()
    with open(pipe[0]) as reader, open(pipe[1], "w") as stdout:  # noqa: PTH123
        device.fault = injector = Injector(device, case.faults, reader.close)
        with (
            process_kept(),
            link(device, top),
            contextlib.redirect_stdout(stdout),
            contextlib.redirect_stderr(errors),
            mock.patch("sys.stdin", io.StringIO()),
        ):
            status, ended_at = main(line.split()), time.monotonic()
            wait_until(lambda: not device.pending)
        stdout.close()
        said = errors.getvalue() + ("" if reader.closed else reader.read())
    log = Path("log.csv").read_text() if Path("log.csv").exists() else ""
    return Outcome(status, said, log, device, injector, ended_at)


def check(case, outcome):
    """Asserts the invariants."""
    if "Nothing was moved" in outcome.said:  # a busy machine can miss the first reading
        assert outcome.status == 2 and outcome.device.received == ([], [])
        return
    rows = whole_rows(outcome.log)
    is_emergency = check_status_and_report(case, outcome, rows)
    for index in range(2):
        values = outcome.device.values(index)
        assert all(LOW <= value <= HIGH for value in values), "a limit was broken"
        check_rate([START[index], *values], RATES[index], SAFE[index] if is_emergency else None)
        logged = [row[1 + index] for row in rows if not math.isnan(row[1 + index])]
        known = np.array([START[index], *values])
        assert all(np.abs(known - u).min() < 1e-6 for u in logged), "the log has a false input"
        check_last_input(index, outcome)


def whole_rows(log):
    assert not log or log.endswith("\n"), "the log ends within a row"
    header, *rows = [line.split(",") for line in log.splitlines() if line[0] != "#"] or [[]]
    assert all(len(row) == len(header) for row in rows), "the log has a broken row"
    return [list(map(float, row)) for row in rows]


def check_rate(values, rate, emergency_value):
    """An emergency's safe write may jump, and an older write may still come in behind it."""
    ordinary = values[0]
    for before, value in itertools.pairwise(values):
        origins = [before, *[ordinary] * (before == emergency_value)]
        is_kept = any(abs(value - origin) <= rate + 1e-6 for origin in origins)
        assert is_kept or value == emergency_value, f"the rate limit was broken: {values}"
        ordinary = ordinary if value == emergency_value else value


def check_last_input(index, outcome):
    is_safe = outcome.device.u[index] == SAFE[index]
    was_hit = outcome.injector.hit_at[index] > outcome.ended_at - SAFE_TIMEOUT
    assert is_safe or was_hit, "the rig could take the safe input, and has not got it"
    assert is_safe or outcome.status == 4, "the rig is not safe, and the status hides it"
    if not is_safe:
        by_hand = re.search(r"Make it safe by hand: ([^.]*)", outcome.said)[1]
        assert f"{'ab'[index]} {SAFE[index]:g}" in by_hand, "the report leaves an input out"


def check_status_and_report(case, outcome, rows):
    """Returns whether the command ended in an emergency."""
    status, said, fired = outcome.status, outcome.said, set(outcome.injector.fired)
    assert "Traceback" not in said
    stated = [words for words in EMERGENCIES if words in said]
    assert all(fired & set(EMERGENCIES[words]) for words in stated), "the stated cause is false"
    is_dead = "link is dead" in said or "do not follow" in said
    is_reported = "closed stdout" not in fired or status == 4
    if is_reported:
        assert ("The safe input was written" in said) == (status != 4)
        assert ("COULD NOT BE WRITTEN" in said) == (status == 4)
        samples, lost = map(int, re.search(r"(\d+) samples, (\d+) lost", said).groups())
        assert samples - len(rows) in (0, "full disk" in fired), "the log lacks rows"
        assert lost >= max(sum(math.isnan(row[3]) for row in rows), 5 * is_dead)
    signalled = {128 + signal.Signals[name] for name in fired & set(SIGNALS)}
    if status == 4:
        assert max(outcome.injector.hit_at) > outcome.ended_at - 2 * SAFE_TIMEOUT or (
            "hung read" in fired
        ), "a sound rig is called unsafe"
        assert outcome.ended_at - outcome.injector.last_ordinary_at > 0.8 * SAFE_TIMEOUT, "gave up"
    elif signalled and status > 128:
        assert status in signalled
    else:
        assert "Stopped by" not in said
        is_error = "raised RuntimeError" in said or "Cannot write" in said
        is_stopped = is_dead or "trip limit" in said or "cut short" in said
        assert status == (2 if is_error else 3 if is_stopped else 0)
        assert stated or is_dead or len(rows) >= SAMPLES, "it ended early for no reason"
        assert status or all(row[3] != 120 for row in rows), "a trip went unnoticed"
    return bool(stated) or is_dead


@contextlib.contextmanager
def served(name):
    """Yields the function that serves a device over the link of that name."""
    if name == "opcua":
        with faulty_rigs.OpcServer().serving() as server:
            yield server
    else:
        yield getattr(faulty_rigs, name)
