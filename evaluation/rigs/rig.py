"""A rig in use: one sample after another on the clock's beat, and the safe input at any end.

Sample k writes u at the tick k, and reads y at the tick k + 1. Ticks count from the start, so they
do not drift.
"""

import contextlib
import math
import time
from collections.abc import Callable
from concurrent.futures import wait
from datetime import timedelta
from typing import Any, Self

import numpy as np

from ddpc_gym import DDPCError, InputError
from ddpc_gym.checks import Array
from evaluation.rigs.description import Description, gathered, listed
from evaluation.rigs.links.base import BEATS, PATIENCE, Link, LinkError
from evaluation.rigs.scaling import Actuator, scaled
from evaluation.rigs.signals import Signals
from evaluation.rigs.worker import Worker

# However slow the beat, a link is not dead before so many samples in a row have failed.
_LEAST_FAILURES = 5
# Seconds between looks for a signal.
_NAP = 0.05
# Of an input's range. What a rig holds may lie so far beyond a limit by its own rounding.
_ROUNDING = 0.01


class Stopped(DDPCError):
    """The rig cannot be driven any further."""


class Rig:
    """Entering opens the link and moves nothing. Leaving writes the safe input.

    Args:
        on_row: Gets each sample's [u, y, d], with NaN for what is lost or unknown.
        threaded: Call the link from another thread, so that a call that hangs is survived.

    Attributes:
        u, y: The input in force, and the last reading: outputs, and then disturbances.
        delay: The longest time from a tick to the end of its write.
    """

    def __init__(
        self,
        description: Description,
        link: Link,
        on_row: Callable[[Array], object],
        dry_run: bool = False,
        threaded: bool = True,
    ) -> None:
        self.description, self._link, self._on_row = description, link, on_row
        self.samples = self.lost = self.overruns = self._failures = 0
        self.signals, self.delay, self._dry_run = Signals(), 0.0, dry_run
        self._step, self._worker = description.step, Worker() if threaded else None
        self._is_sure = False
        self._unsafe: str | None = None
        self.u: Array = gathered(description.inputs, "safe")[0]
        self.y: Array = np.full(len(description.measured), np.nan)

    def __enter__(self) -> Self:
        try:
            self._open()
        except BaseException:
            self._close()
            raise
        self.signals.__enter__()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with contextlib.ExitStack() as last_first:
            last_first.callback(self._close)
            last_first.callback(self.signals.__exit__)
            if not self._dry_run:
                last_first.callback(self._make_safe)
                if kind is None:
                    self._wind_down()

    def sample(self, wanted: Array) -> Array:
        """Apply an input, within its limits, and return the next reading."""
        if not np.isfinite(wanted).all():
            raise Stopped("The controller gave an input that is no finite number.")
        self._check()
        if not self.samples:
            self._start = time.monotonic()
        description, tick = self.description, self._start + (self.samples + 1) * self._step
        self.y = np.full(len(description.measured), np.nan)
        if description.paced and time.monotonic() >= tick:
            self.overruns += 1
            self._record("each sample takes longer than sample_time")
            return self.y
        trouble = "interrupted"
        try:
            refusal = self._apply(wanted, tick)
            while description.paced and not self.signals.received and time.monotonic() < tick:
                time.sleep(min(max(tick - time.monotonic(), 0.0), _NAP))
            if not (description.paced and self.signals.received):
                end = (tick if description.paced else time.monotonic()) + description.timeout
                trouble = "; ".join(dict.fromkeys(filter(None, [refusal, self._read(end)])))
        finally:
            self._record(trouble)
        self._check()
        return self.y

    def status(self, middle: str) -> str:
        """One line: the time, the outputs, `middle`, and any trouble."""
        step = self.description.sample_time
        elapsed = timedelta(seconds=round(self.samples * step)) if step else f"{self.samples:,}"
        counts = {"lost": self.lost, "overruns": self.overruns}
        trouble = "".join(f" | {count:,} {name}" for name, count in counts.items() if count)
        return f"{elapsed} | {listed(self.description.outputs, self._shown)} | {middle}{trouble}"

    def report(self) -> str:
        """How the beat was kept, and how the rig was left."""
        description, inputs = self.description, self.description.inputs
        kept = f"{self.samples:,} samples, {self.lost:,} lost"
        if description.paced:
            kept += f", {self.overruns:,} overruns"
            kept += f"; inputs arrived within {1000 * self.delay:.3g} ms" * bool(self.delay)
        safe = listed(inputs, gathered(inputs, "safe")[0])
        if self._dry_run:
            return f"{kept}. Nothing was written to the rig."
        if self._unsafe is None:
            return f"{kept}. The safe input was written: {safe}."
        return (
            f"{kept}. THE SAFE INPUT COULD NOT BE WRITTEN ({self._unsafe}). The rig may still "
            f"hold {listed(inputs, self.u)}. Make it safe by hand: {safe}."
        )

    @property
    def is_safe(self) -> bool:
        return self._unsafe is None

    def _open(self) -> None:
        link, inputs = self._link, self.description.inputs
        timeout, link.timeout = link.timeout, PATIENCE
        try:
            self._call(math.inf, link.open)
            self._actuators = [*map(Actuator, inputs, link.types)]
            if self._dry_run and not link.can_listen:
                raise InputError(f"{link} cannot be read without a write. Define read() in it.")
            self.u = self._starting_input()
            if link.can_listen:
                for _ in range(_LEAST_FAILURES):
                    if not (trouble := self._read(time.monotonic() + PATIENCE)):
                        break
                else:
                    raise LinkError(trouble)
        except LinkError as error:
            raise InputError(f"Cannot read {link}: {error}. Nothing was moved.") from None
        link.timeout = timeout

    def _starting_input(self) -> Array:
        inputs = self.description.inputs
        given, u = gathered(inputs, "start", "safe")
        if np.isnan(given).any() and (held := self._call(math.inf, self._link.held)) is not None:
            u, trouble = scaled(inputs, held)
            if trouble:
                raise LinkError(trouble)
        u = np.where(np.isnan(given), u, given)
        low, high = gathered(inputs, "min", "max")
        for i in np.flatnonzero(np.abs(u - u.clip(low, high)) > _ROUNDING * (high - low)):
            raise InputError(
                f"The rig holds {listed([inputs[i]], u[[i]])}, outside {inputs[i].span}. Check "
                "its address, type and scale. If they are right, give it a start."
            )
        return self._nearest(u, math.inf)[1]

    def _apply(self, wanted: Array, tick: float) -> str:
        """What went wrong, if anything. A write that failed may have arrived all the same."""
        description, end = self.description, time.monotonic() + self.description.timeout
        try:
            if self._dry_run:
                self._is_sure = True
                if (held := self._call(end, self._link.held)) is not None:
                    u = scaled(description.inputs, held)[0]
                    self.u = np.where(np.isnan(u), self.u, u)
                return ""
            raw, u = self._nearest(wanted, gathered(description.inputs, "rate_max")[0])
            self._is_sure = self._is_sure and bool((u == self.u).all())
            self._call(end, self._link.write, raw, (self.samples + 1) % BEATS)
        except LinkError as error:
            return str(error)
        self.u, self._is_sure = u, True
        self.delay = max(self.delay, time.monotonic() - tick + self._step)
        return ""

    def _nearest(self, wanted: Array, rates: Array | float) -> tuple[list[float], Array]:
        low, high = gathered(self.description.inputs, "min", "max")
        ends = np.maximum(low, self.u - rates), np.minimum(high, self.u + rates)
        raw, u = zip(*map(Actuator.nearest, self._actuators, wanted, *ends), strict=True)
        return list(raw), np.array(u)

    def _read(self, end: float) -> str:
        """What went wrong with the outputs, if anything."""
        try:
            self.y, trouble = scaled(self.description.measured, self._call(end, self._link.read))
        except LinkError as error:
            return str(error)
        return trouble if np.isnan(self.y[: len(self.description.outputs)]).any() else ""

    def _record(self, trouble: str) -> None:
        self._on_row(np.append(self.u if self._is_sure else self.u * np.nan, self.y))
        self._shown = self.y
        self.samples, self.lost = self.samples + 1, self.lost + bool(trouble)
        self._failures, self._trouble = self._failures + 1 if trouble else 0, trouble

    def _check(self) -> None:
        for output, value in zip(self.description.outputs, self.y, strict=False):
            if value < output.trip_min or value > output.trip_max:
                limit = output.amount(output.trip_min if value < output.min else output.trip_max)
                raise Stopped(
                    f"{output.name} is {output.amount(value)}, beyond its trip limit of {limit}."
                )
        if received := self.signals.received:
            raise Stopped(f"Stopped by {'Ctrl-C' if received.name == 'SIGINT' else received.name}.")
        seconds = self.description.dead_after if self.description.paced else 0.0
        if self._failures >= max(_LEAST_FAILURES, seconds / self._step):
            raise Stopped(f"The link is dead: {self._failures} samples failed ({self._trouble}).")

    def _wind_down(self) -> None:
        """Without a fault, there is time to keep to the rate limit."""
        safe, rates = gathered(self.description.inputs, "safe", "rate_max")
        while (np.abs(self.u - safe) > rates).any():
            self.sample(safe)

    def _make_safe(self) -> None:
        """It goes there at once, whatever the rate limit."""
        self.signals.is_patient = True
        raw = self._nearest(gathered(self.description.inputs, "safe")[0], math.inf)[0]
        self._link.timeout, end = PATIENCE / 2, time.monotonic() + PATIENCE
        self._unsafe = "interrupted"
        while time.monotonic() < end:
            try:
                self._call(end, self._link.write, raw, None)
            except LinkError as error:
                self._unsafe = str(error)
                time.sleep(_NAP)
            except Exception as error:  # what ended the run must not be hidden by this
                self._unsafe = str(error)
                return
            else:
                self._unsafe = None
                return

    def _close(self) -> None:
        with contextlib.suppress(Exception):
            self._call(time.monotonic() + PATIENCE / 4, self._link.close)
        if self._worker:
            self._worker.close()

    def _call(self, end: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """One that has not begun by the `end` is never made."""
        if self._worker is None:
            return function(*arguments)
        future = self._worker.submit(function, *arguments)
        while not future.done() and (left := end - time.monotonic()) > 0:
            wait([future], min(left, PATIENCE))
        if future.cancel() or not future.done():
            raise LinkError("no answer came in time")
        return future.result()
