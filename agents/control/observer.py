"""Carry a predictor's state from one observation to the next."""

import numpy as np

from agents.control.signals import ONE, Signals
from agents.control.window import Window
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from agents.models.state_space import filtered
from ddpc_gym import Task
from ddpc_gym.checks import Array


class Observer:
    """x_{k+1} = A x_k + B u_k + K (y_k - C x_k - D u_k), from each observation's newest sample.

    An observation that does not continue the last one starts the state again from its own window.

    Attributes:
        update, start: theta, with the old state, to the new state in either case.
    """

    def __init__(
        self, task: Task, scaling: SignalScaling, predictor: Predictor, window: Array
    ) -> None:
        assert predictor.state is not None
        self._signals, self._scaling = Signals(task, predictor.states), scaling
        self.window, self.state = Window(task, window), predictor.state
        self._must_restart = False
        self.use(predictor)

    def use(self, predictor: Predictor) -> None:
        assert predictor.model is not None and predictor.start is not None
        signals = self._signals
        w, y = self._scaling.linear_signals(signals.w_past, signals.y_past, signals.one)
        self.update = filtered(predictor.model, signals.state, w[-1:], y[-1:], signals.one)
        self.start = predictor.start @ signals.z

    def take_over(self, other: "Observer") -> None:
        self.state, self._must_restart = other.state, other._must_restart

    def restart(self) -> None:
        """Take the next observation for the first."""
        self._must_restart, self.state = True, np.nan_to_num(self.state, posinf=0.0, neginf=0.0)

    def level_effects(self) -> Array:
        """By (state, output): how the state differs where that output has always been 1 higher."""
        states = self.update @ self._signals.state.T
        outputs = self.update @ self._signals.y_past.sum(axis=0).T
        return np.linalg.lstsq(np.eye(len(states)) - states, outputs)[0]

    def shift(self, output: int, by: float) -> None:
        """Go on as if that output had always been so much higher."""
        self.window.shift(output, by)
        self.state = self.state + by * self.level_effects()[:, output]

    def theta(self, obs: Array) -> Array:
        """[obs, 1, the state that goes with it]."""
        theta, before = np.concatenate((obs, ONE, self.state)), self.window.values
        must_restart, self._must_restart = self._must_restart, False
        if self.window.advance(obs) and not must_restart:
            self.state = self.update.dot(theta)
        elif must_restart or self.window.values.tobytes() != before.tobytes():
            self.state = self.start.dot(theta)
        theta[len(obs) + 1 :] = self.state
        return theta
