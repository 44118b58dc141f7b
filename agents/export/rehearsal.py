"""Closed-loop runs on a controller's own predictor, for the self-test and the float32 check."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from agents.base import FixedAgent
from agents.control import foresight
from agents.control.controller import Controller
from agents.loop import Loop
from ddpc_gym.checks import Array

# The set-points, as shares of a step that runs far into the limits.
_LEVELS = (0.0, 0.1, 1.0, -1.0, 0.3, 0.0)
# A predictor may be a poor plant. Its outputs stay within so many times the largest set-point.
_WIDEST = 10.0
_LOST_EVERY = 37


class Recording(NamedTuple):
    """A row per sample. u starts with the input at rest, and so has one more."""

    u: Array
    y: Array
    r: Array
    d: Array


def python_loop(controller: Controller) -> Callable[..., Loop]:
    """What makes a `Loop` on a twin of the controller."""
    agent = FixedAgent()
    agent._restore(controller.twin(), {})
    return lambda u, y, d: Loop(agent, u, y, d=d if len(d) else None)


def rehearse(
    controller: Controller,
    make_loop: Callable[..., Any],
    noise: Array,
    steps: int,
    dtype: Any,
    squeezed: bool = False,
) -> Recording:
    """Each set-point lasts `steps` steps. All signals are rounded to `dtype`, as a target's are.

    If `squeezed`, the output limits close in for the second half of each set-point.
    """
    task, scales, rng = controller.task, controller.coordinates, np.random.default_rng(0)
    u_rest = np.array(task.limit(*[scales.u_centre[: task.inputs].tolist()] * 2))
    d_rest, d_scale = scales.u_centre[task.inputs :], scales.u_scale[task.inputs :]
    step = scales.y_scale
    if task.error_weight.any():
        step = (
            task.split(foresight.large_steps(controller)[:, : task.observation_size])[2][:, 0]
            - scales.y_centre
        ).sum(axis=0)
        step = step.clip(-_WIDEST * scales.y_scale, _WIDEST * scales.y_scale)
    reach = _WIDEST * np.maximum(np.abs(step), scales.y_scale)

    def rounded(values: Array) -> Array:
        return values.astype(dtype).astype(float)

    observer, obs = controller.twin().observer, np.zeros(task.observation_size)
    windows = (*task.split(obs)[:2], task.disturbance(obs)[: task.past])
    u = rounded(u_rest)
    for window, rest in zip(windows, (u, scales.y_centre, d_rest), strict=True):
        window[:] = rest
    narrow = {name: rounded(limit) for name, limit in _narrow_limits(controller).items()}
    loop, rows, inputs = None, [], [u]
    with warnings.catch_warnings(action="ignore"):
        for k, level in enumerate(np.repeat(_LEVELS, steps)):
            r, d = rounded(scales.y_centre + level * step), rounded(d_rest + level * d_scale)
            theta = observer.theta(obs) if observer else np.append(obs, 1.0)
            y = controller.one_step @ np.concatenate((theta, u, d)) + noise * rng.standard_normal(
                task.outputs
            )
            y = y.clip(scales.y_centre - reach, scales.y_centre + reach)
            for window, newest in zip(windows, (u, y, d), strict=True):
                window[:] = np.vstack([window[1:], newest])
            y = rounded(y) if (k + 1) % _LOST_EVERY else y * np.nan
            loop = loop or make_loop(u, y, d)
            # A step's last sample decides the next input.
            for _ in range(scales.stride if k else 1):
                limits = narrow if squeezed and 2 * (k % steps) > steps else {}
                u = rounded(loop.step(y, r, applied=u, disturbance=d if len(d) else None, **limits))
                rows.append((y, r, d))
                inputs.append(u)
    return Recording(np.array(inputs), *map(np.array, zip(*rows, strict=True)))


def _narrow_limits(controller: Controller) -> dict[str, Array]:
    """The task's output limits, at half a standard deviation from rest.

    The large weight of a soft limit that cannot be kept is what single precision finds hardest.
    """
    task, scales = controller.task, controller.coordinates
    y_room = scales.y_scale / 2
    return {
        "output_min": np.where(np.isfinite(task.output_min), scales.y_centre - y_room, -np.inf),
        "output_max": np.where(np.isfinite(task.output_max), scales.y_centre + y_room, np.inf),
    }
