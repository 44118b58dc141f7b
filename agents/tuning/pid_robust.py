"""Robust tuning of the decentralised PI and PID gains that `ddpc-gym design` prints.

Each input-output pair gets one loop, and a Nelder-Mead search tunes all loops together. It uses the
cost, the test plants and the bounds on sensitivity peak and input noise of `performance`, as the
predictive design does, so the two can be compared. The PI is tuned first, and the PID starts from
it. Not every device filters the derivative, so the PID must also be stable without its filter.
"""

import math
from collections.abc import Iterable, Iterator
from statistics import geometric_mean

import numpy as np

from agents.analysis.pid_loop import PidController
from agents.control.pid import Gains
from agents.tuning.pairing import Pair
from agents.tuning.performance import PerformanceEvaluator, RobustnessBounds, penalised_objective
from agents.tuning.pid import FILTER_RATIOS, initial_gains, realisable, tune_pid
from agents.tuning.specification import Specification

# The starting gains invert the step response at these multiples of its time to 50%. The smallest
# suits a lag-dominant plant, and the largest a plant that is all dead time.
_START_TIMES = (0.03, 0.15, 0.7, 3.0)
# The PID starts from these ratios of derivative to integral time. Ziegler and Nichols use 0.25.
_DERIVATIVE_RATIOS = (0.04, 0.1, 0.25)


class PidSearch:
    """The search for the best decentralised PI and PID.

    Args:
        spec: The identified plant and the user's task.
        bounds: The bounds on the sensitivity peak and the input noise.
        pairs: The input and the output of each loop.
    """

    def __init__(self, spec: Specification, bounds: RobustnessBounds, pairs: list[Pair]) -> None:
        # The gains suit the steepest part of the static nonlinearities, so they pass on less noise
        # than gains for a typical slope would.
        noise_factor = spec.plant.curves.noise_factors(spec.task)[0].max()
        self._spec, self._pairs = spec, pairs
        self._bounds = bounds._replace(noise=bounds.noise / noise_factor)
        self._evaluator = PerformanceEvaluator(spec, spec.models.stride)
        unbanded = {"output_min": None, "output_max": None, "scheduled_bands": False}
        tracking = {"error_weight": spec.linear_task.error_weight, "input_price": None}
        self._task = spec.task.replace(past=2, future=1, **unbanded, **tracking)

    def best(self) -> dict[str, PidController]:
        """Return the tuned controllers as "pi" and "pid", omitting any with no stable gains."""
        with np.errstate(all="ignore"):
            pi = self._tune(self._initial_gains([0.0]))
            starts = [*_with_derivatives(pi, _DERIVATIVE_RATIOS)] if pi else []
            # A derivative may be needed to stabilise this plant.
            if not (pi and self._spec.settles):
                starts += self._initial_gains([0.5, 2.0])
            pid = self._tune(starts)
            # The PI with a negligible derivative may be the best PID. It is compared directly,
            # because a search from there would not move.
            if pi:
                [almost_pi] = _with_derivatives(pi, [1e-9])
                pid = min(filter(None, [pid, realisable(almost_pi, 0.0)]), key=self._objective)
        return {name: self._controller(g) for name, g in {"pi": pi, "pid": pid}.items() if g}

    def holds_alone(self, controller: PidController) -> bool:
        """Whether most test plants stay stable when any one loop is put in manual (integrity)."""
        inputs = np.arange(self._task.inputs)[:, None]
        one_loop_open = (
            controller.scaled_gains.scaled(1.0 * (inputs != p.input)) for p in self._pairs
        )
        return all(
            self._evaluator.unstable_fraction(self._controller(gains)) < 0.5
            for gains in one_loop_open
        )

    def _tune(self, starts: Iterable[Gains]) -> Gains | None:
        """Return the gains tuned from the best start, or None if no start is nominally stable."""
        filtered = [realisable(gains, geometric_mean(FILTER_RATIOS)) for gains in starts]
        # The starts are detuned until one is stable, as a resonant plant tolerates very little
        # gain.
        for factor in (1.0, 0.1, 0.01) if filtered else ():
            start = min((gains.scaled(factor) for gains in filtered), key=self._objective)
            if self._evaluator(self._controller(start)).error < math.inf:
                return tune_pid(self._objective, [start], decentralised=True)
        return None

    def _objective(self, gains: Gains) -> float:
        found = self._evaluator(self._controller(gains))
        unstable_fraction = found.unstable_fraction
        if gains.D.any() and unstable_fraction < 1:
            unstable_fraction = max(
                unstable_fraction,
                self._evaluator.unstable_fraction(self._controller(gains._replace(pole=0))),
            )
        return penalised_objective(unstable_fraction, self._bounds.excess(found), found.cost)

    def _controller(self, gains: Gains) -> PidController:
        return PidController(self._task, self._spec.models.scaling, self._spec.plant.curves, gains)

    def _initial_gains(self, derivatives: list[float]) -> list[Gains]:
        """Return the grid of starting gains that are non-zero in each pair, and zero elsewhere."""
        pattern = np.zeros((self._task.inputs, self._task.outputs))
        for pair in self._pairs:
            pattern[pair.input, pair.output] = 1.0
        steps = self._spec.models.step_responses.y[0, ..., : self._task.inputs] * pattern.T
        level = np.abs(steps).max(axis=2)
        # An integrator has no final value, so the half-way level is capped at half a standard
        # deviation.
        time_to_half = (level >= level.max(axis=0).clip(max=1.0) / 2).argmax(axis=0)
        times = np.ceil(np.outer(_START_TIMES, time_to_half) + 1).clip(max=len(steps) - 1)
        grid = initial_gains(steps, times.astype(int), derivatives)
        found = (gains.scaled(pattern) for gains in grid)
        return [gains for gains in found if np.count_nonzero(gains.P) == len(self._pairs)]


def _with_derivatives(pi: Gains, ratios: Iterable[float]) -> Iterator[Gains]:
    """Yield PIDs from a PI, one for each ratio of derivative time to integral time."""
    integral_times = np.divide(pi.P, pi.I, out=np.zeros(pi.P.shape), where=pi.I != 0)
    for ratio in ratios:
        yield pi._replace(D=ratio * integral_times * pi.P)
