"""The agent that every predictive method extends with one function: data to predictor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from agents.control.controller import Controller, Plan
from agents.control.solvers import SOLVERS
from agents.identification.dataset import Data, Dataset
from agents.linalg import one_thread
from agents.predictor import Predictor
from agents.protocol import checked_observation, checked_task
from ddpc_gym import NotReadyError, Task, checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import lookup
from ddpc_gym.storage import FilePath

_WEIGHTS = ("error_weight", "input_weight", "change_weight")


@dataclass(eq=False, kw_only=True)
class PredictiveAgent(ABC):
    """A predictor on the shared receding-horizon controller.

    Attributes:
        error_weight, input_weight, change_weight: Replace the task's weights; a number, one per
            channel, or a matrix.
        solver: "daqp" or "osqp". The other one is the fallback.
        operating_point: The data was taken around unknown, non-zero levels. The predictor gets a
            constant term, and `input_weight` counts from the data's mean input. By default this is
            assumed if an input's mean is larger than its standard deviation.
        offset_free: Predict from increments, so that constant disturbances leave no steady error.
            `input_weight` then counts from the last input.
    """

    error_weight: ArrayLike | None = None
    input_weight: ArrayLike | None = None
    change_weight: ArrayLike | None = None
    solver: str = "daqp"
    operating_point: bool | None = None
    offset_free: bool = False

    learns_online: ClassVar[bool] = False

    def __post_init__(self) -> None:
        lookup("solver", self.solver, SOLVERS)
        if self.operating_point is not None:
            self.operating_point = checks.flag("operating_point", self.operating_point)
        self.offset_free = checks.flag("offset_free", self.offset_free)
        self._fitted: Controller | None = None

    @abstractmethod
    def _identify(self, dataset: Dataset) -> Predictor:
        """The method itself: its predictor, in the dataset's working coordinates."""

    def fit(self, data: Data, task: Task) -> Self:
        """Start afresh from one `Trajectory` or a list of them. A refused call changes nothing."""
        dataset = Dataset(data, self._own_task(task), self.operating_point, self.offset_free)
        with one_thread():
            predictor = dataset.coordinates.to_plant_units(self._identify(dataset))
            self._fitted = Controller(dataset.coordinates, predictor, self.solver)
        return self

    def act(self, obs: ArrayLike) -> Array:
        """The next input, in shape (inputs,): finite, and within the input and rate limits."""
        controller = self._fitted or self._controller
        return controller.act(checked_observation(obs, controller.observation_size))

    def predict(self, u_past: ArrayLike, y_past: ArrayLike, u_future: ArrayLike) -> Array:
        """The outputs that follow the past window under `u_future`, in shape (future, outputs)."""
        task = self.task
        z = [
            checks.signal("u_past", u_past, (task.past, task.inputs)),
            checks.signal("y_past", y_past, (task.past, task.outputs)),
            checks.signal("u_future", u_future, (task.future, task.inputs)),
            np.ones(1),
        ]
        return (self.prediction_matrix @ np.concatenate(z, axis=None)).reshape(task.future, -1)

    @property
    def prediction_matrix(self) -> Array:
        """P with y_future = P [u_past; y_past; u_future; 1], each window flattened."""
        predictor = self._controller.predictor
        return predictor.response[
            :, : predictor.response.shape[1] - predictor.free - predictor.states
        ]

    @property
    def task(self) -> Task:
        """The fitted task, with the agent's own weights."""
        return self._controller.task

    @property
    def plan(self) -> Plan | None:
        """The last step's inputs, predicted outputs and solver status; None before `act`."""
        return self._controller.plan

    @property
    def chosen(self) -> dict[str, Any]:
        """The weights or orders in use, whether given or chosen from the data."""
        controller = self._controller
        return controller.predictor.chosen | {"operating_point": controller.coordinates.constant}

    @property
    def failures(self) -> int:
        """Steps since `fit` at which no solver succeeded."""
        return self._controller.failures

    def save(self, path: FilePath) -> None:
        """Store the fitted controller as plain arrays, for `agents.load`."""
        from agents.files import save_controller

        save_controller(self, path)

    def _own_task(self, task: Task) -> Task:
        own = {name: value for name in _WEIGHTS if (value := getattr(self, name)) is not None}
        return checked_task(task).replace(**own)

    def _settings(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def _memory(self) -> dict[str, Array]:
        """What a saved controller needs besides its predictor."""
        return {}

    def _restore(self, controller: Controller, memory: dict[str, Array]) -> None:
        self._fitted = controller

    @property
    def _controller(self) -> Controller:
        if self._fitted is None:
            raise NotReadyError(
                f"{type(self).__name__} has no data yet; call fit(data, task) first."
            )
        return self._fitted
