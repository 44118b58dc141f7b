"""The review's findings on the log itself: what the data cannot show, whatever the controller.

These are checks of identifiability and coverage. The tests are in
`agents.identification.diagnostics`; this module grades and words their results.

    stop      an input has no excitation independent of the outputs; no input has a detectable
              effect on a tracked output
    caution   one input has no detectable effect, is a single sine, or has only two levels far
              apart; a required set-point lies beyond the logged range
"""

from collections.abc import Iterator

import numpy as np

from agents.analysis.loop_analysis import LoopAnalysis
from agents.analysis.requirements import Requirements
from agents.identification.diagnostics.causality import dependent_inputs, is_one_sine
from agents.identification.diagnostics.coverage import levels
from evaluation.commissioning.review.advice import Finding, step_test_advice

# An input's only two levels give a remark, or "caution", if they lie these fractions of its range
# apart. An actuator's slope can change notably over a quarter of it, and severalfold over half.
_NOTABLE_LEVEL_GAP, _LARGE_LEVEL_GAP = 0.25, 0.5


def identifiability_findings(loop: LoopAnalysis) -> list[Finding]:
    """Return the findings on whether the log shows how the inputs act on the outputs.

    An input that only follows an output is reported alone: the columns may be swapped, and then
    nothing else that the models say has a meaning.
    """
    sines = [*_sines(loop)]  # two sines of one frequency would be mistaken for a PI loop
    return ([] if sines else [*_dependent_inputs(loop)]) or [*sines, *_missing_effects(loop)]


def coverage_findings(loop: LoopAnalysis, needs: Requirements) -> Iterator[Finding]:
    """Report required set-points beyond the logged range, and inputs with only two levels."""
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
                f"be sure, {step_test_advice(loop, how_far=f'so as to take {wanted}')}",
            )
    for channel, signal in enumerate(np.vstack([run.u for run in loop.logged]).T):
        gap = np.ptp(signal) / (task.input_max - task.input_min)[channel]
        if gap > _NOTABLE_LEVEL_GAP and len(levels(signal, 9)) == 2:
            yield Finding(
                "caution" if gap > _LARGE_LEVEL_GAP else "go",
                f"{channels.inputs[channel]} has only two levels in the log, which lie {gap:.0%} "
                "of its range apart. Two levels cannot show a curve between them, such as a "
                f"valve's. Unless you know it to be linear, "
                + step_test_advice(
                    loop, [channel], f"between {signal.min():.3g} and {signal.max():.3g}"
                ),
            )


def _dependent_inputs(loop: LoopAnalysis) -> Iterator[Finding]:
    """Report inputs that an output predicts: swapped columns, or feedback without excitation."""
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
    """Report inputs that are a single sine, and so excite only one frequency."""
    longest = max(loop.logged, key=len)
    for channel, name in enumerate(loop.channels.inputs):
        # Other experiments may have other frequencies.
        if len(longest) > loop.rows / 2 and is_one_sine(longest.u[:, channel]):
            yield Finding(
                "caution",
                f"{name} is a single sine, which shows the plant at one frequency alone. To see "
                f"the others, {step_test_advice(loop, [channel])}",
            )


def _missing_effects(loop: LoopAnalysis) -> Iterator[Finding]:
    """Report inputs that affect no output, and tracked outputs that no input affects."""
    task, channels = loop.controller.task, loop.channels
    detected, outputs = loop.open_loop.detected[:, : task.inputs], " or ".join(channels.outputs)
    for channel in np.flatnonzero(~detected.any(axis=0)):
        yield Finding(
            "caution" if detected.any() else "stop",
            f"{channels.inputs[channel]} has no detectable effect on {outputs}. Check that it is "
            f"the right column. If it is, {step_test_advice(loop, [channel])}",
        )
    for output in loop.tracked if detected.any() else ():
        if not detected[output].any():
            reason = f"No input has a detectable effect on {channels.outputs[output]}."
            yield Finding("stop", f"{reason} Leave it out, or {step_test_advice(loop)}")
