"""Nonlinear model predictive control on a learnt Gaussian process model: `KernelSPC`'s controller.

The model is a nonlinear ARX model (`KernelModel`), so its state is the newest samples of the past
window, and it needs no observer. The rest of the window serves to estimate a constant disturbance:
the mean b of the one-step prediction errors, which is added to every prediction.

An offset-free controller adds all of b. Any other ignores noise by shrinking b with the heuristic
factor max(1 - s^2 / b^2, 0), where s^2 is the errors' sample variance.
"""

import warnings
from typing import Any

import numpy as np

from agents.control.nonlinear.controller import NonlinearController
from agents.models.gaussian_process import KernelModel
from agents.models.scaling import SignalScaling
from ddpc_gym import Task
from ddpc_gym.checks import Array


class KernelController(NonlinearController):
    """Nonlinear MPC on a `KernelModel`, corrected by its mean error over the past window."""

    _is_compiled = False

    def __init__(self, task: Task, scaling: SignalScaling, solver: str, model: KernelModel) -> None:
        super().__init__(task, scaling, solver)
        self.model = self._latest = model
        self._age = 0
        if not KernelController._is_compiled:  # compile before a rig waits for its first input
            KernelController._is_compiled = True
            self._compile()

    @property
    def chosen(self) -> dict[str, Any]:
        return super().chosen | {
            "order": [self.model.order] * self.task.outputs,
            "kernel": (self.model.amplitude > 0).tolist(),
            "circles": self.model.circles.tolist(),
        }

    def model_and_state(self, rows: Array, is_next: bool) -> tuple[KernelModel, Array]:
        # An episode's first window is synthetic, so only later samples show the model's errors.
        self._age = self._age + 1 if is_next else 0
        trusted = len(rows) if self.scaling.offset_free else self._age + self.model.order
        self._latest = self._bias_corrected(rows[:trusted])
        return self._latest, self.model.state(rows)

    def retuned(self, task: Task) -> "KernelController":
        other = KernelController(task, self.scaling, self.solver, self.model)
        other.failures, other.theta = self.failures, self.theta
        return other

    def predicted(self, w_past: Array, y_past: Array, w: Array) -> Array:
        windows = np.concatenate([y_past, w_past], axis=-1)[:, ::-1]
        if not self.scaling.offset_free:
            return self.model.predicted(windows, w)
        batch = zip(windows[:, None], w[:, None], strict=True)
        return np.vstack([self._bias_corrected(rows[0]).predicted(rows, w) for rows, w in batch])

    def expected(self, regressors: Array) -> Array:
        batch, outputs = np.atleast_2d(regressors), self.task.outputs
        rows, w = batch[:, self._newest_first[::-1]], batch[:, None, self.observation_size :]
        if self.scaling.offset_free:
            y = self.predicted(rows[..., outputs:], rows[..., :outputs], w)
        else:
            y = self._latest.predicted(rows[:, ::-1], w)
        return y.reshape(*regressors.shape[:-1], outputs)

    def _compile(self) -> None:
        """Run one step on a throwaway controller, so that Numba compiles or loads its loops."""
        task = self.task
        regressors = np.ones(self.observation_size + task.inputs + task.disturbances)
        other = KernelController(task, self.scaling, self.solver, self.model)
        with warnings.catch_warnings(action="ignore"):
            other.act(regressors[: self.observation_size])
            other.expected(regressors)

    def _bias_corrected(self, rows: Array) -> KernelModel:
        """Return the model plus its mean error over `rows`, which are [y, u, d], newest first."""
        if len(rows) - self.model.order < (1 if self.scaling.offset_free else 2):
            return self.model
        errors = self.model.errors(rows)
        bias = errors.mean(axis=0)
        if not self.scaling.offset_free:
            variance = np.square(errors - bias).sum(axis=0) / (len(errors) - 1)
            bias *= np.fmax(1 - variance / bias**2, 0.0)
        return self.model.shifted(bias)
