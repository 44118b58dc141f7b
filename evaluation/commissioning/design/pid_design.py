"""The PI and the PID that `design` offers beside its own controller, reviewed and compared.

A loop's error after a step is the mean of |root(error_weight) e| over the drawn response, on the
most probable model. The ratio of two loops is that of their sums over all set-point and load steps.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from agents import PredictiveAgent
from agents.analysis.loop_analysis import LoopAnalysis
from agents.analysis.pid_loop import PidController
from agents.analysis.requirements import tracked_outputs
from agents.analysis.responses import Response
from agents.linalg import square_root
from agents.tuning.pairing import Pair, interacts, paired
from agents.tuning.performance import RobustnessBounds
from agents.tuning.pid_robust import PidSearch
from agents.tuning.specification import Specification
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array
from evaluation.commissioning.review.findings import LARGE_STEADY_ERROR, findings
from evaluation.commissioning.review.verdict import Review, review_of

# A smaller gain is lost in the doubt about the model, and is no reason for a predictive controller.
AS_GOOD = 1.1
# At the models' rate, of which a time scale takes 300 steps at most.
_MOST_STEPS = 4000
_UNSTABLE = "With the best gains that were found, the loop is unstable or oscillates."
_TOO_SLOW = "With the best gains that were found, the output does not get to its set-point."


class Offer(NamedTuple):
    """Its error over the predictive loop's, if that may run and has a set-point: after all steps,
    and after the loads alone.
    """

    controller: PidController
    review: Review
    ratio: float | None
    load_ratio: float | None
    holds_alone: bool


@dataclass(frozen=True)
class PidDesign:
    """`offers` holds the "pi" and the "pid", unless one is `refused`, with the reason."""

    pairs: list[Pair] = field(default_factory=list)
    offers: dict[str, Offer] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)

    @property
    def rival(self) -> str | None:
        """The PI if it does as well as the predictive loop or the PID; or else the PID."""
        ratios = {name: offer.ratio or 0.0 for name, offer in self.offers.items()}
        enough = max(AS_GOOD, min(ratios.values(), default=0.0))
        return next((name for name, ratio in ratios.items() if ratio <= enough), None)


def designed_pid(
    spec: Specification,
    bounds: RobustnessBounds,
    experiments: list[Trajectory],
    agent: PredictiveAgent,
    predictive: Review,
) -> PidDesign:
    pairs = paired(spec.models, spec.task.inputs, tracked_outputs(spec.linear_task))
    if not pairs or interacts(pairs):
        why = "The loops interact too much." if pairs else "No input has a detectable effect."
        return PidDesign(pairs, refused=dict.fromkeys(("pi", "pid"), why))
    search, steps = PidSearch(spec, bounds, pairs), None
    if drawn := closed_loop_responses(predictive):
        steps = min(len(drawn[0].samples) * agent.stride // spec.models.stride, _MOST_STEPS)
    offers, found, weight = {}, search.best(), square_root(spec.linear_task.error_weight)
    refused = {name: _UNSTABLE for name in ("pi", "pid") if name not in found}
    for name, controller in found.items():
        loop = LoopAnalysis(controller, agent.channels, experiments, spec.models, steps=steps)
        review = review_of(loop, findings(loop, spec.needs, designed=True), agent.task)
        if why := _refusal(loop, review):
            refused[name] = why
            continue
        ratio = load_ratio = None
        if drawn and predictive.verdict != "stop" and spec.task.error_weight.any():
            ratio = _ratio(closed_loop_responses(review), drawn, weight)
            load_ratio = _ratio(review.load_responses, predictive.load_responses, weight)
        alone = len(pairs) == 1 or not spec.settles or search.holds_alone(controller)
        offers[name] = Offer(controller, review, ratio, load_ratio, alone)
    return PidDesign(pairs, offers, refused)


def _refusal(loop: LoopAnalysis, review: Review) -> str:
    if loop.nominal_fails:
        return _UNSTABLE
    if review.verdict == "stop":
        return review.reasons[0]
    # So slow a loop may well be unstable, but too slowly for any test to show it.
    return _TOO_SLOW * bool(loop.steady_error > LARGE_STEADY_ERROR)


def closed_loop_responses(review: Review) -> list[Response]:
    return [*review.set_point_responses, *review.load_responses]


def _ratio(own: list[Response], other: list[Response], weight: Array) -> float | None:
    end = min(own[0].end, other[0].end)
    above, below = (
        sum(np.linalg.norm(r.errors_until(end) @ weight.T, axis=1).mean() for r in responses)
        for responses in (own, other)
    )
    return float(above / below) if below else None
