"""The sample loop of a live plant (a rig), which `record`, `run` and `record_log` all drive.

`Rig` is the sampled-data interface between a controller or a step test and the link (the plant's
driver). Sample k writes the input u at tick k of the clock, holds it (zero-order hold), and reads
the outputs y and the disturbances d at tick k + 1. Every sample passes through the input limits and
the interlocks. However the run ends, the user's safe input is written last.
"""

import contextlib
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from datetime import timedelta
from typing import Any, Self

import numpy as np

from agents.loop.readings import CONFIRMING_SAMPLES
from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.calls import Caller
from evaluation.commissioning.rigs.connection import close_link, first_reading, open_link
from evaluation.commissioning.rigs.description import (
    Description,
    attribute_rows,
    format_channel_values,
)
from evaluation.commissioning.rigs.interlocks import Interlocks, OrderlyStop, Stopped
from evaluation.commissioning.rigs.links.base import (
    BASE_TIMEOUT,
    HEARTBEAT_MODULUS,
    NO_ANSWER,
    Link,
    LinkError,
    Reading,
)
from evaluation.commissioning.rigs.locking import lock_inputs
from evaluation.commissioning.rigs.runtime.clock import SampleClock
from evaluation.commissioning.rigs.runtime.console import nonblocking_output
from evaluation.commissioning.rigs.runtime.signals import Signals
from evaluation.commissioning.rigs.shutdown import Shutdown, late_reply_limit, shutdown_report


