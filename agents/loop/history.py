"""From a rig's samples to an agent's observations, with lost values bridged."""

import math
from typing import Any

import numpy as np

from agents.control.receding import RecedingHorizon
from agents.control.window import Places
from ddpc_gym import Task
from ddpc_gym.checks import Array


class History:
    """`obs` is the last step's observation. It starts from `past` rows [u, y, d]."""

    def __init__(self, task: Task, past: Array) -> None:
        places = self._places = Places(task)
        self._newest: list[int] = places.past[-1].tolist()
        self._d = slice(task.inputs + task.outputs, None)
        self._y = slice(task.inputs, self._d.start)
        self.obs: Array = np.zeros(task.observation_size)
        self.obs[places.past], self.obs[places.forecast] = past, past[-1, self._d]

    def next_observation(self, row: list[float], reference: Any, forecast: Array | None) -> Array:
        """The observation one step on. Without a forecast, the disturbances are held."""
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
        controller: RecedingHorizon | None,
        theta: Array,
    ) -> list[float]:
        """The next [y, d], straightened: the prediction from theta, and d or else its forecast."""
        d = self.obs[self._places.forecast[0]].tolist() if d is None else d
        if controller is None:
            return self.obs[self._newest[self._y]].tolist() + d
        with np.errstate(all="ignore"):
            w = controller.curves.inputs.forward(np.array(u + d))
            return controller.expected(np.concatenate((theta, w))).tolist() + d

    def shift(self, output: int, by: float) -> None:
        self.obs = self.obs.copy()
        self.obs[self._places.past[:, self._y.start + output]] += by


def mean_of_known(samples: list[list[float]]) -> list[float]:
    """Each channel's mean without its lost values; NaN if all are lost."""
    known = (
        [value for value in channel if value == value] for channel in zip(*samples, strict=True)
    )
    return [sum(values) / len(values) if values else math.nan for values in known]
