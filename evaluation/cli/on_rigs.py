"""The subcommands that drive a live plant (a rig): `ddpc-gym record` and `ddpc-gym run`.

`record` runs an automatic step test, whose log is the data for `design`. `run` closes the loop with
a saved predictive controller. Both read a TOML rig file, ask the operator before anything moves,
and log every sample. The limits, interlocks and safe shutdown are the work of `Rig`. This module
joins the parts, and turns the way in which the run ended into an exit status.
"""

import math
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ddpc_gym import DDPCError, InputError, checks, shell
from ddpc_gym.checks import Array
from evaluation.cli import dialogue
from evaluation.cli.exit_status import ExitStatus
from evaluation.commissioning.rigs.description import Description, format_channel_values
from evaluation.commissioning.rigs.interlocks import Stopped
from evaluation.commissioning.rigs.links.python import reporting_user_errors
from evaluation.commissioning.rigs.log_file import LogFile, free_path
from evaluation.commissioning.rigs.rig import Rig
from evaluation.commissioning.rigs.rig_file import read_rig
from evaluation.commissioning.rigs.running import Regulator
from evaluation.commissioning.rigs.runtime.console import nonblocking_output
from evaluation.commissioning.rigs.runtime.status import StatusLine
from evaluation.commissioning.rigs.set_points import Schedule
from evaluation.commissioning.step_test.conducting import MAX_SAMPLES, StepTest
from evaluation.commissioning.step_test.outcome import UNFINISHED
from evaluation.loading.literals import parse_value
from evaluation.loading.user_code import import_file


@nonblocking_output()
def record(arguments: Namespace) -> int:
    """Run a step test on the rig, write its log, print its findings, and return the exit status."""
    description, link = read_rig(arguments.rig, arguments.real_time)
    path = free_path(arguments.out, "results/log.csv")
    log = LogFile(path, description, {}, UNFINISHED)
    rig = Rig(description, link, log.add)
    seed = checks.count("--seed", arguments.seed, least=0)
    max_samples = int(min(_sample_limit(arguments, description), MAX_SAMPLES))
    test = StepTest(rig, _stabiliser(arguments, rig), seed, max_samples)
    steps = f"adds steps to {arguments.controller}" if arguments.controller else "steps the inputs"
    purpose = f"The test {steps}, so that the outputs cover their band."
    dialogue.confirm(description, link, purpose, arguments.yes)
    findings: list[str] = []

    def conduct() -> None:
        try:
            notes = test.conduct()
        finally:
            log.aborted = test.aborted
        findings.extend([test.summary(), *notes])

    status = _drive(
        arguments, rig, log, StatusLine(None if arguments.quiet else test.status), conduct
    )
    if findings and status in (0, ExitStatus.UNSAFE):
        print("\n".join(findings))
    if status == 0:
        print(f"Next: {shell.join(['ddpc-gym', 'design', str(path)])}")
    return status


