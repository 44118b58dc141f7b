"""The wrapper that lets linear MPC control a Hammerstein-Wiener plant, by inverting its curves.

The plant is linear between the linearised signals v = f(u) and z = g(y), where f and g are
increasing functions of single inputs and outputs, such as a valve's characteristic. `design` uses
this controller when it finds such a nonlinearity. The controller maps each observation through f
and g, solves the quadratic program of `MPC` in v and z, and returns u = f^-1(v).

Limits on a level map exactly. Rate limits and joint limits a u <= b are approximated around the
last input u:

    |dv| <= (f(u + rate_max) - f(u - rate_max)) / 2,    a v <= b + a (f(u) - u).

The returned input is saturated once more in the user's units, so hard limits hold exactly. Weights
and prices apply to the linearised signals. Code that handles the controller's inner signals needs
only `to_model` and `to_plant`, and knows nothing of the curves.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from agents.control.mpc import MPC, task_per_step
from agents.control.plan import Plan
from agents.models.hammerstein_wiener import HammersteinWiener
from ddpc_gym import InputError, Task
from ddpc_gym.checks import Array

_LEVEL_SETTINGS = ("input_min", "input_max", "input_level", "output_min", "output_max")


class HammersteinWienerMPC(MPC):
    """An `MPC` that works between static input and output nonlinearities.

    `task`, `act`, `limited_to` and `plan` are in the user's units. All other members are in the
    linearised signals. The arguments after `curves` are those of `MPC`.
    """

    def __init__(self, curves: HammersteinWiener, task: Task, *arguments: Any) -> None:
        self.curves = curves
        super().__init__(self._linearised_task(task), *arguments)
        self.task, self._user_step_task = task.locked(), task_per_step(task, self.scaling.stride)
        self._sent: list[float] = []
        self._follows_input = follows_input(task, curves)

    @classmethod
    def around(cls, linear: MPC, curves: HammersteinWiener) -> "HammersteinWienerMPC":
        """Wrap a controller that was fitted to linearised data, for a task in the user's units."""
        parts = (linear.scaling, linear.predictor, linear.solver, linear.terminal, None)
        return cls(curves, linear.task, *parts, linear.observer and linear.observer.window.values)

    def act(self, obs: Array) -> Array:
        previous = obs[self._last_input].tolist()
        wanted = self._act_linearised(self.curves.observation(self.task, obs), previous)
        u = self.curves.inputs.inverse(wanted).tolist()
        self._sent = self._user_step_task.limit(u, previous, self._moved)
        return np.array(self._sent)

    def act_batch(self, clones: Sequence[Any], obs: Array) -> Array:
        """Act for a batch of simulated loops, which have no run-time limits and show no `plan`."""
        # The nonlinearities take longer than a step without a solver, so they map all rows at once.
        previous, linearised = obs[:, self._last_input], self.curves.observation(self.task, obs)
        each = zip(clones, linearised, previous.tolist(), strict=True)
        wanted = np.array([clone._act_linearised(row, u) for clone, row, u in each])
        return self._user_step_task.limit_batch(self.curves.inputs.inverse(wanted), previous)

    @property
    def plan(self) -> Plan | None:
        if (plan := super().plan) is None:
            return None
        inputs = np.vstack([self._sent, self.curves.inputs.inverse(plan.inputs[1:])])
        return plan._changed(inputs=inputs, outputs=self.curves.outputs.inverse(plan.outputs))

    def _act_linearised(self, obs: Array, previous: list[float]) -> Array:
        """Return v for a linearised observation. The `previous` input is in the user's units."""
        given = self._moved  # the limits that the caller has set for this step, in the user's units
        self._moved = self.curves.linearised_limits(given)
        try:
            if self._follows_input:
                u = self._user_step_task.limit(previous, previous, given)
                self._moved |= self._limits_at(np.array(u))
            return super().act(obs)
        finally:
            self._moved = given

    def to_model(self, kind: str, signal: Array) -> Array:
        if kind == "observation":
            return self.curves.observation(self.task, signal)
        return self.curves.linearised_limits({kind: signal})[kind]

    def to_plant(self, kind: str, signal: Array) -> Array:
        return (self.curves.inputs if kind == "input" else self.curves.outputs).inverse(signal)

    def _similar(self, *arguments: Any) -> Self:
        return type(self)(self.curves, *arguments)

    def _linearised_task(self, task: Task) -> Task:
        """Map the task's levels and limits to the linearised signals."""
        given = {name: v for name in _LEVEL_SETTINGS if (v := getattr(task, name)) is not None}
        changes: dict[str, Any] = self.curves.linearised_limits(given)
        if task.terms or task.input_values:
            raise InputError(
                "A controller with static nonlinearities takes no terms and no input_values. Use "
                "the task's other weights and limits, or fit a KernelSPC to the log."
            )
        if task.joint_limits is not None:
            # Each step replaces these bounds, but a `Task` accepts only feasible ones.
            origin = [0.0] * task.inputs
            u = np.array(task.limit(origin, origin))  # a feasible input
            bounds = self._joint_max(task.joint_limits, u)
            changes["joint_limits"] = np.column_stack([task.joint_limits[:, :-1], bounds])
        return task.replace(**changes)

    def _limits_at(self, u: Array) -> dict[str, Array]:
        """Return the rate and joint limits on v, approximated around the input `u`."""
        task = self._user_step_task
        below, above = self.curves.inputs.forward(u + np.outer([-1, 1], task.rate_max))
        limits = {"rate_max": (above - below)[None] / 2}
        if task.joint_limits is not None:
            limits["joint_max"] = self._joint_max(task.joint_limits, u)[None]
        return limits

    def _joint_max(self, joint: Array, u: Array) -> Array:
        return joint[:, -1] + joint[:, :-1] @ (self.curves.inputs.forward(u) - u)


def curves_of(controller: object) -> HammersteinWiener:
    """Return a controller's static nonlinearities, which are none unless it wraps a plant's."""
    return getattr(controller, "curves", HammersteinWiener())


def follows_input(task: Task, curves: HammersteinWiener) -> bool:
    """Whether rate or joint limits on v depend on the last input, through a curve's slope."""
    is_coupled = np.isfinite(task.rate_max) | (task.joint_limits is not None)
    return bool(is_coupled[list(curves.inputs)].any())
