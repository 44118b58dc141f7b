"""Signs that a loop has gone wrong, each followed for one channel, a batch of steps at a time.

agents/export/templates/alarm.c follows the same ones.
"""

import math

# Steps are judged in batches, which makes watching cheap.
BATCH_STEPS = 12
# In batches. An input may pause between two swings for the first. The answer to a load or a
# set-point is over within the second.
MAX_PAUSE_BATCHES, TRANSIENT_BATCHES = 5, 6
# Three cycles. A load or a set-point gives one or two turns.
MIN_REVERSALS = 6
# In steps. A lightly damped plant may ring, and a slow actuator lag, for so long in a good loop.
RINGING_STEPS = 100
# A swing below this share of an earlier one is dying down.
MIN_HEIGHT_RATIO = 0.7
# Swings that differ this many times in their duration are separate events.
MAX_DURATION_RATIO = 4
# A move to a new set-point takes an input from one limit to the other three or four times.
MIN_CROSSINGS = 10


class SwingDetector:
    """An error that turns back again and again by more than `size`, at a steady set-point."""

    def __init__(self, threshold: float) -> None:
        self.threshold, self._target = threshold, math.nan
        self._side = self._extreme = self._start = self._height = 0.0
        self._reversals = self._age = self._duration = self._steps = 0

    @property
    def persists(self) -> bool:
        return self._reversals >= MIN_REVERSALS and self._steps >= RINGING_STEPS

    def update(self, errors: list[float], targets: list[float]) -> int:
        """Returns how often the error turned."""
        reversals, threshold = 0, self.threshold
        for error, target in zip(errors, targets, strict=True):
            self._age += 1
            if (
                target != self._target
                and not 2 * abs(target - self._target) <= threshold + self._height
            ):
                self._target, self._start, self._extreme, self._side = target, error, error, 1.0
                self._reversals, self._height = 0, 0.0
            move = error - self._extreme
            if move * self._side > 0:
                self._extreme = error
            elif abs(move) > threshold:
                reversals += self._record_reversal(error, target)
        if self._age > MAX_DURATION_RATIO * self._duration:
            self._reversals, self._height = 0, 0.0
        return reversals

    def _record_reversal(self, error: float, target: float) -> bool:
        """Whether a swing has ended. The first turn after a new set-point may end none."""
        height = abs(self._extreme - self._start)
        is_even = (
            self._duration <= MAX_DURATION_RATIO * self._age
            and self._age <= MAX_DURATION_RATIO * self._duration
        )
        if not (self._reversals and is_even and height >= MIN_HEIGHT_RATIO * self._height):
            self._reversals, self._height, self._steps = 0, 0.0, 0
        self._reversals, self._height = (
            self._reversals + (height > self.threshold),
            max(self._height, height),
        )
        self._steps += self._age
        self._side = -self._side
        self._start, self._extreme, self._target = self._extreme, error, target
        self._duration, self._age = self._age, 0
        return height > self.threshold


class MismatchDetector:
    """Predictions that fail while the output is off its target.

    A load does that for a while, but it does not make the loop ring.
    """

    def __init__(self) -> None:
        self.batches = self._reversals = 0

    @property
    def rings(self) -> bool:
        return 2 * self.batches >= TRANSIENT_BATCHES and 2 * self._reversals >= MIN_REVERSALS

    @property
    def lasts(self) -> bool:
        return self.batches >= RINGING_STEPS // BATCH_STEPS and 2 * self._reversals < MIN_REVERSALS

    def update(self, is_poor: bool, reversals: int) -> None:
        self.batches, self._reversals = (
            (self.batches + 1, self._reversals + reversals) if is_poor else (0, 0)
        )


class ChatterDetector:
    """An input that runs from one limit, or rate limit, to the opposite one."""

    def __init__(self) -> None:
        self.crossings, self._side, self._quiet_batches = 0, 0, 0

    def update(self, sides: list[int], is_steady: bool) -> None:
        self._quiet_batches += 1
        if not is_steady or self._quiet_batches > MAX_PAUSE_BATCHES:
            self.crossings = 0
        for side in filter(None, sides):
            if side * self._side < 0:
                self.crossings, self._quiet_batches = self.crossings + 1, 0
            self._side = side


class StallDetector:
    """An error that keeps its sign, and shrinks by less than `small`.

    It must exceed that if an input is saturated, and else `large`.
    """

    def __init__(self, small: float, large: float) -> None:
        self._small, self._large, self._worst, self.batches = small, large, 0.0, 0

    def update(self, error: float, is_saturated: bool) -> None:
        goes_on = error * self._worst > 0 and abs(self._worst) - abs(error) < self._small
        if not abs(error) > (self._small if is_saturated else self._large):
            self.batches = 0
        elif self.batches and goes_on:
            self.batches, self._worst = self.batches + 1, max(self._worst, error, key=abs)
        else:
            self.batches, self._worst = 1, error
