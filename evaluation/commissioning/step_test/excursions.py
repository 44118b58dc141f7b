"""Notice during a step test, without any model, that it has lost its hold on an output.

Signals are scaled as in `OnlineEstimate`. Readings count by the median of the last five.
"""

from collections import deque

import numpy as np

from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.description import Description
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate

# A spike must not count as a fault.
CONFIRMING_READINGS = 5
# Of the band. An output so far outside it has run away; at half of that, if it stays there.
_RUNAWAY_DISTANCE = 0.2
# Of the band. A reading that gets there in a single sample by more than this is a sensor's fault.
_IMPLAUSIBLE_JUMP = 0.3
# Of the band. Outputs that stay within this do not respond.
_FLAT_TOLERANCE = 0.05
# In lengths of the test before it, which has seen the plant's time scale: how long an output may
# stay outside its band, and how long all may stay flat. The test counts as 100 samples at least.
_MAX_FLAT_DURATION, _MIN_TEST_LENGTH = 3, 100


class Excursions:
    """Follows the readings. `closed_loop` says that a controller of the user's holds the plant."""

    def __init__(self, rig: Description, estimate: OnlineEstimate, closed_loop: bool) -> None:
        self._outputs, self._estimate, self._closed_loop = rig.outputs, estimate, closed_loop
        self._recent: deque[Array] = deque(maxlen=CONFIRMING_READINGS)
        self._first_reading = self._flat_at = np.full(len(rig.outputs), np.nan)
        self._samples = self._flat_since = 0
        self._outside_since = np.zeros(len(rig.outputs))

    def fault(self, reading: Array, is_steered: bool) -> str:
        """Take in the last known value of each output. Returns a fault, or an empty text.

        `is_steered` says that the test is past its probes, and so expects the outputs to move.
        """
        self._recent.append(reading)
        self._samples += 1
        if len(self._recent) < CONFIRMING_READINGS:
            return ""
        y, noise = np.sort(self._recent, axis=0)[CONFIRMING_READINGS // 2], 3 * self._estimate.noise
        self._first_reading = np.where(np.isnan(self._first_reading), y, self._first_reading)
        # An output may start outside its band, and then counts from there.
        beyond = (
            np.maximum(
                np.minimum(self._first_reading, 0) - y, y - np.maximum(self._first_reading, 1)
            )
            - noise
        )
        self._outside_since[~(beyond > _RUNAWAY_DISTANCE / 2)] = self._samples
        has_stayed = self._samples - self._outside_since > _test_length(self._outside_since)
        for i in np.flatnonzero((beyond > _RUNAWAY_DISTANCE) | has_stayed).tolist():
            return self._runaway_message(i)
        if not (is_steered and (np.abs(y - self._flat_at) < _FLAT_TOLERANCE + noise).all()):
            self._flat_at, self._flat_since = y, self._samples
        if self._samples - self._flat_since > _MAX_FLAT_DURATION * _test_length(self._flat_since):
            return (
                f"{' and '.join(output.name for output in self._outputs)}: the reading no longer "
                f"follows the inputs, and has been flat for {self._samples - self._flat_since:,} "
                "samples. Check the actuators and the sensors."
            )
        return ""

    def _runaway_message(self, i: int) -> str:
        output, readings = self._outputs[i], np.array(self._recent)[:, i]
        value = output.amount(output.min + readings[-1] * (output.max - output.min))
        place, moves = f"{value}, far outside its band of {output.span}", np.abs(np.diff(readings))
        if moves.max() > _IMPLAUSIBLE_JUMP + 2 * (moves.sum() - moves.max()):
            return f"{output.name} is implausible: it has jumped to {place}. Check its sensor."
        advice = (
            "Check that the controller holds the plant by itself."
            if self._closed_loop
            else "Check the actuators and its sensor. If the plant is unstable, give a controller "
            "that holds it. Otherwise start from rest, or widen the band."
        )
        return f"{output.name} has run away to {place}. {advice}"


def _test_length(samples: Array | int) -> Array:
    return np.maximum(samples, _MIN_TEST_LENGTH)
