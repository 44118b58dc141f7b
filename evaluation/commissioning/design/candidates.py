"""The kinds of controller that `design` tries. They differ in their integral action.

load at the input     y = G (u + load),  with a Kalman predictor that estimates the load
load at the output    y = G u + load,    likewise
increments            y_k - y_{k-1} is predicted from the increments of u and y

The first and the last work against the plant's own lag, much as a second integrator would. That
rejects loads sooner, but can hunt if the actuator has backlash or is slow, which a log may hide.
"""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from agents import AdaptiveSPC, CausalSPC, Dataset, PredictiveAgent, Predictor, from_predictor
from agents.control.controller import Controller
from agents.identification.arx.regression import after_rest
from agents.identification.diagnostics.excitation import most_excited
from agents.identification.plant_models import MOST_STEPS
from agents.models.scaling import SignalScaling, model_task
from agents.models.state_space import kalman_predictor
from agents.tuning.specification import Specification
from ddpc_gym import DDPCWarning
from ddpc_gym.task import LIMITS_AND_WEIGHTS

# In steps: enough for a preview and the first limits, and few enough to solve quickly.
_WINDOWS = (20, 40)


class Tuning(NamedTuple):
    """Both in powers of ten: the factor on the weight of moves, and the load's drift per step."""

    move_weight: float
    drift: float


class LoadEstimation:
    """MPC on the nominal model, with a Kalman predictor that estimates a load."""

    has_drift = True

    def __init__(self, spec: Specification, stride: int, at_input: bool) -> None:
        self._spec, self.stride, self._at_input = spec, stride, at_input
        self._model = spec.nominal.slowed(stride // spec.models.stride)
        self.can_hunt = at_input
        self.name = f"load at the {'input' if at_input else 'output'}"

    def linear_controller(self, tuning: Tuning) -> Controller:
        """With a terminal cost and no limits, a horizon of one step gives the same law."""
        spec = self._spec
        task = spec.linear_task.replace(**spec.weights(tuning.move_weight))
        scaling = replace(spec.models.scaling, task=model_task(task), stride=self.stride)
        predictor = scaling.to_plant_units(self._predictor(scaling, tuning.drift))
        predictor = replace(predictor, state=np.zeros(predictor.states))
        return Controller(task, scaling, predictor, spec.solver, True, tail=0, window=np.zeros(0))

    def agent(self, tuning: Tuning) -> PredictiveAgent:
        spec, stride = self._spec, self.stride
        task = spec.task.replace(**spec.weights(tuning.move_weight), **_windows(spec, stride))
        with warnings.catch_warnings(action="ignore", category=DDPCWarning):  # of short runs
            dataset = Dataset(after_rest(spec.experiments, stride), task, True, False, stride)
        predictor = self._predictor(dataset.scaling, tuning.drift)
        return from_predictor(predictor, dataset, terminal=True, solver=spec.solver)

    def _predictor(self, scaling: SignalScaling, drift: float) -> Predictor:
        spec = self._spec
        model = self._model.with_load(spec.task.inputs, self._at_input, 10**drift, spec.noise_kept)
        plant, noise = model.rescaled(spec.models.scaling, scaling)
        chosen = {"method": "kalman-mpc", "states": plant.states, "integral_action": self.name}
        return replace(kalman_predictor(plant, scaling, noise), chosen=chosen)


class Increments:
    """`CausalSPC` or `AdaptiveSPC` on the increments of the means over a step."""

    name, has_drift, can_hunt = "increments", False, True

    def __init__(self, spec: Specification, stride: int) -> None:
        self._spec, self.stride = spec, stride
        method = AdaptiveSPC if spec.adaptive else CausalSPC
        self._agent = method(offset_free=True, terminal=True, solver=spec.solver)
        task = spec.linear_task.replace(**_windows(spec, stride))
        with warnings.catch_warnings(action="ignore", category=DDPCWarning):  # the review judges
            data = after_rest(
                most_excited(spec.experiments, MOST_STEPS * stride), task.past * stride
            )
            self._agent.fit(data, task, stride=stride)

    def linear_controller(self, tuning: Tuning) -> Controller:
        return self._agent.retune(**self._spec.weights(tuning.move_weight)).controller

    def agent(self, tuning: Tuning) -> PredictiveAgent:
        given = {name: getattr(self._spec.task, name) for name in LIMITS_AND_WEIGHTS}
        return copy.deepcopy(self._agent).retune(**given | self._spec.weights(tuning.move_weight))


Candidate = LoadEstimation | Increments
Kind = Callable[[int], Candidate]


def kinds(spec: Specification) -> list[Kind]:
    """Those that suit the specification, each as a function of the stride."""
    if spec.adaptive:
        return [partial(Increments, spec)]
    # On a plant that does not settle between two loads, one at the output leaves a steady error.
    places = (True, False) if spec.settles else (True,)
    loads = [partial(LoadEstimation, spec, at_input=at_input) for at_input in places]
    # CausalSPC's caution is a cost of its own, which would alter weights that the user has set.
    return [*loads, partial(Increments, spec)] if spec.free_weight else [*loads]


def _windows(spec: Specification, stride: int) -> dict[str, int]:
    """Of two time scales, with room for three of both in the data; or else the user's."""
    steps = int(np.clip(math.ceil(2 * spec.time_scale / stride), *_WINDOWS))
    room = max(max(map(len, spec.experiments)) // stride // 6, 2)
    return dict.fromkeys(("past", "future"), min(steps, room)) | spec.windows
