"""The state estimates of a one-step `Model` that take the readings as they are, for the MPC.

    WindowEstimator    any model: its own `state` of the past window
    KernelEstimator    `KernelSPC`'s model, which is also corrected by its errors within the window

Each gives the optimiser an `Estimate`, which also tells whether the observation continues the last
one, so that the last plan is a good start. `KalmanEstimator` is for noisy readings.
"""

import math
from collections import deque

import numpy as np

from agents.control.coverage import Coverage
from agents.control.optimisers.dynamics import NO_OFFSET, Estimate
from agents.control.window import ObservationIndices, Window
from agents.models.gaussian_process import KernelModel
from agents.models.model import Model, NoiseLevels, simulate
from agents.models.scaling import SignalScaling
from ddpc_gym import Task
from ddpc_gym.checks import Array


class WindowEstimator:
    """The MPC's `Estimator` for a model whose state follows from the past window.

    For offset-free control, a constant disturbance is added to each next state. It is the mean of
    the model's one-step errors in its state over the last `past` steps.

    Attributes:
        theta: The last observation.
    """

    def __init__(self, task: Task, scaling: SignalScaling, model: Model) -> None:
        self._task, self._offset_free, self._model = task, scaling.offset_free, model
        indices = ObservationIndices(task)
        u, self._y, d = np.split(indices.past, [task.inputs, task.inputs + task.outputs], axis=1)
        self._w, self._last_input = np.hstack([u, d]), u[-1]
        self._window = Window(task, np.full(indices.past.size, np.nan))
        self._errors: deque[Array] = deque(maxlen=task.past)
        self._last: Estimate | None = None
        self._coverage = Coverage(task, model) if isinstance(model, KernelModel) else None
        self.theta: Array | None = None

    def update(self, obs: Array, applied: list[float]) -> Estimate:
        window, last = self._window, self._last
        is_same = last is not None and window.equals(obs) and bool((obs == last.obs).all())
        has_begun = not math.isnan(window.values[0])
        is_next = window.advance(obs) and has_begun
        if is_next and (is_same or self._task.past == 1):
            # A window at rest, or of one sample, shows that it follows only by its last input.
            is_next = np.allclose(obs[self._last_input], applied)
        if last is not None and is_same and not is_next:
            return last._replace(is_next=False, is_repeated=True)
        self.theta = obs.copy()
        if self._coverage and self._coverage.warn_if_outside(obs):
            self._coverage = None
        with np.errstate(all="ignore"):
            found = self._estimate(obs[self._w], obs[self._y], last if is_next else None)
        self._last = Estimate(*found, self.theta, is_next, False)
        return self._last

    def restart(self) -> None:
        self._window.values = np.full_like(self._window.values, np.nan)

    def predicted(self, w_past: Array, y_past: Array, w: Array) -> Array:
        return simulate(self._model, w_past, y_past, w)

    def expected(self, regressors: Array) -> Array:
        batch = np.atleast_2d(regressors)
        w = batch[:, None, self._task.observation_size :]
        y = self._expected(batch[:, self._w], batch[:, self._y], w)
        return y.reshape(*regressors.shape[:-1], -1)

    def _estimate(self, w: Array, y: Array, before: Estimate | None) -> tuple[Model, Array, Array]:
        """Return the model to plan through, its state, and any offset to each next state.

        w = [u, d] and y are the past window. `before` is the estimate of the previous sample, or
        None at the start of a run.
        """
        model = self._model
        x = np.array(model.state(w[None].copy(), y[None]), dtype=float)[0]
        if before is None:
            self._errors.clear()
        elif self._offset_free:
            error = x - np.asarray(model.step(before.state[None].copy(), w[-1:]))[0]
            self._errors.append(np.where(np.isfinite(error), error, 0.0))
        return model, x, np.mean(self._errors, axis=0) if self._errors else NO_OFFSET

    def _expected(self, w_past: Array, y_past: Array, w: Array) -> Array:
        """Predict with the corrections of the last step."""
        last = self._last
        model, offset = (last.model, last.offset) if last else (self._model, NO_OFFSET)
        return simulate(model, w_past, y_past, w, offset if offset.size else 0.0)


class KernelEstimator(WindowEstimator):
    """The `Estimator` for a `KernelModel`, whose state needs only the window's newest samples.

    The rest of the window serves to estimate a constant disturbance: the mean b of the one-step
    prediction errors, which is added to every prediction. An offset-free controller adds all of b.
    Any other ignores noise by shrinking b with the heuristic factor max(1 - s^2 / b^2, 0), where
    s^2 is the errors' sample variance.

    With `noise`, `predicted` starts from the state of a Kalman filter that runs over the window.
    """

    _model: KernelModel

    def __init__(
        self,
        task: Task,
        scaling: SignalScaling,
        model: KernelModel,
        noise: NoiseLevels | None = None,
    ) -> None:
        super().__init__(task, scaling, model)
        self._age, self._noise, self._leaky = 0, noise, model.leaky()
        w, y = np.ones((1, *self._w.shape)), np.ones((1, *self._y.shape))
        model.errors(w[0], y[0])  # compile before a rig waits
        with np.errstate(all="ignore"):
            self.predicted(w, y, w)

    def predicted(self, w_past: Array, y_past: Array, w: Array) -> Array:
        if not (self._offset_free or self._noise):
            return super().predicted(w_past, y_past, w)
        predictions = []
        for before, y, ahead in zip(w_past, y_past, w[:, None], strict=True):
            model = self._corrected(self._model, before, y) if self._offset_free else self._model
            if self._noise:
                x = model.filtered(before, y, self._noise).states[-1:]
            else:
                x = model.state(before[None], y[None])
            predictions.append(model.simulated(x, ahead, np.array([w.shape[1]])))
        return np.vstack(predictions)

    def _estimate(self, w: Array, y: Array, before: Estimate | None) -> tuple[Model, Array, Array]:
        # An episode's first window is synthetic, so only later samples show the model's errors.
        self._age = self._age + 1 if before else 0
        trusted = len(w) if self._offset_free else self._age + self._model.order
        model = self._corrected(self._leaky, w[-trusted:], y[-trusted:])
        return model, model.state(w[None], y[None])[0], NO_OFFSET

    def _expected(self, w_past: Array, y_past: Array, w: Array) -> Array:
        return (self.predicted if self._offset_free else super()._expected)(w_past, y_past, w)

    def _corrected(self, model: KernelModel, w: Array, y: Array) -> KernelModel:
        """Return a form of the model, plus its mean error within a window."""
        if len(w) - self._model.order < (1 if self._offset_free else 2):
            return model
        errors = self._model.errors(w, y)
        bias = errors.mean(axis=0)
        if not self._offset_free:
            variance = np.square(errors - bias).sum(axis=0) / (len(errors) - 1)
            bias *= np.fmax(1 - variance / bias**2, 0.0)
        return model.shifted(bias)


def estimator_for(task: Task, scaling: SignalScaling, model: Model) -> WindowEstimator:
    """Return the estimator that suits a model with noise-free readings."""
    if isinstance(model, KernelModel):
        return KernelEstimator(task, scaling, model)
    return WindowEstimator(task, scaling, model)
