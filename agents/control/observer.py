"""The state observer of linear MPC: a steady-state Kalman predictor.

A predictor from a state-space model, as in `N4SID` or `OracleMPC`, needs that model's state x.
The MPC uses this observer to carry x from one observation to the next:

    x_{k+1} = A x_k + B w_k + K (y_k - C x_k - D w_k)

Here w holds the inputs and measured disturbances, y the outputs, and K is the Kalman gain of the
model in innovation form.
"""

import numpy as np

from agents.control.signals import ONE, Signals
from agents.control.window import Window
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from agents.models.state_space import propagate_state
from ddpc_gym import Task
from ddpc_gym.checks import Array


class Observer:
    """Updates a predictor's state from the newest sample of each observation.

    If an observation does not follow the previous one, the state is estimated afresh from its past
    window. A repeated observation leaves the state as it is.

    Attributes:
        state: The current estimate of x.
        window: The past window of the last observation.
        update: The matrix from [observation, 1, old state] to the next state.
        start: The matrix from the same vector to the state estimated from the window alone.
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
        """Switch to the model of another predictor, and keep the state."""
        assert predictor.model is not None and predictor.start is not None
        signals = self._signals
        w, y = self._scaling.linear_signals(signals.w_past, signals.y_past, signals.one)
        self.update = propagate_state(predictor.model, signals.state, w[-1:], y[-1:], signals.one)
        self.start = predictor.start @ signals.z

    def take_over(self, other: "Observer") -> None:
        """Continue from the state of another observer."""
        self.state, self._must_restart = other.state, other._must_restart

    def restart(self) -> None:
        """Estimate the state afresh from the next observation."""
        self._must_restart, self.state = True, np.nan_to_num(self.state, posinf=0.0, neginf=0.0)

    def level_effects(self) -> Array:
        """Return the steady-state gain from outputs to state, in shape (states, outputs)."""
        states = self.update @ self._signals.state.T
        outputs = self.update @ self._signals.y_past.sum(axis=0).T
        return np.linalg.lstsq(np.eye(len(states)) - states, outputs)[0]

    def shift(self, output: int, by: float) -> None:
        """Continue as if an output had always been higher by `by`, as when unwrapping an angle."""
        self.window.shift(output, by)
        self.state = self.state + by * self.level_effects()[:, output]

    def theta(self, obs: Array) -> Array:
        """Update the state from `obs`, and return the parameter vector [obs, 1, state]."""
        theta, before = np.concatenate((obs, ONE, self.state)), self.window.values
        must_restart, self._must_restart = self._must_restart, False
        if self.window.advance(obs) and not must_restart:
            self.state = self.update.dot(theta)
        elif must_restart or self.window.values.tobytes() != before.tobytes():
            self.state = self.start.dot(theta)
        theta[len(obs) + 1 :] = self.state
        return theta
