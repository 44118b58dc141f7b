"""The fail-safe shutdown of a live plant: write each input's safe value until it is confirmed.

`Rig` runs `Shutdown` at every end of a test or a run, be it normal, an exception or a signal. The
method is a retry loop with a deadline. A safe value counts as confirmed when the plant (the rig)
has acknowledged the write, a read-back (where one is possible) shows no other value, and no earlier
write can still arrive and overwrite it. `shutdown_report` tells the operator the result.
"""

import time
from collections.abc import Callable
from typing import Any

from evaluation.commissioning.rigs.actuators import Actuators
from evaluation.commissioning.rigs.calls import GRACE_PERIOD, Caller
from evaluation.commissioning.rigs.description import Description, format_channel_values
from evaluation.commissioning.rigs.links.base import BASE_TIMEOUT, NO_ANSWER, Link, Reading

# The shutdown pauses for this many seconds between two rounds of attempts.
_RETRY_PAUSE = 0.05
# The first and last rounds wait for each reply for this fraction of the shortest
# `late_reply_limit`, or longer if the link has been slow.
_QUICK_FRACTION = 1 / 8
_OVERTAKEN = "an earlier write is still under way, and may undo it"


def late_reply_limit(rig: Description) -> float:
    """Return the time in seconds after which an unanswered request is taken to be lost for good."""
    minimum = min(rig.safe_timeout, BASE_TIMEOUT) / 2
    return max(minimum, rig.timeout) if rig.timeout < float("inf") else minimum


def shutdown_report(actuators: Actuators, unconfirmed: dict[int, str]) -> str:
    """Return the message on how the rig was left. `unconfirmed` is what `Shutdown.run` gave."""
    values = [format_channel_values([signal], [signal.safe]) for signal in actuators.inputs]
    safe = ", ".join(value for index, value in enumerate(values) if index not in unconfirmed)
    if not unconfirmed:
        return f"The safe input was written: {safe}."
    reasons = "; ".join(dict.fromkeys(unconfirmed.values()))
    unsafe = ", ".join(values[index] for index in unconfirmed)
    return (
        f"THE SAFE INPUT COULD NOT BE WRITTEN ({reasons}). The rig may still hold "
        f"{', '.join(map(actuators.describe_range, unconfirmed))}. Make it safe by hand: "
        f"{unsafe}.{f' It did confirm {safe}.' * bool(safe)}"
    )


class Shutdown:
    """Rounds of writes of the safe input, until all inputs are confirmed or `safe_timeout` ends.

    Each input is written on its own where the link allows that. The first round waits only briefly
    for each reply, so that a silent input holds up no other. The last round begins at the deadline,
    so that a rig that has recovered by then is still reached.

    Args:
        latency: The duration of the last successful write, in seconds.
        may_be_undone: Tells whether an earlier write may still arrive. While one may, a
            confirmation does not count, and the safe value is written again afterwards.
    """

    def __init__(
        self,
        rig: Description,
        link: Link,
        caller: Caller,
        actuators: Actuators,
        latency: float,
        may_be_undone: Callable[[], bool],
    ) -> None:
        self._link, self._caller, self._actuators = link, caller, actuators
        self._may_be_undone, self._deadline = may_be_undone, time.perf_counter() + rig.safe_timeout
        self._slow_timeout = max(late_reply_limit(rig), 2 * latency)
        self._quick_timeout = max(
            _QUICK_FRACTION * min(rig.safe_timeout, BASE_TIMEOUT) / 2, 2 * latency
        )
        self._unconfirmed = dict.fromkeys(actuators.safe, NO_ANSWER)
        self._last_held: dict[int, Reading] = {}

    def run(self) -> dict[int, str]:
        """Write the safe input. Return the reason for each input left unconfirmed, by its index."""
        self._link.interrupted.set()
        self._caller.wait(GRACE_PERIOD)
        self._run_round(self._quick_timeout)
        is_last = False
        while self._unconfirmed and not is_last:
            time.sleep(_RETRY_PAUSE)
            is_last = time.perf_counter() >= self._deadline
            self._run_round(self._quick_timeout if is_last else self._slow_timeout)
        return self._unconfirmed

    def _run_round(self, seconds: float) -> None:
        """Write and read back each input that is still due, waiting `seconds` for each reply."""
        link, unconfirmed, is_provisional = self._link, self._unconfirmed, self._may_be_undone()
        due = [i for i, why in unconfirmed.items() if not (is_provisional and why == _OVERTAKEN)]
        safe = self._actuators.safe
        requests = [{i: safe[i]} for i in due] if link.writes_singly else [safe] * bool(due)
        taken = []
        for values in requests:
            replies = self._try_call(seconds, link.write, values, None)
            for index in values:
                reply = replies if isinstance(replies, str) else replies[index]
                unconfirmed[index] = self._actuators.why_unsafe(index, reply)
                taken += [] if unconfirmed[index] else [index]
        for index, reading in self._read_back(taken).items():
            unconfirmed[index] = self._actuators.why_unsafe(index, reading)
        for index in [index for index in taken if not unconfirmed[index]]:
            if is_provisional:
                unconfirmed[index] = _OVERTAKEN
            else:
                del unconfirmed[index]

    def _read_back(self, taken: list[int]) -> dict[int, Reading]:
        """Read back the inputs in `taken`, since a rig may acknowledge a write and yet ignore it.

        Returns the latest raw value by index. If a read-back fails, an earlier one stays in force.
        """
        readable = [i for i in taken if self._actuators.is_readable[i] and not self._link.echoes]
        if readable and isinstance(
            held := self._try_call(self._quick_timeout, self._link.held), list
        ):
            self._last_held |= {
                i: v for i, v in enumerate(held) if not isinstance(v, str) and v == v
            }
        return {index: self._last_held[index] for index in readable if index in self._last_held}

    def _try_call(self, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the link and return the result, or the reason as a string if the call fails."""
        link, caller = self._link, self._caller
        if link.can_interrupt:
            caller.wait(self._deadline - time.perf_counter())
            if caller.is_busy:  # only one thread at a time may use the link
                return NO_ANSWER
            link.interrupted.clear()
        link.timeout = seconds
        try:
            # Beyond its own wait for the reply, a link may need to connect.
            return caller.force_call(
                seconds + self._slow_timeout * link.can_interrupt, function, *arguments
            )
        except BaseException as error:  # whatever is raised, the other inputs are still tried
            link.interrupted.set()
            return str(error) or type(error).__name__
