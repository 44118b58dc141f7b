"""Sampling: the MPC's optimiser for a one-step model with a user's cost or with discrete inputs.

Neither needs to be smooth, since plans are compared only by their simulated cost. If all inputs are
discrete and there are few enough plans, all are tried. Otherwise a heuristic evolution strategy
keeps the best plan so far, and lets a batch of rivals compete with it for a few generations:

- the plan with a stretch of one input set to a random level, or shifted by a random amount;
- the plan with its later part a little earlier or later.

Half of the rivals run under the plan's own feedback, without which an unstable plant would make all
of them worse. The search starts from the result of `SuccessiveQP`, on a quadratic model of the cost
and with discrete inputs rounded. That gives the feedback and the random restarts, and it finds a
smooth optimum far more precisely than samples can.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from agents.control.optimisers.dynamics import Estimate
from agents.control.optimisers.plan_cost import OwnCost, check_cost
from agents.control.optimisers.planner import Planner, RollOut
from agents.control.optimisers.successive import SuccessiveQP
from agents.control.problem import Problem
from agents.models.model import Model
from ddpc_gym.checks import Array
from ddpc_gym.problem.limits import MAX_COMBINATIONS

# A generation has this many rivals. A step has the first number of generations, and the start of an
# episode the second.
_RIVALS, _GENERATIONS = 48, (2, 12)
# The quadratic model of such a cost holds only nearby, and a linear one has no optimum. So moving
# an input by its scale costs this fraction of a typical stage. 1e-5 and 0.1 do about as well.
_DAMPING = 1e-2


class Sampling(SuccessiveQP):
    """The MPC's `Optimiser` for a `Model` whose problem is not a smooth, quadratic one."""

    def __init__(self, problem: Problem, model: Model, solver: str) -> None:
        task, self._all_plans = problem.task, None
        if task.discrete.all():
            assert task.input_values is not None
            choices = [values or () for values in task.input_values] * task.future
            if math.prod(map(len, choices)) <= MAX_COMBINATIONS:
                plans = np.array([*itertools.product(*choices)])
                self._all_plans = plans.reshape(len(plans), task.future, task.inputs)
        if problem.cost:  # refuse a faulty cost now, and not in `act`
            check_cost(problem.cost, task, problem.scaling)
        super().__init__(problem, model, solver)

    def _set_up(self, problem: Problem, typical_cost: float) -> None:
        super()._set_up(problem, typical_cost)
        self._damping = _DAMPING * typical_cost / self._u_scale**2

    def _start_afresh(self, estimate: Estimate, previous: list[float]) -> None:
        super()._start_afresh(estimate, previous)
        if own := self._own_cost(estimate.obs):
            spread = self._cost_spread(own, estimate.obs)
            self._set_up(self.problem, spread or self.problem.typical_cost)

    def _cost_spread(self, own: OwnCost, obs: Array) -> float:
        """Return the standard deviation of a user's cost near the last output.

        It stands for the typical cost of a stage, which scales the optimiser's own weights.
        """
        y, (low, high) = self.problem.task.split(obs)[1][-1], self._span
        y = y + own.scale[: len(y)] * self._rng.standard_normal((_RIVALS, len(y)))
        u = self._rng.uniform(low, high, (_RIVALS, len(low)))
        costs = own.of_rows(np.hstack([y, u, own.disturbances[:1].repeat(_RIVALS, axis=0)]))
        return float(costs[np.isfinite(costs)].std()) if np.isfinite(costs).any() else 0.0

    def _optimise(self, planner: Planner, is_warm: bool) -> RollOut:
        plan = super()._optimise(planner, is_warm)
        if self._all_plans is not None:
            return replace(planner.best_roll_outs(self._all_plans)[0], status="enumeration")
        for _ in range(_GENERATIONS[not is_warm]):
            rivals = self._rivals(planner, planner.inputs_of(plan))
            plan = planner.best_roll_outs(rivals, plan.gains, plan.states, _RIVALS // 2)[0]
        return replace(plan, status="sampling")

    def _is_poor(self, plan: RollOut, planner: Planner) -> bool:
        """A user's cost has no set-point to tell a good plan by, so the search never rests."""
        return bool(planner.own_cost) or super()._is_poor(plan, planner)

    def _rivals(self, planner: Planner, inputs: Array) -> Array:
        """Return a generation of plans, of which the first is `inputs` itself."""
        rng, (steps, m), (low, high) = self._rng, inputs.shape, self._span
        count, time = _RIVALS, np.arange(steps)
        # Early steps matter most, and short changes are the likeliest to help.
        first = (steps * rng.random((count, 1)) ** 2).astype(int)
        lengths = (steps + 1) ** rng.random((count, 1))
        stretch = (first <= time) & (time < first + lengths.astype(int))
        changed = stretch[..., None] & (rng.integers(m, size=(count, 1, 1)) == np.arange(m))
        levels = (low + high + (high - low) * rng.uniform(-1.5, 1.5, (count, 1, m))) / 2
        shifts = (
            (high - low) * rng.standard_normal((count, 1, m)) * 0.01 ** rng.random((count, 1, 1))
        )
        is_level = (rng.random((count, 1, 1)) < 0.5) | self.problem.task.discrete
        rivals = np.where(changed, np.where(is_level, levels, inputs + shifts), inputs)
        quarter = count // 4
        delays = rng.choice([-2, -1, 1, 2], (quarter, 1)) * (time >= first[3::4])
        rivals[3::4] = inputs.take(time + delays, axis=0, mode="clip")
        rivals[0] = inputs
        return rivals
