"""The choice of the penalty weight on a designed controller's soft output limits.

While an output is beyond a soft limit, the MPC acts as a linear controller with a far larger weight
on that output. That loop can oscillate on a plant that the tuned loop tolerates with ease, so it is
tested on the same plant models. A heuristic steps down a short list of weights until it passes.

An inverse response is a second reason for a low weight. The way from a limit to the set-point then
first leads beyond that limit, so a loop with too high a penalty stays trapped at the limit.
"""

from typing import Any

import numpy as np

from agents.analysis.nominal_loop import with_output_limits_active
from agents.analysis.requirements import CHATTER_RATIO
from agents.control.problem import typical_stage_cost
from agents.significance import MINOR
from agents.tuning.mpc import Choice
from agents.tuning.performance import RegionsEvaluator
from agents.tuning.specification import Specification
from ddpc_gym import Task
from ddpc_gym.task import OUTPUT_LIMIT_WEIGHT

# The trials run from hard to soft. Each is (`output_limit_weight`, move cost). The move cost is the
# cost of an input change of one standard deviation, in typical stage costs, and applies only to a
# task without a set-point. A limit of weight 30 yields by 3% of the opposing tracking error.
_TRIAL_WEIGHTS = ((OUTPUT_LIMIT_WEIGHT, 0.0), (1e3, 0.1), (1e2, 1.0), (30.0, 10.0))
# A limit of at most this weight yields enough to let an inverse response pass.
_YIELDING_WEIGHT = 1e2


def output_limit_weights(
    spec: Specification, choice: Choice, task: Task, tune_change_weight: bool
) -> dict[str, Any]:
    """Return the task settings for the hardest output limits that keep the loop robust.

    At its limits, the loop must be stable on as many test plants as the tuned `choice`, and its
    input noise must be at most `CHATTER_RATIO` times the bound. A weight above `_YIELDING_WEIGHT`
    also needs an undershoot of at most `MINOR` of a set-point step. If no weight passes, the
    softest is returned. If `tune_change_weight` and the task has no set-point, `change_weight` is
    chosen too.
    """
    scoring = RegionsEvaluator(spec, choice.candidate.stride)
    tuned = {at: choice.candidate.linear_controller(choice.tuning, at) for at in scoring.each}
    scales = next(iter(tuned.values())).scaling
    for limit_weight, move_cost in _TRIAL_WEIGHTS:
        weights: dict[str, Any] = {"output_limit_weight": limit_weight}
        if tune_change_weight and not task.error_weight.any():
            input_stds = scales.u_scale[: task.inputs]
            weights["change_weight"] = move_cost * typical_stage_cost(task, scales) / input_stds**2
        limited = {
            at: with_output_limits_active(own, task.replace(**weights)) for at, own in tuned.items()
        }
        with np.errstate(all="ignore"):
            found = scoring(limited.__getitem__)
        is_robust = found.unstable_fraction <= choice.performance.unstable_fraction
        if not (is_robust and found.noise <= CHATTER_RATIO):
            continue
        may_trap = limit_weight > _YIELDING_WEIGHT and task.error_weight.any()
        undershoots = (scoring.each[at].undershoot(own) for at, own in limited.items())
        if not (may_trap and max(undershoots) > MINOR):
            break
    return weights
