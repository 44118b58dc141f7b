"""Nonlinear model predictive control on the true plant equations, for `OracleMPC`.

The oracle is the benchmark's yardstick: it solves the same problem as the data-driven agents, but
knows the plant. `TrueDynamics` adapts a `NonlinearPlant` to the planner, with Jacobians by forward
differences. `TrueController` estimates the plant's state by an extended Kalman filter.
"""

import numpy as np

from agents.control.nonlinear.controller import NonlinearController
from agents.models.scaling import SignalScaling
from ddpc_gym import InputError, Task
from ddpc_gym.checks import Array
from ddpc_gym.dynamics.nonlinear import NonlinearPlant
from ddpc_gym.numerics import SQRT_PRECISION

# The filter assumes process noise of this standard deviation per step, relative to that of the
# measurement noise. The plants have none, so it only keeps the Kalman gain from decaying to zero.
_PROCESS_NOISE = 0.01


class TrueDynamics:
    """The planner's `Dynamics` for a known plant, whose predictions have zero variance.

    The state is [y, u, x]: the last output, the last input and the plant's own state.
    """

    def __init__(self, plant: NonlinearPlant) -> None:
        self.plant, self._x = plant, plant.outputs + plant.inputs

    def next_states(self, states: Array, u: Array) -> Array:
        """Advance a batch of states by one step, under one row of inputs each."""
        x = self.plant.advance(np.ascontiguousarray(states[:, self._x :]), np.ascontiguousarray(u))
        return np.concatenate([self.plant.measure(x), u, x], axis=1)

    def roll_out(
        self,
        start: Array,
        inputs: Array,
        gains: Array,
        nominal: Array,
        disturbances: Array,
        box: Array,
    ) -> tuple[Array, Array]:
        (batch, steps, _), outputs = inputs.shape, self.plant.outputs
        states, has_rate = np.empty((batch, steps + 1, len(start))), np.isfinite(box[2]).any()
        now = states[:, 0] = np.tile(start, (batch, 1))
        for k, (low, high, rate) in enumerate(zip(*box[:, :steps], strict=True)):
            u = inputs[:, k] + (now - nominal[k]).dot(gains[k].T) if len(gains) else inputs[:, k]
            if has_rate:
                u = u.clip(now[:, outputs : self._x] - rate, now[:, outputs : self._x] + rate)
            now = states[:, k + 1] = self.next_states(now, np.fmin(np.fmax(u, low), high))
        return states, np.zeros((batch, steps, outputs))

    def linearised(self, states: Array) -> tuple[Array, Array]:
        (steps, n), outputs = states[1:].shape, self.plant.outputs
        points = np.hstack([states[:-1], states[1:, outputs : self._x]])
        deltas = SQRT_PRECISION * (1 + np.abs(points[:, self._x :, None]))  # the difference steps
        perturbed = points[:, None] + deltas * np.eye(points.shape[1])[self._x :]
        batch = perturbed.reshape(-1, points.shape[1])
        moved = self.next_states(batch[:, :n], batch[:, n:]).reshape(steps, -1, n)
        jacobians = np.zeros((steps, n, points.shape[1]))
        jacobians[..., self._x :] = ((moved - states[1:, None]) / deltas).swapaxes(1, 2)
        return jacobians, np.zeros((steps, outputs, points.shape[1]))


class TrueController(NonlinearController):
    """Nonlinear MPC on the true plant, with an extended Kalman filter for its state.

    The filter starts from the state in which the plant begins an episode.
    """

    def __init__(
        self, task: Task, scaling: SignalScaling, solver: str, plant: NonlinearPlant
    ) -> None:
        super().__init__(task, scaling, solver)
        self._dynamics = TrueDynamics(plant)
        self._state, self._covariance = np.zeros(0), np.zeros(0)

    def model_and_state(self, rows: Array, is_next: bool) -> tuple[TrueDynamics, Array]:
        """Update the filter with the newest sample, or restart it after a gap in the samples."""
        dynamics, plant = self._dynamics, self._dynamics.plant
        y, u, first = rows[0, : plant.outputs], rows[0, plant.outputs :], rows.shape[1]
        process_noise = _PROCESS_NOISE**2 * np.diag(np.repeat([0.0, 1.0], [first, plant.states]))
        if not (is_next and np.isfinite(self._state).all()):
            self._state = np.concatenate([y, u, plant.first_state(y)])
            self._covariance = process_noise
            return dynamics, self._state
        both = np.vstack([self._state, dynamics.next_states(self._state[None], u[None])])
        jacobians = dynamics.linearised(both)[0][0, :, : len(self._state)]
        covariance = jacobians @ (self._covariance + process_noise) @ jacobians.T
        cross_covariance = covariance[: len(y)]
        gain = np.linalg.solve(cross_covariance[:, : len(y)] + np.eye(len(y)), cross_covariance).T
        self._state = both[1] + gain @ (y - both[1, : len(y)])
        self._covariance = covariance - gain @ cross_covariance
        return dynamics, self._state

    def retuned(self, task: Task) -> "TrueController":
        return TrueController(task, self.scaling, self.solver, self._dynamics.plant)

    def predicted(self, w_past: Array, y_past: Array, w: Array) -> Array:
        raise InputError("The oracle keeps its own state; read its predictions in agent.plan.")

    def expected(self, regressors: Array) -> Array:
        """Return the last measured outputs, in place of a prediction.

        The filter knows only the present state, and so cannot predict from other windows.
        """
        return regressors[..., self._newest_first[0, : self.task.outputs]]
