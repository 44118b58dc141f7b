"""Offset-free MPC on an identified model: the controller that `ddpc-gym design` usually returns.

The steps are those of industrial practice: identify a linear model, reduce it, augment it with an
integrating disturbance, design its Kalman predictor, and control with a terminal cost. The class
`KalmanMPC` does so for a given task. `design` also chooses the weights, the control rate and any
static nonlinearities, and builds the same agent through `KalmanCandidate`.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from agents.analysis.requirements import Requirements
from agents.base import PredictiveAgent
from agents.control.mpc import MPC, task_per_step
from agents.identification.dataset import Dataset
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling, model_task
from agents.models.schedule import Schedule
from agents.models.state_space import kalman_predictor
from agents.significance import NOTABLE
from ddpc_gym import DDPCWarning, InputError, Trajectory, checks
from ddpc_gym.errors import lookup

# The identification and the tuner are imported when they are used, to keep `import agents` quick.
if TYPE_CHECKING:
    from agents.models.innovation import InnovationModel
    from agents.models.uncertainty.varying_set import Region
    from agents.tuning.mpc import Tuning
    from agents.tuning.specification import Specification


@dataclass(eq=False, kw_only=True)
class KalmanMPC(PredictiveAgent):
    """Offset-free MPC with a Kalman predictor that estimates a load disturbance.

    ARX and ARMAX models of the data are averaged by their evidence, and the mean is reduced by
    balanced truncation. That model is augmented with a load l for each output, a random walk:

        x_{k+1} = A x_k + B (u_k + E l_k) + K e_k,    l_{k+1} = l_k + load_std v_k
        y_k     = C x_k + D (u_k + E l_k) + F l_k + e_k

    Here e is the innovation, and v is white with unit variance. A load at the input has F = 0 as
    far as the inputs can offset it, and one at the output has E = 0. The Kalman predictor of
    [x; l] gives the controller integral action, so a constant load leaves no steady error. An
    `input_weight` does leave one, since it pulls the input towards the data's mean.

    If the data shows that the gain, lag or dead time follows a measured disturbance, B and D are
    scheduled on that signal, in up to seven regions of its range.

    Settings left at None are chosen by closed-loop analysis on models drawn from the posterior:
    the least error after set-point and load steps, with a sensitivity peak of at most 2 where the
    plant allows that. A fit therefore takes about a second. `chosen` shows the result.

    Attributes:
        load_at: "input" or "output". A load at the input is rejected sooner, and is the only kind
            that suits an integrating plant, but the loop can hunt on a sticking actuator.
        load_std: The standard deviation of the load's change per step, as a fraction of its
            signal's standard deviation in the data, from 1e-6 to 1. More rejects loads faster and
            passes more noise to the inputs. To change it, fit again; `retune` keeps it.
        terminal: Whether to add the terminal cost. The tuning assumes it, so it is on by default.
        operating_point: On by default, since the model is one of deviations from the data's mean.
        offset_free: Must stay False. The load estimate takes the place of the increments.
    """

    load_at: str | None = None
    load_std: float | None = None
    terminal: bool | None = True
    operating_point: bool | None = True

    _stored_as = "kalman-mpc"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.offset_free:
            raise InputError(
                "KalmanMPC has integral action from its load estimate; leave offset_free out. If "
                "an offset remains, set input_weight to 0 and weigh the input by change_weight."
            )
        if self.load_at is not None:
            lookup("load_at", self.load_at, dict.fromkeys(("input", "output")))
        if self.load_std is not None:
            self.load_std = checks.number("load_std", self.load_std, least=1e-6, most=1.0)

    def identify(self, dataset: Dataset) -> Predictor:
        from agents.identification.plant_models import identify_plant
        from agents.tuning.mpc import ranked_choices
        from agents.tuning.specification import Specification

        # The dataset's runs are at the controller's rate, so the tuning counts in its steps.
        task = task_per_step(dataset.control_task, dataset.scaling.stride)
        runs = [Trajectory(w[:, : task.inputs], y, w[:, task.inputs :]) for w, y in dataset.runs]
        windows = {"past": task.past, "future": task.future}
        plant = identify_plant(runs, divides=1, linear=True)
        spec = Specification(plant, task, Requirements.of(task), windows)
        places = [self.load_at] if self.load_at else load_places(spec)
        if self.load_at and self.load_at not in load_places(spec):
            warnings.warn(
                "The plant does not settle by itself, so a load at its input will leave an offset. "
                'Set load_at="input".',
                DDPCWarning,
                stacklevel=2,
            )
        kinds = [partial(KalmanCandidate, spec, load_at=p, load_std=self.load_std) for p in places]
        best = ranked_choices(spec, kinds)[0]
        return best.candidate.predictor(dataset.scaling, best.tuning)


def load_places(spec: Specification) -> list[str]:
    """List the allowed values of `load_at`. On an integrator, "output" would leave an offset."""
    return ["input", "output"] if spec.settles else ["input"]


class KalmanCandidate:
    """A `KalmanMPC` of fixed structure, whose weight and load estimator `agents.tuning.mpc` tunes.

    Args:
        spec: The identified plant, the task and the robustness bounds.
        stride: The controller's step, in samples of the log.
        load_at, load_std: As for `KalmanMPC`. The tuner searches for a `load_std` that is None.
    """

    def __init__(
        self, spec: Specification, stride: int, load_at: str, load_std: float | None = None
    ) -> None:
        self._spec, self.stride, self._load_at, self._load_std = spec, stride, load_at, load_std
        self._model = spec.lifted.downsampled(stride // spec.models.stride)
        self._in_region: dict[Region, InnovationModel] = {}
        if regions := spec.regions:
            models: Any = spec.models
            self._in_region = {at: self._model.driven_by(models.to_lifted(at)) for at in regions}
            self._model = self._in_region[regions[len(regions) // 2]]
        self.tunes_load, self.can_hunt = load_std is None, load_at == "input"
        self.name = f"load at the {load_at}"

    def linear_controller(self, tuning: Tuning, region: Region | None = None) -> MPC:
        """The MPC without limits, for one region of any gain schedule: by default the middle one.

        It plans one step, as the terminal cost makes that equivalent.
        """
        spec = self._spec
        task = spec.linear_task.replace(**spec.weights(tuning.log_move_weight))
        scaling = replace(spec.models.scaling, task=model_task(task), stride=self.stride)
        predictor = scaling.to_plant_units(self._fixed_predictor(scaling, tuning, region))
        predictor = replace(predictor, state=np.zeros(predictor.states))
        return MPC(task, scaling, predictor, spec.solver, True, tail=0, window=np.zeros(0))

    def agent(self, tuning: Tuning) -> KalmanMPC:
        """The fitted agent, with the user's limits and the full windows."""
        from agents.identification.arx.regression import prepend_rest

        spec, stride = self._spec, self.stride
        task = spec.task.replace(**spec.weights(tuning.log_move_weight), **spec.windows_at(stride))
        agent = KalmanMPC(load_at=self._load_at, load_std=self._std(tuning), solver=spec.solver)
        with warnings.catch_warnings(action="ignore", category=DDPCWarning):  # about short runs
            dataset = agent._checked_dataset(
                prepend_rest(spec.plant.experiments, stride), task, stride
            )
        agent._adopt(self.predictor(dataset.scaling, tuning), dataset, "KalmanMPC")
        return agent

    def predictor(self, scaling: SignalScaling, tuning: Tuning) -> Predictor:
        """The multi-step predictor with any gain schedule, in the given scaled signals."""
        if not (regions := self._spec.regions):
            return self._fixed_predictor(scaling, tuning, None)
        models: Any = self._spec.models
        schedule = Schedule(
            models.lifting.channel,
            edges=tuple(region.low for region in regions[1:]),
            hysteresis=NOTABLE * float(np.diff([region.level for region in regions]).min()),
            predictors=tuple(self._fixed_predictor(scaling, tuning, at) for at in regions),
        )
        return replace(schedule.predictors[schedule.middle], schedule=schedule)

    def _fixed_predictor(
        self, scaling: SignalScaling, tuning: Tuning, region: Region | None
    ) -> Predictor:
        """The predictor of the augmented model. All regions share the load and the filter."""
        spec, std = self._spec, self._std(tuning)
        model = self._model.with_load(
            spec.task.inputs, self._load_at == "input", std, spec.sensor_noise_fraction
        )
        if region:
            model = model.with_inputs_of(self._in_region[region])
        plant, noise = model.rescaled(spec.models.scaling, scaling)
        chosen = {"method": "kalman-mpc", "states": plant.states, "integral_action": self.name}
        chosen |= {"load_at": self._load_at, "load_std": std}
        return replace(kalman_predictor(plant, scaling, noise), chosen=chosen)

    def _std(self, tuning: Tuning) -> float:
        return self._load_std or float(10**tuning.log_load_std)
