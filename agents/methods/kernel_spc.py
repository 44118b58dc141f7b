"""Nonlinear model predictive control with a Gaussian-process (kernel) model learnt from data.

This module holds only the agent, which decides between a linear and a nonlinear predictor.
`agents.identification.kernel` fits the model, and the shared MPC plans through it. The fitter
is imported at the first fit, because it needs Numba, whose import is slow.
"""

import warnings
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from agents.control.problem import StageCost, checked_cost
from agents.identification.dataset import Data, Dataset
from agents.identification.residuals import Baseline
from agents.methods.causal_spc import CausalSPC
from agents.models.model import Model
from agents.models.predictor import Predictor
from ddpc_gym import DDPCWarning, InputError, Task, checks


@dataclass(eq=False, kw_only=True)
class KernelSPC(CausalSPC):
    """Nonlinear MPC with a Gaussian-process one-step predictor.

    Each output follows a nonlinear ARX model, with a linear term and a sparse Gaussian process:

        y_k = y_{k-1} + b' [z_k, 1] + sum_i w_i k(z_k, c_i)
        k(z, c) = (1 + |(z - c) / l|^2 / 16)^-8

    The regressor z_k holds the input u_k and the last `order` inputs and outputs. The kernel k is
    rational quadratic, with one length scale in l per regressor, and the centres c_i are at most
    128 samples of the data. The length scales and the noise maximise the evidence (marginal
    likelihood), and b and w are the posterior mean. As a heuristic, two outputs that lie on a
    circle are taken for the cosine and sine of an angle, and the model predicts its increment.

    The control problem of `PredictiveAgent` is solved by successive quadratic programs, or by
    sampling if an input is discrete or there is a `cost`. Its cost includes the expected effect of
    the prediction's variance, so plans avoid regions that the data does not cover. A nonlinear
    predictor cannot be reviewed or exported. If the data shows nothing beyond a linear model and
    there is no `cost`, the agent is a `CausalSPC`; `is_linear` tells which.

    Attributes:
        order: The number of past samples in z, from 1 to `past` (one fewer if `offset_free`). None
            chooses it from the data.
        feedthrough: As for `CausalSPC`. A nonlinear predictor always lets u_k act on y_k, so `fit`
            raises `InputError` if it needs one and this is False.
        terminal: As for `CausalSPC`. A nonlinear predictor has no terminal cost, so `fit` raises
            `InputError` if it needs one and this is True.
        cost: A function of batches (y, u) that gives a cost per row, in place of the tracking cost,
            as for `from_model`. An agent that has one cannot be saved.
    """

    cost: StageCost | None = None

    _stored_as = "kernel-spc"
    # Between `identify` and `_adopt`, these hold the data of a linear predictor, or a kernel model
    # with its leave-one-out errors.
    _linear_data = cast(Dataset | None, None)
    _found = cast(tuple[Model, Baseline] | None, None)

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_cost(self.cost)

    @property
    def chosen(self) -> dict[str, Any]:
        """The settings in use, as for `PredictiveAgent`, with two more entries.

        "kernel" tells for each output whether its model has a kernel term. "circles" lists the
        pairs of outputs that were taken for a cosine and a sine.
        """
        return {"kernel": [False] * self.task.outputs, "circles": []} | super().chosen

    def _checked_dataset(self, data: Data, task: Task, stride: int) -> Dataset:
        self._linear_data = self._found = None
        # Keep short episodes, such as those in which a pole falls: a one-step model can use them.
        return Dataset(data, task, self.operating_point, self.offset_free, stride, shortest=1)

    def identify(self, dataset: Dataset) -> Predictor | Model:  # type: ignore[override]
        """Return the kernel model, or `CausalSPC`'s predictor if that does as well."""
        from agents.identification.kernel.order_selection import find_model

        task, max_order = dataset.control_task, dataset.scaling.past
        order = None if self.order is None else checks.count("order", self.order, most=max_order)
        found = find_model(dataset.runs, task, max_order, order)
        is_linear = found.is_linear and self.cost is None
        self._linear_data = dataset.of_whole_windows() if is_linear else None
        if self._linear_data:
            return super().identify(self._linear_data)
        if self.feedthrough is False:
            raise InputError(
                "The data asks for a nonlinear predictor, which always lets u_k act on y_k. Leave "
                "feedthrough out."
            )
        _warn_of_wrapping_angles(dataset)
        repeats = np.vstack([np.diff(y, axis=0) == 0 for _, y in dataset.runs]).mean(axis=0)
        # A noise-free reading is constant at rest, which `Loop` must not take for a frozen sensor.
        self._found = found.model, Baseline(found.error, np.maximum(repeats, found.is_exact))
        return found.model

    @property
    def _own_cost(self) -> StageCost | None:
        return self.cost

    def _adopt(self, predictor: Predictor | Model, dataset: Dataset, origin: str) -> None:
        super()._adopt(predictor, self._linear_data or dataset, origin)
        self._linear_data = None

    def _model_baseline(self, model: Model, dataset: Dataset) -> Baseline | None:
        if self._found and model is self._found[0]:
            return self._found[1]
        return super()._model_baseline(model, dataset)

    def _settings(self) -> dict[str, Any]:
        return {name: value for name, value in super()._settings().items() if name != "cost"}


def _warn_of_wrapping_angles(dataset: Dataset) -> None:
    """Warn of each output that jumps by nearly 2 pi or 360 and spans hardly more than that."""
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
