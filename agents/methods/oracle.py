"""The yardstick: the same control problem with the true model."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from agents.base import PredictiveAgent
from agents.identification.dataset import Data, Dataset
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from agents.models.state_space import fitted_run, kalman_predictor
from agents.protocol import checked_observation
from ddpc_gym import InputError, LinearPlant, Task
from ddpc_gym.checks import Array
from ddpc_gym.dynamics.conversion import as_plant
from ddpc_gym.dynamics.feedback import with_stable_predictor
from ddpc_gym.dynamics.nonlinear import NonlinearPlant
from ddpc_gym.storage import FilePath


@dataclass(eq=False)
class OracleMPC(PredictiveAgent):
    """MPC with the true model and its Kalman predictor:

        x_{k+1} = A x_k + B u_k + K (y_k - C x_k - D u_k),  y_f = Gamma x_k + H u_f

    The state is estimated from the data in `fit` and carried through `act`. An observation that
    does not continue the last one, and `predict`, estimate it from their own window.

    Attributes:
        plant: The true plant, as `env.unwrapped.setup.plant`. That of an episodic environment
            is planned through as `KernelSPC` does it. Any other nonlinear one is linearised.
        plant_changes: Plants that take over after so many calls of `act`.
    """

    plant: Any
    _: KW_ONLY
    plant_changes: Mapping[int, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.plant = as_plant(self.plant)

    def _build_controller(self, dataset: Dataset) -> None:
        if not isinstance(self.plant, NonlinearPlant):
            super()._build_controller(dataset)
            return
        from agents.control.nonlinear.true_model import TrueController

        self._steps = 0
        task, scaling = dataset.control_task, dataset.scaling
        self._fitted = TrueController(task, scaling, self.solver, self.plant)

    def _checked_dataset(self, data: Data, task: Task, stride: int) -> Dataset:
        if stride != 1:
            raise InputError("The oracle works at its plant's own rate; leave stride out.")
        if not isinstance(self.plant, NonlinearPlant):
            return super()._checked_dataset(data, task, stride)
        if (self.plant.inputs, self.plant.outputs) != (task.inputs, task.outputs):
            raise InputError("The oracle's plant and the task differ in their inputs or outputs.")
        if self.terminal or self.offset_free or self.plant_changes:
            raise InputError(
                "The oracle of a nonlinear plant has no terminal, offset_free or plant_changes; "
                "leave them out."
            )
        return Dataset(data, task, self.operating_point, shortest=1)  # it gives the scales alone

    def identify(self, dataset: Dataset) -> Predictor:
        self._steps = 0
        predictor = _true_predictor(self.plant, dataset.scaling)
        assert predictor.model is not None
        return replace(predictor, state=fitted_run(predictor.model, *dataset.experiments[-1])[0])

    def act(self, obs: ArrayLike) -> Array:
        fitted = self._fitted or self._any_controller
        obs = checked_observation(obs, fitted.observation_size)
        if self._steps in self.plant_changes:
            controller = self.controller
            assert controller.observer is not None
            controller.observer.theta(obs)  # the newest sample is still the old plant's
            predictor = _true_predictor(self.plant_changes[self._steps], controller.scaling)
            controller.use(controller.scaling.to_plant_units(predictor))
        vars(self)["_steps"] += 1  # an assignment would be checked for being a setting
        return fitted.act(obs)

    def _begin_loop(self) -> None:
        """A loop that continues the data goes on from the exact state."""

    def save(self, path: FilePath) -> None:
        raise InputError("The oracle learns nothing worth saving; make it again from its plant.")


def _true_predictor(plant: Any, scaling: SignalScaling) -> Predictor:
    true, task = with_stable_predictor(as_plant(plant).linearised()), scaling.task
    if (true.inputs, true.outputs) != (task.inputs, task.outputs):
        raise InputError(
            f"The oracle has a {true}, but the task has {task.inputs} inputs and "
            f"{task.outputs} outputs."
        )
    u_scale, y_scale = scaling.u_scale, scaling.y_scale
    A, B, K = true.A, true.B * u_scale, true.K * y_scale
    C, D = true.C / y_scale[:, None], true.D * u_scale / y_scale[:, None]
    if scaling.constant:
        # The unknown levels of input and output become states that never change.
        offsets = task.inputs + task.outputs
        A = block_diag(A, np.eye(offsets))
        A[: true.states, true.states : true.states + task.inputs] = B
        C = np.hstack([C, D, np.eye(task.outputs)])
        B, K = (np.pad(matrix, ((0, offsets), (0, 0))) for matrix in (B, K))
    B, D = (np.pad(matrix, ((0, 0), (0, 1))) for matrix in (B, D))  # it has no constant term
    return kalman_predictor(LinearPlant(A, B, C, D, K), scaling)
