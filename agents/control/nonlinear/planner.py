"""The trajectory optimiser of nonlinear MPC: sequential quadratic programming by iterative LQR.

`NonlinearController` builds one `Planner` per step. An iteration linearises the dynamics along the
current plan and runs a Riccati backward pass. If the resulting step violates a limit, a quadratic
program (QP) corrects it. A backtracking line search then simulates the nonlinear model under the
Riccati feedback.

That iteration finds only a local optimum, so the planner also offers initial guesses: the shifted
previous plan, an LQR around the present state, and random piecewise-constant inputs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from agents.control.nonlinear import stages
from agents.control.nonlinear.stages import Cost
from ddpc_gym.checks import Array

# The line search tries these fractions of the full step. The shorter steps are simulated together,
# and only if the full step, which is usually good, raises the cost.
_STEP_SIZES = (np.ones((1, 1, 1)), np.array([0.5, 0.2, 0.05])[:, None, None])
# The iteration ends when a step lowers the cost by no more than this fraction.
_TOLERANCE = 1e-3
# Each input of a random plan changes its level up to this many times.
_SWITCHES = 3
# Empty arrays stand for absent arguments, so that compiled functions always see the same types.
_NO_GAINS, _NO_STATES, _NO_DRIFT = np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros(0)


class Dynamics(Protocol):
    """A nonlinear model s_{k+1} = f(s_k, u_k, d_k), with inputs u and measured disturbances d.

    The state s has n entries, and begins with the last p outputs and the last m inputs.
    """

    def roll_out(
        self,
        start: Array,
        inputs: Array,
        gains: Array,
        nominal: Array,
        disturbances: Array,
        box: Array,
    ) -> tuple[Array, Array]:
        """Simulate a batch of input sequences from the state `start`.

        Args:
            start: The present state, in shape (n,).
            inputs: The input sequences, in shape (batch, steps, m).
            gains: Feedback gains in shape (steps, m, n), or empty for none. They add `gains_k (s_k
                - nominal_k)` to each input.
            nominal: The states around which the feedback acts, one row per step.
            disturbances: The forecast of d, one row per step.
            box: The lower, upper and rate limits at which the inputs saturate after the feedback,
                in shape (3, steps, m).

        Returns:
            The states, in shape (batch, steps + 1, n), and the variances of the outputs' one-step
            predictions, in shape (batch, steps, p).
        """

    def linearised(self, states: Array) -> tuple[Array, Array]:
        """Return the Jacobians by [s, u] of the next state and of the prediction variances.

        For states of shape (steps + 1, n), they have the shapes (steps, n, n + m) and
        (steps, p, n + m).
        """


@dataclass(slots=True)
class RollOut:
    """A simulated plan.

    Attributes:
        states: The present and the predicted states, which include the planned inputs.
        variances: The variances of the outputs' one-step predictions.
        cost: The total cost, with penalties for violated output and joint limits.
        gains: The feedback that holds the plant to these states, or an empty array.
        status: "unconstrained", the name of the QP solver that was needed, or "failed".
        curvature: The cost of a unit of each output's prediction variance, from the last backward
            pass, if there was one.
    """

    states: Array
    variances: Array
    cost: float
    gains: Array
    status: str = "unconstrained"
    curvature: Array | None = None


class Planner(NamedTuple):
    """The optimal control problem of one step, with the methods that solve it.

    Attributes:
        dynamics: The model to plan through.
        start, disturbances, box: The arguments of the same names of `Dynamics.roll_out`.
        cost: The weights, set-points and soft limits.
        damping: A weight on each input's distance from the plan, which makes each QP's optimum
            unique.
        solve: The QP solver. It takes the planned [y, u] and their linear response to the QP's
            variable d. It returns the best d within the limits, or None, and a status.
    """

    dynamics: Dynamics
    start: Array
    disturbances: Array
    box: Array
    cost: Cost
    damping: Array
    solve: Callable[[Array, Array], tuple[Array | None, str]]

    def inputs_of(self, states: Array) -> Array:
        """Extract the planned inputs, in shape (steps, m), from a plan's states."""
        outputs = len(self.cost.error_weight)
        return states[1:, outputs : outputs + len(self.damping)]

    def best_roll_outs(
        self, inputs: Array, gains: Array = _NO_GAINS, nominal: Array = _NO_STATES, keep: int = 1
    ) -> list[RollOut]:
        """Simulate a batch of input sequences, and return the `keep` cheapest, best first."""
        states, variances = self.dynamics.roll_out(
            self.start, inputs, gains, nominal, self.disturbances, self.box
        )
        costs = stages.total_costs(states, variances, *self.cost)
        best = costs.argsort(kind="stable")[:keep].tolist()
        return [RollOut(states[i], variances[i], costs.item(i), gains) for i in best]

    def warm_start(self, plan: RollOut, shift: NDArray[np.intp]) -> RollOut:
        """Shift the previous step's plan by the indices `shift`, and simulate it from `start`.

        The plan runs under its own feedback. If it was constrained, or its cost has doubled, it
        also runs open loop, and the cheaper of the two is returned. That rule is a heuristic.
        """
        inputs = self.inputs_of(plan.states).take(shift, axis=0)[None]
        if not plan.gains.size:
            return self.best_roll_outs(inputs)[0]
        gains = plan.gains.take(shift, axis=0)
        closed_loop = self.best_roll_outs(inputs, gains, plan.states[1:])[0]
        if plan.status == "unconstrained" and closed_loop.cost < 2 * abs(plan.cost):
            return closed_loop
        return min(closed_loop, self.best_roll_outs(inputs)[0], key=cost_of)

    def improve(self, plan: RollOut, iterations: int) -> RollOut:
        """Return the plan after at most `iterations` iterations.

        Its status is "failed" only if the QP of the first iteration has no solution.
        """
        for done in range(iterations):
            better = self._iterate(plan)
            if better.status == "failed":
                return plan if done else better
            plan, decrease = better, plan.cost - better.cost
            if decrease <= _TOLERANCE * abs(plan.cost):
                break
        return plan

    def lqr_plan(self) -> RollOut:
        """Return the plan under the LQR feedback for the dynamics linearised at `start`.

        On a plant that diverges within a few steps, no open-loop guess is worth improving.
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
        """Draw `count` random piecewise-constant plans, and return the `keep` cheapest.

        `span` holds the inputs' lowest and highest levels, in shape (2, m). Half of the plans are
        bang-bang between these, because a swing-up needs inputs that go from limit to limit.
        """
        steps, inputs = self.box.shape[1:]
        times = rng.integers(0, steps, (_SWITCHES, count, 1, inputs))
        phases = (times <= np.arange(steps)[:, None]).sum(axis=0)
        levels = rng.uniform(-1.0, 1.0, (count, _SWITCHES + 1, inputs))
        levels[::2] = np.sign(levels[::2, :1]) * (-1.0) ** np.arange(_SWITCHES + 1)[:, None]
        unit = np.take_along_axis(levels, phases, axis=1)
        return self.best_roll_outs((span[0] + span[1] + unit * (span[1] - span[0])) / 2, keep=keep)

    def _iterate(self, plan: RollOut) -> RollOut:
        """Run one iteration: backward pass, a QP if a limit is violated, and line search."""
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
    """Return the plan's cost, as a key for `min`."""
    return plan.cost
