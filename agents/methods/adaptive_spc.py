"""Adaptive subspace predictive control: `CausalSPC` that goes on learning in closed loop.

This is indirect adaptive control for plants that drift or change. Square-root recursive least
squares (RLS) updates a one-step ARX model from the observations, and the model predictive
controller is rebuilt when its model has grown stale. `agents.identification.recursive` has the
estimator and its change detection; this module chooses the samples and the moments to rebuild.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from agents.control.mpc import MPC
from agents.control.window import Window
from agents.identification.arx.model_average import OneStepModel
from agents.identification.dataset import Dataset
from agents.identification.recursive.change_detection import AdaptiveEstimator
from agents.identification.recursive.least_squares import Estimate
from agents.linalg import one_thread, r_factor
from agents.methods.causal_spc import CausalSPC
from agents.models.arx import ArxRollOut, RegressorLayout
from agents.models.model import Model
from agents.models.predictor import Predictor, checked_predictor
from agents.models.scaling import SignalScaling
from agents.protocol import checked_observation
from agents.significance import CLEAR_MOVE, NEGLIGIBLE_MOVE
from ddpc_gym import InputError, checks
from ddpc_gym.checks import Array
from ddpc_gym.numerics import DIVERGENCE_LIMIT, SQRT_PRECISION

# A window is not learnt from if more than this fraction of its samples were lost and imputed by
# the model, since it then says more about the model than about the plant.
_MAX_IMPUTED_FRACTION = 0.2


@dataclass(eq=False, kw_only=True)
class AdaptiveSPC(CausalSPC):
    """Causal SPC, updated online by recursive least squares.

    `fit` estimates the one-step model y_k = theta phi_k + e_k as `CausalSPC` does, where the
    regressor phi_k holds the past inputs and outputs. The samples that `act` sees then refine it:

        theta_k = argmin |R_0 (theta - theta_0)'|^2 + sum_{j <= k} |y_j - theta phi_j|^2

    Here theta_0 is the fitted estimate, and R_0 is the square root of the fitted data's information
    matrix. A one-step error is uncorrelated with its regressors, so feedback does not bias theta.
    Memory and time per step are constant. The agent learns only from an observation that continues
    the previous one, and adds no excitation. Its cost lacks the uncertainty term of `CausalSPC`.
    If a subclass writes `identify`, theta_0 is its predictor's first step, and any penalty stays.

    While an actuator sticks, the agent may learn that an input has no effect, or the opposite one.
    Two heuristics undo that. The agent returns to theta_0 as soon as that predicts far better. If
    the input stays constant despite a lasting error, no sample can reveal the mistake, so it also
    returns to theta_0 if that model would have moved the input all along.

    The settings below may be assigned while the agent runs. The others are those of `CausalSPC`.

    Attributes:
        forgetting: The forgetting factor per step, from 0.5 to 1; 1 forgets nothing. A second
            estimate forgets, and takes over only when it has predicted better, so a loop without
            excitation suffers no estimator wind-up.
        detect_changes: Whether to discard old information when the prediction errors stay far
            above the noise for longer than one outlier could explain.
        update_every: The number of steps between updates of the estimate, from 1 to 10,000.
        staleness: The threshold, from 0 to 1, for rebuilding the controller. It is rebuilt when
            its model's squared distance from the estimate reaches this fraction of the estimate's
            variance, which costs about as much as having that fraction less data. With
            `update_every=1` the threshold is 0.
    """

    forgetting: float = 1.0
    detect_changes: bool = True
    update_every: int = 10
    staleness: float = 0.1

    learns_online: ClassVar[bool] = True
    _live_settings = ("forgetting", "detect_changes", "update_every", "staleness")
    _stored_as = "adaptive-spc"
    _in_old_files = (*CausalSPC._in_old_files, ("staleness", 0.0))
    _stalled_steps = 0  # consecutive steps for which `_is_stalled` has held
    _initial_controller = cast(MPC | None, None)  # the controller on theta_0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.forgetting = checks.number("forgetting", self.forgetting, least=0.5, most=1.0)
        self.detect_changes = checks.flag("detect_changes", self.detect_changes)
        self.update_every = checks.count("update_every", self.update_every, most=10_000)
        self.staleness = checks.number("staleness", self.staleness, most=1.0)

    def identify(self, dataset: Dataset) -> Predictor:
        """Fit the initial one-step model, start RLS from it, and return its predictor."""
        model = self._one_step_model(dataset)
        self._start_learning(model, dataset)
        return self._predictor(self._learner.estimate, model.chosen)

    def _start_learning(self, model: OneStepModel, dataset: Dataset) -> None:
        self._prepare_regression(dataset.scaling, model.chosen["feedthrough"])
        samples, size = dataset.columns(1), len(self._regressors)
        factor = model.factor[:, self._columns]
        coefficients = model.coefficients[:, self._regressors]
        residual = factor[:, size:] - factor[:, :size] @ coefficients.T
        # The estimator divides by the noise variance, so noise-free data needs a floor.
        variance = np.maximum(np.square(residual).sum(axis=0) / samples, SQRT_PRECISION**2)
        # A ridge the size of one sample's noise regularises directions that the data left out.
        ridge = np.sqrt(variance.min()) * np.eye(size)
        information = r_factor(np.vstack([factor[:, :size], ridge]))
        self._learner = AdaptiveEstimator.of(Estimate(coefficients, information), samples, variance)
        self._pending: list[Array] = []

    def _go_on_from(self, predictor: Any, dataset: Dataset, origin: str) -> Predictor:
        """Start RLS from the first step of a predictor that a subclass's `identify` has made."""
        task = dataset.task
        if isinstance(predictor, Model) or any(
            getattr(predictor, name, 0) for name in ("free", "states")
        ):
            raise InputError(
                f"AdaptiveSPC updates an ARX model, so {origin} must return a Predictor without "
                "free variables or states. For any other model, subclass PredictiveAgent."
            )
        checked_predictor(predictor, origin, task.future * task.outputs, dataset.regressors())
        first = np.array(predictor.response)[: task.outputs, : dataset.regressors(1)]
        chosen = {"feedthrough": bool(first[:, dataset.scaling.known :].any())}
        model = replace(self._one_step_model(dataset), coefficients=first, chosen=chosen)
        self._start_learning(model, dataset)
        return replace(predictor, one_step=first)

    def _adopt(self, predictor: Predictor | Model, dataset: Dataset, origin: str) -> None:
        kind = type(self)
        if (kind.identify, kind._identify) != (AdaptiveSPC.identify, AdaptiveSPC._identify):
            predictor = self._go_on_from(predictor, dataset, origin)
        super()._adopt(predictor, dataset, origin)
        self._window = Window(dataset.control_task, dataset.last_window)
        self._imputed_ages: list[int] = []  # in steps, for each imputed sample in the window

    def _distrust_next_sample(self) -> None:
        self._imputed_ages = [*self._imputed_ages, 0]

    def act(self, obs: ArrayLike) -> Array:
        """Learn from the observation's newest sample, then act as `PredictiveAgent.act` does."""
        controller = self.controller
        obs = checked_observation(obs, controller.observation_size)
        sample = self._window.new_sample(controller.to_model("observation", obs))
        if ages := self._imputed_ages:
            # An imputed sample is never a target, but a few among the regressors do little harm.
            if ages[-1] == 0 or len(ages) > _MAX_IMPUTED_FRACTION * controller.task.past:
                sample = None
            self._imputed_ages = [age + 1 for age in ages if age < controller.task.past]
        if sample is not None:
            self._pending.append(sample)
            if len(self._pending) >= self.update_every:
                with one_thread():
                    self._learn(controller, obs)
        return controller.act(obs)

    def _learn(self, controller: MPC, obs: Array) -> None:
        """Update the estimate from the pending samples, and rebuild the controller if stale."""
        rows = np.array(self._pending) @ self._sample_map[:-1] + self._sample_map[-1]
        self._pending = []
        if np.abs(rows).max() > DIVERGENCE_LIMIT:  # it would overflow the update
            return
        # One outlier spoils past + 1 consecutive rows. Counted in whole updates, that is at most:
        outlier_rows = (math.ceil(controller.task.past / len(rows)) + 1) * len(rows)
        patience = outlier_rows if self.detect_changes else None
        is_stalled = self._is_stalled(controller, obs)
        self._stalled_steps = self._stalled_steps + len(rows) if is_stalled else 0
        # After a whole horizon, a move that the learnt model had only postponed would have come.
        if self._stalled_steps > controller.task.future + len(rows):
            self._learner.start_over()
            self._stalled_steps = 0
        elif not self._learner.learn(rows, self.forgetting, patience):
            return
        in_use = controller.predictor.one_step
        max_staleness = self.staleness * (self.update_every > 1)
        if in_use is None or self._learner.staleness(in_use[:, self._regressors]) >= max_staleness:
            before = controller.predictor
            learnt = self._predictor(self._learner.estimate, before.chosen)
            learnt = controller.scaling.to_plant_units(learnt)
            if before.penalty is not None:  # a subclass's own cost stays
                learnt = replace(learnt, penalty=before.penalty, self_tuned=before.self_tuned)
            controller.use(learnt)

    def _is_stalled(self, controller: MPC, obs: Array) -> bool:
        """Whether an error persists while an input rests that the initial model would move.

        This heuristic detects a learnt model that has wrongly given up on an input. An error or a
        movement below `NEGLIGIBLE_MOVE` counts as none. The move must exceed `CLEAR_MOVE`, which is
        more than two sound models would disagree by. Both are in standard deviations of the data.
        """
        task, scaling = controller.step_task, controller.scaling
        linearised = controller.to_model("observation", obs)
        u_scale = scaling.u_scale[: task.inputs]
        u, y, reference = task.split(linearised)
        if not (is_resting := np.ptp(u, axis=0) < NEGLIGIBLE_MOVE * u_scale).any():
            return False
        low, high = (side[0] for side in task.bands(linearised))
        wanted = np.where(task.error_weight.diagonal(), reference[0], y).clip(low, high)
        if not (np.abs(y - wanted).min(axis=0) > NEGLIGIBLE_MOVE * scaling.y_scale).any():
            return False
        fitted = self._initial_controller
        if fitted is None or fitted.qp.problem is not controller.qp.problem:
            fitted = self._initial_controller = controller.clone()
            fitted.use(scaling.to_plant_units(self._predictor(self._learner.fitted, {})))
        with (fitted := fitted.clone()).limited_to(controller._moved):
            fitted.act(obs)
        assert fitted.plan is not None
        moves = controller.to_model("input", fitted.plan.inputs) - u[-1]
        return bool((is_resting & (np.abs(moves).mean(axis=0) > CLEAR_MOVE * u_scale)).any())

    def _prepare_regression(self, scaling: SignalScaling, feedthrough: bool) -> None:
        """Set up the maps from samples to regression rows, and from coefficients to predictors."""
        layout = self._layout = RegressorLayout(scaling)
        self._regressors = layout.regressors(scaling.past, feedthrough)
        self._columns = np.append(self._regressors, layout.y[0])
        self._sample_map = scaling.sample_map()[self._columns].T.copy()
        self._roll_out = ArxRollOut(scaling)
        self._stalled_steps = 0
        self._initial_controller = None

    def _predictor(self, estimate: Estimate, chosen: dict[str, Any]) -> Predictor:
        learnt = estimate.coefficients
        coefficients = np.zeros((len(learnt), self._layout.size))
        coefficients[:, self._regressors] = learnt
        return Predictor(self._roll_out(coefficients), chosen=chosen, one_step=coefficients)

    def _memory(self) -> dict[str, Array]:
        return self._learner.to_arrays() | {
            "window": self._window.values,
            "guesses": np.array(self._imputed_ages, dtype=float),
            "pending": np.reshape(self._pending, (-1, len(self._sample_map) - 1)),
        }

    def _restore(self, controller: MPC, memory: dict[str, Array]) -> None:
        super()._restore(controller, memory)
        task = controller.task
        self._prepare_regression(controller.scaling, controller.chosen["feedthrough"])
        self._learner = AdaptiveEstimator.from_arrays(memory, task.outputs, len(self._regressors))
        window = task.past * (task.inputs + task.disturbances + task.outputs)
        self._window = Window(task, checks.exact("window", memory["window"], (window,)))
        self._imputed_ages = [int(age) for age in memory.get("guesses", ())]
        sample = (len(self._sample_map) - 1,)
        self._pending = [checks.exact("pending", row, sample) for row in memory["pending"]]
