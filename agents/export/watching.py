"""The constants, tables and state for the exported C's sensor checks and alarm.

The C step repeats the heuristics of `agents.loop`: outlier rejection by a rate-of-change check,
angle unwrapping, a residual test for frozen sensors, and detectors of oscillation, saturation and
model mismatch. This module computes nothing new. It reads their thresholds from the Python code, so
that both versions raise the same alarm at the same sample, and lists them for the templates
readings.c, blindness.c, alarm.c and ranges.c. `tables.py` merges the result with the controller's
own tables.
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
    "MOVE_MARGIN": readings.MOVE_MARGIN,  # the factor by which a move may exceed the expected one
    "FORGETTING_FACTOR": readings.FORGETTING_FACTOR,  # of the running maxima and means
    "MAX_TURNS": readings.MAX_TURNS,  # an angle of more revolutions is an invalid reading
    "LIMIT_TOLERANCE": MIN_RESOLUTION,  # a scaled input this near to a limit counts as saturated
    "DECAY_RATIO": DECAY_RATIO,  # a swing below this fraction of the highest one is decaying
    "IMPLAUSIBLE_JUMP": readings.IMPLAUSIBLE_JUMP,  # in multiples of JUMP
    "SETTLED_MOVE": frozen.SETTLED_MOVE,  # a last move below this times the noise had settled
    "QUANTISATION_MARGIN": frozen.QUANTISATION_MARGIN,  # in steps of the sensor
    "ASSUMED_RESOLUTION": frozen.ASSUMED_RESOLUTION,  # of MOVE_THRESHOLD, until a step is seen
}
# The members of the state struct, by their C type and by what they have one entry for. A "channel"
# is an input, output or measured disturbance. A batch is BATCH_STEPS steps, and a swing is the
# control error's path from one extreme to the next.
_FIELDS = {
    ("real", "channel"): (
        "last",  # the last accepted reading
        "recent_move",  # the largest recent move, with exponential forgetting
        "midway",  # the midpoint of an implausible jump
    ),
    ("real", "input"): ("input_before",),  # the input of the previous step
    ("real", "output"): (
        "set_point",  # that of the last sample, in the plant's units
        "set_point_before",  # the set-point at the start of the batch
        "lowest highest",  # the output's range in this batch
        "error_sum largest_error",  # of the control error in this batch
        "worst",  # the largest mean error of the stalled batches
        "target",  # the set-point, clipped to the output's limits, when this swing began
        "extreme last_extreme",  # the error's extremes in this swing and the previous one
        "height",  # the largest peak-to-peak swing of this oscillation
        "last_move resolution",  # the sensor's latest and smallest change
        "mean_error bias",  # the mean prediction error, now and when the reading last changed
        "error_gain",  # the largest |PSI| since the reading stood still
    ),
    ("real", "forecast"): ("expected_moves",),  # how far the inputs should have moved the reading
    ("int", "channel"): (
        "rejected_side",  # the sign of the jump for which the last reading was rejected, or 0
        "lost",  # the number of consecutive steps without a reading
        "implausible jump_side",  # the samples beyond an implausible jump, and its sign
    ),
    ("int", "input"): (
        "at_limit",  # this batch's steps at the upper limit, minus those at the lower one
        "limit_side",  # the sign of the limit that was last reached
        "new_crossings crossings",  # moves from limit to limit, in this batch and in all
        "since_crossing",  # the number of batches since the last one
    ),
    ("int", "output"): (
        "large_errors batch_reversals",  # counts of prediction errors and swings in the batch
        "stalled",  # the number of consecutive batches in which a large error hardly shrank
        "mismatched mismatch_reversals",  # consecutive mispredicted batches, and their swings
        "direction reversals",  # the sign of this swing, and the swings of this oscillation
        "swing_age swing_duration",  # the steps in this swing and in the previous one
        "swinging",  # the number of steps that this oscillation has lasted
        "has_changed still",  # whether the reading just moved, and the steps since it did
    ),
    ("int", "loop"): (
        "batch_step",  # the position in the batch, or -1 before the first step
        "has_failed",  # whether the solver failed in this batch
        "alarm alarm_channel",  # the first alarm's reason and channel
        "blind blind_channel",  # the same for the first sensor fault
    ),
}


def monitor_tables(
    agent: PredictiveAgent,
) -> tuple[dict[str, int], dict[str, Array], dict[str, Array], list[tuple[str, str, int]]]:
    """Return what the C's monitors need to know of one agent, by its names in C.

    The alarm's and the frozen-sensor test's thresholds are divided by the outputs' scales, since
    the C applies them to scaled signals. The bounds on readings are not.

    Returns:
        The integer macros, the tables of reals, the tables of integers, and the members of the
        state struct as (C type, name, length), where a length of 0 means a scalar.
    """
    task, controller = agent.task, agent.controller
    bounds, thresholds = readings.ReadingBounds.of(agent, task), Thresholds.of(agent, task)
    angles = angles_of(agent.output_period, task, bounds.centre[task.inputs :])
    centre, (period, max_offset) = bounds.centre.copy(), np.zeros((2, task.outputs))
    for angle in angles:
        centre[task.inputs + angle.output] = angle.centre
        period[angle.output], max_offset[angle.output] = angle.period, angle.max_offset
    sizes = {
        "BATCH_STEPS": symptoms.BATCH_STEPS,  # the alarm's rules run once in so many steps
        "TRANSIENT_BATCHES": symptoms.TRANSIENT_BATCHES,  # a symptom must outlast a transient
        "MIN_REVERSALS": symptoms.MIN_REVERSALS,  # an oscillation has at least so many swings
        "RINGING_STEPS": symptoms.RINGING_STEPS,  # and lasts at least so long
        "MAX_DURATION_RATIO": symptoms.MAX_DURATION_RATIO,  # of two swings of one oscillation
        "MIN_CROSSINGS": symptoms.MIN_CROSSINGS,  # so many moves from limit to limit are chatter
        "LOST_SENSOR_STEPS": blindness.LOST_SENSOR_STEPS,  # a longer outage is a sensor fault
        "STANDSTILL_STEPS": frozen.STANDSTILL_STEPS,  # the frozen-sensor test's window
        "IMPLAUSIBLE_SAMPLES": readings.CONFIRMING_SAMPLES,  # these confirm an implausible jump
        "PATIENCE": thresholds.patience,  # the batches for which an error may fail to shrink
        # This flag is 1 if there are inputs enough to bring every weighted output to its set-point.
        "CAN_TRACK_ALL": int(np.count_nonzero(task.error_weight.diagonal()) <= task.inputs),
        "ANGLES": len(angles),  # the number of outputs that wrap
    }
    observer, y_scale = controller.observer, controller.scaling.y_scale
    standstill = frozen.StandstillParameters.of(agent)
    indices = {
        "IS_INTEGRAL": standstill.is_integral.astype(int),  # 1 if the predictor has integral action
        "MIN_STANDSTILL": standstill.min_steps,  # a reading must stand still so long to be frozen
    }
    reals = {
        # Outlier rejection has one entry per channel.
        "DATA_CENTRE": centre,
        "JUMP": bounds.jump,  # a move of this size is always accepted
        "MAX_DISTANCE": bounds.max_distance,  # from the centre or the last reading
        "MAX_START_DISTANCE": np.array([*map(readings.max_start_distance, bounds.max_distance)]),
        # The verdict's range has one entry per output and then per measured disturbance.
        **dict(zip(("RANGE_MIN", "RANGE_MAX"), _watched_ranges(agent), strict=True)),
        # The other tables have one entry or row per output. These unwrap angles.
        "PERIOD": period,  # 0 if the output does not wrap
        "MAX_ANGLE_OFFSET": max_offset,  # beyond this from the centre, whole turns are subtracted
        # This is the steady-state gain from the outputs to the observer's state.
        "LEVEL_EFFECTS": observer.level_effects() if observer and angles else np.zeros(0),
        # These are the alarm's thresholds.
        "SWING": thresholds.swing / y_scale,  # the least peak-to-peak error of an oscillation
        "OFFSET": thresholds.offset / y_scale,  # the largest control error that may last
        "LARGE_ERROR": thresholds.large_error / y_scale,  # a larger prediction error is mismatch
        # These belong to the frozen-sensor test.
        "NOISE_STD": thresholds.noise / y_scale,
        "MOVE_THRESHOLD": standstill.move_threshold / y_scale,  # an expected move that must show
        "SLOPE_RATIO": standstill.slope_ratio,  # the output curve's steepest over its least slope
        "PSI": standstill.psi,  # the predictor's impulse response to one prediction error
    }
    lengths = {"channel": len(centre), "input": task.inputs, "output": task.outputs}
    lengths |= {"forecast": standstill.psi.size, "loop": 0}
    fields = [
        (kind, name, lengths[group])
        for (kind, group), names in _FIELDS.items()
        for name in " ".join(names).split()
    ]
    return sizes, reals, indices, fields


def _watched_ranges(agent: PredictiveAgent) -> Array:
    """Return (low, high) of the set-points and then the disturbances; infinite where unwatched."""
    task, unlimited = agent.task, np.array([[-np.inf], [np.inf]])
    is_tracked = task.error_weight.diagonal() != 0
    set_points = np.where(is_tracked, agent.set_point_range or unlimited, unlimited)
    return np.hstack([set_points, agent.disturbance_range or np.tile(unlimited, task.disturbances)])
