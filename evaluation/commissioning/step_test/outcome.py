"""What a finished test has found, in words."""

import numpy as np

from evaluation.commissioning.rigs.description import Description
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate
from evaluation.commissioning.step_test.procedure import NEAR
from evaluation.commissioning.step_test.steering import EDGE

# A model with a larger relative error costs a design much of its speed.
_DOUBTFUL = 0.15


def summary(known: OnlineEstimate, rig: Description) -> str:
    covered = " and ".join(_covered(known, rig, output) for output in range(len(rig.outputs)))
    return (
        f"The test is complete after {rig.channels.duration(known.samples)}. It covers {covered}."
    )


def missing_effects(known: OnlineEstimate, rig: Description) -> str:
    """Empty if there are none."""
    effects = known.effects
    faults = [
        f"{rig.inputs[i].name} has no effect on any output that the test can detect."
        for i in np.flatnonzero(~effects.any(axis=0))
    ]
    unmoved = np.flatnonzero(~effects.any(axis=1) & effects.any())
    faults += [f"No input moves {rig.outputs[i].name}." for i in unmoved]
    cure = (
        "Check the wiring and the addresses, and that the rig is under remote control; or leave "
        "that channel out."
    )
    return " ".join([*faults, cure]) if faults else ""


def shortfalls(known: OnlineEstimate, rig: Description) -> list[str]:
    notes = [
        f"The test got {_covered(known, rig, i)} only, of its band of {rig.outputs[i].span}. The "
        "inputs' limits or the other outputs' bands allow no more."
        for i in np.flatnonzero((known.room > EDGE + 2 * NEAR).any(axis=0)).tolist()
    ]
    if known.doubt > _DOUBTFUL:
        notes.append(
            "Noise, loads or friction leave much doubt, which a longer test would hardly lessen. "
            "A wider band would."
        )
    return notes


def _covered(known: OnlineEstimate, rig: Description, output: int) -> str:
    signal = rig.outputs[output]
    low, high = signal.min + known.seen[:, output] * (signal.max - signal.min)
    return f"{signal.name} from {low:.5g} to {signal.amount(high)}"
