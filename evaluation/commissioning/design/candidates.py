"""The two kinds of integral action that `design` tries, each at one rate."""

import copy
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents import AdaptiveSPC, CausalSPC, Dataset, PredictiveAgent, Predictor, from_predictor
from agents.control.controller import Controller
from agents.identification.coordinates import Coordinates, model_task
from agents.identification.state_space import kalman_predictor
from ddpc_gym import DDPCWarning, InputError
from ddpc_gym.task import LIMITS_AND_WEIGHTS
from evaluation.commissioning.design.load_model import InnovationModel
from evaluation.commissioning.design.specification import Specification
from evaluation.commissioning.modelling.estimation import MOST_STEPS
from evaluation.commissioning.modelling.excitation import most_excited

# With a terminal cost, the horizon only has to hold a preview and the first limits.
_FUTURES = (20, 40)
# A state makes the past window a mere start; without one, it is all that the controller knows.
_PASTS_WITH_STATE, _PASTS = (4, 30), (20, 50)


class Tuning(NamedTuple):
    """Both in powers of ten: the factor on the weight of moves, and the load's drift per step."""

    move_weight: float
    drift: float


class LoadEstimation:
    """MPC on the nominal model, with a Kalman predictor that estimates a load."""

    has_drift = True

    def __init__(
        self, spec: Specification, stride: int, model: InnovationModel, at_input: bool
    ) -> None:
        self._spec, self.stride, self._model, self._at_input = spec, stride, model, at_input
        self.name = f"load at the {'input' if at_input else 'output'}"

    def linear_controller(self, tuning: Tuning) -> Controller:
        """With a terminal cost and no limits, a horizon of one step gives the same law."""
        spec = self._spec
        task = spec.linear_task.replace(**spec.weights(tuning.move_weight))
        coordinates = replace(spec.models.coordinates, task=model_task(task), stride=self.stride)
        predictor = coordinates.to_plant_units(self._predictor(coordinates, tuning.drift))
        predictor = replace(predictor, state=np.zeros(predictor.states))
        return Controller(
            task, coordinates, predictor, spec.solver, True, tail=0, window=np.zeros(0)
        )

    def agent(self, tuning: Tuning) -> PredictiveAgent:
        spec, stride = self._spec, self.stride
        windows = _windows(spec, stride, _PASTS_WITH_STATE)
        task = spec.task.replace(**spec.weights(tuning.move_weight), **windows)
        with warnings.catch_warnings(action="ignore", category=DDPCWarning):  # of short runs
            dataset = Dataset(spec.experiments, task, True, False, stride)
        predictor = self._predictor(dataset.coordinates, tuning.drift)
        return from_predictor(predictor, dataset, terminal=True, solver=spec.solver)

    def _predictor(self, coordinates: Coordinates, drift: float) -> Predictor:
        model = self._model.with_load(self._spec.task.inputs, self._at_input, 10**drift)
        plant, noise = model.rescaled(self._spec.models.coordinates, coordinates)
        chosen = {"method": "kalman-mpc", "states": plant.states, "integral_action": self.name}
        return replace(kalman_predictor(plant, coordinates, noise), chosen=chosen)


class Increments:
    """`CausalSPC` or `AdaptiveSPC` on the increments of the means over a step."""

    name, has_drift = "increments", False

    def __init__(self, spec: Specification, stride: int) -> None:
        self._spec, self.stride = spec, stride
        method = AdaptiveSPC if spec.adaptive else CausalSPC
        self._agent = method(offset_free=True, terminal=True, solver=spec.solver)
        task = spec.linear_task.replace(**_windows(spec, stride, _PASTS))
        with warnings.catch_warnings(action="ignore", category=DDPCWarning):  # the review judges
            data = most_excited(spec.experiments, MOST_STEPS * stride)
            self._agent.fit(data, task, stride=stride)

    def linear_controller(self, tuning: Tuning) -> Controller:
        return self._agent.retune(**self._spec.weights(tuning.move_weight)).controller

    def agent(self, tuning: Tuning) -> PredictiveAgent:
        given = {name: getattr(self._spec.task, name) for name in LIMITS_AND_WEIGHTS}
        return copy.deepcopy(self._agent).retune(**given | self._spec.weights(tuning.move_weight))


Candidate = LoadEstimation | Increments


def candidates(
    spec: Specification, stride: int, model: InnovationModel, beaten: set[str]
) -> Iterator[Candidate]:
    models = spec.models
    if not spec.adaptive:
        slowed = model.slowed(stride // models.stride, models.coordinates.past)
        # On a plant that does not settle, a load at the output would leave a steady error.
        settles = model.radius ** (24 * spec.time_scale / models.stride) < 0.01
        both = (LoadEstimation(spec, stride, slowed, at) for at in (True, False)[: 1 + settles])
        yield from (candidate for candidate in both if candidate.name not in beaten)
    # Increments see no further back than their window.
    in_reach = spec.time_scale / stride <= 1.5 * (25 if spec.adaptive else 12)
    # CausalSPC's caution is a cost of its own, which would alter weights that the user has set.
    is_wanted = in_reach and (spec.adaptive or spec.free_weight is not None)
    if (is_wanted or (spec.adaptive and spec.windows)) and Increments.name not in beaten:
        try:
            yield Increments(spec, stride)
        except InputError:
            if spec.adaptive:
                raise


def _windows(spec: Specification, stride: int, pasts: tuple[int, int]) -> dict[str, int]:
    """Of two time scales, within bounds and what the data can hold; or else the user's."""
    steps = math.ceil(2 * spec.time_scale / stride)
    room = max(max(map(len, spec.experiments)) // stride // 6, 2)
    past, future = (min(max(steps, low), high, room) for low, high in (pasts, _FUTURES))
    return {"past": past, "future": future} | spec.windows
