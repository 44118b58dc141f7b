"""The oracle: model predictive control with the plant's true model.

The oracle solves the same control problem as the data-driven agents, but has no identification
error. The benchmark uses it as the reference against which their tracking errors are measured.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from agents.base import PredictiveAgent
from agents.identification.dataset import Data, Dataset
from agents.models.model import Model
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from agents.models.state_space import kalman_predictor, state_and_innovations
from agents.models.true_plant import TruePlant
from agents.protocol import checked_observation
from ddpc_gym import InputError, LinearPlant, Task
from ddpc_gym.checks import Array
from ddpc_gym.dynamics.conversion import as_plant
from ddpc_gym.dynamics.feedback import with_stable_predictor
from ddpc_gym.dynamics.nonlinear import NonlinearPlant
from ddpc_gym.storage import FilePath


@dataclass(eq=False)
class OracleMPC(PredictiveAgent):
    """MPC with the true model and its Kalman predictor.

    With the plant's matrices A, B, C and D and its Kalman gain K, the state estimate x and the
    prediction y_f under the planned inputs u_f are

        x_{k+1} = A x_k + B u_k + K (y_k - C x_k - D u_k),    y_f = Gamma x_k + H u_f

    where Gamma is the extended observability matrix, and H is the block Toeplitz matrix of the
    impulse response. `fit` uses the data only for the signals' scales and levels and for the state,
    which `act` then carries forward. `predict`, and an observation that does not continue the
    previous one, estimate the state from their own past window.

    `PredictiveAgent` has the control problem and the other settings. The oracle runs at its plant's
    own rate, so `stride` must be 1, and it cannot be saved.

    Attributes:
        plant: The true plant, such as `env.unwrapped.setup.plant`, or a discrete-time system:
            (A, B, C[, D[, K]]), or one of python-control or SciPy. A `NonlinearPlant`, such as
            the pendulum, is controlled by successive quadratic programs, with an extended Kalman
            filter whose noise levels come from the data, and allows no `terminal`, `offset_free` or
            `plant_changes`. A plant of another class, such as the tank, is controlled through its
            linearisation.
        plant_changes: The plants that replace it, each under the number of calls of `act` after
            which it takes over.
    """

    plant: Any
    _: KW_ONLY
    plant_changes: Mapping[int, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.plant = as_plant(self.plant)

    def _data_in_use(self, data: Data, task: Task, stride: int) -> Data:
        """Return all data, since the oracle has no data matrix and needs only the state."""
        return data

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
        return Dataset(data, task, self.operating_point, shortest=1)  # for scales and noise

    def identify(self, dataset: Dataset) -> Predictor | Model:
        """Return a nonlinear plant's equations, or a linear one's predictor with its last state."""
        if isinstance(self.plant, NonlinearPlant):
            return TruePlant(self.plant)
        predictor = _true_predictor(self.plant, dataset.scaling)
        assert predictor.model is not None
        return replace(
            predictor, state=state_and_innovations(predictor.model, *dataset.experiments[-1])[0]
        )

    def _adopt(self, predictor: Predictor | Model, dataset: Dataset, origin: str) -> None:
        super()._adopt(predictor, dataset, origin)
        self._steps = 0

    def _model_baseline(self, model: Model, dataset: Dataset) -> None:
        """Return no prediction errors, since a past window does not give the plant's state."""

    def act(self, obs: ArrayLike) -> Array:
        """Switch to the next plant if one is due, and then act as `PredictiveAgent.act` does."""
        fitted = self._fitted or self._any_controller
        obs = checked_observation(obs, fitted.observation_size)
        if self._steps in self.plant_changes:
            controller = self.controller
            assert controller.observer is not None
            controller.observer.theta(obs)  # filter the newest sample with the old plant
            predictor = _true_predictor(self.plant_changes[self._steps], controller.scaling)
            controller.use(controller.scaling.to_plant_units(predictor))
        vars(self)["_steps"] += 1  # bypasses the check in `__setattr__`, for speed
        return fitted.act(obs)

    def _begin_loop(self) -> None:
        """Keep the state, which is exact for a `Loop` that continues the data."""

    def save(self, path: FilePath) -> None:
        """Raise `InputError`: the oracle learns nothing, so make it again from its plant."""
        raise InputError("The oracle learns nothing worth saving; make it again from its plant.")


def _true_predictor(plant: Any, scaling: SignalScaling) -> Predictor:
    """The Kalman predictor of the linearised plant, in the scaled signals."""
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
        # Augment the state with the unknown, constant offsets of the inputs and outputs.
        offsets = task.inputs + task.outputs
        A = block_diag(A, np.eye(offsets))
        A[: true.states, true.states : true.states + task.inputs] = B
        C = np.hstack([C, D, np.eye(task.outputs)])
        B, K = (np.pad(matrix, ((0, offsets), (0, 0))) for matrix in (B, K))
    B, D = (np.pad(matrix, ((0, 0), (0, 1))) for matrix in (B, D))  # a zero constant term
    return kalman_predictor(LinearPlant(A, B, C, D, K), scaling)
