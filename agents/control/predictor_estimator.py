"""The state estimate and the predictions of a linear `Predictor`, for the MPC.

Everything that the condensed quadratic program needs to know at a step is one vector,

    theta = [observation, 1, the predictor's state].

Most predictors work on the observation's past window and have no state. One that comes from a
state-space model has an `Observer`.
"""

import copy
from functools import cached_property

import numpy as np

from agents.control.observer import Observer
from agents.control.signals import ONE, Signals
from agents.linalg import stacked
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from ddpc_gym import Task
from ddpc_gym.checks import Array


class PredictorEstimator:
    """The MPC's `Estimator` for a predictor in the plant's units.

    `window` is the data's last past window, from which a predictor with a state goes on.

    Attributes:
        theta: The vector [observation, 1, state] of the last step.
        observer: The Kalman predictor of the state, or None if there is no state.
    """

    def __init__(
        self, task: Task, scaling: SignalScaling, predictor: Predictor, window: Array | None
    ) -> None:
        self._task, self.predictor = task, predictor
        self.theta: Array | None = None
        self.observer: Observer | None = None
        if predictor.states:
            assert window is not None
            self.observer = Observer(task, scaling, predictor, window)

    def update(self, obs: Array, applied: list[float]) -> Array:
        """Return theta for an observation."""
        self.theta = self.observer.theta(obs) if self.observer else np.concatenate((obs, ONE))
        return self.theta

    def restart(self) -> None:
        if self.observer:
            self.observer.restart()

    def use(self, predictor: Predictor) -> None:
        """Switch to another predictor, and keep the state."""
        self.predictor = predictor
        vars(self).pop("one_step", None)
        if self.observer:
            self.observer.use(predictor)

    def clone(self) -> "PredictorEstimator":
        """Return a copy without history."""
        other = copy.copy(self)
        other.theta = None
        if self.observer:
            other.observer = copy.copy(self.observer)
            other.observer.window = copy.copy(self.observer.window)
            other.observer.restart()
        return other

    def predicted(self, w_past: Array, y_past: Array, w: Array) -> Array:
        matrix = self.prediction_matrix
        z = np.hstack([part.reshape(len(w), -1) for part in (w_past, y_past, w)])
        return (z @ matrix[:, :-1].T + matrix[:, -1]).reshape(*w.shape[:2], -1)

    def expected(self, regressors: Array) -> Array:
        return regressors.dot(self.one_step.T)

    @property
    def prediction_matrix(self) -> Array:
        """The matrix P with y_future = P [w_past; y_past; w_future; 1].

        w holds the inputs and measured disturbances. A predictor's state is estimated from the past
        window.
        """
        return self.predictor.on_window

    @cached_property
    def one_step(self) -> Array:
        """The matrix from [theta, w_k] to the predicted y_k, with w_k held over the horizon."""
        task, signals = self._task, Signals(self._task, self.predictor.states)
        response = self.predictor.response[: task.outputs]
        window = stacked(signals.w_past, signals.y_past)
        planned = slice(len(window), len(signals.z) - 1)
        of_theta = response[:, : len(window)] @ window + response[:, [planned.stop]] @ signals.one
        if len(signals.state):
            of_theta += response[:, -len(signals.state) :] @ signals.state
        of_w = response[:, planned].reshape(task.outputs, task.future, -1).sum(axis=-2)
        return np.concatenate([of_theta, of_w], axis=-1)
