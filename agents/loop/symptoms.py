"""Heuristic detectors of poor control performance, each for one channel of a running loop.

The alarm of `Loop` (alarm.py) updates them once per batch, or `BATCH_STEPS` controller steps:

- `SwingDetector` finds a sustained oscillation, by peak detection with hysteresis on the error;
- `MismatchDetector` finds a model that keeps mispredicting an output that is off its target;
- `ChatterDetector` finds a limit cycle in which an input runs between opposite limits;
- `StallDetector` finds a steady-state error that does not shrink.

"Error" means the control error, the output minus its target. The exported C has the same detectors
in export/templates/alarm.c.
"""

import math

from agents.analysis.requirements import DECAY_RATIO

# The detectors run once per batch of this many steps, which keeps monitoring cheap.
BATCH_STEPS = 12
# The response to a load or a set-point change is taken to be over within this many batches.
TRANSIENT_BATCHES = 6
# An oscillation needs this many reversals of the error, or three cycles. A load or a set-point
# change gives only one or two.
MIN_REVERSALS = 6
# A healthy loop may ring on a lightly damped plant, or lag on a slow actuator, for this many steps.
RINGING_STEPS = 100
# Consecutive swings are separate events if their durations differ by more than this factor.
MAX_DURATION_RATIO = 4
# An input chatters after this many crossings from one limit to the other. A move to a new set-point
# takes three or four.
MIN_CROSSINGS = 10


class SwingDetector:
    """Detects a sustained oscillation of one output's error at a steady set-point.

    A swing is the move from one extreme of the error to the next. It ends with a reversal, when the
    error has come back from its extreme by more than `threshold`. The count of reversals restarts
    if a swing falls below `DECAY_RATIO` of the highest, the swings are uneven, or the target moves.
    """

    def __init__(self, threshold: float) -> None:
        self.threshold, self._target = threshold, math.nan
        self._side = self._extreme = self._start = self._height = 0.0
        self._reversals = self._age = self._duration = self._steps = 0

    @property
    def persists(self) -> bool:
        """Whether the error has reversed often enough, and for longer than ordinary ringing."""
        return self._reversals >= MIN_REVERSALS and self._steps >= RINGING_STEPS

    def update(self, errors: list[float], targets: list[float]) -> int:
        """Process the errors and targets of one batch, and return its number of reversals."""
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
        """End the present swing, and return whether its height exceeds the threshold.

        The first reversal after a new set-point may end a smaller move, which does not count.
        """
        height = abs(self._extreme - self._start)
        is_even = (
            self._duration <= MAX_DURATION_RATIO * self._age
            and self._age <= MAX_DURATION_RATIO * self._duration
        )
        if not (self._reversals and is_even and height >= DECAY_RATIO * self._height):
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
    """Detects plant-model mismatch: large prediction errors while an output is off its target.

    A load disturbance causes those for a while too, but does not make the loop ring. So a mismatch
    is reported early if the error also reverses, and otherwise only once it has lasted.

    Attributes:
        batches: The number of consecutive batches with poor predictions.
    """

    def __init__(self) -> None:
        self.batches = self._reversals = 0

    @property
    def rings(self) -> bool:
        """Whether the loop oscillates while its predictions are poor."""
        return 2 * self.batches >= TRANSIENT_BATCHES and 2 * self._reversals >= MIN_REVERSALS

    @property
    def lasts(self) -> bool:
        """Whether predictions have been poor for about `RINGING_STEPS`, without an oscillation."""
        return self.batches >= RINGING_STEPS // BATCH_STEPS and 2 * self._reversals < MIN_REVERSALS

    def update(self, is_poor: bool, reversals: int) -> None:
        """Record whether one batch's predictions were poor, and how often its error reversed."""
        self.batches, self._reversals = (
            (self.batches + 1, self._reversals + reversals) if is_poor else (0, 0)
        )


class ChatterDetector:
    """Detects an input that keeps running from one limit, or rate limit, to the opposite one.

    Attributes:
        crossings: The number of such runs since a set-point change or `TRANSIENT_BATCHES` of calm.
    """

    def __init__(self) -> None:
        self.crossings, self._side, self._quiet_batches = 0, 0, 0

    def update(self, sides: list[int], is_steady: bool) -> None:
        """Count the crossings of one batch.

        `sides` is, by step, positive at an upper limit, negative at a lower one, and otherwise 0.
        `is_steady` says whether the loop tracks a constant set-point.
        """
        self._quiet_batches += 1
        if not is_steady or self._quiet_batches >= TRANSIENT_BATCHES:
            self.crossings = 0
        for side in filter(None, sides):
            if side * self._side < 0:
                self.crossings, self._quiet_batches = self.crossings + 1, 0
            self._side = side


class StallDetector:
    """Detects an error that keeps its sign, and shrinks from its worst by less than `small`.

    The error must exceed `small` while an input is saturated, and `large` otherwise.

    Attributes:
        batches: The number of consecutive batches with such an error.
    """

    def __init__(self, small: float, large: float) -> None:
        self._small, self._large, self._worst, self.batches = small, large, 0.0, 0

    def update(self, error: float, is_saturated: bool) -> None:
        """Record the mean error of one batch, and whether an input was saturated throughout."""
        goes_on = error * self._worst > 0 and abs(self._worst) - abs(error) < self._small
        if not abs(error) > (self._small if is_saturated else self._large):
            self.batches = 0
        elif self.batches and goes_on:
            self.batches, self._worst = self.batches + 1, max(self._worst, error, key=abs)
        else:
            self.batches, self._worst = 1, error