@nonblocking_output()
def run(arguments: Namespace) -> int:
    """Control the rig with a saved controller, log the run, and return the exit status.

    The run ends after `--duration`, when the operator quits, or at a fault or a signal. A dry run
    computes and logs the inputs, but writes nothing to the rig.
    """
    description, link = read_rig(arguments.rig, arguments.real_time)
    outputs, samples = description.outputs, _sample_limit(arguments, description)
    if not description.paced and samples == math.inf:
        raise InputError("A simulated rig runs as fast as it can. Give --duration or --real-time.")
    if arguments.schedule and arguments.set_point:
        raise InputError("Give either --set-point or --schedule.")
    if arguments.ramp and not arguments.schedule:
        raise InputError("--ramp goes from row to row of a --schedule. Give one, or leave it out.")
    schedule = _set_point(arguments, description)
    if arguments.schedule:
        schedule = Schedule.read(outputs, arguments.schedule, arguments.ramp)
    force = arguments.force or arguments.dry_run
    regulator = Regulator(arguments.controller, description, schedule, force)
    extras = {f"set-point of {output.column}": "set-point" for output in outputs}
    extras |= {f"proposed {i.column}": "proposed" for i in description.inputs if arguments.dry_run}
    log = LogFile(free_path(arguments.out, "results/run.csv"), description, extras)

    def log_row(row: Array) -> None:
        log.add(np.concatenate([row, regulator.set_point, *[regulator.wanted] * arguments.dry_run]))

    rig, ended = Rig(description, link, log_row, arguments.dry_run), threading.Event()

    def status() -> str:
        if not rig.samples:
            return ""
        inputs = format_channel_values(
            description.inputs, regulator.wanted if arguments.dry_run else rig.u
        )
        set_points = ", ".join(f"{value:.5g}" for value in regulator.set_point)
        alarm = "ALARM | " * bool(regulator.alarm) + "OUT OF RANGE | " * regulator.is_out_of_range
        proposed = "proposed " * arguments.dry_run
        return f"{alarm}{rig.status(f'set-point {set_points} | {proposed}{inputs}')}"

    line = StatusLine(None if arguments.quiet else status)

    def control() -> None:
        listening = (regulator, outputs, line, ended)
        threading.Thread(target=dialogue.listen, args=listening, daemon=True).start()
        while rig.samples < samples and not ended.is_set():
            wanted = regulator.step(rig.samples, rig.u, rig.y)
            if reason := regulator.reason_to_stop:
                raise Stopped(reason)
            rig.sample(wanted)

    if arguments.dry_run:
        print(f"Dry run on {link}: nothing will be written to it.")
    else:
        target = arguments.schedule or arguments.set_point
        action = f"steers the outputs to {target}" if target else "holds the outputs where they are"
        dialogue.confirm(description, link, f"{arguments.controller} {action}.", arguments.yes)
    if description.paced:
        print("Type a new set-point and Enter at any time; a clears the alarm, q ends.", flush=True)
    try:
        return _drive(arguments, rig, log, line, control)
    finally:
        ended.set()
        if regulator.alarm and regulator.alarm not in (regulator.reason_to_stop or ""):
            print(f"The alarm was on: {regulator.alarm}", file=sys.stderr)


def _sample_limit(arguments: Namespace, rig: Description) -> float:
    """Convert `--duration` to a number of samples, which is infinite if it was not given."""
    if arguments.duration is None:
        return math.inf
    return round(checks.number("--duration", arguments.duration, rig.step, 1e12) / rig.step)


def _set_point(arguments: Namespace, rig: Description) -> Schedule:
    given = arguments.set_point
    return Schedule.constant(rig.outputs, None if given is None else parse_value(given))


def _stabiliser(arguments: Namespace, rig: Rig) -> Callable[[Array], Any] | None:
    """Load the `--controller` that stabilises the plant during a step test, if one was given.

    The result maps a reading to an input. It comes from a saved controller or from a Python file.
    """
    path = arguments.controller
    if path and not path.endswith(".py"):
        schedule = _set_point(arguments, rig.description)
        regulator = Regulator(path, rig.description, schedule, arguments.force)
        # The controller is not told of the test's steps, or it would cancel them at once.
        return lambda _: regulator.step(rig.samples, rig.u, rig.y, tells_input=False)
    if arguments.set_point is not None:
        raise InputError("--set-point is for a saved --controller. Leave it out.")
    if not path:
        return None
    # The file is imported in the thread that will call it.
    module = rig.compute(import_file, Path(path), waits=True)
    if not callable(control := getattr(module, "control", None)):
        raise InputError(f"{path} must define control(y), which returns the input.")
    return partial(rig.compute, reporting_user_errors(control)(control))


def _drive(
    arguments: Namespace, rig: Rig, log: LogFile, line: StatusLine, work: Callable[[], None]
) -> int:
    """Open the rig, the log and the status line, call `work`, and return the exit status.

    However the work ends, the operator is told how the rig was left. An unconfirmed safe input
    takes precedence in the status, then a signal (128 plus its number), then `Stopped` or an error.
    """
    status, is_open = 0, False
    with rig.signals:
        try:
            with log, line, warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: line.say(f"Warning: {message}")
                with rig:
                    is_open = True
                    work()
        except BaseException as error:
            if not (is_open or rig.signals.received):
                raise
            is_ours = isinstance(error, DDPCError | OSError)
            print(error if is_ours else f"{type(error).__name__}: {error}", file=sys.stderr)
            status = ExitStatus.STOPPED if isinstance(error, Stopped) else ExitStatus.ERROR
        if is_open:
            lines = [rig.report(), *[f"Log: {log.path}"] * log.path.exists()]
            print("\n".join(lines), file=sys.stdout if rig.is_safe else sys.stderr)
        if not rig.is_safe and arguments.owns_process:
            rig.signals.ignore_afterwards()
    if not rig.is_safe:
        return ExitStatus.UNSAFE
    return 128 + rig.signals.received if rig.signals.received else status
