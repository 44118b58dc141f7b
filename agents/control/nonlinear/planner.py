"""Improve a plan by successive quadratic programs, and search for one where that is not enough."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from agents.control.nonlinear import stages
from agents.control.nonlinear.stages import Cost
from ddpc_gym.checks import Array

# Shares of a program's step. The first is tried alone, since it is usually good.
_STEP_SIZES = (np.ones((1, 1, 1)), np.array([0.5, 0.2, 0.05])[:, None, None])
# A step that gains less than this share of the cost ends the iteration.
_TOLERANCE = 1e-3
_SWITCHES = 3
_NO_GAINS, _NO_STATES, _NO_DRIFT = np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros(0)


class Dynamics(Protocol):
    """s_{k+1} = f(s_k, u_k, d_k), for a state that begins with the last outputs and inputs."""

    def roll_out(
        self,
        start: Array,
        inputs: Array,
        gains: Array,
        nominal: Array,
        disturbances: Array,
        box: Array,
    ) -> tuple[Array, Array]:
        """States, and the variances of the outputs' one-step predictions, for lanes of inputs.

        Each input gains `gains_k (s_k - around_k)`, if there are gains, and is then kept within
        the low, high and rate of `box`. `ahead` holds the disturbances.
        """

    def linearised(self, states: Array) -> tuple[Array, Array]:
        """By step, the slopes in [s, u] of the next state and of those variances."""


@dataclass(slots=True)
class RollOut:
    """A plan with its predicted states and doubts, and the feedback that holds it to them."""

    states: Array
    variances: Array
    cost: float
    gains: Array
    status: str = "unconstrained"
    curvature: Array | None = None


class Planner(NamedTuple):
    """One step's problem.

    Attributes:
        start, ahead, box: As for `Dynamics.roll_out`.
        damping: A weight on each input's distance from the plan, so that a program has one optimum.
        solve: From the planned [y, u] and their response to d, to the best d within the limits
            and the solver's name.
    """

    dynamics: Dynamics
    start: Array
    disturbances: Array
    box: Array
    cost: Cost
    damping: Array
    solve: Callable[[Array, Array], tuple[Array | None, str]]

    def inputs_of(self, states: Array) -> Array:
        outputs = len(self.cost.error_weight)
        return states[1:, outputs : outputs + len(self.damping)]

    def best_roll_outs(
        self, inputs: Array, gains: Array = _NO_GAINS, nominal: Array = _NO_STATES, keep: int = 1
    ) -> list[RollOut]:
        """The best of some lanes of inputs."""
        states, variances = self.dynamics.roll_out(
            self.start, inputs, gains, nominal, self.disturbances, self.box
        )
        costs = stages.total_costs(states, variances, *self.cost)
        best = costs.argsort(kind="stable")[:keep].tolist()
        return [RollOut(states[i], variances[i], costs.item(i), gains) for i in best]

    def warm_start(self, plan: RollOut, shift: NDArray[np.intp]) -> RollOut:
        """The last step's plan from today's state: under its feedback, or as it was."""
        inputs = self.inputs_of(plan.states).take(shift, axis=0)[None]
        if not plan.gains.size:
            return self.best_roll_outs(inputs)[0]
        gains = plan.gains.take(shift, axis=0)
        closed_loop = self.best_roll_outs(inputs, gains, plan.states[1:])[0]
        if plan.status == "unconstrained" and closed_loop.cost < 2 * abs(plan.cost):
            return closed_loop
        return min(closed_loop, self.best_roll_outs(inputs)[0], key=cost_of)

    def improve(self, plan: RollOut, iterations: int) -> RollOut:
        """After at most so many programs. Its status is "failed" if the first has no solution."""
        for done in range(iterations):
            better = self._iterate(plan)
            if better.status == "failed":
                return plan if done else better
            plan, decrease = better, plan.cost - better.cost
            if decrease <= _TOLERANCE * abs(plan.cost):
                break
        return plan

    def lqr_plan(self) -> RollOut:
        """Under the feedback that would be best if the dynamics stayed as they are here.

        A plant that falls within a few steps leaves no plan without feedback worth improving.
        """
        states = np.tile(self.start, (len(self.disturbances) + 1, 1))
        inputs = self.inputs_of(states)
        moved, variances = self.dynamics.roll_out(
            self.start, inputs[None, :1].copy(), _NO_GAINS, _NO_STATES, self.disturbances, self.box
        )
        frozen = (np.repeat(a, len(inputs), 0) for a in self.dynamics.linearised(states[:2]))
        drift, variances = moved[0, 1] - self.start, np.zeros((len(inputs), variances.shape[2]))
        gains, feedforward, *_ = stages.backward_pass(
            states, drift, variances, *frozen, self.damping, *self.cost
        )
        return self.best_roll_outs((inputs + feedforward)[None], gains, states)[0]

    def random_plans(
        self, rng: np.random.Generator, count: int, span: Array, keep: int
    ) -> list[RollOut]:
        """The best of `count` random plans that switch between levels within `span`.

        A swing is pumped from limit to limit, so half of them use only those.
        """
        steps, inputs = self.box.shape[1:]
        times = rng.integers(0, steps, (_SWITCHES, count, 1, inputs))
        phases = (times <= np.arange(steps)[:, None]).sum(axis=0)
        levels = rng.uniform(-1.0, 1.0, (count, _SWITCHES + 1, inputs))
        levels[::2] = np.sign(levels[::2, :1]) * (-1.0) ** np.arange(_SWITCHES + 1)[:, None]
        unit = np.take_along_axis(levels, phases, axis=1)
        return self.best_roll_outs((span[0] + span[1] + unit * (span[1] - span[0])) / 2, keep=keep)

    def _iterate(self, plan: RollOut) -> RollOut:
        states, cost = plan.states, self.cost
        outputs, (steps, inputs) = len(cost.error_weight), self.box.shape[1:]
        jacobians, variance_jacobians = self.dynamics.linearised(states)
        gains, feedforward, whitener, curvature = stages.backward_pass(
            states, _NO_DRIFT, plan.variances, jacobians, variance_jacobians, self.damping, *cost
        )
        changes = stages.linear_responses(jacobians, gains, feedforward[..., None], outputs)
        status = "unconstrained"
        if not stages.meets_limits(states, changes, self.box, cost.band, cost.joint):
            whiteners = np.zeros((steps, inputs, steps, inputs))
            whiteners[np.arange(steps), :, np.arange(steps)] = whitener
            response = stages.linear_responses(
                jacobians, gains, whiteners.reshape(steps, inputs, -1), outputs
            )
            d, status = self.solve(states[1:, : outputs + inputs] + changes[..., 0], response)
            if d is None:
                return RollOut(states, plan.variances, plan.cost, plan.gains, "failed")
            feedforward += (whitener @ d.reshape(steps, inputs, 1))[..., 0]
        for step_sizes in _STEP_SIZES:
            stepped = self.inputs_of(states) + step_sizes * feedforward
            trial = self.best_roll_outs(stepped, gains, states)[0]
            if trial.cost <= plan.cost:
                plan = trial
                break
        return RollOut(plan.states, plan.variances, plan.cost, gains, status, curvature)


def cost_of(plan: RollOut) -> float:
    return plan.cost
