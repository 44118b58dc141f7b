"""Nonlinear model predictive control with a Gaussian-process (kernel) model learnt from data.

This module holds only the agent, which decides between a linear and a nonlinear predictor.
`agents.identification.kernel` fits the model, and the shared MPC plans through it. The fitter
is imported at the first fit, because it needs Numba, whose import is slow.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from agents.control.mpc import MPC
from agents.control.problem import StageCost, checked_cost
from agents.identification.dataset import Data, Dataset
from agents.identification.residuals import Baseline
from agents.methods.causal_spc import CausalSPC
from agents.models.model import Model
from agents.models.predictor import Predictor
from agents.significance import ERROR_FLOOR
from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array

if TYPE_CHECKING:
    from agents.identification.kernel.order_selection import SelectedModel

# `chosen` and a saved file hold the held-out errors under these names.
_HELD_OUT = ("held_out_error", "linear_held_out_error")


@dataclass(eq=False, kw_only=True)
class KernelSPC(CausalSPC):
    """Nonlinear MPC with a Gaussian-process one-step predictor.

    Each output follows a nonlinear ARX model, with a linear term and a sparse Gaussian process:

        y_k = y_{k-1} + b' [z_k, 1] + sum_i w_i k(z_k, c_i)
        k(z, c) = (1 + |(z - c) / l|^2 / 16)^-8

    The regressor z_k holds the input u_k and the last `order` inputs and outputs. The kernel k is
    rational quadratic, with one length scale in l per regressor, and the centres c_i are at most
    128 samples of the data. An output may also saturate at a level that is learnt. As a heuristic,
    two outputs that lie on a circle are taken for the cosine and sine of an angle, and the model
    predicts its increment.

    b and w are fitted by the prediction-error method, in which the model runs on its own states and
    an extended Kalman filter corrects them. So noise in the readings does not bias them. The order,
    the kernel and the saturation are selected by the multi-step error on held-out data. With noisy
    readings, the controller estimates the state by the same filter.

    The control problem of `PredictiveAgent` is solved by successive quadratic programs, or by
    sampling if an input is discrete or there is a `cost`. Its cost includes the expected effect of
    the prediction's variance, so plans avoid regions that the data does not cover. A nonlinear
    predictor cannot be reviewed or exported. If a linear model simulates about as well and there is
    no `cost`, the agent is a `CausalSPC`; `is_linear` tells which.

    A `DDPCWarning` reports a model that predicts poorly, and a set-point far outside the data.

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
    _replaces_default_weights = True
    # Between `identify` and `_adopt`, these hold the data of a linear predictor, and the search's
    # result.
    _linear_data = cast(Dataset | None, None)
    _found = cast("SelectedModel | None", None)
    # The fitted controller's held-out errors by name.
    _held_out = cast(dict[str, Array] | None, None)

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_cost(self.cost)

    @property
    def chosen(self) -> dict[str, Any]:
        """The settings in use, as for `PredictiveAgent`, with these further entries.

        "kernel": For each output, whether its model has a kernel term.
        "circles": The pairs of outputs that were taken for a cosine and a sine.
        "saturation": Each output's [lower, upper] level, or None for either. A sine's are those of
            its angle's increment.
        "held_out_error": Each output's RMS error over the horizon in its own units, on data that
            the model was not fitted to.
        "linear_held_out_error": The same for the linear model, or None if the experiments are too
            short to validate one. A linear agent's "held_out_error" is this one.
        "noise_std": Each output's estimated measurement noise, if the state is filtered.
        """
        outputs, found = self.task.outputs, self._held_out or {}
        linear: dict[str, Any] = {"kernel": [False] * outputs, "circles": []}
        linear["saturation"] = [[None, None] for _ in range(outputs)]
        errors = {name: found[name].tolist() if name in found else None for name in _HELD_OUT}
        return linear | super().chosen | errors

    def _checked_dataset(self, data: Data, task: Task, stride: int) -> Dataset:
        self._linear_data = self._found = None
        # Keep short episodes, such as those in which a pole falls: a one-step model can use them.
        return Dataset(data, task, self.operating_point, self.offset_free, stride, shortest=1)

    def identify(self, dataset: Dataset) -> Predictor | Model:  # type: ignore[override]
        """Return the kernel model, or `CausalSPC`'s predictor if that does as well."""
        from agents.identification.kernel import advice
        from agents.identification.kernel.order_selection import find_model

        max_order = dataset.scaling.past
        order = None if self.order is None else checks.count("order", self.order, most=max_order)
        found = self._found = find_model(dataset, order)
        is_linear = found.is_linear and self.cost is None
        self._linear_data = dataset.of_whole_windows() if is_linear else None
        if self._linear_data:
            predictor = super().identify(self._linear_data)
            error = found.linear_held_out or found.held_out
            advice.warn_of_poor_prediction(dataset, error, max(predictor.chosen["order"]))
            return predictor
        if self.feedthrough is False:
            raise InputError(
                "The data asks for a nonlinear predictor, which always lets u_k act on y_k. Leave "
                "feedthrough out."
            )
        if not advice.warn_of_wrapping_angles(dataset):
            advice.warn_of_poor_prediction(dataset, found.held_out, found.model.order)
        if found.model.amplitude.any() and found.held_out.one_step.max() > ERROR_FLOOR:
            advice.warn_of_short_data(dataset)
        return found.model

    @property
    def _own_cost(self) -> StageCost | None:
        return self.cost

    def _adopt(self, predictor: Predictor | Model, dataset: Dataset, origin: str) -> None:
        super()._adopt(predictor, self._linear_data or dataset, origin)
        self._held_out = {}
        # A subclass may return a model of its own, of which the search's errors say nothing.
        if (found := self._found) and (self._linear_data or predictor is found.model):
            linear = found.linear_held_out
            errors = linear if self._linear_data else found.held_out, linear
            self._held_out = {name: e.rms for name, e in zip(_HELD_OUT, errors, strict=True) if e}
        self._linear_data = self._found = None

    def _model_baseline(self, model: Model, dataset: Dataset) -> Baseline | None:
        if self._found and model is self._found.model:
            return self._found.baseline
        return super()._model_baseline(model, dataset)

    def _settings(self) -> dict[str, Any]:
        return {name: value for name, value in super()._settings().items() if name != "cost"}

    def _memory(self) -> dict[str, Array]:
        return self._held_out or {}

    def _restore(self, controller: MPC, memory: dict[str, Array]) -> None:
        super()._restore(controller, memory)
        shape = (controller.task.outputs,)
        self._held_out = {n: checks.exact(n, memory[n], shape) for n in _HELD_OUT if n in memory}
