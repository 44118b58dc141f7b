"""The sliding window of past samples from which `Loop` builds an agent's observation.

An observation is one flat vector: the last `task.past` inputs u, outputs y and measured
disturbances d, with the set-points and disturbance forecasts over the horizon. `History` shifts it
by one row at each controller step. It also gives the one-step-ahead prediction, against which
`Loop` checks a reading and with which it replaces a lost one.
"""

import math
from typing import Any

import numpy as np

from agents.control.mpc import MPC
from agents.control.window import ObservationIndices
from ddpc_gym import Task
from ddpc_gym.checks import Array


class History:
    """The observation of the last step, and how it moves on.

    Args:
        task: The source of the observation's layout.
        past: The first window, as `task.past` rows [u, y, d].

    Attributes:
        obs: The last step's observation. The caller sets it once a step has succeeded.
    """

    def __init__(self, task: Task, past: Array) -> None:
        places = self._places = ObservationIndices(task)
        self._newest: list[int] = places.past[-1].tolist()
        self._d = slice(task.inputs + task.outputs, None)
        self._y = slice(task.inputs, self._d.start)
        self.obs: Array = np.zeros(task.observation_size)
        self.obs[places.past], self.obs[places.forecast] = past, past[-1, self._d]

    def next_observation(self, row: list[float], reference: Any, forecast: Array | None) -> Array:
        """Return the observation after a new `row` [u, y, d], and leave `obs` unchanged.

        Without a `forecast`, the disturbances are held at their values in `row`.
        """
        places = self._places
        obs = self.obs[places.shift]
        for channel, place in enumerate(self._newest):  # faster than an index array
            obs[place] = row[channel]
        obs[places.reference] = reference
        if places.forecast.size:
            obs[places.forecast] = row[self._d] if forecast is None else forecast
        return obs

    def predict_sample(
        self,
        u: list[float],
        d: list[float] | None,
        controller: MPC | None,
        theta: Array,
    ) -> list[float]:
        """Predict the next [y, d] under the input `u`.

        y is the controller's one-step prediction from `theta`, its vector [observation, 1, state].
        It is in the model's signals; see `MPC.to_model`. Without a controller, the last
        y is held. `d` is returned as given, or is the last forecast if it is None.
        """
        d = self.obs[self._places.forecast[0]].tolist() if d is None else d
        if controller is None:
            return self.obs[self._newest[self._y]].tolist() + d
        with np.errstate(all="ignore"):
            w = controller.to_model("input", np.array(u + d))
            return controller.estimator.expected(np.concatenate((theta, w))).tolist() + d

    def shift(self, output: int, by: float) -> None:
        """Add `by` to every past value of one output, as when an angle is moved by whole turns."""
        self.obs = self.obs.copy()
        self.obs[self._places.past[:, self._y.start + output]] += by


def mean_of_known(samples: list[list[float]]) -> list[float]:
    """Return each channel's mean over the samples, ignoring NaN; NaN if all are lost."""
    known = (
        [value for value in channel if value == value] for channel in zip(*samples, strict=True)
    )
    return [sum(values) / len(values) if values else math.nan for values in known]
