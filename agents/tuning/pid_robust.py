"""A PI and a PID for each pair, by the predictive design's own cost, test plants and bounds.

Not every device filters the derivative, so the PID must be stable on those plants without that too.
"""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from agents.analysis.pid_loop import PidController
from agents.control.pid import Gains
from agents.tuning.pairing import Pair
from agents.tuning.performance import PerformanceEvaluator, RobustnessBounds, penalised_objective
from agents.tuning.pid import initial_gains, realisable, tune_pid
from agents.tuning.specification import Specification

# The search's starts invert the step response at these multiples of its time to 50%. The first
# suits a plant that is all lag, and the last one that is all dead time.
_START_TIMES = (0.03, 0.15, 0.7, 3.0)
# Steps. A PID leaves a lasting mode in the loop, whose slow growth fewer would not show.
_UNSETTLED_MIN_STEPS = 2048
# Of the derivative time to the integral time. The classical rules have the last.
_DERIVATIVE_RATIOS = (0.04, 0.1, 0.25)
# A derivative adds damping, which allows more gain; and noise, which may ask for less.
_GAIN_FACTORS, _FILTER_RATIOS = (0.7, 1.0, 1.4), (2.5, 8.0)


class PidSearch:
    def __init__(self, spec: Specification, bounds: RobustnessBounds, pairs: list[Pair]) -> None:
        # Gains that suit the curves' steepest part pass on less noise than those at a typical one.
        noise_factor = spec.plant.curves.noise_factors(spec.task)[0].max()
        self._spec, self._pairs = spec, pairs
        self._bounds = bounds._replace(noise=bounds.noise / noise_factor)
        stride = spec.models.stride
        self._evaluator = (
            PerformanceEvaluator(spec, stride)
            if spec.settles
            else PerformanceEvaluator(spec, stride, _UNSETTLED_MIN_STEPS)
        )
        unbanded = {"output_min": None, "output_max": None, "scheduled_bands": False}
        tracking = {"error_weight": spec.linear_task.error_weight, "input_price": None}
        self._task = spec.task.replace(past=2, future=1, **unbanded, **tracking)

    def best(self) -> dict[str, PidController]:
        """The "pi" and the "pid", as far as a stable one is found."""
        with np.errstate(all="ignore"):
            pi = self._tune(self._initial_gains([0.0]), [1.0])
            starts = [*_with_derivatives(pi, _DERIVATIVE_RATIOS, _GAIN_FACTORS)] if pi else []
            if not (pi and self._spec.settles):  # it may take a derivative to hold this plant
                starts += self._initial_gains([0.5, 2.0])
            pid = self._tune(starts, _FILTER_RATIOS)
            if pi:  # a search from here would stay here, but it may be the best all the same
                [almost_pi] = _with_derivatives(pi, [1e-9], [1.0])
                pid = min(filter(None, [pid, realisable(almost_pi, 0.0)]), key=self._objective)
        return {name: self._controller(g) for name, g in {"pi": pi, "pid": pid}.items() if g}

    def holds_alone(self, controller: PidController) -> bool:
        """Whether the test plants stay stable when any one loop is put in manual."""
        inputs = np.arange(self._task.inputs)[:, None]
        one_loop_open = (
            controller.scaled_gains.scaled(1.0 * (inputs != p.input)) for p in self._pairs
        )
        return all(
            self._evaluator.failing(self._controller(gains)) < 0.5 for gains in one_loop_open
        )

    def _tune(self, starts: Iterable[Gains], filter_ratios: Iterable[float]) -> Gains | None:
        filtered = [*itertools.starmap(realisable, itertools.product(starts, filter_ratios))]
        for factor in (1.0, 0.1, 0.01) if filtered else ():  # a resonance bears very little gain
            start = min((gains.scaled(factor) for gains in filtered), key=self._objective)
            if self._evaluator(self._controller(start)).error < math.inf:
                return tune_pid(self._objective, [start], decentralised=True)
        return None

    def _objective(self, gains: Gains) -> float:
        found = self._evaluator(self._controller(gains))
        failing = found.failing
        if gains.D.any() and failing < 1:
            failing = max(
                failing, self._evaluator.failing(self._controller(gains._replace(pole=0)))
            )
        return penalised_objective(failing, self._bounds.excess(found), found.cost)

    def _controller(self, gains: Gains) -> PidController:
        return PidController(self._task, self._spec.models.scaling, self._spec.plant.curves, gains)

    def _initial_gains(self, derivatives: list[float]) -> list[Gains]:
        """Those with a gain in each pair, and none elsewhere."""
        pattern = np.zeros((self._task.inputs, self._task.outputs))
        for pair in self._pairs:
            pattern[pair.input, pair.output] = 1.0
        steps = self._spec.models.step_responses.y[0, ..., : self._task.inputs] * pattern.T
        level = np.abs(steps).max(axis=2)
        # An integrator has no final value, so half of one standard deviation counts at most.
        time_to_half = (level >= level.max(axis=0).clip(max=1.0) / 2).argmax(axis=0)
        times = np.ceil(np.outer(_START_TIMES, time_to_half) + 1).clip(max=len(steps) - 1)
        grid = initial_gains(steps, times.astype(int), derivatives)
        found = (gains.scaled(pattern) for gains in grid)
        return [gains for gains in found if np.count_nonzero(gains.P) == len(self._pairs)]


def _with_derivatives(
    pi: Gains, ratios: Iterable[float], factors: Iterable[float]
) -> Iterator[Gains]:
    integral_times = np.divide(pi.P, pi.I, out=np.zeros(pi.P.shape), where=pi.I != 0)
    for ratio, factor in itertools.product(ratios, factors):
        yield pi._replace(D=ratio * integral_times * pi.P).scaled(factor)
