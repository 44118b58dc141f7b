"""The prediction score: a fitted agent's multi-step error on data that it has not seen.

The scenario's experiment is run again on another random stream. From evenly spaced windows of that
record, the agent predicts the next `future` outputs. With y_i the outputs and s_i their standard
deviations, the error is

    sqrt(mean over windows, steps and outputs of ((predicted y_i - y_i) / s_i)^2)

A predictor with a state, such as the oracle's, runs its Kalman predictor along the record, as it
does in the loop. Any other sees the past window alone.

Under feedback, the recorded inputs depend on the noise that follows a window, and a biased
predictor would profit from that. So each window's inputs are then replayed with fresh noise.
"""

import inspect
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents import PredictiveAgent
from agents.identification.dataset import scale_of
from agents.models.state_space import multi_step_errors
from ddpc_gym import InputError, Setup, Trajectory
from ddpc_gym.checks import Array
from ddpc_gym.dynamics.plant import Plant, simulate_stepwise
from ddpc_gym.envs.experiment import record
from ddpc_gym.numerics import SOLVER_TOLERANCE

# The error is taken over at most this many windows. Neighbours overlap, so more add little.
_WINDOWS = 200
_ARGUMENTS = ["u_past", "y_past", "u_future"]


class HeldOut(NamedTuple):
    """Windows of an experiment. Each signal has the shape (window, time, channel).

    Attributes:
        given: The arguments of `predict`: u_past, y_past, u_future, and any disturbances.
        y_future: The outputs that followed.
        data: The whole record.
        steps: The indices of each window's future samples in it.
    """

    given: list[Array]
    y_future: Array
    data: Trajectory
    steps: NDArray[np.intp]

    @classmethod
    def of(cls, setup: Setup, seed: int) -> "HeldOut":
        """Record the held-out data that belongs to an episode's seed."""
        rng, task = np.random.default_rng([seed, 1]), setup.task
        (data, e), depth = record(setup, rng), task.past + task.future
        count = len(data) - depth + 1
        starts = np.linspace(0, count - 1, min(count, _WINDOWS)).astype(int)
        u, y, d = (
            signal[starts[:, None] + np.arange(depth)] for signal in (data.u, data.y, data.d)
        )
        (u_past, u_future), (y_past, y_future) = (np.split(s, [task.past], axis=1) for s in (u, y))
        if setup.feedback is not None:
            states = _states(setup.plant, np.hstack([data.u, data.d]), e)[starts + task.past]
            fresh = setup.noise_std * setup.draw_noise(rng, len(starts) * task.future)
            w = np.concatenate([u, d], axis=2)[:, task.past :]
            y_future = simulate_stepwise(setup.plant, states, w, fresh.reshape(y_future.shape))[1]
        given = [u_past, y_past, u_future, *[d] * bool(task.disturbances)]
        return cls(given, y_future, data, starts[:, None] + np.arange(task.past, depth))

    def error(self, agent: Any) -> float:
        """Return the agent's normalised RMS error. Errors at the level of round-off are equal."""
        predicted = np.reshape(self._predicted(agent), self.y_future.shape)
        errors = (predicted - self.y_future) / scale_of(self.data.y)
        error = math.sqrt(np.square(errors).mean())
        return max(error, SOLVER_TOLERANCE) if math.isfinite(error) else math.inf

    def _predicted(self, agent: Any) -> Any:
        if type(agent).predict is not PredictiveAgent.predict:  # it need not take batches
            predicted = np.array([agent.predict(*each) for each in zip(*self.given, strict=True)])
            if predicted.ndim > 2 and predicted.shape != self.y_future.shape:
                shapes = predicted.shape[1:], self.y_future.shape[1:]
                raise InputError(f"predict gave the shape {shapes[0]}; it must be {shapes[1]}.")
            return predicted
        if not (agent.is_linear and agent.controller.observer):
            return agent.predict(*self.given)
        model, scaling, data = agent.controller.predictor.model, agent.controller.scaling, self.data
        w, y = scaling.signals(np.hstack([data.u, data.d]), data.y)
        errors = scaling.y_scale * multi_step_errors(model, w, y, self.steps - scaling.offset_free)
        return data.y[self.steps] - (errors.cumsum(axis=1) if scaling.offset_free else errors)


def _states(plant: Plant, w: Array, e: Array) -> Array:
    """Return the plant's state at each sample of an experiment from rest."""
    states = np.zeros((len(w), plant.states))
    for k in range(len(w) - 1):
        states[k + 1] = plant.step(states[k], w[k], e[k])[0]
    return states


def can_predict(agent: Any) -> bool:
    """Whether an agent has `predict(u_past, y_past, u_future)`, and not some other `predict`."""
    if isinstance(agent, PredictiveAgent):
        return True
    method = getattr(type(agent), "predict", None)
    return inspect.isfunction(method) and [*inspect.signature(method).parameters][1:4] == _ARGUMENTS
