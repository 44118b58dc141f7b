"""The review's `Finding` type, and its advice on recording a more informative log.

Where poor data causes a finding, its text ends with a proposed experiment: a multi-level step test
with random hold times. The amplitude, hold times and length follow by rules of thumb from the
present log and the plant's time constant.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from agents.analysis.loop_analysis import LoopAnalysis

# The verdicts are in order of rising severity.
VERDICTS = ("go", "caution", "stop")
# As a rule of thumb, a step test should last this many time constants.
_TEST_LENGTH = 30


class Finding(NamedTuple):
    """One result of a review.

    Attributes:
        verdict: "go", "caution" or "stop". A finding with "go" is only a remark.
        reason: Sentences for the user that state the problem and its remedy.
    """

    verdict: str
    reason: str


def step_test_advice(
    loop: LoopAnalysis, inputs: Iterable[Any] | None = None, how_far: str = ""
) -> str:
    """Return advice on a new step test: which inputs to step, how far and for how long.

    Each level is held for 0.3 to 3 time constants, which excites both the transient and the steady
    state. The test lasts 30 time constants, and at least twice as long as the present log.

    Args:
        loop: The analysis of the loop on the present log.
        inputs: The indices of the inputs to step. The default is all.
        how_far: A phrase that replaces the default amplitude. That is twice the input's standard
            deviation in the log, which halves the model's standard error, but at most half of the
            input's range.
    """
    task, channels = loop.controller.task, loop.channels
    amplitudes = np.minimum(2 * loop.u_scale, (task.input_max - task.input_min) / 2)
    steps = [
        channels.inputs[i] + ("" if how_far else f" by +-{amplitudes[i]:.2g}")
        for i in inputs or range(task.inputs)
    ]
    moves = steps[0] if len(steps) == 1 else f"{' and '.join(steps)}, each at its own times,"
    how_far = how_far or "around the working level, or as far as is safe"
    # If no effect was detected, the plant may be slow: a tenth of the log is assumed.
    is_detected = loop.open_loop.detected.any()
    time_constant = loop.models.time_constant if is_detected else loop.rows / 10
    shortest, longest = (channels.duration(max(round(k * time_constant), 1)) for k in (0.3, 3))
    length = channels.duration(max(_TEST_LENGTH * time_constant, 2 * loop.rows))
    advice = (
        f"record a new log: step {moves} {how_far}. Use five levels or more, holding each for a "
        f"random {shortest.split()[0]} to {longest}, for at least {length}."
    )
    if loop.models.is_unstable:
        advice += (
            " The plant seems unstable, so record under a controller that holds it, and add the "
            "steps to that controller's output."
        )
    return advice
