"""The findings on a printed PI or PID over the verdict's whole range of set-points.

They add to the review that every controller gets. The tests are in `agents.analysis.pid_range`;
this module grades and words their results.

    caution   a loop has only one of two opposing inputs, such as a heater and a cooler
    caution   the loop's input cannot reach a good part of the range, with the spare inputs at rest
    caution   after a step across the range or from cold, the loop runs away or keeps swinging
"""

from collections.abc import Iterator

import numpy as np

from agents.analysis.loop_analysis import LoopAnalysis
from agents.analysis.pid_range import LargeSteps, RangeTests
from agents.significance import MINOR
from agents.tuning.pairing import Pair
from evaluation.commissioning.review.advice import Finding

# Large steps give "caution" if they fail on this fraction of the models, two of eight, beyond those
# that the review's risk already counts.
_CAUTION_FAILURES = 0.2


def range_findings(
    loop: LoopAnalysis, tests: RangeTests, pairs: list[Pair], steps: dict[int, LargeSteps]
) -> Iterator[Finding]:
    """Report set-points that a loop cannot reach, and large steps that it does not survive.

    Args:
        loop: The controller's analysis, with the names and the range of set-points.
        tests: The tests over that range.
        pairs: The input and the output of each loop.
        steps: The results of the large steps, by output.
    """
    for pair in pairs:
        yield from _out_of_reach(loop, tests, pair, pairs)
        if (failures := steps[pair.output].failures) > loop.risk + _CAUTION_FAILURES:
            y = loop.channels.name_without_unit(loop.channels.outputs[pair.output])
            plants = "the most probable model" if failures == 1 else f"{failures:.0%} of the plants"
            yield Finding(
                "caution",
                f"After a step of {y} across its range or from cold, the loop runs away or keeps "
                f"swinging on {plants}. Ramp the set-point, or move it in small steps.",
            )


def _out_of_reach(
    loop: LoopAnalysis, tests: RangeTests, pair: Pair, pairs: list[Pair]
) -> Iterator[Finding]:
    """Report a loop that pushes only one way, or cannot hold a good part of the range."""
    channels, short = loop.channels, loop.channels.name_without_unit
    u, y = short(channels.inputs[pair.input]), channels.outputs[pair.output]
    spare = [
        f"{short(name)} at {channels.amount(name, round(level, 6) + 0.0)}"
        for i, (name, level) in enumerate(zip(channels.inputs, tests.resting_inputs, strict=True))
        if all(other.input != i for other in pairs)
    ]
    problems = []
    if opponents := [short(channels.inputs[i]) for i in tests.opponents(pair.output)]:
        rises = loop.open_loop.y[0, -1, pair.output, pair.input] > 0
        problems.append(
            f"{u} can only {'raise' if rises else 'lower'} {short(y)}, and no loop moves "
            f"{' or '.join(opponents)}, which works the other way."
        )
    (low, high), reach = np.array(loop.range)[:, pair.output], tests.reach()[:, pair.output]
    # Some of the range may be out of reach, as it is rounded outwards and has transients in it.
    if np.ptp(reach.clip(low, high)) < (1 - MINOR) * (high - low):
        ends = [f"below {channels.amount(y, reach[0])}"] * bool(reach[0] > low)
        ends += [f"above {channels.amount(y, reach[1])}"] * bool(reach[1] < high)
        rest = f" and with {' and '.join(spare)}" if spare else ""
        problems.append(
            f"The range is {channels.span(y, low, high)}, but within its limits{rest}, {u} cannot "
            f"hold it {' or '.join(ends)}."
        )
    if problems:
        cure = (
            "Share the PID's output among the inputs (split range), or use the predictive "
            "controller, which moves them all."
            if spare
            else "Keep the set-point within reach, or widen the limits."
        )
        yield Finding("caution", " ".join([*problems, cure]))
