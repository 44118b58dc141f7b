"""A causal predictor that goes on learning in closed loop."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from agents.control.controller import Controller
from agents.control.receding import RecedingHorizon
from agents.control.window import Window
from agents.identification.dataset import Dataset
from agents.identification.recursive.change_detection import LEAST_VARIANCE, Learner
from agents.identification.recursive.least_squares import Estimate
from agents.linalg import one_thread, r_factor
from agents.methods.causal_spc import CausalSPC
from agents.models.arx import ArxRollOut, RegressorLayout
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from agents.protocol import checked_observation
from ddpc_gym import checks
from ddpc_gym.checks import Array

# Beyond this many times the data's scale, a sample is a fault and would overflow the update.
_MAX_SAMPLE = 1e12
# A window with a larger share of lost samples says more about the model than about the plant.
_MAX_IMPUTED_FRACTION = 0.2
# Of a signal's size in the data: less than the first is a rest or no error, and a move of more than
# the second is beyond what two sound models differ by.
_NEGLIGIBLE, _SIGNIFICANT_MOVE = 0.1, 0.5


@dataclass(eq=False, kw_only=True)
class AdaptiveSPC(CausalSPC):
    """`CausalSPC`'s one-step predictor, refined from every sample that `act` sees:

        theta_k = argmin |R_0 (theta - theta_0)|^2 + sum_j |y_j - theta phi_j|^2

    where theta_0 and R_0 are the estimate and the information of the fitted data. A one-step
    error is uncorrelated with its regressors, so feedback does not bias it. Memory and time per
    step are constant.

    While an actuator sticks, it may learn that an input has no effect, or the opposite one. It goes
    back to theta_0 as soon as that predicts far better. If the input rests though an error lasts,
    no sample can show that, so it also goes back if theta_0 would have moved the input all along.

    Attributes:
        forgetting: Weight per step on what was learnt before; 1 forgets nothing. It takes effect
            whenever it has proved to predict better, so a quiet loop winds nothing up.
        detect_changes: Drop old information when the prediction errors stay far above the noise
            for longer than one outlier could explain.
        update_every: Steps between updates of the estimate.
        staleness: The controller takes the estimate over once its own is out of date by this share
            of the estimate's error; that is like a share less data. With `update_every=1` it is 0.
    """

    forgetting: float = 1.0
    detect_changes: bool = True
    update_every: int = 10
    staleness: float = 0.1

    learns_online: ClassVar[bool] = True
    _live_settings = ("forgetting", "detect_changes", "update_every", "staleness")
    _stored_as = "adaptive-spc"
    _in_old_files = (*CausalSPC._in_old_files, ("staleness", 0.0))
    _stalled_steps = 0  # steps on end
    _initial_controller = cast(Controller | None, None)  # a twin that has learnt nothing

    def __post_init__(self) -> None:
        super().__post_init__()
        self.forgetting = checks.number("forgetting", self.forgetting, least=0.5, most=1.0)
        self.detect_changes = checks.flag("detect_changes", self.detect_changes)
        self.update_every = checks.count("update_every", self.update_every, most=10_000)
        self.staleness = checks.number("staleness", self.staleness, most=1.0)

    def identify(self, dataset: Dataset) -> Predictor:
        model, scaling = self._one_step_model(dataset), dataset.scaling
        self._prepare_regression(scaling, model.chosen["feedthrough"])
        samples, size = dataset.columns(1), len(self._regressors)
        factor = model.factor[:, self._columns]
        coefficients = model.coefficients[:, self._regressors]
        residual = factor[:, size:] - factor[:, :size] @ coefficients.T
        variance = np.maximum(np.square(residual).sum(axis=0) / samples, LEAST_VARIANCE)
        # A ridge of one sample of noise covers directions that the data did not reach.
        ridge = np.sqrt(variance.min()) * np.eye(size)
        information = r_factor(np.vstack([factor[:, :size], ridge]))
        self._learner = Learner.of(Estimate(coefficients, information), samples, variance)
        self._pending: list[Array] = []
        return self._predictor(self._learner.estimate, model.chosen)

    def _adopt(self, predictor: Predictor, dataset: Dataset, origin: str) -> None:
        super()._adopt(predictor, dataset, origin)
        self._window = Window(dataset.control_task, dataset.last_window)
        self._imputed_ages: list[int] = []  # the age of each sample in the window that was bridged

    def _distrust_next_sample(self) -> None:
        self._imputed_ages = [*self._imputed_ages, 0]

    def act(self, obs: ArrayLike) -> Array:
        controller = self.controller
        obs = checked_observation(obs, controller.observation_size)
        sample = self._window.new_sample(controller.curves.observation(controller.task, obs))
        if ages := self._imputed_ages:
            # A guess is never a target. A few among the regressors do little harm.
            if ages[-1] == 0 or len(ages) > _MAX_IMPUTED_FRACTION * controller.task.past:
                sample = None
            self._imputed_ages = [age + 1 for age in ages if age < controller.task.past]
        if sample is not None:
            self._pending.append(sample)
            if len(self._pending) >= self.update_every:
                with one_thread():
                    self._learn(controller, obs)
        return controller.act(obs)

    def _learn(self, controller: Controller, obs: Array) -> None:
        rows = np.array(self._pending) @ self._sample_map[:-1] + self._sample_map[-1]
        self._pending = []
        if np.abs(rows).max() > _MAX_SAMPLE:
            return
        # One bad measurement spoils past + 1 rows, which touch this many updates.
        outlier_rows = (math.ceil(controller.task.past / len(rows)) + 1) * len(rows)
        patience = outlier_rows if self.detect_changes else None
        is_stalled = self._is_stalled(controller, obs)
        self._stalled_steps = self._stalled_steps + len(rows) if is_stalled else 0
        # A move that the learnt model merely plans for later would have come by now.
        if self._stalled_steps > controller.task.future + len(rows):
            self._learner.start_over()
            self._stalled_steps = 0
        elif not self._learner.learn(rows, self.forgetting, patience):
            return
        in_use = controller.predictor.one_step
        max_staleness = self.staleness * (self.update_every > 1)
        if in_use is None or self._learner.staleness(in_use[:, self._regressors]) >= max_staleness:
            predictor = self._predictor(self._learner.estimate, controller.predictor.chosen)
            controller.use(controller.scaling.to_plant_units(predictor))

    def _is_stalled(self, controller: Controller, obs: Array) -> bool:
        """Whether an error lasts, and an input rests that the fitted model would move."""
        task, scaling = controller.step_task, controller.scaling
        linearised = controller.curves.observation(task, obs)
        u_scale = scaling.u_scale[: task.inputs]
        u, y, reference = task.split(linearised)
        if not (is_resting := np.ptp(u, axis=0) < _NEGLIGIBLE * u_scale).any():
            return False
        low, high = (side[0] for side in task.bands(linearised))
        wanted = np.where(task.error_weight.diagonal(), reference[0], y).clip(low, high)
        if not (np.abs(y - wanted).min(axis=0) > _NEGLIGIBLE * scaling.y_scale).any():
            return False
        fitted = self._initial_controller
        if fitted is None or fitted.problem is not controller.problem:
            fitted = self._initial_controller = controller.clone()
            fitted.use(scaling.to_plant_units(self._predictor(self._learner.fitted, {})))
        with (fitted := fitted.clone()).limited_to(controller._moved):
            fitted.act(obs)
        assert fitted.plan is not None
        moves = controller.curves.inputs.forward(fitted.plan.inputs) - u[-1]
        return bool((is_resting & (np.abs(moves).mean(axis=0) > _SIGNIFICANT_MOVE * u_scale)).any())

    def _prepare_regression(self, scaling: SignalScaling, feedthrough: bool) -> None:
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

    def _restore(self, controller: RecedingHorizon, memory: dict[str, Array]) -> None:
        super()._restore(controller, memory)
        task = controller.task
        self._prepare_regression(controller.scaling, controller.chosen["feedthrough"])
        self._learner = Learner.from_arrays(memory, task.outputs, len(self._regressors))
        window = task.past * (task.inputs + task.disturbances + task.outputs)
        self._window = Window(task, checks.exact("window", memory["window"], (window,)))
        self._imputed_ages = [int(age) for age in memory.get("guesses", ())]
        sample = (len(self._sample_map) - 1,)
        self._pending = [checks.exact("pending", row, sample) for row in memory["pending"]]
