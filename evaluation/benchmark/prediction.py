"""The prediction score: a fitted agent's multi-step error on data that it has not seen.

The scenario's experiment is run again on another random stream. From evenly spaced windows of that
record, the agent predicts the next `future` outputs. With y_i the outputs and s_i their standard
deviations, the error is

    sqrt(mean over windows, steps and outputs of ((predicted y_i - y_i) / s_i)^2)

Under feedback, the recorded inputs depend on the noise that follows a window, and a biased
predictor would profit from that. So each window's inputs are then replayed with fresh noise.
"""

import inspect
import math
from typing import Any, NamedTuple

import numpy as np

from agents import PredictiveAgent
from agents.identification.dataset import scale_of
from ddpc_gym import Setup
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
        scale: The standard deviation of each output.
    """

    given: list[Array]
    y_future: Array
    scale: Array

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
        return cls(given, y_future, scale_of(data.y))

    def error(self, agent: Any) -> float:
        """Return the agent's normalised RMS error. Errors at the level of round-off are equal."""
        if type(agent).predict is PredictiveAgent.predict:
            predicted = agent.predict(*self.given)
        else:  # a user's own `predict` need not take batches
            predicted = [agent.predict(*window) for window in zip(*self.given, strict=True)]
        errors = (np.reshape(predicted, self.y_future.shape) - self.y_future) / self.scale
        error = math.sqrt(np.square(errors).mean())
        return max(error, SOLVER_TOLERANCE) if math.isfinite(error) else math.inf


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
