"""Close a controller's loop on its own one-step model, to see trouble before it comes."""

import numpy as np

from agents.control.controller import Controller
from agents.control.signals import Signals
from agents.control.terminal import input_span
from agents.linalg import root, stacked
from ddpc_gym.checks import Array

# 2^10 steps: long enough for a slow divergence to show.
_SQUARINGS = 10
# Held signals are poles at 1, which round-off moves by up to this much.
_MARGINAL = 1e-4
_LIMITED_STEPS = 150


def closed_loop(controller: Controller) -> Array:
    """Takes theta to the next, without limits, if the one-step predictions come true."""
    task = controller.task
    signals = Signals(task, controller.predictor.states)
    u, d = controller.program.plan_gain[: task.inputs], signals.d[task.past]
    y = controller.one_step @ stacked(np.eye(u.shape[1]), u, d)
    loop, place = np.eye(u.shape[1]), signals.blocks.place
    loop[place["u_past"]] = stacked(signals.u_past[1:], u)
    loop[place["y_past"]] = stacked(signals.y_past[1:], y)
    if controller.observer:
        loop[place["state"]] = controller.observer.update @ loop
    return loop


def is_stable(controller: Controller) -> bool:
    """Whether the loop is stable on the controller's own model."""
    return bool(np.abs(np.linalg.eigvals(closed_loop(controller))).max() < 1 + _MARGINAL)


def step_cost(controller: Controller) -> float:
    """The task's cost after a step of each set-point, on the controller's own model."""
    loop, cost, _, thetas = _step_test(controller)
    return _total(cost, _trajectories(loop, thetas))


def large_steps(controller: Controller, size: float = 1.0) -> Array:
    """A theta for each set-point, with a step that asks for `size` times the input's range."""
    task, coordinates = controller.step_task, controller.coordinates
    loop, _, signals, steps = _step_test(controller)
    reach = np.abs(signals.u_past[-1] @ _trajectories(loop, steps)).reshape(
        task.inputs, -1, task.outputs
    )
    share = (reach.max(axis=1) / input_span(task, coordinates)[:, None]).max(axis=0)
    rest = coordinates.u_centre[: task.inputs] @ signals.u_past.sum(axis=0) + signals.one[0]
    rest += coordinates.u_centre[task.inputs :] @ signals.d.sum(axis=0)
    rest += coordinates.y_centre @ (signals.y_past.sum(axis=0) + signals.reference.sum(axis=0))
    return rest + size * (steps / np.where(share > 0, share, 1.0)).T


def limited_cost(controller: Controller, starts: Array) -> float:
    """`step_cost` from the given thetas, with the limits."""
    task = controller.task
    _, cost, signals, _ = _step_test(controller)
    place, size, visited = signals.blocks.place, task.observation_size, []
    for start in starts:
        twin, obs = controller.twin(), start[:size].copy()
        u_past, y_past = obs[place["u_past"]], obs[place["y_past"]]
        for _ in range(_LIMITED_STEPS):
            u = twin.act(obs)
            assert twin.theta is not None
            y = twin.one_step @ np.concatenate((twin.theta, u, task.disturbance(obs)[-1]))
            u_past[:], y_past[:] = np.append(u_past[len(u) :], u), np.append(y_past[len(y) :], y)
            if not np.abs(y).max() < 1e100:
                return np.inf
            visited.append(np.append(obs, twin.theta[size:]))
    return _total(cost, np.transpose(visited))


def _step_test(controller: Controller) -> tuple[Array, Array, Signals, Array]:
    """The loop, the root of the cost of theta's newest sample, and a theta for each step."""
    task = controller.step_task
    signals = Signals(task, controller.predictor.states)
    loop = closed_loop(controller)
    u, before = signals.u_past[-1], signals.u_past[-min(2, task.past)]
    cost = stacked(
        root(task.error_weight) @ (signals.y_past[-1] - signals.reference[0]),
        root(task.input_weight)
        @ (u - controller.coordinates.u_centre[: task.inputs, None] * signals.one),
        root(task.change_weight) @ (u - before),
    )
    return loop, cost, signals, signals.reference.sum(axis=0).T * controller.coordinates.y_scale


def _trajectories(loop: Array, thetas: Array) -> Array:
    """Columns by step, and within a step by start."""
    with np.errstate(all="ignore"):
        for _ in range(_SQUARINGS):
            thetas, loop = np.hstack([thetas, loop @ thetas]), loop @ loop
    return np.nan_to_num(thetas, nan=1e100).clip(-1e100, 1e100)


def _total(cost: Array, thetas: Array) -> float:
    return float(np.square(cost @ thetas).sum())
