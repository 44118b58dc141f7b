"""Close a loop in time, on any plant, linear or not:

    u_k = act(obs_k),    (x_{k+1}, y_k) = plant(x_k, [u_k, d_k], e_k),

and obs_{k+1} is obs_k with [u_k, y_k, d_k] as its newest sample. Several loops, the lanes, run
side by side.
"""

import warnings
from collections.abc import Callable

import numpy as np

from agents.control.controller import Controller
from agents.control.window import ObservationIndices
from ddpc_gym import Task
from ddpc_gym.checks import Array


def closed_loop(
    act: Callable[[Array], Array],
    plant: Callable[[Array, Array, Array], tuple[Array, Array]],
    task: Task,
    x: Array,
    obs: Array,
    noise: Array,
    set_points: Array | None = None,
    disturbances: Array | None = None,
) -> tuple[Array, Array]:
    """The inputs and outputs by (step, lane, channel), from the state x and the observation.

    Args:
        plant: Such as the `step` of any `Plant`.
        noise: By (step, sample, lane, output). If a step has several samples, the input moves as
            fast as the task's rate limit per sample allows, and the controller sees the means.
        set_points, disturbances: A row for each step. By default those of `obs` are held.
    """
    indices, obs, (steps, samples, batch_size, _) = (
        ObservationIndices(task),
        obs.copy(),
        noise.shape,
    )
    u, run = (
        obs[:, indices.past[-1, : task.inputs]],
        np.zeros((steps, batch_size, indices.past.shape[1])),
    )
    slews = samples > 1 and np.isfinite(task.rate_max).any()
    # A runaway is a result like any other, though it makes solvers fail and numbers overflow.
    with warnings.catch_warnings(action="ignore"):
        for k in range(steps):
            if set_points is not None:
                obs[:, indices.reference] = set_points[k][..., None, :]
            if disturbances is not None:
                obs[:, indices.forecast] = disturbances[k]
            requested, d = act(obs), obs[:, indices.forecast[0]]
            for e in noise[k]:
                u = task.limit_batch(requested, u) if slews else requested
                x, y = plant(x, np.concatenate((u, d), axis=1), e)
                run[k] += np.concatenate((u, y, d), axis=1) / samples
            obs = obs[:, indices.shift]
            obs[:, indices.past[-1]] = run[k]
    return run[..., : task.inputs], run[..., task.inputs : task.inputs + task.outputs]


def at_rest(task: Task, w: Array, y: Array) -> Array:
    """An observation for each row of y, steady there under w = [u, d], and with y as set-point."""
    obs = np.zeros((len(y), task.observation_size))
    (u_past, y_past, reference), w = task.split(obs), w[..., None, :]
    u_past[:], task.disturbance(obs)[:] = w[..., : task.inputs], w[..., task.inputs :]
    y_past[:] = reference[:] = y[:, None]
    return obs


class ControllerBatch:
    """A twin of the controller for each lane. `limited` says by step whose plan met a limit."""

    def __init__(self, controller: Controller, batch_size: int) -> None:
        self._clones = [controller.clone() for _ in range(batch_size)]
        self.limited: list[list[bool]] = []

    def act(self, obs: Array) -> Array:
        u = np.array([clone.act(row) for clone, row in zip(self._clones, obs, strict=True)])
        self.limited.append([clone.is_limited for clone in self._clones])
        return u
