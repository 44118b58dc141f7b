"""The controller structures that `design` offers to the tuner in `agents.tuning.mpc`.

All are offset-free MPC, and they differ in how they get integral action. With G the plant, u its
input and y its output:

    load at the input     y = G (u + load): `KalmanMPC`, whose predictor estimates the load
    load at the output    y = G u + load: likewise
    increments            `AdaptiveSPC` on the increments of u and y (velocity form); the only
                          candidate if the user asks for an adaptive controller

With a load at the input, or with increments, the controller works against the plant's own lag, much
as a second integrator would. That rejects loads sooner, but can cause hunting (a limit cycle) if
the actuator has backlash or is slow, which a log may hide. The stride is the number of the log's
samples in one control step.
"""

import copy
import warnings
from functools import partial

from agents import AdaptiveSPC, PredictiveAgent
from agents.control.mpc import MPC
from agents.identification.arx.regression import prepend_rest
from agents.identification.diagnostics.excitation import most_excited
from agents.identification.plant_models import MAX_IDENTIFICATION_STEPS
from agents.methods.kalman_mpc import KalmanCandidate, load_places
from agents.tuning.mpc import Kind, Tuning
from agents.tuning.specification import Specification
from ddpc_gym import DDPCWarning
from ddpc_gym.task import LIMITS_AND_WEIGHTS


class IncrementsCandidate:
    """`AdaptiveSPC` in velocity form, with the interface that the tuner expects of a candidate.

    It is fitted once, to the means over `stride` samples, and then retuned for each trial weight.
    """

    name, tunes_load, can_hunt = "increments", False, True

    def __init__(self, spec: Specification, stride: int) -> None:
        self._spec, self.stride = spec, stride
        self._agent = AdaptiveSPC(offset_free=True, terminal=True, solver=spec.solver)
        task = spec.linear_task.replace(**spec.windows_at(stride))
        # Poor data needs no warning here, since the review reports it.
        with warnings.catch_warnings(action="ignore", category=DDPCWarning):
            data = most_excited(spec.plant.experiments, MAX_IDENTIFICATION_STEPS * stride)
            self._agent.fit(prepend_rest(data, task.past * stride), task, stride=stride)

    def linear_controller(self, tuning: Tuning, region: None = None) -> MPC:
        """Return the unconstrained controller, for linear analysis. It has no regions."""
        return self._agent.retune(**self._spec.weights(tuning.log_move_weight)).controller

    def agent(self, tuning: Tuning) -> PredictiveAgent:
        """Return the fitted agent for a tuning, with the user's limits."""
        given = {name: getattr(self._spec.task, name) for name in LIMITS_AND_WEIGHTS}
        tuned = self._spec.weights(tuning.log_move_weight)
        return copy.deepcopy(self._agent).retune(**given | tuned)


def controller_kinds(spec: Specification) -> list[Kind]:
    """Return the structures that suit the specification, as functions from stride to candidate."""
    if spec.adaptive:
        return [partial(IncrementsCandidate, spec)]
    return [partial(KalmanCandidate, spec, load_at=at) for at in load_places(spec)]
