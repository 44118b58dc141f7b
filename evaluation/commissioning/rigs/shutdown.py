"""The one way in which a rig is left: write each input's safe value until the rig confirms it."""

import time
from collections.abc import Callable
from typing import Any

from evaluation.commissioning.rigs.actuators import Actuators
from evaluation.commissioning.rigs.calls import GRACE_PERIOD, Caller
from evaluation.commissioning.rigs.description import Description, listed
from evaluation.commissioning.rigs.links.base import BASE_TIMEOUT, NO_ANSWER, Link, Reading

# Seconds between two rounds of tries.
_RETRY_PAUSE = 0.05
# Of `late_reply`: the wait in a quick round, on a link whose replies are fast.
_QUICK_FRACTION = 1 / 8
_OVERTAKEN = "an earlier write is still under way, and may undo it"


def late_reply_limit(rig: Description) -> float:
    """The seconds after which a request that got no reply is taken to be lost for good."""
    minimum = min(rig.safe_timeout, BASE_TIMEOUT) / 2
    return max(minimum, rig.timeout) if rig.timeout < float("inf") else minimum


def shutdown_report(actuators: Actuators, unconfirmed: dict[int, str]) -> str:
    """Tell the user how the rig was left. `unconfirmed` is the result of `Shutdown.run`."""
    values = [listed([signal], [signal.safe]) for signal in actuators.inputs]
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
    """Tries the inputs in rounds, each on its own, until all are confirmed or `safe_timeout` ends.

    The first round waits only briefly for each reply, so that a silent input holds up no other.
    The last one begins at the deadline, so that a rig that has recovered by then is reached.

    Args:
        latency: The seconds that a write has taken lately.
        may_be_undone: Whether an earlier write may still arrive. While one may, a confirmation
            does not count, and the safe value is written again afterwards.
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
        """The inputs whose safe value the rig has not confirmed, by index, each with the reason."""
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
        """What the rig last said that these inputs hold. It may acknowledge a write and ignore it.

        A read-back that fails leaves an earlier one in force.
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
        """The result of a call to the link, or as text why there is none."""
        link, caller = self._link, self._caller
        if link.can_interrupt:
            caller.wait(self._deadline - time.perf_counter())
            if caller.is_busy:  # the link is for one thread at a time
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
