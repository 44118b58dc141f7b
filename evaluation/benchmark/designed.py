"""An adapter that enters the automatic controller design in the benchmark, as agent "designed".

`design_controller` identifies a model from data and tunes a predictive controller for it, which
then runs in a `Loop`, one measurement at a time. The benchmark instead expects an agent with
`fit(data, task)` and `act(observation)`. `Designed` translates between the two, so that the
procedure meant for real plants is ranked against the other methods.
"""

import math
from typing import Self

from numpy.typing import ArrayLike

from agents import Loop
from agents.protocol import checked_observation
from ddpc_gym import InputError, NotReadyError, Task, Trajectory
from ddpc_gym.checks import Array
from ddpc_gym.task import LIMITS_AND_WEIGHTS
from evaluation.commissioning.design.designing import design_controller


class Designed:
    """The controller of `ddpc-gym design`, with the task's limits and weights.

    Args:
        response: The speed to tune for: "calm", "normal" or "fast".
        adaptive: Whether the controller goes on learning in closed loop.
        force: Whether to run a design that its own checks reject, with the verdict "stop". By
            default `fit` then raises `InputError`, and the episode counts as failed.
    """

    def __init__(
        self, response: str = "normal", adaptive: bool = False, force: bool = False
    ) -> None:
        self.response, self.learns_online, self.force = response, adaptive, force
        self._loop: Loop | None = None

    def fit(self, data: Trajectory | list[Trajectory], task: Task) -> Self:
        """Design a controller from the data. A single trajectory also fills its past window."""
        settings = {name: getattr(task, name) for name in LIMITS_AND_WEIGHTS}
        if task.set_point_rate is None:  # the score is for the scenario's steps, not for ramps
            settings["set_point_rate"] = math.inf
        self.design = design_controller(
            data, response=self.response, adaptive=self.learns_online, **settings
        )
        if self.design.review.verdict == "stop" and not self.force:
            raise InputError(f"The design says stop. {self.design.review.reasons[0]}")
        # Scenarios go beyond the data's ranges on purpose, so turn those warnings off.
        # An episode keeps only its first warning, and these would hide an alarm of the `Loop`.
        self.design.agent.set_point_range = self.design.agent.disturbance_range = None
        self.task, self._loop = task, None
        if isinstance(data, Trajectory):
            before = data[:-1]  # the first observation brings the last row
            d = before.d if task.disturbances else None
            self._loop = Loop(self.design.agent, before.u, before.y, d=d)
        return self

    def act(self, obs: ArrayLike) -> Array:
        """Unpack a benchmark observation for `Loop.step`, and return the next input."""
        if not hasattr(self, "task"):
            raise NotReadyError("Designed has no data yet; call fit(data, task) first.")
        task = self.task
        obs = checked_observation(obs, task.observation_size)
        (u, y, reference), preview = task.split(obs), {}
        if task.disturbances:
            d = task.disturbance(obs)
            preview = {"disturbance": d[task.past - 1], "forecast": d[task.past :]}
        if task.scheduled_bands:
            preview["output_min"], preview["output_max"] = task.bands(obs)
        if task.scheduled_prices:
            preview["input_price"] = task.prices(obs)
        if self._loop is None:  # the episode does not continue from the end of the data
            self._loop = Loop(self.design.agent, u[-1], y[-1], d=preview.get("disturbance"))
        return self._loop.step(y[-1], reference, applied=u[-1], **preview)

    @property
    def failures(self) -> int:
        """The number of steps at which the controller's solvers failed."""
        return self._loop.agent.failures if self._loop else 0
