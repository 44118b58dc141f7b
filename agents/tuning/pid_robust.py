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
# A rough tuning tries these closed-loop time constants, in dead times. The first gives a
# sensitivity peak of about 1.7, and the later ones suit a noisy sensor or a second lag.
_CLOSED_LOOP_TIMES = (0.8, 2.5, 7.0, 20.0, 60.0)
# It then tries these changes: (derivative time / integral time, factor on P, factor on I). The rule
# is cautious, above all with the integral, and a derivative allows more of both gains.
_ROUGH_CHANGES = ((0, 1, 2), (0, 1.4, 1.4), (0, 1, 1.4), (0.15, 1.3, 1.5), (0.2, 1.3, 1.3))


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

    def rough_error(self) -> float:
        """Estimate the `Performance.error` of the better of `best`, in about ten evaluations.

        The start is a PI by Skogestad's SIMC rule, which is slowed down while the objective falls.
        A few fixed changes follow, each kept if it helps. Without a stable loop it is infinite.
        """
        best, least, error = self._simc_gains(_CLOSED_LOOP_TIMES[0]), math.inf, math.inf

        def improves(gains: Gains) -> bool:
            nonlocal best, least, error
            found = self._evaluator(self._controller(gains))
            excess = self._bounds.excess(found)
            if (score := penalised_objective(found.unstable_fraction, excess, found.cost)) > least:
                return False
            best, least, error = gains, score, found.error
            return True

        with np.errstate(all="ignore"):
            for time in _CLOSED_LOOP_TIMES:
                if not improves(self._simc_gains(time)):
                    break
            for ratio, proportional, integral in _ROUGH_CHANGES:
                [pid] = _with_derivatives(best, [ratio])
                changed = pid._replace(P=proportional * pid.P, I=integral * pid.I)
                improves(realisable(changed, FILTER_RATIOS[0]) if ratio else changed)
        return error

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

    def _simc_gains(self, closed_loop_time: float) -> Gains:
        """Return the SIMC PI of each pair, for a closed-loop time constant in dead times.

        A path counts as one lag and a dead time. One that does not settle has a very long lag.
        """
        models, plant = self._spec.models, self._spec.models.step_responses
        P, integral, D = np.zeros((3, self._task.inputs, self._task.outputs))
        for u, y, _ in self._pairs:
            dead, response = plant.dead_times[y, u] / models.stride + 1, plant.y[0, :, y, u]
            lag = np.nan_to_num(models.rise_times[y, u] / models.stride, nan=1e9) / math.log(9)
            lag, horizon = lag + dead / 3, (1 + closed_loop_time) * dead
            gain = response[-1] / -np.expm1(-max(len(response) - dead, 1) / lag)
            P[u, y] = lag / (gain * horizon)
            integral[u, y] = P[u, y] / min(lag, 4 * horizon)
        return Gains(P, integral, D, 0.0)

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
