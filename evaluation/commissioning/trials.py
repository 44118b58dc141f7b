"""Run a controller, limits included, on each of the review's models."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agents.control.controller import Controller
from ddpc_gym.checks import Array
from evaluation.commissioning.models import Models, Simulator


@dataclass(frozen=True)
class Run:
    """Deviations from rest in the models' scaled signals, in shape (model, step, channel)."""

    u: Array
    y: Array
    limited: NDArray[np.bool_]  # by model and step


class Bench:
    """A controller and the models, each at rest well within the input limits."""

    def __init__(self, controller: Controller, models: Models) -> None:
        self._controller, self._models = controller, models
        task, scales = controller.task, models.coordinates
        self._hold = controller.coordinates.stride // models.stride
        self._actuator = task.replace(rate_max=task.rate_max * models.stride)
        self._centre, self._scale = scales.u_centre[: task.inputs], scales.u_scale[: task.inputs]
        span = task.input_max - task.input_min
        margin = np.where(np.isfinite(span), span / 4, self._scale)
        level = self._centre.clip(task.input_min + margin, task.input_max - margin)
        wanted = np.pad((level - self._centre) / self._scale, (0, task.disturbances))
        w, y = models.equilibria(wanted, task.inputs)
        self._w, self._y = (
            scales.u_centre + scales.u_scale * w,
            scales.y_centre + scales.y_scale * y,
        )
        u = self._w[0, : task.inputs]
        self.headroom = (
            np.minimum(u - task.input_min, task.input_max - u).clip(min=0.0) / self._scale
        )

    def run(self, set_points: Array, loads: Array, noisy: bool = False) -> Run:
        """With a row of set-points, and of loads on the inputs, for each step."""
        controller, models, hold = self._controller, self._models, self._hold
        task, count, y_scale = controller.task, len(models), models.coordinates.y_scale
        twins = [controller.twin() for _ in range(count)]
        obs = np.zeros((count, task.observation_size))
        u_past, y_past, reference = task.split(obs)
        rest = self._w[:, : task.inputs]
        u: Array = rest
        u_past[:], y_past[:] = rest[:, None], self._y[:, None]
        task.disturbance(obs)[:] = self._w[:, None, task.inputs :]
        plants, w = Simulator(models, len(set_points) * hold), np.zeros_like(self._w)
        shape = (len(set_points), hold, count, task.outputs)
        noise = (
            np.random.default_rng(0).standard_normal(shape) @ models.noise.T
            if noisy
            else np.zeros(shape)
        )
        slews = hold > 1 and np.isfinite(task.rate_max).any()
        inputs, outputs, limited = [], [], []
        with warnings.catch_warnings(action="ignore"):  # of solvers that fail on a runaway
            for set_point, load, errors in zip(set_points, loads, noise, strict=True):
                reference[:] = (self._y + y_scale * set_point)[:, None]
                wanted = np.array([twin.act(row) for twin, row in zip(twins, obs, strict=True)])
                u_sum, y_sum = 0 * rest, 0 * self._y
                for e in errors:
                    u = self._actuator.limit_batch(wanted, u) if slews else wanted
                    w[:, : task.inputs] = (u - rest) / self._scale + load
                    u_sum, y_sum = u_sum + u, y_sum + plants.step(w, e)
                u_past[:, :-1], y_past[:, :-1] = u_past[:, 1:], y_past[:, 1:]
                u_past[:, -1], y_past[:, -1] = u_sum / hold, self._y + y_scale * y_sum / hold
                inputs.append((u_sum / hold - rest) / self._scale)
                outputs.append(y_sum / hold)
                limited.append([twin.is_limited for twin in twins])
        return Run(*(np.stack(rows, axis=1) for rows in (inputs, outputs, limited)))


def goes_wrong(run: Run, set_points: Array, phase: int) -> NDArray[np.bool_]:
    """Whether a model runs away, or still swings against the limits late in a phase.

    A swing counts if it goes both ways by more than the output's size in the data.
    """
    late = (run.y - set_points).reshape(len(run.y), -1, phase, run.y.shape[-1])[:, :, phase // 2 :]
    limited = run.limited.reshape(len(run.y), -1, phase)[:, :, phase // 2 :].any(axis=-1)
    rises = (late - np.minimum.accumulate(late, axis=2)).max(axis=2)
    falls = (np.maximum.accumulate(late, axis=2) - late).max(axis=2)
    swings = (np.minimum(rises, falls) > 2) & (late.std(axis=2) > 1)
    runs_away = np.abs(late[:, :, -1]) > 3 * max(np.abs(set_points).max(), 1.0)
    return ((swings & np.expand_dims(limited, -1)) | runs_away).any(axis=(1, 2))
