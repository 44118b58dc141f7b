"""The nonlinear controller on a kernel model."""

from typing import Any

import numpy as np

from agents.control.nonlinear.controller import NonlinearController
from agents.identification.coordinates import Coordinates
from agents.identification.kernel_model import KernelModel
from ddpc_gym import Task
from ddpc_gym.checks import Array


class KernelController(NonlinearController):
    """Its state is the end of the past window.

    If it is offset-free, the model's mean error over the rest of the window is taken to last.
    """

    def __init__(
        self, task: Task, coordinates: Coordinates, solver: str, model: KernelModel, tail: int = 0
    ) -> None:
        super().__init__(task, coordinates, solver, tail)
        self.model = model

    @property
    def chosen(self) -> dict[str, Any]:
        curved = (self.model.amplitude > 0).tolist()
        circles = self.model.circles.tolist()
        return super().chosen | {"order": self.model.order, "kernel": curved, "circles": circles}

    def known(self, rows: Array, is_next: bool) -> tuple[KernelModel, Array]:
        return self._corrected(rows), self.model.state(rows)

    def retuned(self, task: Task) -> "KernelController":
        other = KernelController(task, self.coordinates, self.solver, self.model, self.tail)
        other.failures, other.theta = self.failures, self.theta
        return other

    def predicted(self, w_past: Array, y_past: Array, w: Array) -> Array:
        windows = np.concatenate([y_past, w_past], axis=-1)[:, ::-1]
        if not self.coordinates.offset_free:
            return self.model.predicted(windows, w)
        lanes = zip(windows[:, None], w[:, None], strict=True)
        return np.vstack([self._corrected(rows[0]).predicted(rows, w) for rows, w in lanes])

    def expected(self, causes: Array) -> Array:
        lanes, outputs = np.atleast_2d(causes), self.task.outputs
        rows, w = lanes[:, self._newest_first[::-1]], lanes[:, None, self.observation_size :]
        y = self.predicted(rows[..., outputs:], rows[..., :outputs], w)
        return y.reshape(*causes.shape[:-1], outputs)

    def _corrected(self, rows: Array) -> KernelModel:
        model, outputs = self.model, self.task.outputs
        if not self.coordinates.offset_free:
            return model
        checked = len(rows) - model.order
        before: Any = np.arange(1, checked + 1)[:, None] + np.arange(model.order)
        predicted = model.predicted(rows[before], rows[:checked, None, outputs:])[:, 0]
        return model.shifted(rows[:checked, :outputs], predicted)
