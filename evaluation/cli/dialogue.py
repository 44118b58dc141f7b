"""The dialogue with the operator of a live plant (a rig), for `ddpc-gym record` and `run`.

Before anything moves, `confirm` shows the limits and asks for consent. During a run, `listen` reads
the keyboard in a background thread, so that the operator can change the set-point, clear the alarm
or quit without delaying the sample loop.
"""

import math
import signal
import sys
import threading

from ddpc_gym import InputError
from evaluation.commissioning.rigs.description import Description, Output
from evaluation.commissioning.rigs.links.base import Link
from evaluation.commissioning.rigs.running import Regulator
from evaluation.commissioning.rigs.runtime.status import StatusLine
from evaluation.commissioning.rigs.set_points import Schedule


def confirm(rig: Description, link: Link, purpose: str, is_agreed: bool) -> None:
    """Print what will be moved and watched, and ask whether to go ahead.

    Args:
        rig: The channels, limits and timing to show.
        link: The connection to the plant, which is named but not opened.
        purpose: A sentence on what the command will do.
        is_agreed: Skip the question, as with `--yes`.

    Raises:
        InputError: The operator did not answer yes.
    """
    timing = f"every {rig.sample_time:g} s" if rig.paced else "simulated, and unpaced"
    lines = [f"Rig: {link}, {timing}.", purpose]
    lines += [f"  moves {i.name} within {i.span}; ends at {i.amount(i.safe)}" for i in rig.inputs]
    for output in rig.outputs:
        limits = {"below": output.trip_min, "above": output.trip_max}
        trips = [
            f"{side} {output.amount(limit)}"
            for side, limit in limits.items()
            if math.isfinite(limit)
        ]
        trip = f"trips {' and '.join(trips)}" if trips else "NO trip limit"
        lines.append(f"  watches {output.name}, band {output.span}; {trip}")
    if not link.has_heartbeat:
        lines.append(
            "There is no heartbeat: if this process is killed, the inputs stay as they are."
        )
    print("\n".join(lines), flush=True)
    if not is_agreed:
        print("Go ahead? [y/N] ", end="", flush=True)
        if _read_line().strip().lower() not in ("y", "yes"):
            raise InputError("Nothing was moved. Answer y, or give --yes.")


def listen(
    regulator: Regulator, outputs: list[Output], line: StatusLine, ended: threading.Event
) -> None:
    """Carry out the operator's typed commands until `ended` is set.

    "q" sets `ended`, "a" clears the alarm, and any other line is parsed as a new set-point. If
    standard input ends, the listening stops but the run goes on.
    """
    if hasattr(signal, "SIGTTIN"):  # or reading would freeze a background job
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTTIN])
    while not ended.is_set() and (typed := _read_line()):
        word = typed.strip().lower()
        try:
            if word in ("q", "quit"):
                ended.set()
            elif word == "a":
                regulator.clear_alarm()
                line.say("The alarm is cleared.")
            else:
                regulator.follow(Schedule.typed(outputs, typed))
                line.say(f"New set-point: {typed.strip()}")
        except InputError as error:
            line.say(str(error))


def _read_line() -> str:
    """Read a line from standard input, or return "" if that has ended or cannot be read.

    The read bypasses Python's buffer, whose lock a blocked daemon thread would still hold at exit.
    """
    try:
        raw = getattr(getattr(sys.stdin, "buffer", None), "raw", None)
        return raw.readline(1000).decode(errors="replace") if raw else sys.stdin.readline()
    except (OSError, ValueError, AttributeError):
        return ""
