"""The PI and PID alternatives that `design` offers beside its predictive controller.

Inputs and outputs are paired by the relative gain array. `PidSearch` tunes decentralised loops with
the predictive design's own cost and robustness bounds. Each result gets set-point weights, the same
review, and tests over the whole range of set-points. It is then compared with the predictive loop
on the nominal model:

    ratio = sum_steps mean |Q^(1/2) e_PID| / sum_steps mean |Q^(1/2) e_predictive|

Here e is the tracking error and Q the error weight. The mean is over the time of one response, and
the sums are over the review's set-point and load steps, or over the loads alone if the predictive
loop ramps its set-points.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from agents import PredictiveAgent
from agents.analysis.loop_analysis import LoopAnalysis
from agents.analysis.pid_loop import PidController
from agents.analysis.pid_range import LargeSteps, RangeTests
from agents.analysis.requirements import tracked_outputs
from agents.analysis.responses import Response
from agents.identification.diagnostics.coverage import visited_range
from agents.linalg import square_root
from agents.significance import NOTABLE
from agents.tuning.pairing import Pair, interacts, pair_by_relative_gain
from agents.tuning.performance import RobustnessBounds
from agents.tuning.pid_robust import PidSearch
from agents.tuning.set_point_weight import with_set_point_weights
from agents.tuning.specification import Specification
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array
from evaluation.commissioning.design.pid_findings import range_findings
from evaluation.commissioning.review.advice import Finding
from evaluation.commissioning.review.findings import LARGE_STEADY_ERROR, findings
from evaluation.commissioning.review.verdict import Review, build_review

# A loop with this many times another's error clearly loses. On a true plant, with its noise, the
# ratio is seldom off by as much.
CLEAR_LOSS = 1.5
_UNSTABLE = "With the best gains that were found, the loop is unstable or oscillates."
_TOO_SLOW = "With the best gains that were found, the output does not get to its set-point."


class PidOffer(NamedTuple):
    """A tuned PI or PID that passed its review.

    Attributes:
        controller: The controller, with the gains of all loops.
        review: The review of its closed loop.
        ratio: Its error relative to the predictive loop's, over all steps. It is None if the
            predictive loop is unstable, got "stop" or has no set-point.
        load_ratio: The same ratio over the load steps alone.
        holds_alone: Whether the other loops stay stable when any one is put in manual. It is also
            true, untested, for a single loop and for a plant that does not settle.
        large_steps: The results of steps across the range and from cold, by output.
    """

    controller: PidController
    review: Review
    ratio: float | None
    load_ratio: float | None
    holds_alone: bool
    large_steps: dict[int, LargeSteps]


@dataclass(frozen=True)
class PidDesign:
    """The outcome of the PI and the PID design.

    Attributes:
        pairs: The pairing of inputs with outputs, one pair for each loop.
        offers: The usable controllers, under the keys "pi" and "pid".
        refused: The reason for each of those keys that has no usable controller.
        steps: The steps over which the offers' `ratio` is taken, in words.
    """

    pairs: list[Pair] = field(default_factory=list)
    offers: dict[str, PidOffer] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    steps: str = "set-point and load steps"

    @property
    def rival(self) -> str | None:
        """The key of the offer to compare with the predictive loop, or None if there is none.

        That is the PI if it fares as the PID does: both clearly win, both do better, or both do as
        well, to within the fraction `NOTABLE`. Otherwise it is the one with less error.
        """
        ratios = {name: offer.ratio or 0.0 for name, offer in self.offers.items()}
        least = min(ratios.values(), default=0.0)
        grades = (1 / CLEAR_LOSS, 1 / (1 + NOTABLE), 1 + NOTABLE)
        enough = next((grade for grade in grades if least <= grade), least)
        return next((name for name, ratio in ratios.items() if ratio <= enough), None)


def design_pid(
    spec: Specification,
    bounds: RobustnessBounds,
    experiments: list[Trajectory],
    agent: PredictiveAgent,
    predictive: Review,
) -> PidDesign:
    """Pair the channels, tune a PI and a PID, review both and compare them with `agent`.

    Args:
        spec: The identified plant and the user's requirements.
        bounds: The bounds on the sensitivity peak and the input noise of the predictive design.
        experiments: The log in the user's units.
        agent: The designed predictive controller.
        predictive: The review of that controller.
    """
    pairs = pair_by_relative_gain(spec.models, spec.task.inputs, tracked_outputs(spec.linear_task))
    if not pairs or interacts(pairs):
        why = "The loops interact too much." if pairs else "No input has a detectable effect."
        return PidDesign(pairs, refused=dict.fromkeys(("pi", "pid"), why))
    search, steps = PidSearch(spec, bounds, pairs), None
    if predictive_responses := closed_loop_responses(predictive):
        steps = len(predictive_responses[0].samples) * agent.stride // spec.models.stride
    offers, found, weight = {}, search.best(), square_root(spec.linear_task.error_weight)
    refused = {name: _UNSTABLE for name in ("pi", "pid") if name not in found}
    span = visited_range(experiments)
    for name, tuned in found.items():
        controller = with_set_point_weights(tuned, spec, pairs, span)
        loop = LoopAnalysis(controller, agent.channels, experiments, spec.models, steps=steps)
        general = findings(loop, spec.needs, designed=True)
        if why := _refusal(loop, general):
            refused[name] = why
            continue
        tests = RangeTests(controller, spec.models, span)
        large = {pair.output: tests.large_steps(pair.output) for pair in pairs}
        review = build_review(
            loop, [*range_findings(loop, tests, pairs, large), *general], agent.task
        )
        ratio = load_ratio = None
        if predictive_responses and predictive.verdict != "stop" and spec.task.error_weight.any():
            ratio = _ratio(closed_loop_responses(review), predictive_responses, weight)
            load_ratio = _ratio(review.load_responses, predictive.load_responses, weight)
            if agent.task.set_point_rate is not None:  # its set-point steps are slow on purpose
                ratio = load_ratio
        alone = len(pairs) == 1 or not spec.settles or search.holds_alone(controller)
        offers[name] = PidOffer(controller, review, ratio, load_ratio, alone, large)
    design = PidDesign(pairs, offers, refused)
    return design if agent.task.set_point_rate is None else replace(design, steps="load steps")


def _refusal(loop: LoopAnalysis, found: list[Finding]) -> str:
    """Return the reason not to offer a controller with these findings, or "" if there is none."""
    if loop.nominal_fails:
        return _UNSTABLE
    if found and found[0].verdict == "stop":
        return found[0].reason
    # So slow a loop may well be unstable, but too slowly for any test to show it.
    return _TOO_SLOW * bool(loop.steady_error > LARGE_STEADY_ERROR)


def closed_loop_responses(review: Review) -> list[Response]:
    """Return the review's set-point responses, followed by its load responses."""
    return [*review.set_point_responses, *review.load_responses]


def _ratio(own: list[Response], other: list[Response], weight: Array) -> float | None:
    """Return the weighted error of `own` over that of `other`, for the time that both cover."""
    end = min(own[0].end, other[0].end)
    above, below = (
        sum(np.linalg.norm(r.errors_until(end) @ weight.T, axis=1).mean() for r in responses)
        for responses in (own, other)
    )
    return float(above / below) if below else None
