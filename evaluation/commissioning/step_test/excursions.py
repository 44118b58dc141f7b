"""Model-free fault detection for the step test: outputs that run away or stop responding.

`StepTest` passes every reading to `Excursions`, and makes an emergency stop if it reports a fault.
The checks are heuristic thresholds on the moving median of the last five readings, widened by three
standard deviations of the noise:

- An output has run away if it is `LARGE_RESPONSE` outside its band, or stays half as far outside
  for as long as the test had lasted before. If it got there in one jump, its sensor is blamed.
- The plant no longer responds if all outputs stay flat while the test is steering them, for
  `RESPONSE_TIME_SCALES` times as long as the test had lasted before.

Outputs are scaled so that the band, the range that the test should cover, runs from 0 to 1. The
checks that need a model are in `supervision`.
"""

from collections import deque

import numpy as np

from agents.loop.readings import CONFIRMING_SAMPLES
from agents.models.uncertainty.step_responses import RESPONSE_TIME_SCALES
from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.description import Description
from evaluation.commissioning.step_test.band import (
    IMPLAUSIBLE_CHANGE,
    LARGE_RESPONSE,
    LEVEL_TOLERANCE,
)
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate

# The test's length so far stands in for the plant's response time. Its floor is this many samples.
_MIN_TEST_LENGTH = 100


class Excursions:
    """A detector of runaway and unresponsive outputs, which is fed one reading per sample.

    Args:
        rig: The rig's description, for the outputs' names and bands in the messages.
        estimate: The test's online estimate, which gives the noise level.
        closed_loop: Whether the user's controller stabilises the plant. This changes only the
            advice in the messages.
    """

    def __init__(self, rig: Description, estimate: OnlineEstimate, closed_loop: bool) -> None:
        self._outputs, self._estimate, self._closed_loop = rig.outputs, estimate, closed_loop
        self._recent: deque[Array] = deque(maxlen=CONFIRMING_SAMPLES)
        self._first_reading = self._flat_at = np.full(len(rig.outputs), np.nan)
        self._samples = self._flat_since = 0
        self._outside_since = np.zeros(len(rig.outputs))

    def fault(self, reading: Array, is_steered: bool) -> str:
        """Check one sample, and return a message that describes a fault, or an empty string.

        Args:
            reading: The last known value of each scaled output.
            is_steered: Whether the test has detected the inputs' effects, and so expects movement.
        """
        self._recent.append(reading)
        self._samples += 1
        if len(self._recent) < CONFIRMING_SAMPLES:
            return ""
        y, noise = np.sort(self._recent, axis=0)[CONFIRMING_SAMPLES // 2], 3 * self._estimate.noise
        self._first_reading = np.where(np.isnan(self._first_reading), y, self._first_reading)
        # An output may start outside its band. Its distance then counts from where it started.
        beyond = (
            np.maximum(
                np.minimum(self._first_reading, 0) - y, y - np.maximum(self._first_reading, 1)
            )
            - noise
        )
        self._outside_since[~(beyond > LARGE_RESPONSE / 2)] = self._samples
        has_stayed = self._samples - self._outside_since > _test_length(self._outside_since)
        for i in np.flatnonzero((beyond > LARGE_RESPONSE) | has_stayed).tolist():
            return self._runaway_message(i)
        if not (is_steered and (np.abs(y - self._flat_at) < LEVEL_TOLERANCE + noise).all()):
            self._flat_at, self._flat_since = y, self._samples
        if self._samples - self._flat_since > RESPONSE_TIME_SCALES * _test_length(self._flat_since):
            return (
                f"{' and '.join(output.name for output in self._outputs)}: the reading no longer "
                f"follows the inputs, and has been flat for {self._samples - self._flat_since:,} "
                "samples. Check the actuators and the sensors."
            )
        return ""

    def _runaway_message(self, i: int) -> str:
        """Describe the runaway of output `i`, as a sensor fault if one jump dominates its move."""
        output, readings = self._outputs[i], np.array(self._recent)[:, i]
        value = output.amount(output.min + readings[-1] * (output.max - output.min))
        place, moves = f"{value}, far outside its band of {output.span}", np.abs(np.diff(readings))
        if moves.max() > IMPLAUSIBLE_CHANGE + 2 * (moves.sum() - moves.max()):
            return f"{output.name} is implausible: it has jumped to {place}. Check its sensor."
        advice = (
            "Check that the controller holds the plant by itself."
            if self._closed_loop
            else "Check the actuators and its sensor. If the plant is unstable, give a controller "
            "that holds it. Otherwise start from rest, or widen the band."
        )
        return f"{output.name} has run away to {place}. {advice}"


def _test_length(samples: Array | int) -> Array:
    """The length of the test after `samples` samples, as a bound on the plant's response time."""
    return np.maximum(samples, _MIN_TEST_LENGTH)
