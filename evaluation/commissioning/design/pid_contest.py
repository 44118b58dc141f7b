"""The finding that a designed predictive loop clearly loses to the PI or PID printed beside it.

That happens where the user's weights or windows leave the tuner little to choose, and now and then
on a noisy plant with a long lag. The full PID design takes a third as long as the predictive one,
so a rough tuning first tells whether a loss is possible at all.
"""

import math
from collections.abc import Iterator

import numpy as np

from agents.analysis.requirements import tracked_outputs
from agents.significance import NOTABLE
from agents.tuning.mpc import Choice
from agents.tuning.pairing import interacts, pair_by_relative_gain
from agents.tuning.pid_robust import PidSearch
from agents.tuning.specification import Specification
from evaluation.commissioning.design.pid_design import CLEAR_LOSS, PidDesign
from evaluation.commissioning.review import Review
from evaluation.commissioning.review.advice import Finding

# The predictive loop may lose if a rough PID has less than this fraction of its error. In trials,
# every PID that clearly won had below 0.8 when tuned roughly, and a usual one has above 1.
_ROUGH_RATIO = 0.85


def may_lose(spec: Specification, choice: Choice) -> bool:
    """Whether a tuned PI or PID might clearly beat the predictive loop of `choice`."""
    if not spec.task.error_weight.any():
        return False
    pairs = pair_by_relative_gain(spec.models, spec.task.inputs, tracked_outputs(spec.linear_task))
    if not pairs or interacts(pairs):
        return False
    error = PidSearch(spec, choice.bounds, pairs).rough_error()
    if error == math.inf:  # the rule fails, as on an unstable plant, where a search may succeed
        return any(_constraints(spec))
    return error < _ROUGH_RATIO * choice.performance.error


def loss_finding(design: PidDesign, spec: Specification, own: Review) -> Finding | None:
    """Return "caution", with the ratio and the cures, if the PI or the PID clearly does better.

    `own` is the review of the predictive loop.
    """
    if not design.rival:
        return None
    name, offer = design.rival.upper(), design.offers[design.rival]
    if not offer.ratio or offer.ratio * CLEAR_LOSS > 1:
        return None
    # The ratio leaves out the noise, with which a PID may have bought its lead.
    noisier = np.any(offer.review.input_noise > (1 + NOTABLE) * np.array(own.input_noise))
    cures = [f"use the {name}" + " if its higher input noise will do" * bool(noisier)]
    if offer.review.verdict != "go":
        cures = [f"see the {name}'s own review before you use it"]
    if constraints := [*_constraints(spec)]:
        cures.append(f"design again without {' or '.join(constraints)}")
    elif spec.response != "fast":
        cures.append(f"try --response {'normal' if spec.response == 'calm' else 'fast'}")
    cure = ", or ".join(cures)
    return Finding(
        "caution",
        f"The {name} does better: after {design.steps} without noise, the predictive "
        f"loop has {1 / offer.ratio:.1f} times its error. {cure[0].upper()}{cure[1:]}.",
    )


def _constraints(spec: Specification) -> Iterator[str]:
    """Yield the user's settings that can keep the predictive loop from its least error."""
    task = spec.task
    if spec.free_weight is None:
        yield "your change_weight"
    # With spare inputs, a weight on the inputs only shares the work among them.
    if task.input_weight.any() and task.inputs <= len(tracked_outputs(task)):
        yield "your input_weight"
    if spec.windows:
        yield f"your {' and '.join(spec.windows)}"
    if spec.adaptive:
        yield "--adaptive"
