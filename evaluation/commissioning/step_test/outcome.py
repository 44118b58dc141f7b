"""The messages that tell the user how an automatic step test ended.

`StepTest` calls these functions on its final estimate of the plant. They state how much of each
output's band the test covered, which inputs or outputs showed no effect, and whether the coverage
or the model's accuracy fell short. The band is the range that the user asked the test to cover.
`ddpc-gym record` prints the messages, and `record_log` gives the faults and shortfalls as warnings.
"""

import textwrap

import numpy as np

from agents.significance import MINOR
from ddpc_gym import DDPCError
from evaluation.commissioning.rigs.description import Description
from evaluation.commissioning.step_test.band import EDGE_CLEARANCE, LEVEL_TOLERANCE
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate

# A test counts as aborted for this reason until its true end is known.
UNFINISHED = "The test has not ended: it still runs, or its process was killed or its disk full."
# A reason is cut to this many characters, since an exception's text may be of any length.
_MAX_REASON_LENGTH = 500


def abort_reason(error: BaseException) -> str:
    """State, as a sentence on one line, why an exception has ended the test."""
    text = str(error)
    if not (text and isinstance(error, DDPCError)):
        text = f"The test was ended by {type(error).__name__}{': ' * bool(text)}{text}"
    return textwrap.shorten(text, _MAX_REASON_LENGTH, placeholder=" ...").removesuffix(".") + "."


def summary(estimate: OnlineEstimate, rig: Description) -> str:
    """State the test's duration and the range that each output covered, in the plant's units."""
    covered = " and ".join(
        _coverage_text(estimate, rig, output) for output in range(len(rig.outputs))
    )
    duration = rig.channels.duration(estimate.samples)
    return f"The test is complete after {duration}. It covers {covered}."


def missing_effects(estimate: OnlineEstimate, rig: Description) -> str:
    """Name the inputs without effect and the outputs that no input moves, with advice.

    The result is an empty string if there are none.
    """
    effects = estimate.effects
    faults = [
        f"{rig.inputs[i].name} has no effect on any output that the test can detect."
        for i in np.flatnonzero(~effects.any(axis=0))
    ]
    unmoved = np.flatnonzero(~effects.any(axis=1) & effects.any())
    faults += [f"No input moves {rig.outputs[i].name}." for i in unmoved]
    advice = (
        "Check the wiring and the addresses, and that the rig is under remote control; or leave "
        "that channel out."
    )
    return " ".join([*faults, advice]) if faults else ""


def shortfalls(estimate: OnlineEstimate, rig: Description, closed_loop: bool) -> list[str]:
    """Return a note for each band that was not covered, and one if the model is too uncertain.

    A band is not covered if its output stayed further from an edge than the clearance at which the
    test aims, plus twice its tolerance. All three are fractions of the band's width.

    `closed_loop` says whether the steps were added to the output of the user's controller.
    """
    cause = "The inputs' limits or the other outputs' bands allow no more."
    if closed_loop:
        cause = (
            "The limits leave no room for larger steps, or the controller's integral action "
            "cancels them. Record without integral action, or in open loop if the plant is stable."
        )
    notes = [
        f"The test got {_coverage_text(estimate, rig, i)} only, of its band of "
        f"{rig.outputs[i].span}. {cause}"
        for i in np.flatnonzero(
            (estimate.edge_distance > EDGE_CLEARANCE + 2 * LEVEL_TOLERANCE).any(axis=0)
        ).tolist()
    ]
    # A model error that is no longer minor beside the response forces a much slower controller.
    if estimate.relative_error > MINOR:
        notes.append(
            "Noise, loads or friction leave the model uncertain. A wider band would help most."
        )
    return notes


def _coverage_text(estimate: OnlineEstimate, rig: Description, output: int) -> str:
    signal = rig.outputs[output]
    low, high = signal.min + estimate.output_range[:, output] * (signal.max - signal.min)
    return f"{signal.name} from {low:.5g} to {signal.amount(high)}"
