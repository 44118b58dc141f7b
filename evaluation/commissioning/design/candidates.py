"""The kinds of controller that `design` tries. They differ in their integral action.

    load at the input     y = G (u + load): `KalmanMPC`, whose predictor estimates the load
    load at the output    y = G u + load: likewise
    increments            `AdaptiveSPC` on the increments of u and y, if the user asks it to adapt

The first and the last work against the plant's own lag, much as a second integrator would. That
rejects loads sooner, but can hunt if the actuator has backlash or is slow, which a log may hide.
"""

import copy
import warnings
from functools import partial

from agents import AdaptiveSPC, PredictiveAgent
from agents.control.controller import Controller
from agents.identification.arx.regression import after_rest
from agents.identification.diagnostics.excitation import most_excited
from agents.identification.plant_models import MOST_STEPS
from agents.methods.kalman_mpc import KalmanCandidate, load_places
from agents.tuning.mpc import Kind, Tuning
from agents.tuning.specification import Specification
from ddpc_gym import DDPCWarning
from ddpc_gym.task import LIMITS_AND_WEIGHTS


class IncrementsCandidate:
    """`AdaptiveSPC` in velocity form, on the means over `stride` samples, as the tuner takes it."""

    name, tunes_load, can_hunt = "increments", False, True

    def __init__(self, spec: Specification, stride: int) -> None:
        self._spec, self.stride = spec, stride
        self._agent = AdaptiveSPC(offset_free=True, terminal=True, solver=spec.solver)
        task = spec.linear_task.replace(**spec.windows_at(stride))
        with warnings.catch_warnings(action="ignore", category=DDPCWarning):  # the review judges
            data = most_excited(spec.plant.experiments, MOST_STEPS * stride)
            self._agent.fit(after_rest(data, task.past * stride), task, stride=stride)

    def linear_controller(self, tuning: Tuning) -> Controller:
        """The law without limits."""
        return self._agent.retune(**self._spec.weights(tuning.log_move_weight)).controller

    def agent(self, tuning: Tuning) -> PredictiveAgent:
        """The fitted agent, with the user's limits."""
        given = {name: getattr(self._spec.task, name) for name in LIMITS_AND_WEIGHTS}
        tuned = self._spec.weights(tuning.log_move_weight)
        return copy.deepcopy(self._agent).retune(**given | tuned)


def controller_kinds(spec: Specification) -> list[Kind]:
    """The kinds that suit the specification, each as a function of the stride."""
    if spec.adaptive:
        return [partial(IncrementsCandidate, spec)]
    return [partial(KalmanCandidate, spec, load_at=at) for at in load_places(spec)]
