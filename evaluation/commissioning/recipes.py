"""The kinds of controller that `design` tries, each at one rate and with a few free numbers."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from agents import AdaptiveSPC, CausalSPC, Dataset, PredictiveAgent
from agents.base import FixedAgent
from agents.control.controller import Controller
from agents.identification.coordinates import Coordinates, model_task
from agents.identification.state_space import kalman_predictor
from agents.predictor import Predictor
from ddpc_gym import Task, Trajectory
from ddpc_gym.task import LIMITS_AND_WEIGHTS
from evaluation.commissioning.load_model import NoisyModel
from evaluation.commissioning.survey import MOST_STEPS, Survey, liveliest

# With a terminal cost, the horizon only has to hold a preview and the first limits.
_FUTURES = (20, 40)
# A state makes the past window a mere start; without one, it is all that the controller knows.
_PASTS_WITH_STATE, _PASTS = (4, 30), (20, 50)


@dataclass(frozen=True)
class Brief:
    """What is to be designed.

    Attributes:
        task: The user's limits and weights, with stand-ins for the weights that are left open.
        free_weight: The weight that is searched for, if any is open.
        windows: `past` and `future`, if the user gave them.
    """

    experiments: Sequence[Trajectory]
    survey: Survey
    task: Task
    free_weight: str | None
    windows: dict[str, int]
    solver: str

    def weights(self, calmness: float) -> dict[str, Any]:
        """The weights with changes made 10^calmness times as dear, relative to errors."""
        if self.free_weight is None:
            return {}
        factor = 10 ** (calmness if self.free_weight == "change_weight" else -calmness)
        return {self.free_weight: factor * getattr(self.task, self.free_weight)}

    @cached_property
    def unlimited(self) -> Task:
        """The task of the search, which is linear. One without a set-point is given one."""
        task, scales = self.task, self.survey.models.coordinates
        weights = {
            name: getattr(task, name) for name in ("error_weight", "input_weight", "change_weight")
        }
        if not task.error_weight.any():
            weights |= {
                "error_weight": scales.y_scale**-2,
                "change_weight": scales.u_scale[: task.inputs] ** -2,
            }
        return Task(task.inputs, task.outputs, 1, 1, disturbances=task.disturbances, **weights)

    @cached_property
    def model(self) -> NoisyModel:
        return NoisyModel.of(self.survey.models)

    def sized(self, stride: int, pasts: tuple[int, int]) -> dict[str, int]:
        """Windows of two rise times, within bounds and what the data can hold."""
        steps = math.ceil(2 * self.survey.time_scale / stride)
        room = max(max(map(len, self.experiments)) // stride // 6, 2)
        past, future = (min(max(steps, low), high, room) for low, high in (pasts, _FUTURES))
        return {"past": past, "future": future} | self.windows


class Recipe(Protocol):
    """`drift` is the log10 of the load's drift per step; `calmness` is as in `Brief.weights`."""

    name: str
    stride: int
    has_drift: bool

    def sketch(self, calmness: float, drift: float) -> Controller:
        """A controller with the right control law, quickly made and without limits."""

    def agent(self, calmness: float, drift: float) -> PredictiveAgent: ...


class LoadEstimation:
    """MPC on the review's most probable model, with a Kalman predictor that estimates a load."""

    has_drift = True

    def __init__(self, brief: Brief, stride: int, slowed: NoisyModel, at_input: bool) -> None:
        self._brief, self.stride, self._slowed, self._at_input = brief, stride, slowed, at_input
        self.name = f"load at the {'input' if at_input else 'output'}"

    def sketch(self, calmness: float, drift: float) -> Controller:
        brief = self._brief
        task = brief.unlimited.replace(**brief.weights(calmness))
        coordinates = replace(
            brief.survey.models.coordinates, task=model_task(task), stride=self.stride
        )
        predictor = coordinates.to_plant_units(self._predictor(coordinates, drift))
        predictor = replace(predictor, state=np.zeros(predictor.states))
        return Controller(
            task, coordinates, predictor, brief.solver, True, tail=0, window=np.zeros(0)
        )

    def agent(self, calmness: float, drift: float) -> PredictiveAgent:
        brief = self._brief
        task = brief.task.replace(
            **brief.weights(calmness), **brief.sized(self.stride, _PASTS_WITH_STATE)
        )
        usable = [
            run for run in brief.experiments if len(run) >= (task.past + task.future) * self.stride
        ]
        dataset = Dataset(usable or brief.experiments, task, True, False, self.stride)
        agent = FixedAgent(terminal=True, operating_point=True, solver=brief.solver)
        agent._adopt(task, dataset, self._predictor(dataset.coordinates, drift))
        return agent

    def _predictor(self, coordinates: Coordinates, drift: float) -> Predictor:
        brief = self._brief
        model = self._slowed.with_load(brief.task.inputs, self._at_input, 10**drift)
        own = brief.survey.models.coordinates
        plant, noise = (
            model.rescaled(own, coordinates),
            (own.y_scale / coordinates.y_scale)[:, None] * model.noise,
        )
        chosen = {"method": "kalman-mpc", "states": plant.states, "integral_action": self.name}
        return replace(kalman_predictor(plant, coordinates, noise), chosen=chosen)


class Increments:
    """`CausalSPC` or `AdaptiveSPC` on the increments of the means over a step."""

    name, has_drift = "increments", False

    def __init__(self, brief: Brief, stride: int, adaptive: bool) -> None:
        self._brief, self.stride = brief, stride
        task = brief.unlimited.replace(**brief.sized(stride, _PASTS))
        method = AdaptiveSPC if adaptive else CausalSPC
        self._agent = method(offset_free=True, terminal=True, solver=brief.solver)
        self._agent._fit(liveliest(brief.experiments, MOST_STEPS * stride), task, stride)

    def sketch(self, calmness: float, drift: float) -> Controller:
        return self._agent.retune(**self._brief.weights(calmness))._controller

    def agent(self, calmness: float, drift: float) -> PredictiveAgent:
        given = {name: getattr(self._brief.task, name) for name in LIMITS_AND_WEIGHTS}
        return copy.deepcopy(self._agent).retune(**given | self._brief.weights(calmness))
