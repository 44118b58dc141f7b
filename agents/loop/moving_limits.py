"""Time-varying limits and input prices, which replace the task's for one call of `Loop.step`.

The functions here validate such limits, hand them to the controller as the constraints of one step,
and saturate the input that goes to the plant. They travel as `Limits`: a dictionary from
"input_min", "input_max", "output_min", "output_max" or "input_price" to an array of shape (time,
channels), whose last row is held.

Joint limits are the task's linear inequalities a u <= b on several inputs u at once. They always
apply, and are met by alternating projections.
"""

import math
from typing import Any

import numpy as np

from agents.control.receding import RecedingHorizon
from agents.control.signals import hold_last_row
from agents.loop.angles import Angle
from agents.loop.arguments import rows
from ddpc_gym import InputError, Task
from ddpc_gym.checks import Array
from ddpc_gym.limits import saturate_jointly
from ddpc_gym.numerics import NO_LIMIT

Limits = dict[str, Array]


def validate_limits(task: Task, *given: Any) -> Limits:
    """Return `Limits` from the arguments input_min, input_max, output_min and output_max.

    A pair of which both sides are None is left out. If only one side is None, the task's limit
    takes its place, and both sides get the same number of rows.

    Raises:
        InputError: If a shape is wrong, or no value meets the limits and the joint limits.
    """
    moved: Limits = {}
    for kind, pair in (("input", given[:2]), ("output", given[2:])):
        if pair[0] is None and pair[1] is None:
            continue
        names, channels = (f"{kind}_min", f"{kind}_max"), getattr(task, f"{kind}s")
        sides = [
            rows(name, getattr(task, name) if side is None else side, channels, finite=False)
            for name, side in zip(names, pair, strict=True)
        ]
        low, high = (hold_last_row(side, max(map(len, sides))) for side in sides)
        if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
            raise InputError(
                f"The limits contradict each other: {names[0]} must be a number no higher than "
                f"{names[1]}, on every channel and at every step."
            )
        moved |= dict(zip(names, (low, high), strict=True))
    if task.joint_limits is not None and "input_min" in moved:
        boxes = np.unique(np.stack([moved["input_min"], moved["input_max"]], axis=-1), axis=0)
        if any(_feasible_input(task, box) is None for box in boxes.tolist()):
            raise InputError(
                "The limits contradict each other: no input between input_min and input_max "
                "meets the task's joint_limits."
            )
    return moved


def check_agent(
    moved: Limits, task: Task, controller: RecedingHorizon | None, angles: list[Angle]
) -> None:
    """Raise `InputError` for a price or output limits that the agent could not follow.

    `controller` is None for an agent that is not predictive, such as a PID or a policy.
    """
    if controller is None and "input_price" in moved:
        raise InputError("Only a predictive agent can follow a price that changes.")
    if "output_min" not in moved:
        return
    if controller is None and not task.scheduled_bands:
        raise InputError("Only a predictive agent can follow output limits that move.")
    for output in (angle.output for angle in angles if not angle.is_banded):
        if any(np.isfinite(moved[side][:, output]).any() for side in ("output_min", "output_max")):
            raise InputError(
                f"Output {output + 1} has a period, so its limits can move only if its task has "
                "some. They say in which turn it stays: set them with agent.retune."
            )


def act_within(
    moved: Limits, agent: Any, controller: RecedingHorizon | None, task: Task, obs: Array
) -> Any:
    """Return the agent's input for `obs` under the `moved` limits, which have one row per step.

    If the task's observations carry output limits, those are written into `obs` in place.
    """
    if task.scheduled_bands:
        for side, name in zip(task.bands(obs), ("output_min", "output_max"), strict=True):
            ahead = moved.get(name, getattr(task, name)[None])
            side[:] = hold_last_row(ahead, task.future).clip(-NO_LIMIT, NO_LIMIT)
    if controller is None:
        return agent.act(obs)
    with controller.limited_to(moved):
        return agent.act(obs)


def limit(moved: Limits, task: Task, wanted: list[float], previous: list[float]) -> list[float]:
    """Saturate `wanted` to an input that the actuators can apply after `previous`.

    The rule is that of `Task.limit`, with the first row of any moved input limits.
    """
    if "input_min" not in moved:
        return task.limit(wanted, previous)
    actuators = np.column_stack([moved["input_min"][0], moved["input_max"][0], task.rate_max])
    joint = [] if task.joint_limits is None else task.joint_limits.tolist()
    applied = saturate_jointly(wanted, previous, actuators.tolist(), joint)
    # `validate_limits` has shown that a feasible input exists.
    return applied or _feasible_input(task, actuators[:, :2].tolist()) or previous


def _feasible_input(task: Task, box: list[list[float]]) -> list[float] | None:
    """Return an input within each [low, high] of `box` and the joint limits, or None."""
    assert task.joint_limits is not None
    origin, actuators = [0.0] * task.inputs, [[*ends, math.inf] for ends in box]
    return saturate_jointly(origin, origin, actuators, task.joint_limits.tolist())
