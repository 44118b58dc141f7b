"""The sizes, tables and state with which the C step judges readings and sounds the alarm."""

import numpy as np

from agents.base import PredictiveAgent
from agents.loop import alarm, blindness, frozen, readings, symptoms
from agents.loop.angles import angles_of
from ddpc_gym.checks import Array

CONSTANTS = {
    "MOVE_LEEWAY": readings.LEEWAY,
    "FADING": readings.FADING,
    "MOST_TURNS": readings.MOST_TURNS,
    "AT_LIMIT": alarm.NEAR,
    "DYING": symptoms.DYING,
    "IMPLAUSIBLE_JUMP": readings.IMPLAUSIBLE_JUMP,
    "SETTLED": frozen.SETTLED,
    "SENSOR_STEPS": frozen.SENSOR_STEPS,
    "ASSUMED_STEP": frozen.ASSUMED_STEP,
}
_COUNTS = ("BATCH", "PAUSE", "LASTING", "TURNS", "RINGING", "UNEVEN", "CROSSINGS")
# The state's reals and ints, by what they are kept for.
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


def watch_tables(
    agent: PredictiveAgent,
) -> tuple[dict[str, int], dict[str, Array], dict[str, Array], list[tuple[str, str, int]]]:
    """The alarm's part of `Tables`: its `sizes`, `reals`, `indices` and `fields`."""
    task, controller = agent.task, agent.controller
    bounds, thresholds = readings.Bounds.of(agent, task), alarm.Thresholds.of(agent, task)
    angles = angles_of(agent.output_period, task, bounds.centre[task.inputs :], agent.curves)
    home, (period, reach) = bounds.centre.copy(), np.zeros((2, task.outputs))
    for angle in angles:
        home[task.inputs + angle.output] = angle.home
        period[angle.output], reach[angle.output] = angle.period, angle.reach
    sizes = {name: getattr(symptoms, name) for name in _COUNTS} | {
        "LONG_LOST": blindness.LONG_LOST,
        "STANDSTILL": frozen.STANDSTILL,
        "IMPLAUSIBLE_SAMPLES": readings.IMPLAUSIBLE_SAMPLES,
        "PATIENCE": thresholds.patience,
        "CAN_HOLD": int(np.count_nonzero(task.error_weight.diagonal()) <= task.inputs),
        "ANGLES": len(angles),
    }
    observer, y_scale = controller.observer, controller.scaling.y_scale
    forecast = frozen.Forecast.of(agent)
    indices = {"IS_INTEGRAL": forecast.is_integral.astype(int), "LEAST_STILL": forecast.least_steps}
    reals = {
        "HOME": home,
        "JUMP": bounds.jump,
        "FAR_OFF": bounds.far,
        "FARTHEST_START": np.array([*map(readings.farthest_start, bounds.far)]),
        "PERIOD": period,
        "REACH": reach,
        "LEVEL_EFFECTS": observer.level_effects() if observer and angles else np.zeros(0),
        "SWING": thresholds.swing / y_scale,
        "OFFSET": thresholds.offset / y_scale,
        "SURPRISE": thresholds.surprise / y_scale,
        "NOISY": thresholds.noise / y_scale,
        "CLEAR_MOVE": forecast.clear_move / y_scale,
        "SLOPE_RATIO": forecast.slope_ratio,
        "PSI": forecast.psi,
    }
    lengths = {"channel": len(home), "input": task.inputs, "output": task.outputs}
    lengths |= {"forecast": forecast.psi.size, "loop": 0}
    fields = [
        (kind, name, lengths[group])
        for side, kind in enumerate(("real", "int"))
        for group, names in _FIELDS.items()
        for name in names[side].split()
    ]
    return sizes, reals, indices, fields
