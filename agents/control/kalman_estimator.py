"""The MPC's state estimate of a one-step `Model` from noisy readings: an extended Kalman filter.

It serves `KernelSPC`, a user's model and the nonlinear oracle alike. The noise levels come from the
data; see `agents.identification.noise_levels`. `kalman_loops` has the filter's equations.
"""

import math

import numpy as np

from agents.control.model_estimators import KernelEstimator, WindowEstimator
from agents.control.optimisers.dynamics import NO_OFFSET, Estimate
from agents.models import kalman_loops
from agents.models.extended_kalman import linearised_step
from agents.models.gaussian_process import KernelModel
from agents.models.model import Model, NoiseLevels, has_own_output
from agents.models.scaling import SignalScaling
from agents.models.true_plant import TruePlant
from ddpc_gym import InputError, Task
from ddpc_gym.checks import Array

# The filter's disturbance is a random walk. After this many steps it has moved as far as one step's
# process noise: for an offset-free controller, and for any other.
_OFFSET_FREE_STEPS, _DRIFT_STEPS = 10, 1000
# The same for a model's own variance. On data that misses the goal, 25 to 200 do about as well.
_MODEL_ERROR_STEPS = 30


class KalmanEstimator(WindowEstimator):
    """An extended Kalman filter, which starts from the model's `state` of the first window.

    A filter that trusts its model would hide a lasting load from the controller. So, except for
    the oracle, each state that has process noise also gets a slowly drifting disturbance b:

        x_k = step(x_{k-1}, u_k) + b_{k-1} + process noise

    A model's own `variance` adds to that noise, so readings count more where the model is unsure.
    Such an error lasts for some steps, so it lets b drift faster too.
    """

    def __init__(
        self, task: Task, scaling: SignalScaling, model: Model, noise: NoiseLevels
    ) -> None:
        super().__init__(task, scaling, model)
        n, self._noise, self._of_windows = len(noise.initial), noise, None
        self._planned = model
        if isinstance(model, KernelModel):
            self._of_windows = KernelEstimator(task, scaling, model, noise)
            self._planned = model.leaky()
        self._driven = np.flatnonzero(noise.process * (not isinstance(model, TruePlant)))
        walk = noise.process[self._driven] / (
            _OFFSET_FREE_STEPS if self._offset_free else _DRIFT_STEPS
        )
        self._q, self._initial = (np.append(each, walk) for each in (noise.process, noise.initial))
        self._A, self._C = np.eye(len(self._q)), np.zeros((task.outputs, len(self._q)))
        self._A[self._driven, n + np.arange(len(walk))] = 1.0
        # The steps of finite differences are in proportion to these.
        self._scale = np.sqrt(noise.initial) + (noise.initial == 0)
        self._is_direct = not has_own_output(model)
        own = np.eye(n, task.outputs)
        self._by_variance = np.vstack([own, own[self._driven] / _MODEL_ERROR_STEPS])
        self._begin(np.ones(n))
        # Compile before a rig waits.
        kalman_loops.propagate(self._P, self._A, self._q)
        self._correct(np.zeros(task.outputs))

    def predicted(self, w_past: Array, y_past: Array, w: Array) -> Array:
        if isinstance(self._model, TruePlant):
            raise InputError("The oracle keeps its own state; read its predictions in agent.plan.")
        # Any other model's state takes the whole window, which leaves nothing to filter.
        predict = self._of_windows.predicted if self._of_windows else super().predicted
        return predict(w_past, y_past, w)

    def _estimate(self, w: Array, y: Array, before: Estimate | None) -> tuple[Model, Array, Array]:
        model, n = self._model, len(self._scale)
        if before is not None:
            self._advance(w[-1:], y[-1])
        if before is None or not math.isfinite(self._z.sum() + self._P.sum()):
            lags = self._first_rows(w, y)
            self._begin(
                np.array(model.state(w[None, :lags].copy(), y[None, :lags]), dtype=float)[0]
            )
            for k in range(lags, len(y)):
                self._advance(w[k : k + 1], y[k])
        offset = self._A[:n, n:] @ self._z[n:] if self._driven.size else NO_OFFSET
        return self._planned, self._z[:n].copy(), offset

    def _expected(self, w_past: Array, y_past: Array, w: Array) -> Array:
        if isinstance(self._model, TruePlant):  # it cannot predict from another window
            return y_past[:, -1]
        return super()._expected(w_past, y_past, w)

    def _first_rows(self, w: Array, y: Array) -> int:
        """Return how many samples of a first window give the initial state; the rest are filtered.

        An episode's first window repeats one reading, and those repeats are no measurements.
        """
        if not isinstance(self._model, KernelModel):
            return len(y)
        return max(self._model.order, int((y == y[0]).all(axis=1).cumprod().sum()))

    def _begin(self, x: Array) -> None:
        self._z, self._P = np.append(x, np.zeros(len(self._driven))), np.diag(self._initial)

    def _advance(self, w: Array, y: Array) -> None:
        """Take in one sample, with w in shape (1, channels)."""
        model, z, q, n = self._model, self._z, self._q, len(self._scale)
        x, offset = z[None, :n].copy(), self._A[:n, n:] @ z[n:]
        if self._is_direct and (variance := model.variance(x.copy(), w.copy())) is not None:
            q = q + self._by_variance @ np.asarray(variance)[0]
        z[:n], outputs, self._A[:n, :n], self._C[:, :n] = (
            part[0] for part in linearised_step(model, x, w, len(y), self._scale, offset)
        )
        kalman_loops.propagate(self._P, self._A, q)
        self._correct(y - outputs)

    def _correct(self, errors: Array) -> None:
        gains = np.empty_like(self._C)
        kalman_loops.correct(self._z, self._P, self._C, errors, self._noise.measurement, gains)
