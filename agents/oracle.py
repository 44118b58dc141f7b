"""The yardstick: the same control problem with the true model."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from agents.base import PredictiveAgent
from agents.control.window import Window
from agents.identification.coordinates import Coordinates
from agents.identification.dataset import Dataset
from agents.linalg import decompose
from agents.predictor import Predictor
from agents.protocol import checked_observation
from ddpc_gym import InputError, LinearPlant
from ddpc_gym.checks import Array
from ddpc_gym.plants import respond
from ddpc_gym.storage import FilePath
from ddpc_gym.systems import as_plant


@dataclass(eq=False)
class OracleMPC(PredictiveAgent):
    """MPC with the true model and its Kalman predictor:

        x_{k+1} = A x_k + B u_k + K (y_k - C x_k - D u_k),  y_f = Gamma x_k + H u_f

    The state is estimated from the data in `fit` and carried through `act`. An observation that
    does not continue the last one, and `predict`, estimate it from their own window.

    Attributes:
        plant: The true plant, as `env.unwrapped.setup.plant`. A nonlinear one is linearised.
        plant_changes: Plants that take over after so many calls of `act`.
    """

    plant: Any
    _: KW_ONLY
    plant_changes: Mapping[int, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.plant = as_plant(self.plant)

    def _identify(self, dataset: Dataset) -> Predictor:
        self._filter = _KalmanPredictor(self.plant, dataset.coordinates)
        self._tail = np.concatenate(([1.0], self._filter.estimate(*dataset.experiments[-1])))
        self._window = Window.after(dataset.recorded[-1], dataset.task)
        self._steps = 0
        return self._filter.predictor()

    def act(self, obs: ArrayLike) -> Array:
        controller = self._controller
        obs = checked_observation(obs, controller.observation_size)
        repeated = self._window.equals(obs)
        sample = self._window.move_to(obs)
        if sample is not None:
            self._tail = self._filter.update.dot(np.concatenate((sample, self._tail)))
        elif not repeated:
            window = controller.coordinates.signals(*controller.task.split(obs)[:2])
            self._tail = np.concatenate(([1.0], self._filter.estimate(*window)))
        if self._steps in self.plant_changes:
            self._filter = _KalmanPredictor(self.plant_changes[self._steps], controller.coordinates)
            controller.use(controller.coordinates.to_plant_units(self._filter.predictor()))
        self._steps += 1
        return controller.act(obs, self._tail)

    @property
    def prediction_matrix(self) -> Array:
        coordinates = self._controller.coordinates
        return coordinates.to_plant_units(self._filter.window_predictor()).response

    def save(self, path: FilePath) -> None:
        raise InputError("The oracle learns nothing worth saving; make it again from its plant.")


class _KalmanPredictor:
    """The true model in working coordinates."""

    def __init__(self, plant: Any, coordinates: Coordinates) -> None:
        true, task = as_plant(plant).linearised(), coordinates.task
        if (true.inputs, true.outputs) != (task.inputs, task.outputs):
            raise InputError(
                f"The oracle has a {true}, but the task has {task.inputs} inputs and "
                f"{task.outputs} outputs."
            )
        u_scale, y_scale = coordinates.u_scale, coordinates.y_scale
        A, B, K = true.A, true.B * u_scale, true.K * y_scale
        C, D = true.C / y_scale[:, None], true.D * u_scale / y_scale[:, None]
        if coordinates.constant:
            # The unknown levels of input and output become states that never change.
            levels = task.inputs + task.outputs
            A = block_diag(A, np.eye(levels))
            A[: true.states, true.states : true.states + task.inputs] = B
            C = np.hstack([C, D, np.eye(task.outputs)])
            B, K = (np.pad(matrix, ((0, levels), (0, 0))) for matrix in (B, K))
        self._coordinates = coordinates
        self._model = LinearPlant(A, B, C, D, K)
        # The predictor form is a plant too: it takes (u, y) and gives the predicted y.
        self._observer = LinearPlant(
            A - K @ C, np.hstack([B - K @ D, K]), C, np.pad(D, ((0, 0), (0, task.outputs)))
        )
        drive = self._observer.B @ coordinates.sample_map()[-task.inputs - task.outputs :]
        # Takes [sample, 1, x] to [1, next x].
        self.update = np.block(
            [[np.zeros(drive.shape[1] - 1), 1.0, np.zeros(len(A))], [drive, self._observer.A]]
        )

    def estimate(self, u: Array, y: Array) -> Array:
        """The state after the signals, from the initial state with the least innovations."""
        samples, A = u.shape[-2], self._observer.A
        final, predicted = self._observer.simulate(np.concatenate((u, y), -1), np.zeros_like(y))
        observability, power = self._observer.C, A
        while len(observability) < samples * y.shape[-1]:
            observability, power = np.vstack([observability, observability @ power]), power @ power
        inverse, _, _ = decompose(observability[: samples * y.shape[-1]])
        initial = (y - predicted).reshape(*y.shape[:-2], -1) @ inverse.T
        return final + initial @ np.linalg.matrix_power(A, samples).T

    def predictor(self) -> Predictor:
        """y_f = Gamma x + H u_f, found as the response to each unit input and unit state."""
        task, states = self._coordinates.task, self._model.states
        units = np.eye(task.future * task.inputs + states)
        u = units[:, :-states].reshape(len(units), task.future, task.inputs)
        no_noise = np.zeros((len(units), task.future, task.outputs))
        y = respond(self._model, units[:, -states:], u, no_noise)[1].reshape(len(units), -1)
        return Predictor(np.pad(y.T, ((0, 0), (self._coordinates.known, 0))), states=states)

    def window_predictor(self) -> Predictor:
        """The predictor with its state estimated from the past window alone."""
        coordinates, task = self._coordinates, self._coordinates.task
        units = np.eye(coordinates.known)[:, int(coordinates.constant) :]
        u, y = np.hsplit(units, [coordinates.past * task.inputs])
        state = self.estimate(*(s.reshape(len(units), coordinates.past, -1) for s in (u, y)))
        response, from_state = np.hsplit(self.predictor().response, [-self._model.states])
        response[:, : coordinates.known] = from_state @ state.T
        return Predictor(response)
