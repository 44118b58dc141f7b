"""The real-time sample clock that paces the reads and writes of a live plant.

Tick k is due at the absolute time start + k * step, where step is the sample time in seconds. A
late wake-up therefore does not accumulate as drift. The clock also detects that the PC was
suspended, from a jump of the wall clock against the monotonic one, so that `Rig` can stop the run.
"""

import time
from collections.abc import Callable

from evaluation.commissioning.rigs.runtime.worker import POLL_INTERVAL

# A forward jump of the wall clock by more than this many seconds counts as a suspension. A time
# server steps the clock of a running PC by less.
_MAX_CLOCK_STEP = 2.0


class SampleClock:
    """A clock with a tick every `step` seconds.

    The time base is `time.perf_counter`, since `time.monotonic` is too coarse on Windows.
    """

    def __init__(self, step: float) -> None:
        self._step, self._start = step, time.perf_counter()
        self._offset, self._suspended = time.time() - self._start, 0.0

    def restart(self) -> None:
        """Make the present moment tick 0."""
        self._start = time.perf_counter()

    def since(self, tick: int) -> float:
        """Return the time since a tick in seconds, which is negative before that tick."""
        return time.perf_counter() - self._start - tick * self._step

    def wait_for(self, tick: int, should_stop: Callable[[], object]) -> None:
        """Sleep until a tick is due, or until `should_stop` returns a true value."""
        while not should_stop() and (remaining := -self.since(tick)) > 0:
            time.sleep(min(remaining, POLL_INTERVAL))

    @property
    def suspended(self) -> float:
        """The total time in seconds for which the PC was suspended, or 0.

        Only the wall clock runs during a suspension, so its offset from the time base jumps.
        """
        before = time.perf_counter()
        wall, after = time.time(), time.perf_counter()
        # The jump is a lower bound, even if this thread was held up between the readings.
        if (jump := wall - after - self._offset) > _MAX_CLOCK_STEP:
            self._suspended += jump
        self._offset = wall - before
        return self._suspended
