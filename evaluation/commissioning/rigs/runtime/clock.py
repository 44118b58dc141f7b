"""The sample clock. Ticks count from the start, so they do not drift."""

import time
from collections.abc import Callable

# Seconds between looks at whether a wait should end early.
_POLL_INTERVAL = 0.05
# In seconds. A time server steps a running PC's wall clock by less than this.
_MAX_CLOCK_STEP = 2.0


class SampleClock:
    """Follows `time.perf_counter`, which unlike `time.monotonic` is fine enough on Windows too."""

    def __init__(self, step: float) -> None:
        self._step, self._start = step, time.perf_counter()
        self._offset, self._suspended = time.time() - self._start, 0.0

    def restart(self) -> None:
        self._start = time.perf_counter()

    def since(self, tick: int) -> float:
        """The seconds since that tick; negative before it."""
        return time.perf_counter() - self._start - tick * self._step

    def wait_for(self, tick: int, should_stop: Callable[[], object]) -> None:
        while not should_stop() and (remaining := -self.since(tick)) > 0:
            time.sleep(min(remaining, _POLL_INTERVAL))

    @property
    def suspended(self) -> float:
        """The seconds for which the PC was suspended, which only its wall clock counts; or 0."""
        before = time.perf_counter()
        wall, after = time.time(), time.perf_counter()
        # Either bound holds even if this thread was held up between the readings.
        if (jump := wall - after - self._offset) > _MAX_CLOCK_STEP:
            self._suspended += jump
        self._offset = wall - before
        return self._suspended
