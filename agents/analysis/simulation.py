"""Closed-loop simulation of a controller on any plant, linear or not.

A controller's review, `nominal_loop` and the test run of exported code all simulate with this:

    u_k = act(obs_k),    (x_{k+1}, y_k) = plant(x_k, [u_k, d_k], e_k).

Here u is the input, y the output, x the plant's state, d the measured disturbance and e the noise.
The observation obs_{k+1} is obs_k with [u_k, y_k, d_k] as the newest sample of its past window. A
batch of independent loops runs side by side.
"""

import warnings
from collections.abc import Callable

import numpy as np

from agents.control.mpc import MPC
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
    """Simulate a batch of closed loops.

    Args:
        act: The controller, which maps a batch of observations to a batch of inputs.
        plant: The map from (x, [u, d], e) to (next x, y), such as the `step` of any `Plant`.
        task: The layout of the observation, and the input limits.
        x: The plant's initial states, one row per loop.
        obs: The initial observations, in shape (batch, observation_size).
        noise: The noise e, in shape (step, sample, batch, output), which sets the run's length. If
            a step has several samples, the input moves as fast as the task's rate limit per sample
            allows, and the controller sees the means.
        set_points, disturbances: A row for each step. By default those of `obs` are held.

    Returns:
        The inputs and the outputs, each in shape (step, batch, channel).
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
    # Divergence is a valid result, though it makes solvers fail and numbers overflow.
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
    """Return a steady-state observation for each row of y, with that row as its set-point.

    The inputs and measured disturbances are constant at w = [u, d].
    """
    obs = np.zeros((len(y), task.observation_size))
    (u_past, y_past, reference), w = task.split(obs), w[..., None, :]
    u_past[:], task.disturbance(obs)[:] = w[..., : task.inputs], w[..., task.inputs :]
    y_past[:] = reference[:] = y[:, None]
    return obs


class ControllerBatch:
    """Independent clones of a controller, one for each loop of a batch.

    Attributes:
        limited: Whether the plan met a limit, by (step, loop).
    """

    def __init__(self, controller: MPC, batch_size: int) -> None:
        self._controller = controller
        self._clones = [controller.clone() for _ in range(batch_size)]
        self.limited: list[list[bool]] = []

    def act(self, obs: Array) -> Array:
        """Return the inputs in shape (batch, inputs), for one observation per loop."""
        u = self._controller.act_batch(self._clones, obs)
        self.limited.append([clone.qp.is_limited for clone in self._clones])
        return u
