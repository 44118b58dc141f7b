"""The search for the plan with the best simulated return, at each step of the MPC.

It is a (1 + lambda) evolution strategy: the last step's plan, shifted by one sample, competes with
a batch of its mutations. The base policy on its own is always among them, so that in the model the
controller does at least as well as that policy. This is Bertsekas's rollout principle: the
simulated return of a policy serves as the terminal value of the open-loop steps before it.
"""

import math

import numpy as np

from agents.control.bounds import Moved
from agents.control.optimisers.dynamics import Estimate
from agents.control.optimisers.evolution.mutations import mutate
from agents.control.optimisers.evolution.policy import FeedbackPolicy
from agents.control.optimisers.evolution.roll_out import Plans, Simulator
from agents.control.plan import ModelSolution
from agents.control.problem import Problem
from ddpc_gym.checks import Array

# A generation has this many plans. A step has one generation, and the start of an episode more.
_PLANS, _FIRST_GENERATIONS = 64, 20


class Evolution:
    """The MPC's `Optimiser` for a learnt reward. Of the problem it uses only the reported horizon.

    Args:
        simulator: The model, the input limits and the gain to maximise.
        policy: The base policy.
        seed: Each episode's mutations start from it, so an episode depends on no other.
        problem: The MPC's problem.
    """

    def __init__(
        self, simulator: Simulator, policy: FeedbackPolicy, seed: int, problem: Problem
    ) -> None:
        model = simulator.model
        self.simulator, self.problem, self.steps = simulator, problem, model.horizon
        self._base, self._seed = policy.parameters_for(model.mean, model.scale), seed
        self._signals: Array | None = None
        self._return = math.nan

    def solve(self, estimate: Estimate, previous: list[float], moved: Moved) -> list[float] | None:
        p, last = self.simulator.outputs, self._signals
        y = estimate.state[:p]
        if last is None or not estimate.is_next:
            self._rng, generations = np.random.default_rng(self._seed), _FIRST_GENERATIONS
            inputs: Array = np.zeros((self.steps, self.simulator.inputs))
            self._plan = Plans(self._base, inputs, np.ones(self.steps))
        else:
            (parameters, offsets, feedback), generations = self._plan, 1
            offsets = np.concatenate((offsets[1:], 0 * offsets[:1]))
            self._plan, inputs = (
                Plans(parameters, offsets, np.append(feedback[1:], 1.0)),
                last[1:, p:],
            )
        for _ in range(generations):
            plans = Plans(*(part[..., None].repeat(_PLANS, axis=-1) for part in self._plan))
            mutate(plans, self._commands(inputs), self._base, self.simulator.is_discrete, self._rng)
            returns, signals = self.simulator.run(y, plans)
            best = returns.argmax()
            self._plan, inputs = Plans(*(part[..., best] for part in plans)), signals[:-1, p:, best]
        if not math.isfinite(returns[best]):
            return None
        self._signals, self._return = signals[..., best].copy(), returns.item(best)
        return inputs[0].tolist()

    def last_solution(self) -> ModelSolution | None:
        if self._signals is None:
            return None
        y, u = np.hsplit(self._signals, [self.simulator.outputs])
        return ModelSolution(u[:-1], y[1:], "sampling", -self._return)

    def _commands(self, inputs: Array) -> Array:
        """Map inputs from their limits to [-1, 1]."""
        low, high = self.simulator.input_limits
        return (2 * inputs - (low + high)) / (high - low)
