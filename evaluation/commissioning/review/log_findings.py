"""What the log cannot show, whatever the controller.

stop      an input has no moves of its own; no input moves a weighted output
caution   one input moves nothing, is one sine, or has two levels far apart; a needed set-point
          lies beyond the log
"""

from collections.abc import Iterator

import numpy as np

from agents.analysis.loop_analysis import LoopAnalysis
from agents.analysis.requirements import Requirements
from agents.identification.diagnostics.causality import dependent_inputs, is_one_sine
from agents.identification.diagnostics.coverage import levels
from evaluation.commissioning.review.advice import Finding, recording

# Shares of an actuator's range. Its slope can change notably over the first, and severalfold over
# the second.
_APART, _FAR_APART = 0.25, 0.5


def missing_causes(loop: LoopAnalysis) -> list[Finding]:
    """Where columns may be swapped, nothing else that the models say means anything."""
    sines = [*_sines(loop)]  # any two sines of one frequency follow a PI law
    return ([] if sines else [*_dependent_inputs(loop)]) or [*sines, *_missing_effects(loop)]


def missing_levels(loop: LoopAnalysis, needs: Requirements) -> Iterator[Finding]:
    task, channels = loop.controller.task, loop.channels
    for output in loop.tracked:
        name, low, high = channels.outputs[output], *(end[output] for end in loop.range)
        ends = [e[output] for e in needs[:2] if np.isfinite(e[output])]
        if beyond := [end for end in ends if not low <= end <= high]:
            wanted = channels.span(name, min(low, *ends), max(high, *ends))
            yield Finding(
                "caution",
                f"The log covers {channels.span(name, low, high)}, and says nothing of the plant "
                f"at a set-point of {' or '.join(channels.amount(name, e, 6) for e in beyond)}. To "
                f"be sure, {recording(loop, how_far=f'so as to take {wanted}')}",
            )
    for channel, signal in enumerate(np.vstack([run.u for run in loop.logged]).T):
        share = np.ptp(signal) / (task.input_max - task.input_min)[channel]
        if share > _APART and len(levels(signal, 9)) == 2:
            yield Finding(
                "caution" if share > _FAR_APART else "go",
                f"{channels.inputs[channel]} has only two levels in the log, which lie {share:.0%} "
                "of its range apart. Two levels cannot show a curve between them, such as a "
                f"valve's. Unless you know it to be linear, "
                + recording(loop, [channel], f"between {signal.min():.3g} and {signal.max():.3g}"),
            )


def _dependent_inputs(loop: LoopAnalysis) -> Iterator[Finding]:
    for found in dependent_inputs(loop.logged):
        u, y = loop.channels.inputs[found.input], loop.channels.outputs[found.output]
        reason = f"{u} has no moves of its own: {y} predicts it. "
        if found.swapped:
            reason += (
                f"The columns may be swapped, as in a closed-loop log in which {y} is the "
                f"controller's output. Try {y} as the input and {u} as the output."
            )
        else:
            reason += (
                "Either the columns are swapped, or this is a closed-loop log with feedback but no "
                "excitation, which shows the controller and not the plant. Check the columns. If "
                f"they are right, record again with steps of the set-point, or steps added to {u}."
            )
        yield Finding("stop", reason)


def _sines(loop: LoopAnalysis) -> Iterator[Finding]:
    longest = max(loop.logged, key=len)
    for channel, name in enumerate(loop.channels.inputs):
        # Other experiments may have other frequencies.
        if len(longest) > loop.rows / 2 and is_one_sine(longest.u[:, channel]):
            yield Finding(
                "caution",
                f"{name} is a single sine, which shows the plant at one frequency alone. To see "
                f"the others, {recording(loop, [channel])}",
            )


def _missing_effects(loop: LoopAnalysis) -> Iterator[Finding]:
    task, channels = loop.controller.task, loop.channels
    detected, outputs = loop.open_loop.detected[:, : task.inputs], " or ".join(channels.outputs)
    for channel in np.flatnonzero(~detected.any(axis=0)):
        yield Finding(
            "caution" if detected.any() else "stop",
            f"{channels.inputs[channel]} has no detectable effect on {outputs}. Check that it is "
            f"the right column. If it is, {recording(loop, [channel])}",
        )
    for output in loop.tracked if detected.any() else ():
        if not detected[output].any():
            reason = f"No input has a detectable effect on {channels.outputs[output]}."
            yield Finding("stop", f"{reason} Leave it out, or {recording(loop)}")
