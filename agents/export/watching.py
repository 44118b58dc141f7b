"""The constants, tables and state for the exported C's sensor checks and alarm.

The C step repeats the heuristics of `agents.loop`: outlier rejection, angle unwrapping, the
frozen-sensor test and the detectors of poor performance. This module reads their thresholds from
the Python code, so that both versions raise the same alarm at the same sample, and gives them the
names that the templates readings.c, blindness.c and alarm.c use. `tables.py` merges the result with
the controller's own tables.
"""

import numpy as np

from agents.analysis.requirements import DECAY_RATIO
from agents.base import PredictiveAgent
from agents.loop import blindness, frozen, readings, symptoms
from agents.loop.angles import angles_of
from agents.loop.thresholds import Thresholds
from agents.models.quantiser import MIN_RESOLUTION
from ddpc_gym.checks import Array

# These real-valued constants become macros, and the keys are their names in C.
CONSTANTS = {
    "MOVE_LEEWAY": readings.MOVE_MARGIN,
    "FADING": readings.FORGETTING_FACTOR,
    "MOST_TURNS": readings.MAX_TURNS,
    "AT_LIMIT": MIN_RESOLUTION,  # a scaled input this near to a limit counts as saturated
    "DYING": DECAY_RATIO,  # a swing below this fraction of the highest one is decaying
    "IMPLAUSIBLE_JUMP": readings.IMPLAUSIBLE_JUMP,
    "SETTLED": frozen.SETTLED_MOVE,
    "SENSOR_STEPS": frozen.QUANTISATION_MARGIN,
    "ASSUMED_STEP": frozen.ASSUMED_RESOLUTION,
}
# The state struct has these (real, int) members, with one entry per channel, input or output. A
# "forecast" has one per output and step of the frozen-sensor test, and "loop" members are scalars.
_FIELDS = {
    "channel": ("last recent midway", "doubted lost implausible away"),
    "input": ("input_before", "at_limit limit_side new_crossings crossings calm"),
    "output": (
        "set_point_before least most error_sum largest_error worst "
        "target extreme turned_at height last_move resolution mean_error bias error_gain",
        "surprises batch_turns stalled poor poor_turns "
        "heading turns swing_age swing_duration swinging has_changed still",
    ),
    "forecast": ("expected_moves", ""),
    "loop": ("", "watched has_failed alarm alarmed blind blinded"),
}


def monitor_tables(
    agent: PredictiveAgent,
) -> tuple[dict[str, int], dict[str, Array], dict[str, Array], list[tuple[str, str, int]]]:
    """Return the monitors' part of `Tables`: its `sizes`, `reals`, `indices` and `fields`.

    The alarm's and the frozen-sensor test's thresholds are divided by the outputs' scales, since
    the C applies them to scaled signals. The bounds on readings are not.
    """
    task, controller = agent.task, agent.controller
    bounds, thresholds = readings.ReadingBounds.of(agent, task), Thresholds.of(agent, task)
    angles = angles_of(agent.output_period, task, bounds.centre[task.inputs :], agent.curves)
    centre, (period, max_offset) = bounds.centre.copy(), np.zeros((2, task.outputs))
    for angle in angles:
        centre[task.inputs + angle.output] = angle.centre
        period[angle.output], max_offset[angle.output] = angle.period, angle.max_offset
    sizes = {
        "BATCH": symptoms.BATCH_STEPS,
        "LASTING": symptoms.TRANSIENT_BATCHES,
        "TURNS": symptoms.MIN_REVERSALS,
        "RINGING": symptoms.RINGING_STEPS,
        "UNEVEN": symptoms.MAX_DURATION_RATIO,
        "CROSSINGS": symptoms.MIN_CROSSINGS,
        "LONG_LOST": blindness.LOST_SENSOR_STEPS,
        "STANDSTILL": frozen.STANDSTILL_STEPS,
        "IMPLAUSIBLE_SAMPLES": readings.CONFIRMING_SAMPLES,
        "PATIENCE": thresholds.patience,
        "CAN_HOLD": int(np.count_nonzero(task.error_weight.diagonal()) <= task.inputs),
        "ANGLES": len(angles),
    }
    observer, y_scale = controller.observer, controller.scaling.y_scale
    standstill = frozen.StandstillParameters.of(agent)
    indices = {
        "IS_INTEGRAL": standstill.is_integral.astype(int),
        "LEAST_STILL": standstill.min_steps,
    }
    reals = {
        "HOME": centre,
        "JUMP": bounds.jump,
        "FAR_OFF": bounds.max_distance,
        "FARTHEST_START": np.array([*map(readings.max_start_distance, bounds.max_distance)]),
        "PERIOD": period,
        "REACH": max_offset,
        "LEVEL_EFFECTS": observer.level_effects() if observer and angles else np.zeros(0),
        "SWING": thresholds.swing / y_scale,
        "OFFSET": thresholds.offset / y_scale,
        "SURPRISE": thresholds.large_error / y_scale,
        "NOISY": thresholds.noise / y_scale,
        "CLEAR_MOVE": standstill.move_threshold / y_scale,
        "SLOPE_RATIO": standstill.slope_ratio,
        "PSI": standstill.psi,
    }
    lengths = {"channel": len(centre), "input": task.inputs, "output": task.outputs}
    lengths |= {"forecast": standstill.psi.size, "loop": 0}
    fields = [
        (kind, name, lengths[group])
        for side, kind in enumerate(("real", "int"))
        for group, names in _FIELDS.items()
        for name in names[side].split()
    ]
    return sizes, reals, indices, fields
