"""The review's findings on the log itself: what the data cannot show, whatever the controller.

These are checks of identifiability and coverage. The tests are in
`agents.identification.diagnostics`; this module grades and words their results.

    stop      an input has no excitation independent of the outputs; no input has a detectable
              effect on a tracked output; a gain changes its sign
    caution   one input has no detectable effect, is a single sine, or has only two levels far
              apart; a gain is barely known, or seems to vanish just beyond the log; a required
              set-point lies beyond the logged range; the test was aborted
"""

from collections.abc import Iterator

import numpy as np

from agents.analysis.loop_analysis import LoopAnalysis
from agents.analysis.requirements import Requirements
from agents.identification.diagnostics.causality import dependent_inputs, is_one_sine
from agents.identification.diagnostics.coverage import levels
from agents.models.uncertainty.varying_set import VaryingModelSet
from agents.significance import NOTABLE
from evaluation.commissioning.logs.log import Log
from evaluation.commissioning.review.advice import Finding, step_test_advice
from evaluation.commissioning.review.conditions import scheduling_variable

# An input's only two levels give a remark, or "caution", if they lie these fractions of its range
# apart. An actuator's slope can change notably over a quarter of it, and severalfold over half.
_NOTABLE_LEVEL_GAP, _LARGE_LEVEL_GAP = 0.25, 0.5
# A gain is barely known if its 95% interval reaches further than this fraction of it. The interval
# then spans a factor of three, which is beyond the gain margins that a design keeps.
VAGUE_GAIN = 0.5
# These are the settings that limit an input from above (1) and from below (-1).
_LIMIT_ON = {1: "input_max", -1: "input_min"}


def identifiability_findings(loop: LoopAnalysis) -> list[Finding]:
    """Return the findings on whether the log shows how the inputs act on the outputs.

    An input that only follows an output is reported alone: the columns may be swapped, and then
    nothing else that the models say has a meaning.
    """
    sines = [*_sines(loop)]  # two sines of one frequency would be mistaken for a PI loop
    if not sines and (dependent := [*_dependent_inputs(loop)]):
        return dependent
    # A gain of both signs can average to no effect at all, so that is the cause to name.
    return sines + ([*_reversed_gains(loop)] or [*_missing_effects(loop)] or [*_vague_gains(loop)])


def aborted_test_findings(data: object) -> list[Finding]:
    """Report a log whose automatic step test did not come to its own end."""
    if not (isinstance(data, Log) and data.aborted):
        return []
    reason = (
        f"The step test was aborted. {data.aborted} So its log may not show all that the loop "
        "will meet. Remove the cause, and record a whole test."
    )
    return [Finding("caution", reason)]


def coverage_findings(loop: LoopAnalysis, needs: Requirements) -> Iterator[Finding]:
    """Report set-points and inputs that go beyond the log, and inputs with only two levels."""
    yield from _vanishing_gains(loop)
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


def _reversed_gains(loop: LoopAnalysis) -> Iterator[Finding]:
    """Report a gain that changes its sign within the input's limits, or with a disturbance."""
    task, channels, models = loop.controller.task, loop.channels, loop.models
    harm = "Where it is reversed, integral action drives the input to its limit and keeps it there."
    for channel, level, side, log_end in models.misfit.reversals:
        name, limit = channels.inputs[channel], _LIMIT_ON[side]
        if log_end is None and _is_beyond(
            loop, channel, level, side, getattr(task, limit)[channel]
        ):
            yield Finding(
                "stop",
                f"The gain of {channels.name_without_unit(name)} changes its sign near "
                f"{channels.amount(name, level)}. {harm} Set {limit} to {level:.3g}, or record a "
                "log on the side where the plant is to run, and limit the input to that.",
            )
    for channel in models.reversed_inputs if isinstance(models, VaryingModelSet) else ():
        yield Finding(
            "stop",
            f"The gain of {channels.name_without_unit(channels.inputs[channel])} changes its sign "
            f"with {scheduling_variable(loop)}. {harm} Design one controller for each side, from "
            "its own part of the log.",
        )


def _vanishing_gains(loop: LoopAnalysis) -> Iterator[Finding]:
    """Report large steps that take an input past the level at which its gain seems to vanish."""
    for channel, level, side, log_end in loop.models.misfit.reversals:
        if log_end is None or not loop.extrapolation:
            continue
        furthest = loop.extrapolation.used[max(side, 0), channel]
        if all(_is_beyond(loop, channel, at, side, furthest) for at in (level, log_end)):
            name, amount = loop.channels.inputs[channel], loop.channels.amount
            yield Finding(
                "caution",
                f"The gain of {loop.channels.name_without_unit(name)} falls towards the edge of "
                f"the log. It seems to vanish near {amount(name, level)}, and may change its sign "
                f"there. Large steps take the input to {amount(name, furthest)}. Set "
                f"{_LIMIT_ON[side]} to {level:.3g}, or record a log that goes further.",
            )


def _is_beyond(loop: LoopAnalysis, channel: int, level: float, side: int, value: float) -> bool:
    """Whether an input's `value` lies on that `side` of a `level`, by more than its error."""
    logged = np.concatenate([run.u[:, channel] for run in loop.logged])
    return bool(side * (value - level) > NOTABLE * np.ptp(logged))


def _vague_gains(loop: LoopAnalysis) -> Iterator[Finding]:
    """Report tracked outputs on which the effect of every input is barely known."""
    errors = 2 * loop.open_loop.gain_errors[:, : loop.controller.task.inputs].min(axis=1)
    for output in loop.tracked:
        if errors[output] > VAGUE_GAIN:
            yield Finding(
                "caution",
                f"The gain to {loop.channels.outputs[output]} is barely known: its 95% interval "
                f"is +-{errors[output]:.0%} of its value. To narrow that, "
                + step_test_advice(loop),
            )
