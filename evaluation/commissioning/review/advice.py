"""A finding, and the recording that would mend a poor log."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from agents.analysis.loop_analysis import LoopAnalysis

VERDICTS = ("go", "caution", "stop")
# A bump test of this many time constants pins a model down.
_TEST_LENGTH = 30


class Finding(NamedTuple):
    """One with the verdict "go" is a remark."""

    verdict: str
    reason: str


def recording(loop: LoopAnalysis, inputs: Iterable[Any] | None = None, how_far: str = "") -> str:
    """Which input, how far, how long. By default twice as far, which halves the doubt."""
    task, channels = loop.controller.task, loop.channels
    sizes = np.minimum(2 * loop.u_scale, (task.input_max - task.input_min) / 2)
    steps = [
        channels.inputs[i] + ("" if how_far else f" by +-{sizes[i]:.2g}")
        for i in inputs or range(task.inputs)
    ]
    moves = steps[0] if len(steps) == 1 else f"{' and '.join(steps)}, each at its own times,"
    how_far = how_far or "around the working level, or as far as is safe"
    # With no effect to go by, the plant may be slower than the log could show.
    scale = loop.models.time_constant if loop.open_loop.detected.any() else loop.rows / 10
    shortest, longest = (channels.duration(max(round(k * scale), 1)) for k in (0.3, 3))
    length = channels.duration(max(_TEST_LENGTH * scale, 2 * loop.rows))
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
