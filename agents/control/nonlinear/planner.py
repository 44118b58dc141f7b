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
_CONVERGED = 1e-3
_SWITCHES = 3
_NO_GAINS, _NOWHERE, _NO_DRIFT = np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros(0)


class Dynamics(Protocol):
    """s_{k+1} = f(s_k, u_k, d_k), for a state that begins with the last outputs and inputs."""

    def roll_out(
        self, start: Array, inputs: Array, gains: Array, around: Array, ahead: Array, box: Array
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
    doubts: Array
    cost: float
    gains: Array
    status: str = "unconstrained"
    prices: Array | None = None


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
    ahead: Array
    box: Array
    cost: Cost
    damping: Array
    solve: Callable[[Array, Array], tuple[Array | None, str]]

    def inputs_of(self, states: Array) -> Array:
        outputs = len(self.cost.error_weight)
        return states[1:, outputs : outputs + len(self.damping)]

    def paths(
        self, inputs: Array, gains: Array = _NO_GAINS, around: Array = _NOWHERE, most: int = 1
    ) -> list[RollOut]:
        """The best of some lanes of inputs."""
        states, doubts = self.dynamics.roll_out(
            self.start, inputs, gains, around, self.ahead, self.box
        )
        costs = stages.totals(states, doubts, *self.cost)
        best = costs.argsort(kind="stable")[:most].tolist()
        return [RollOut(states[i], doubts[i], costs.item(i), gains) for i in best]

    def continued(self, path: RollOut, shift: NDArray[np.intp]) -> RollOut:
        """The last step's plan from today's state: under its feedback, or as it was."""
        inputs = self.inputs_of(path.states).take(shift, axis=0)[None]
        if not path.gains.size:
            return self.paths(inputs)[0]
        held = self.paths(inputs, path.gains.take(shift, axis=0), path.states[1:])[0]
        if path.status == "unconstrained" and held.cost < 2 * abs(path.cost):
            return held
        return min(held, self.paths(inputs)[0], key=cost_of)

    def improved(self, path: RollOut, programs: int) -> RollOut:
        """After at most so many programs. Its status is "failed" if the first has no solution."""
        for done in range(programs):
            better = self._stepped(path)
            if better.status == "failed":
                return path if done else better
            path, gain = better, path.cost - better.cost
            if gain <= _CONVERGED * abs(path.cost):
                break
        return path

    def regulated(self) -> RollOut:
        """Under the feedback that would be best if the dynamics stayed as they are here.

        A plant that falls within a few steps leaves no plan without feedback worth improving.
        """
        states = np.tile(self.start, (len(self.ahead) + 1, 1))
        inputs = self.inputs_of(states)
        moved, doubts = self.dynamics.roll_out(
            self.start, inputs[None, :1].copy(), _NO_GAINS, _NOWHERE, self.ahead, self.box
        )
        here = (np.repeat(a, len(inputs), 0) for a in self.dynamics.linearised(states[:2]))
        drift, doubts = moved[0, 1] - self.start, np.zeros((len(inputs), doubts.shape[2]))
        gains, push, *_ = stages.riccati(states, drift, doubts, *here, self.damping, *self.cost)
        return self.paths((inputs + push)[None], gains, states)[0]

    def guesses(
        self, rng: np.random.Generator, count: int, span: Array, most: int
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
        return self.paths((span[0] + span[1] + unit * (span[1] - span[0])) / 2, most=most)

    def _stepped(self, path: RollOut) -> RollOut:
        states, cost = path.states, self.cost
        outputs, (steps, inputs) = len(cost.error_weight), self.box.shape[1:]
        slopes, doubt_slopes = self.dynamics.linearised(states)
        gains, push, whitener, prices = stages.riccati(
            states, _NO_DRIFT, path.doubts, slopes, doubt_slopes, self.damping, *cost
        )
        changes, status = stages.responses(slopes, gains, push[..., None], outputs), "unconstrained"
        if not stages.is_within(states, changes, self.box, cost.band, cost.joint):
            each = np.zeros((steps, inputs, steps, inputs))
            each[np.arange(steps), :, np.arange(steps)] = whitener
            response = stages.responses(slopes, gains, each.reshape(steps, inputs, -1), outputs)
            d, status = self.solve(states[1:, : outputs + inputs] + changes[..., 0], response)
            if d is None:
                return RollOut(states, path.doubts, path.cost, path.gains, "failed")
            push += (whitener @ d.reshape(steps, inputs, 1))[..., 0]
        for sizes in _STEP_SIZES:
            trial = self.paths(self.inputs_of(states) + sizes * push, gains, states)[0]
            if trial.cost <= path.cost:
                path = trial
                break
        return RollOut(path.states, path.doubts, path.cost, gains, status, prices)


def cost_of(path: RollOut) -> float:
    return path.cost
