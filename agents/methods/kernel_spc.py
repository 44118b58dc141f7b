"""Predictive control through a kernel model."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.identification.dataset import Data, Dataset
from agents.identification.residuals import Baseline
from agents.metadata import Metadata
from agents.methods.causal_spc import CausalSPC
from ddpc_gym import DDPCWarning, InputError, Task, checks


@dataclass(eq=False, kw_only=True)
class KernelSPC(CausalSPC):
    """A nonlinear one-step predictor, planned through by successive quadratic programs:

        y_k = y_{k-1} + b' [z_k, 1] + sum_i w_i k(z_k, c_i),  z_k = [u_k, the last samples]

    The evidence chooses the kernel's lengths and the noise. The cost includes the expected effect
    of the prediction's own error, so plans avoid what the data does not cover. Where the data
    shows nothing beyond a linear model, this is `CausalSPC`; `is_linear` tells.

    Attributes:
        order: Fixes the number of past samples in z.
        feedthrough, terminal: They apply to a linear predictor alone.
    """

    _stored_as = "kernel-spc"

    @property
    def chosen(self) -> dict[str, Any]:
        return {"kernel": [False] * self.task.outputs, "circles": []} | super().chosen

    def _checked_dataset(self, data: Data, task: Task, stride: int) -> Dataset:
        # Episodes that end in a fall are short, and a one-step model can use them all the same.
        return Dataset(data, task, self.operating_point, self.offset_free, stride, shortest=1)

    def _build_controller(self, dataset: Dataset) -> None:
        from agents.control.nonlinear.kernel_model import KernelController
        from agents.identification.kernel.order_selection import find_model

        task, max_order = dataset.control_task, dataset.scaling.past
        order = None if self.order is None else checks.count("order", self.order, most=max_order)
        found = find_model(dataset.runs, task, max_order, order)
        if found.is_linear and (whole := dataset.of_whole_windows()):
            super()._build_controller(whole)
            return
        if self.terminal or self.feedthrough is False:
            raise InputError(
                "The data asks for a nonlinear predictor, which has no terminal cost and always "
                "lets u_k act on y_k. Leave terminal and feedthrough out; a longer future serves "
                "for the first."
            )
        _warn_of_wrapping_angles(dataset)
        repeats = np.vstack([np.diff(y, axis=0) == 0 for _, y in dataset.runs]).mean(axis=0)
        # A reading without noise stands still at rest, which must not pass for a frozen sensor.
        self._metadata = Metadata(Baseline(found.error, np.maximum(repeats, found.is_exact)))
        self._fitted = KernelController(task, dataset.scaling, self.solver, found.model)


def _warn_of_wrapping_angles(dataset: Dataset) -> None:
    jumps = np.vstack([np.abs(np.diff(y, axis=0)) for _, y in dataset.runs]).max(axis=0)
    spans = np.ptp(np.vstack([y for _, y in dataset.runs]), axis=0)
    for turn in (2 * np.pi, 360.0):
        for output in np.flatnonzero((jumps > 0.9 * turn) & (spans < 1.05 * turn)):
            warnings.warn(
                f"Output {output} seems to be an angle that wraps, and no smooth model can follow "
                "its jumps. Give its cosine and sine as outputs instead.",
                DDPCWarning,
                stacklevel=4,
            )
