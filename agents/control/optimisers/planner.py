"""One step's trajectory optimisation: sequential quadratic programming by iterative LQR.

The nonlinear optimisers build one `Planner` per step. An iteration linearises the dynamics along
the current plan and runs a Riccati backward pass. If the resulting step violates a limit, a
quadratic program (QP) corrects it. A backtracking line search then simulates the nonlinear model
under the Riccati feedback.

That iteration finds only a local optimum, so the planner also offers initial guesses: the shifted
previous plan, an LQR around the present state, and random piecewise-constant inputs.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from agents.control.optimisers import plan_cost, riccati
from agents.control.optimisers.dynamics import Dynamics, Estimate, Linearisation
from agents.control.optimisers.plan_cost import CostTable, OwnCost, StageRows
from agents.control.optimisers.roll_out import InputLaw
from agents.control.qp.program import Program
from agents.control.qp.solvers import SOLVERS
from ddpc_gym import checks
from ddpc_gym.checks import Array

# The line search tries these fractions of the full step. A compiled model tries the shorter ones
# only if the full step, which is usually good, raises the cost.
_STEP_SIZES = np.array([1.0, 0.5, 0.2, 0.05])[:, None, None]
# The iteration ends when a step lowers the cost by no more than this fraction.
_TOLERANCE = 1e-3
# Each input of a random plan changes its level up to this many times.
_SWITCHES = 3
# Empty arrays stand for absent arguments, so that compiled functions always see the same types.
_NO_GAINS, _NO_STATES, _NO_DRIFT = np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros(0)


@dataclass(slots=True)
class RollOut:
    """A simulated plan.

    Attributes:
        states: The present and the predicted states s = [x, last u].
        signals: The outputs and inputs [y, u], from the step before the plan on.
        variances: The variances of the outputs' one-step predictions.
        cost: The total cost, with penalties for violated limits.
        gains: The feedback that holds the plant to these states, or an empty array.
        status: "unconstrained", the name of the QP solver that was needed, or "failed".
        curvature: The cost of a unit of each output's prediction variance, from the last backward
            pass, if there was one.
    """

    states: Array
    signals: Array
    variances: Array
    cost: float
    gains: Array
    status: str = "unconstrained"
    curvature: Array | None = None


@dataclass(slots=True)
class Planner:
    """The optimal control problem of one step, with the methods that solve it.

    Attributes:
        dynamics, estimate: The model to plan through, and its state.
        start: The present state s = [x, last u].
        disturbances, box: As in `InputLaw`.
        rows, table, own_cost: The cost and the limits.
        variance_weight: The weight on the variance of each output's one-step prediction.
        damping: A weight on each input's distance from the plan, which makes each QP's optimum
            unique.
        solvers: The names of the QP solvers, in the order in which to try them.
    """

    dynamics: Dynamics
    estimate: Estimate
    start: Array
    disturbances: Array
    box: Array
    rows: StageRows
    table: CostTable
    own_cost: OwnCost | None
    variance_weight: Array
    damping: Array
    solvers: list[str]

    def inputs_of(self, plan: RollOut) -> Array:
        """Return a plan's inputs, in shape (steps, m)."""
        return plan.states[1:, -len(self.damping) :]

    def best_roll_outs(
        self,
        inputs: Array,
        gains: Array = _NO_GAINS,
        nominal: Array = _NO_STATES,
        open_loop: int = 0,
        keep: int = 1,
    ) -> list[RollOut]:
        """Simulate a batch of plans, and return the `keep` cheapest, best first.

        The arguments are those of `InputLaw`.
        """
        states, signals, variances = self._simulate(inputs, gains, nominal, open_loop)
        costs = plan_cost.total_costs(signals, variances, self.variance_weight, *self.table)
        if self.own_cost:
            costs += self.own_cost.totals(signals)
        best = costs.argsort(kind="stable")[:keep].tolist()
        return [RollOut(states[i], signals[i], variances[i], costs.item(i), gains) for i in best]

    def warm_start(self, plan: RollOut, shift: NDArray[np.intp]) -> RollOut:
        """Shift the previous step's plan by the indices `shift`, and simulate it from `start`.

        The plan runs under its own feedback and in open loop, and the cheaper is returned. As a
        heuristic, a compiled model skips the second unless the plan was constrained, or its cost
        has doubled.
        """
        inputs = self.inputs_of(plan).take(shift, axis=0)[None]
        if not plan.gains.size:
            return self.best_roll_outs(inputs)[0]
        feedback = plan.gains.take(shift, axis=0), plan.states[1:]
        if not self.dynamics.compiled_step:
            return self.best_roll_outs(inputs.repeat(2, 0), *feedback, open_loop=1)[0]
        closed_loop = self.best_roll_outs(inputs, *feedback)[0]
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
        steps, m = self.box.shape[1:]
        held = self.start[None, None, -m:].copy()
        first, signals, variances = (part[0] for part in self._simulate(held))
        if not math.isfinite(first.sum()):
            return self.best_roll_outs(held.repeat(steps, axis=1))[0]
        states, signals = (np.tile(part[0], (steps + 1, 1)) for part in (first, signals))
        states[1:, -m:] = signals[1:, -m:] = first[1, -m:]
        frozen = [part[:1].repeat(steps + 1, axis=0) for part in self._linearise(first)]
        slopes = Linearisation(frozen[0][1:], frozen[1][1:], frozen[2])
        drift, certain = (first[1] - self.start)[:-m], np.zeros((steps, variances.shape[1]))
        gains, feedforward, *_ = self._backward_pass(signals, certain, drift, slopes)
        return self.best_roll_outs((states[1:, -m:] + feedforward)[None], gains, states)[0]

    def outputs_under(self, inputs: Array) -> Array:
        """Return the outputs of a batch of plans in open loop, in shape (batch, steps, p)."""
        return self._simulate(inputs)[1][:, 1:, : len(self.variance_weight)]

    def random_inputs(self, rng: np.random.Generator, count: int, span: Array) -> Array:
        """Draw `count` random piecewise-constant plans, in shape (count, steps, m).

        `span` holds the inputs' lowest and highest levels, in shape (2, m). Half of the plans are
        bang-bang between these, because a swing-up needs inputs that go from limit to limit.
        """
        steps, inputs = self.box.shape[1:]
        times = rng.integers(0, steps, (_SWITCHES, count, 1, inputs))
        phases = (times <= np.arange(steps)[:, None]).sum(axis=0)
        levels = rng.uniform(-1.0, 1.0, (count, _SWITCHES + 1, inputs))
        levels[::2] = np.sign(levels[::2, :1]) * (-1.0) ** np.arange(_SWITCHES + 1)[:, None]
        unit = np.take_along_axis(levels, phases, axis=1)
        return (span[0] + span[1] + unit * (span[1] - span[0])) / 2

    def _simulate(
        self,
        inputs: Array,
        gains: Array = _NO_GAINS,
        nominal: Array = _NO_STATES,
        open_loop: int = 0,
    ) -> tuple[Array, Array, Array]:
        fixed = self.box, self.dynamics.values, self.disturbances, self.estimate.offset
        law = InputLaw(inputs, open_loop, gains, nominal, *fixed)
        return self.dynamics.simulate(self.estimate.model, self.start, law)

    def _linearise(self, states: Array) -> Linearisation:
        disturbances = self.disturbances[: len(states) - 1]
        return self.dynamics.linearise(self.estimate.model, states, disturbances, self.box)

    def _backward_pass(
        self, signals: Array, variances: Array, drift: Array, slopes: Linearisation
    ) -> tuple[Array, Array, Array, Array]:
        costs = self.rows.hessian, plan_cost.half_gradients(signals, *self.table)
        if self.own_cost:
            costs = self.own_cost.added_to(signals, *costs)
        weight = self.variance_weight
        return riccati.backward_pass(*costs, variances, weight, drift, self.damping, *slopes)

    def _iterate(self, plan: RollOut) -> RollOut:
        """Run one iteration: backward pass, a QP if a limit is violated, and line search."""
        if not (math.isfinite(plan.cost) or checks.is_finite(plan.signals)):
            return replace(plan, status="failed")
        slopes, status = self._linearise(plan.states), "unconstrained"
        gains, feedforward, whitener, curvature = self._backward_pass(
            plan.signals, plan.variances, _NO_DRIFT, slopes
        )
        changes = riccati.linear_responses(gains, feedforward[..., None], *slopes)
        stepped = plan.signals + changes[..., 0]
        if not plan_cost.meets_limits(stepped, *self.table):
            steps, inputs = feedforward.shape
            whiteners = np.zeros((steps, inputs, steps, inputs))
            whiteners[np.arange(steps), :, np.arange(steps)] = whitener
            response = riccati.linear_responses(
                gains, whiteners.reshape(steps, inputs, -1), *slopes
            )
            d, status = self._solve_qp(stepped, response)
            if d is None:
                return replace(plan, status="failed")
            feedforward += (whitener @ d.reshape(steps, inputs, 1))[..., 0]
        nominal, trials = plan.states, self.inputs_of(plan) + _STEP_SIZES * feedforward
        for batch in (trials[:1], trials[1:]) if self.dynamics.compiled_step else (trials,):
            trial = self.best_roll_outs(batch, gains, nominal)[0]
            if trial.cost <= plan.cost:
                plan = trial
                break
        return RollOut(
            plan.states, plan.signals, plan.variances, plan.cost, gains, status, curvature
        )

    def _solve_qp(self, signals: Array, response: Array) -> tuple[Array | None, str]:
        """Minimise |d|^2 such that the [y, u] given by signals + response d meet the limits.

        Soft limits get slack variables. Return d and the solver's name, or (None, "failed").
        """
        if not math.isfinite(signals.sum() + response.sum()):
            return None, "failed"
        table, is_soft = self.table, self.rows.is_soft
        limits, size = slice(table.penalties, None), signals.shape[1]
        both = np.concatenate([response, signals[..., None]], axis=-1)
        values = table.rows[limits, :size] @ both[1:] + table.rows[limits, size:] @ both[:-1]
        lower, upper = (table.bounds[..., limits] - values[..., -1]).reshape(2, -1)
        constraints = values[..., :-1].reshape(len(lower), -1)
        if is_soft.any():
            slack = np.eye(len(lower))[:, np.tile(is_soft, len(values))]
            constraints = np.hstack([constraints, slack / -math.sqrt(table.weights[-1])])
        scale = np.abs(constraints).max()
        program = Program.from_constraints(constraints / scale)
        for name in self.solvers:
            if (d := SOLVERS[name](program).solve(lower, upper)) is not None:
                return d[: response.shape[-1]] / scale, name
        return None, "failed"


def cost_of(plan: RollOut) -> float:
    """Return the plan's cost, as a key for `min`."""
    return plan.cost
