"""How hard a designed controller may hold on to its output limits.

Beyond a limit, the loop is a linear one with a far larger weight on that output. It can swing on a
plant that the tuned loop bears with ease, so it is held to the same plants. And with an inverse
response, the way from a limit to the set-point first leads beyond that limit, so a loop that holds
on too hard stays at the edge of its band.
"""

from typing import Any

import numpy as np

from agents.analysis.nominal_loop import at_its_limits
from agents.control.problem import typical_stage_cost
from agents.tuning.mpc import Choice
from agents.tuning.performance import PerformanceEvaluator
from agents.tuning.specification import Specification
from ddpc_gym import Task
from ddpc_gym.task import OUTPUT_LIMIT_WEIGHT

# From hard to soft: the limits' weight; and for a task without a set-point, the steps' usual cost
# that a move of an input's size has. The last still gives way by only 3% of the pull on a limit.
_RUNGS = ((OUTPUT_LIMIT_WEIGHT, 0.0), (1e3, 0.1), (1e2, 1.0), (30.0, 10.0))
# Times the bound on the input noise. A limit is worth more jitter than a set-point, but no chatter.
_MORE_NOISE = 3.0
# A quick loop turns an inverse response into an undershoot of up to the whole step. This share of
# that is enough to trap it, but not at that weight.
_UNDERSHOOT, _YIELDING = 0.2, 1e2


def band_weights(
    spec: Specification, choice: Choice, task: Task, moves_are_free: bool
) -> dict[str, Any]:
    """The hardest that leaves the loop at its limits as robust as the tuned one, or the softest."""
    tuned = choice.candidate.linear_controller(choice.tuning)
    scoring, scales = PerformanceEvaluator(spec, choice.candidate.stride), tuned.scaling
    for limit_weight, move_cost in _RUNGS:
        weights: dict[str, Any] = {"output_limit_weight": limit_weight}
        if moves_are_free and not task.error_weight.any():
            sizes = scales.u_scale[: task.inputs]
            weights["change_weight"] = move_cost * typical_stage_cost(task, scales) / sizes**2
        limited = at_its_limits(tuned, task.replace(**weights))
        with np.errstate(all="ignore"):
            found = scoring(limited)
        if found.failing > choice.performance.failing or found.noise > _MORE_NOISE:
            continue
        may_trap = limit_weight > _YIELDING and task.error_weight.any()
        if not (may_trap and scoring.undershoot(limited) > _UNDERSHOOT):
            break
    return weights