class Rig:
    """A live plant as a context manager: entering moves nothing, and leaving writes the safe input.

    Args:
        on_row: Called with each sample's [u, y, d], in which NaN marks a lost or unknown value.
        dry_run: Only read, and write nothing to the plant, not even the safe input.
        threaded: Call the link from a worker thread, so that a call that hangs can be abandoned.

    Attributes:
        y: The last reading in the user's units: the outputs, followed by the disturbances.
        samples, lost, overruns: The counts of all samples, of those with a failed write or reading,
            and of those skipped because their time had passed already.
        delay: The longest time from a tick to the end of its write, in seconds.
    """

    def __init__(
        self,
        description: Description,
        link: Link,
        on_row: Callable[[Array], object],
        dry_run: bool = False,
        threaded: bool = True,
    ) -> None:
        self._link, self._on_row, self._dry_run = link, on_row, dry_run
        self.samples = self.lost = self.overruns = 0
        self.signals, self.delay, self._latency = Signals(), 0.0, 0.0
        self._caller = Caller(self.signals, threaded)
        self._user_caller = Caller(self.signals, threaded)
        self._unconfirmed: dict[int, str] = {}
        self._hung_write: Future[Any] | None = None
        self._lost_write_at = -math.inf
        self.describe(description)

    def describe(self, description: Description) -> None:
        """Set the description. Its outputs may be replaced until the first sample is taken."""
        self.description, self._interlocks = description, Interlocks(description)
        self.y: Array = np.full(len(description.measured), np.nan)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.signals)
            if not self._dry_run:
                stack.enter_context(lock_inputs(self._link, self.description.paced))
            stack.callback(self._close)
            self._open()
            self._clock = SampleClock(self.description.step)
            self._resources = stack.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with contextlib.ExitStack() as output, self._resources:
            if self._dry_run:
                return
            self._unconfirmed = dict.fromkeys(self._actuators.safe, "interrupted")
            try:
                if kind is None or issubclass(kind, OrderlyStop):
                    self._ramp_to_safe()
            finally:
                output.enter_context(nonblocking_output())
                parts = (self.description, self._link, self._caller, self._actuators)
                self._unconfirmed = Shutdown(*parts, self._latency, self._may_be_undone).run()

    @property
    def u(self) -> Array:
        """The input that the rig confirmed last."""
        return self._actuators.u

    @property
    def is_safe(self) -> bool:
        """False if the rig has been left without confirming every safe input."""
        return not self._unconfirmed

    def sample(self, wanted: Array) -> Array:
        """Apply an input for one sample, and return the next reading `y`.

        `wanted` is in the user's units, and is clipped to the limits and the rate limits.

        Raises:
            Stopped: `wanted` is not finite, an interlock has acted, a signal has come, or the PC
                was suspended.
        """
        if not np.isfinite(wanted).all():
            raise Stopped("The controller gave an input that is no finite number.")
        self._raise_if_stopped()
        if not self.samples:
            self._clock.restart()
        paced, clock, tick = self.description.paced, self._clock, self.samples + 1
        fault = "interrupted"
        readings: list[Reading] = [fault] * len(self.y)
        try:
            if paced and clock.since(tick) >= 0:
                self.overruns += 1
                fault = "each sample takes longer than sample_time"
            else:
                refusal = self._observe() if self._dry_run else self._write(wanted)
                if not (refusal or self._dry_run):
                    self._read_back(tick)
                if paced:
                    clock.wait_for(tick, self._interruption)
                if not (paced and self._interruption()):
                    readings = self._read(self.description.timeout - paced * clock.since(tick))
                    fault = refusal
        finally:
            self._record(readings, fault)
        self._raise_if_stopped()
        return self.y

    def compute(self, function: Callable[..., Any], *arguments: Any, waits: bool = False) -> Any:
        """Call a user's function, such as a controller, under the same guard as the link.

        Raises:
            Stopped: The function outlasts a signal or, unless `waits` is set, the time after which
                a failing link counts as dead.
        """
        rig = self.description
        seconds = max(rig.dead_after, CONFIRMING_SAMPLES * rig.step if rig.paced else rig.timeout)
        try:
            return self._user_caller.call(math.inf if waits else seconds, function, *arguments)
        except LinkError:
            silent = f"The controller has given no input for {seconds:g} s."
            raise Stopped(self.signals.stop_reason or silent) from None

    def status(self, middle: str) -> str:
        """Return the status line: the time, the outputs, the text `middle`, and lost samples."""
        step = self.description.sample_time
        elapsed = timedelta(seconds=round(self.samples * step)) if step else f"{self.samples:,}"
        counts = {"lost": self.lost, "overruns": self.overruns}
        fault = "".join(f" | {count:,} {name}" for name, count in counts.items() if count)
        outputs = format_channel_values(self.description.outputs, self.y)
        return f"{elapsed} | {outputs} | {middle}{fault}"

    def report(self) -> str:
        """Return the final report: how well the timing was kept, and how the rig was left."""
        summary = f"{self.samples:,} samples, {self.lost:,} lost"
        if self.description.paced:
            summary += f", {self.overruns:,} overruns"
            summary += f"; inputs arrived within {1000 * self.delay:.3g} ms" * bool(self.delay)
        if self._dry_run:
            return f"{summary}. Nothing was written to the rig."
        return f"{summary}. {shutdown_report(self._actuators, self._unconfirmed)}"

    def _open(self) -> None:
        link, description, caller = self._link, self.description, self._caller
        link.timeout = max(description.timeout, BASE_TIMEOUT)
        try:
            self._actuators = open_link(description, link, caller, self._dry_run)
            if link.can_read_alone:
                self.y = first_reading(description, link, caller, self._interlocks, self._read)
        except LinkError as error:
            reason = self.signals.stop_reason or f"Cannot read {link}: {error}."
            raise InputError(f"{reason} Nothing was moved.") from None
        # If a late write could overtake a newer one, the link must wait out each late reply.
        link.timeout = description.timeout if link.keeps_order else late_reply_limit(description)

    def _write(self, wanted: Array) -> str:
        """Write the input, and return the fault or "". A failed write may still have arrived."""
        caller, begun = self._caller, time.perf_counter()
        values, heartbeat = self._actuators.send(wanted), (self.samples + 1) % HEARTBEAT_MODULUS
        earlier, fault = caller.abandoned, "interrupted"
        try:
            replies = caller.call(self.description.timeout, self._link.write, values, heartbeat)
            fault = self._actuators.confirm(replies)
        except LinkError as error:
            fault = str(error)
        finally:
            if fault:
                self._lost_write_at = begun
            if caller.abandoned is not earlier:
                self._hung_write = caller.abandoned
        if not fault:
            self._latency = time.perf_counter() - begun
            self.delay = max(self.delay, self._clock.since(self.samples))
        return fault

    def _read_back(self, tick: int) -> None:
        """Read the inputs back once in `CONFIRMING_SAMPLES` samples, and while one is wrong."""
        rig, actuators = self.description, self._actuators
        is_due = actuators.ignored_for.any() or self.samples % CONFIRMING_SAMPLES == 0
        # A read-back takes about as long as the write, and must not make the reading late.
        remaining = -self._clock.since(tick) if rig.paced else rig.timeout
        if self._link.is_read_back and is_due and remaining > 2 * self._latency:
            with contextlib.suppress(LinkError):
                actuators.compare(self._caller.call(remaining, self._link.held))
        if actuators.ignored_for.max() >= self._interlocks.max_failures:
            self._interlocks.failure = (
                f"The rig acknowledges writes, and ignores them: {actuators.why_ignored()}. Check "
                "that it is under remote control, and that its own limits are no tighter."
            )

    def _may_be_undone(self) -> bool:
        """Whether an abandoned write may still reach the rig, and so overwrite the safe input."""
        seconds = min(late_reply_limit(self.description), self.description.safe_timeout)
        is_recent = time.perf_counter() < self._lost_write_at + seconds
        is_under_way = bool(self._hung_write and not self._hung_write.done())
        return is_under_way or (is_recent and not self._link.keeps_order)

    def _observe(self) -> str:
        """Read the inputs in place of a write, for a dry run. Return the fault or ""."""
        try:
            self._actuators.observe(self._caller.call(self.description.timeout, self._link.held))
        except LinkError as error:
            return str(error)
        return ""

    def _read(self, seconds: float) -> list[Reading]:
        try:
            if self._caller.is_busy and self._caller.abandoned is not self._hung_write:
                raise LinkError(NO_ANSWER)  # queued late reads would crowd out the writes
            return self._caller.call(seconds, self._link.read)
        except LinkError as error:
            return [str(error)] * len(self.y)

    def _record(self, readings: list[Reading], fault: str) -> None:
        """Pass a sample through the interlocks, count it, and hand its row to `on_row`."""
        if self._clock.suspended:  # the reading does not belong to this row's time
            readings = ["the PC was suspended"] * len(readings)
        self.y = self._interlocks.update(readings, fault)
        self.samples += 1
        self.lost += bool(fault or np.isnan(self.y).any())
        with self.signals.interruptible():
            self._on_row(np.append(self._actuators.known, self.y))

    def _interruption(self) -> str:
        """Return why the run must end although the rig is healthy (suspension, signal), or ""."""
        if seconds := self._clock.suspended:
            return (
                f"The PC was suspended for {seconds:,.0f} s, or its clock was set forward. "
                "Keep it from sleeping while it drives a rig."
            )
        return self.signals.stop_reason

    def _raise_if_stopped(self) -> None:
        if reason := self._interlocks.tripped or self._interruption() or self._interlocks.failure:
            raise Stopped(reason)

    def _ramp_to_safe(self) -> None:
        """Move to within one sample of the safe input at the rate limits, after an orderly end."""
        safe = attribute_rows(self.description.inputs, "safe")[0]
        # A link that is not dead accepts at least one write in every `max_failures`.
        limit = self.samples + (self._actuators.samples_to_safe + 1) * self._interlocks.max_failures
        while self._actuators.samples_to_safe > 1:
            if self.samples > limit:
                raise Stopped("The inputs do not follow on their way to the safe input.")
            self.sample(safe)

    def _close(self) -> None:
        close_link(self._link, self._caller)
        self._user_caller.close()
