"""Control allocation for a plant with more inputs than set-points: the spare inputs rest.

Such a plant has input directions N that do not move the tracked outputs in the steady state, as
when a heater works against a cooler. A cost on errors and input changes leaves the inputs wherever
they have drifted along N. So `design` adds the small penalty

    rho |N' S (u - level)|^2

where `level` holds the inputs' resting levels, S divides each input by its range, and N is
orthonormal in those units. Of all inputs that hold the set-points, the loop then takes those with
the least effort |S (u - level)|. The penalty does not oppose the set-points unless a limit is
active, and then leaves an error of about rho, in standard deviations of the output.
"""

from typing import Any

import numpy as np
from scipy.linalg import null_space

from agents.analysis.requirements import tracked_outputs
from agents.control.problem import typical_stage_cost
from agents.control.terminal import input_span
from agents.tuning.specification import Specification

# This is rho, in typical stage costs. A larger one leaves a visible offset, and with a smaller one
# the inputs take far longer than the outputs to settle.
_EFFORT_WEIGHT = 1e-2


def resting_weights(spec: Specification) -> dict[str, Any]:
    """Return the `input_weight` and `input_level` that rest the spare inputs; {} if there are none.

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
    spare = null_space(gain).T / spans
    level = task.input_level
    if level is None:
        is_limited = np.isfinite([task.input_min, task.input_max]).any(axis=0)
        mean = curves.inputs.inverse(scaling.u_centre[:inputs])
        level = np.where(is_limited, np.clip(0.0, task.input_min, task.input_max), mean)
    weight = _EFFORT_WEIGHT * typical_stage_cost(task, scaling) * spare.T @ spare
    return {"input_weight": weight, "input_level": level}
