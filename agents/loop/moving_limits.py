"""Time-varying limits and input prices, which replace the task's for one call of `Loop.step`.

The functions here validate such limits, and hand them to the controller as the constraints of one
step. They travel as `Limits`: a dictionary from "input_min", "input_max", "output_min",
"output_max" or "input_price" to an array of shape (time, channels), whose last row is held.

Joint limits are the task's linear inequalities a u <= b on several inputs u at once. They always
apply, as do the allowed values of discrete inputs.
"""

import math
from typing import Any

import numpy as np

from agents.control.mpc import MPC
from agents.control.signals import hold_last_row
from agents.loop.angles import Angle
from agents.loop.arguments import rows
from ddpc_gym import InputError, Task
from ddpc_gym.checks import Array
from ddpc_gym.numerics import NO_LIMIT
from ddpc_gym.problem.limits import project

Limits = dict[str, Array]
_FIXED_LIMITS = ("joint_limits", "input_values")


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
    if (task.joint_limits is not None or task.input_values) and "input_min" in moved:
        boxes = np.unique(np.stack([moved["input_min"], moved["input_max"]], axis=-1), axis=0)
        if any(_feasible_input(task, box) is None for box in boxes.tolist()):
            others = [name for name in _FIXED_LIMITS if getattr(task, name) is not None]
            raise InputError(
                "The limits contradict each other: no input between input_min and input_max "
                f"meets the task's {' and '.join(others)}."
            )
    return moved


def check_agent(moved: Limits, task: Task, controller: MPC | None, angles: list[Angle]) -> None:
    """Raise `InputError` for a price or output limits that the agent could not follow.

    `controller` is None for an agent that is not predictive, such as a PID or a policy.
    """
    if controller is None and "input_price" in moved and not task.scheduled_prices:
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


def act_within(moved: Limits, agent: Any, controller: MPC | None, task: Task, obs: Array) -> Any:
    """Return the agent's input for `obs` under the `moved` limits, which have one row per step.

    If the task's observations carry output limits or prices, those are written into `obs` in place.
    """
    if task.scheduled_bands:
        for side, name in zip(task.bands(obs), ("output_min", "output_max"), strict=True):
            ahead = moved.get(name, getattr(task, name)[None])
            side[:] = hold_last_row(ahead, task.future).clip(-NO_LIMIT, NO_LIMIT)
    if task.scheduled_prices:
        usual = np.zeros(task.inputs) if task.input_price is None else task.input_price
        task.prices(obs)[:] = hold_last_row(moved.get("input_price", usual[None]), task.future)
    if controller is None:
        return agent.act(obs)
    with controller.limited_to(moved):
        return agent.act(obs)


def _feasible_input(task: Task, box: list[list[float]]) -> list[float] | None:
    """Return an input within each [low, high] of `box` and the task's other limits, or None."""
    origin, actuators = [0.0] * task.inputs, [[*ends, math.inf] for ends in box]
    joint = [] if task.joint_limits is None else task.joint_limits.tolist()
    return project(origin, origin, actuators, joint, task.input_values)
