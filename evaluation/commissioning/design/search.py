"""The least cost within the bounds:

    minimise    cost
    subject to  no test plant is unstable,  peak <= the bound,  noise <= the bound

All kinds of controller are tuned at the slowest rate, and the best are sped up while that pays.
Where nothing keeps the bounds, the fewest unstable plants win, and then the least excess.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from agents.tuning.performance import Performance, PerformanceEvaluator, RobustnessBounds, penalised
from agents.tuning.specification import Specification
from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.commissioning.design.candidates import Candidate, Kind, Tuning, kinds

# From the slowest rate that is usual for a sampled loop, in doublings.
_STEPS_PER_SCALE = (6, 12, 25, 50, 100)
# A faster rate or a later kind must lower the error by this factor. Less is lost in its scatter.
_WORTHWHILE = 1.03
# A kind that is behind by more than this factor is not tried at the next rate.
_CLOSE = 1.25
# A bound lies at least this far above the least that the grid finds, as on an unstable plant.
# Without that room, the load's estimate would be as slow as it can be.
_SLACK = 1.15
# In powers of ten, as for `Tuning`: the grid, and the range beyond which a loop no longer changes.
# With more drift, the load's estimate would be so noisy that plans run into the limits.
_GRID, _WIDEST = ((-3.0, 0.0, 3.0), (-4.0, -2.0, 0.0)), (Tuning(-6, -6), Tuning(6, 0))


class Choice(NamedTuple):
    """`cost` counts any hunting."""

    candidate: Candidate
    tuning: Tuning
    performance: Performance
    bounds: RobustnessBounds
    cost: float

    def rank(self, handicap: float = 1.0) -> tuple[float, float, float]:
        return self.performance.failing, self.bounds.excess(self.performance), handicap * self.cost


def ranked_choices(spec: Specification, quiet: bool) -> list[Choice]:
    """The best tuning of each kind and rate that was tried, the preferred one first."""
    choices: list[Choice] = []
    best: Choice | None = None
    contenders: dict[Kind, Choice | None] = dict.fromkeys(kinds(spec))
    bounds, aims = None, RobustnessBounds(spec.bounds.peak, noise=1.0)
    strides = _strides(spec)
    for stride in tqdm(strides, "Designing", unit="rate", delay=2, leave=False, disable=quiet):
        scoring, gaining = PerformanceEvaluator(spec, stride), {}
        for kind, slower in contenders.items():
            try:
                trials = _Trials(kind(stride), scoring, spec, slower)
            except InputError:  # too little data for this kind's windows
                if not choices:
                    raise
                continue
            bounds = bounds or trials.attainable(aims)
            choices.append(choice := trials.best(bounds or aims))
            if bounds and (best is None or choice.rank(_WORTHWHILE) < best.rank()):
                best = choice
            if not (bounds and slower) or choice.rank(_WORTHWHILE) < slower.rank():
                gaining[kind] = choice
        contenders = {k: c for k, c in gaining.items() if not best or c.rank() < best.rank(_CLOSE)}
        if not contenders:
            break
    return sorted(choices, key=lambda choice: (choice is not best, choice.rank()))


def _strides(spec: Specification) -> list[int]:
    """From slow to fast, each a whole number of the models' steps."""
    if spec.windows:
        return [1]
    base, wanted = spec.models.stride, (spec.time_scale / steps for steps in _STEPS_PER_SCALE)
    strides = list(dict.fromkeys(base * max(round(stride / base), 1) for stride in wanted))
    # Weights that the user has set are best served by the rate that they were set for.
    return strides if spec.free_weight or spec.adaptive else strides[-1:]


class _Trials(dict[Tuning, Performance]):
    """One candidate's performance by tuning, each measured when it is first looked up.

    It starts with the tuning of the slower rate if that is stable here, or else with the grid.
    """

    def __init__(
        self,
        candidate: Candidate,
        scoring: PerformanceEvaluator,
        spec: Specification,
        slower: Choice | None,
    ) -> None:
        self._candidate, self._scoring = candidate, scoring
        self._hunting = spec.bounds.hunting if candidate.can_hunt else 1.0
        self._free = np.array([spec.free_weight is not None, candidate.has_drift])
        if slower is None or self[slower.tuning].error == math.inf:
            axes = (axis if free else [0.0] for axis, free in zip(_GRID, self._free, strict=True))
            for tuning in itertools.starmap(Tuning, itertools.product(*axes)):
                self.__missing__(tuning)

    def __missing__(self, tuning: Tuning) -> Performance:
        with np.errstate(all="ignore"):
            self[tuning] = self._scoring(self._candidate.linear_controller(tuning))
        return self[tuning]

    def attainable(self, aims: RobustnessBounds) -> RobustnessBounds | None:
        """The bounds, widened in turn until a trial keeps them; None if no trial is stable."""
        if (fewest := min(found.failing for found in self.values())) == 1:
            return None
        robust = [found for found in self.values() if found.failing == fewest]
        peak = max(aims.peak, _SLACK * min(found.peak for found in robust))
        noise = min(found.noise for found in robust if found.peak <= peak)
        return RobustnessBounds(peak, max(aims.noise, _SLACK * noise))

    def best(self, bounds: RobustnessBounds) -> Choice:
        """After Nelder and Mead's simplex has refined the best trials with cheap and dear moves.

        A slow estimate keeps the bounds, and so do dear moves. Each way has an optimum of its own.
        """
        from scipy.optimize import minimize

        def choice(tuning: Tuning) -> Choice:
            found = self[tuning]
            return Choice(self._candidate, tuning, found, bounds, self._hunting * found.cost)

        def score(tuning: Tuning) -> float:
            return penalised(*choice(tuning).rank())

        def objective(step: Array, start: Tuning) -> float:
            return score(Tuning(*(start + step @ axes).clip(*_WIDEST)))

        stable = sorted((t for t in self if self[t].error < math.inf), key=score, reverse=True)
        starts, axes = {t.move_weight < 0: t for t in stable}, np.eye(2)[self._free]
        simplex = 0.5 * np.eye(len(axes) + 1, len(axes), k=-1)
        # It ends within a factor of 1.25 in the tuning, and half a percent of the error.
        options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.005, "maxfev": 30}
        for start in starts.values() if len(axes) else ():
            minimize(objective, simplex[0], (start,), "Nelder-Mead", options=options)
        return min(map(choice, self), key=Choice.rank)
