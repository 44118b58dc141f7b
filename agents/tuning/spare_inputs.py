"""Control allocation for a plant with more inputs than set-points: the spare inputs rest.

Such a plant has input directions N that do not move the tracked outputs in the steady state, as
when a heater works against a cooler. A cost on errors and input changes leaves the inputs wherever
they have drifted along N. So `design` adds a small cost of effort,

    rho |N' v|^2  +  kappa s' N N' v,    v = (u - level) / range

where `level` holds the inputs' resting levels, and N is orthonormal. s is 1 for an input that rests
on its lower limit, -1 on its upper one, and else 0. Of all inputs that hold the set-points, the
loop then takes those with the least effort. The linear term keeps an input on its limit, from which
noise would otherwise keep lifting it. The cost does not oppose the set-points unless a limit is
active, and then leaves an error of some 0.1% of the output's standard deviation.
"""

from typing import Any

import numpy as np
from scipy.linalg import null_space

from agents.analysis.requirements import tracked_outputs
from agents.control.problem import typical_stage_cost
from agents.control.terminal import input_span
from agents.tuning.specification import Specification

# These are rho and kappa, in typical stage costs. Larger ones leave a visible offset, and with
# smaller ones the inputs take far longer than the outputs to settle.
_EFFORT_WEIGHT, _EFFORT_PRICE = 0.03, 0.02


def resting_weights(spec: Specification) -> dict[str, Any]:
    """Return the task settings that make the spare inputs rest, or {} if there are none.

    Unless the task has an `input_level`, an input rests at the allowed value that is nearest to
    zero. One without any limit rests at its mean in the log.
    """
    task, scaling, tracked = spec.task, spec.models.scaling, tracked_outputs(spec.task)
    # An output without a set-point that does not settle would drift off under the spare inputs.
    if not 0 < len(tracked) < task.inputs or not (len(tracked) == task.outputs or spec.settles):
        return {}
    curves, inputs = spec.plant.curves, task.inputs
    limits = curves.linearised_limits({"input_min": task.input_min, "input_max": task.input_max})
    spans = input_span(task.replace(**limits, joint_limits=None), scaling)
    gain = spec.models.low_frequency_gain[tracked, :inputs] * spans / scaling.u_scale[:inputs]
    spare = null_space(gain)
    level = task.input_level
    if level is None:
        is_limited = np.isfinite([task.input_min, task.input_max]).any(axis=0)
        mean = curves.inputs.inverse(scaling.u_centre[:inputs])
        level = np.where(is_limited, np.clip(0.0, task.input_min, task.input_max), mean)
    projection = typical_stage_cost(task, scaling) * spare @ spare.T
    sides = 1.0 * (level <= task.input_min) - (level >= task.input_max)
    return {
        "input_level": level,
        "input_weight": _EFFORT_WEIGHT * projection / np.outer(spans, spans),
        "input_price": _EFFORT_PRICE * projection @ sides / spans if sides.any() else None,
    }
