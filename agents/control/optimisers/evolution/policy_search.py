"""The optimisation of a `FeedbackPolicy` in simulation, by the cross-entropy method.

Each generation draws policies from a Gaussian, and simulates them from the same few starts with the
same process noise. The mean and the covariance then move towards the best quarter, as in the
rank-mu update of CMA-ES. One run continues from the policies so far. Another starts from zero,
since a policy that suited an earlier model may sit at a poor local optimum.
"""

from collections.abc import Sequence

import numpy as np

from agents.control.optimisers.evolution.policy import FeedbackPolicy, parameter_count
from agents.control.optimisers.evolution.roll_out import Plans, Simulator
from ddpc_gym.checks import Array

# A generation has this many policies, each simulated from this many starts.
_POPULATION, _STARTS = 64, 4
# A run has this many generations per unit of effort. The runs' results compete on this many starts.
_GENERATIONS, _FINAL_STARTS = 12, 32
# The weights of the best quarter, by rank, are those of CMA-ES.
_WEIGHTS = np.log(_POPULATION / 4 + 0.5) - np.log(np.arange(1, _POPULATION // 4 + 1))
_WEIGHTS /= _WEIGHTS.sum()
# Each generation replaces this fraction of the covariance.
_LEARNING_RATE = 0.2
# It also adds this fraction of the mean variance, or many parameters would make it singular.
_FLOOR = 1e-6
# Each draw is stretched by a log-uniform factor in this range, in place of a step-size control.
_STRETCHES = 0.2, 3.0
# A continued run starts with this standard deviation, relative to the parameters' RMS or to 0.5.
_RESTART = 0.3
# A policy is simulated for this many horizons, so that it also serves at the end of a plan.
_LOOK_AHEAD = 1.5


def search_policy(
    simulator: Simulator,
    earlier: Sequence[FeedbackPolicy],
    starts: Sequence[Array],
    effort: int,
    rng: np.random.Generator,
) -> FeedbackPolicy:
    """Return the policy with the best simulated returns.

    Args:
        simulator: The model and the gain.
        earlier: Policies to continue from.
        starts: Sets of observations, with one per row. The simulations start from each in turn.
        effort: A multiple of the number of generations.
        rng: The source of all draws.
    """
    model, search = simulator.model, _Search(simulator, starts, rng)
    size, found = parameter_count(simulator.outputs, simulator.inputs), []
    for policy in earlier:
        mean = policy.parameters_for(model.mean, model.scale)
        deviation = _RESTART * max(float(np.sqrt(np.mean(mean**2))), 0.5)
        found += [mean, *search.run(mean, deviation, effort * _GENERATIONS)]
    # This deviation gives commands of about 1, the inputs' limit.
    found += search.run(np.zeros(size), simulator.outputs**-0.5, effort * _GENERATIONS)
    best = search.scores(np.column_stack(found), _FINAL_STARTS).argmax()
    return FeedbackPolicy(found[best], model.mean, model.scale)


class _Search:
    def __init__(self, simulator: Simulator, starts: Sequence[Array], rng: np.random.Generator):
        self._simulator, self._starts, self._rng = simulator, starts, rng
        self._steps = min(int(_LOOK_AHEAD * simulator.model.horizon), simulator.model.episode_steps)

    def run(self, mean: Array, deviation: float, generations: int) -> list[Array]:
        """Return the mean and the best draw of each of the last three generations."""
        rng, covariance, found = self._rng, deviation**2 * np.eye(len(mean)), []
        low, high = np.log(_STRETCHES)
        for _ in range(generations):
            half = np.linalg.cholesky(covariance) @ rng.standard_normal(
                (len(mean), _POPULATION // 2)
            )
            half *= np.exp(rng.uniform(low, high, _POPULATION // 2))
            draws = np.hstack([half, -half])  # antithetic pairs
            order = np.argsort(-self.scores(mean[:, None] + draws, _STARTS), kind="stable")
            elite = draws[:, order[: len(_WEIGHTS)]]
            found += [mean + elite[:, 0], mean := mean + elite @ _WEIGHTS]
            covariance += _LEARNING_RATE * ((elite * _WEIGHTS) @ elite.T - covariance)
            covariance += _FLOOR * covariance.diagonal().mean() * np.eye(len(mean))
        return found[-6:]

    def scores(self, parameters: Array, count: int) -> Array:
        """Score the policies in the columns of `parameters`, on `count` random starts.

        Returns that vary more than those of the median start are scaled down to it. Otherwise one
        start from which the plant diverges would decide alone.
        """
        simulator, steps, policies = self._simulator, self._steps, parameters.shape[1]
        offsets = np.zeros((steps, simulator.inputs, policies))
        plans, returns = Plans(parameters, offsets, np.ones((steps, policies))), []
        for index in range(count):
            start = self._rng.choice(self._starts[index % len(self._starts)])
            noise = simulator.model.noise * self._rng.standard_normal((steps, simulator.outputs))
            returns.append(simulator.run(start, plans, noise).returns)
        is_finite = np.isfinite(returns)
        values = np.where(is_finite, returns, 0.0)
        spread = values.std(axis=1, keepdims=True)
        scaled = values / np.maximum(spread, np.median(spread) + np.finfo(float).tiny ** 0.5)
        return np.where(is_finite.all(axis=0), scaled.sum(axis=0), -np.inf)
