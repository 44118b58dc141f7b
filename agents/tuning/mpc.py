"""The MPC tuner: choose the kind of controller, its rate, its move weight and its load estimator.

`ddpc-gym design` and the Kalman MPC agent use it. It solves, with the figures of `performance`,

    minimise    the closed-loop cost
    subject to  no test plant is unstable,  sensitivity peak <= a bound,  input noise <= a bound

A kind is a structure of controller, and the test plants are uncertain variants of the identified
model. The search is a heuristic. Each kind is tuned at the slowest rate, by a grid search and then
Nelder-Mead with a penalty for the constraints. The best kinds are tuned again at twice the rate,
for as long as that lowers the cost. If no tuning keeps the bounds, the fewest unstable plants win,
and then the smallest excess over a bound. A rate is given as a stride: the number of samples of the
log in one controller step.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agents.tuning.performance import (
    Performance,
    RegionsEvaluator,
    RobustnessBounds,
    penalised_objective,
)
from agents.tuning.specification import Specification
from ddpc_gym import InputError
from ddpc_gym.checks import Array

# These rates are tried, in controller steps per time scale of the plant (the time to half of its
# step response). They start at the slowest usual rate, and roughly double.
_STEPS_PER_SCALE = (6, 12, 25, 50, 100)
# A faster rate or a later kind must lower the cost by this factor to be preferred. A smaller
# improvement is within the cost's scatter.
_MIN_IMPROVEMENT = 1.03
# A kind whose cost is above the best by more than this factor is not tried at the next rate.
_CONTENDER_RATIO = 1.25
# A bound lies at least this factor above the best trial's value. On an unstable plant, only the
# slowest load estimate would meet a tighter one, and the loop would track poorly.
_BOUND_SLACK = 1.15
# `_GRID` holds the starting values of each field of `Tuning`, and `_RANGE` the lowest and the
# highest `Tuning` to search. Beyond those, a loop no longer changes, or its load estimate is so
# noisy that plans run into the limits.
_GRID, _RANGE = ((-3.0, 0.0, 3.0), (-4.0, -2.0, 0.0)), ((-6.0, -6.0), (6.0, 0.0))


class Tuning(NamedTuple):
    """The two tuned parameters, as base-10 logarithms.

    Attributes:
        log_move_weight: The factor on the weight of input changes, relative to that of errors.
        log_load_std: The standard deviation of the load's change per step, in scaled signals.
    """

    log_move_weight: float
    log_load_std: float


# A kind is a function that makes a candidate for a stride. A candidate, such as
# `agents.methods.kalman_mpc.KalmanCandidate`, has `linear_controller(tuning, region)` and two
# flags: `tunes_load` if its load estimator is to be tuned, and `can_hunt` if a poor actuator can
# put it in a limit cycle.
Kind = Callable[[int], Any]


class Choice(NamedTuple):
    """A candidate with its best tuning.

    Attributes:
        candidate: One kind of controller at one rate.
        tuning: The best parameters that were found for it.
        performance: The closed-loop figures with those parameters.
        bounds: The bounds under which it was tuned.
        cost: The performance's cost, times a handicap if the candidate can hunt.
    """

    candidate: Any
    tuning: Tuning
    performance: Performance
    bounds: RobustnessBounds
    cost: float

    def rank(self, handicap: float = 1.0) -> tuple[float, float, float]:
        """Return the sort key: the unstable fraction, the excess over the bounds, and the cost."""
        return (
            self.performance.unstable_fraction,
            self.bounds.excess(self.performance),
            handicap * self.cost,
        )


def ranked_choices(spec: Specification, kinds: Sequence[Kind], quiet: bool = True) -> list[Choice]:
    """Tune each kind, and return the best tuning of each kind and rate that was tried.

    The preferred choice comes first. A progress bar is shown unless `quiet`.

    Raises:
        InputError: If the data is too short for the first kind at the slowest rate.
    """
    from tqdm import tqdm

    choices: list[Choice] = []
    best: Choice | None = None
    contenders: dict[Kind, Choice | None] = dict.fromkeys(kinds)
    bounds, aims = None, RobustnessBounds(spec.bounds.peak, noise=1.0)
    strides = _strides(spec)
    for stride in tqdm(strides, "Designing", unit="rate", delay=2, leave=False, disable=quiet):
        evaluate, improving = RegionsEvaluator(spec, stride), {}
        for kind, slower in contenders.items():
            try:
                trials = _Trials(kind(stride), evaluate, spec, slower)
            except InputError:  # too little data for this kind's windows
                if not choices:
                    raise
                continue
            bounds = bounds or trials.attainable_bounds(aims)
            choices.append(choice := trials.best(bounds or aims))
            if bounds and (best is None or choice.rank(_MIN_IMPROVEMENT) < best.rank()):
                best = choice
            if not (bounds and slower) or choice.rank(_MIN_IMPROVEMENT) < slower.rank():
                improving[kind] = choice
        contenders = {
            kind: c
            for kind, c in improving.items()
            if not best or c.rank() < best.rank(_CONTENDER_RATIO)
        }
        if not contenders:
            break
    return sorted(choices, key=lambda choice: (choice is not best, choice.rank()))


def _strides(spec: Specification) -> list[int]:
    """Return the strides to try, from slow to fast. Each is a multiple of the models' stride."""
    if spec.windows:
        return [1]
    base, wanted = spec.models.stride, (spec.time_scale / steps for steps in _STEPS_PER_SCALE)
    strides = list(dict.fromkeys(base * max(round(stride / base), 1) for stride in wanted))
    # Weights that the user has set are best served by the rate that they were set for.
    return strides if spec.free_weight or spec.adaptive else strides[-1:]


class _Trials(dict[Tuning, Performance]):
    """One candidate's performance by tuning, each evaluated when it is first looked up.

    The first trial is the tuning of the slower rate. If that is unstable here, the grid follows.
    """

    def __init__(
        self,
        candidate: Any,
        evaluate: RegionsEvaluator,
        spec: Specification,
        slower: Choice | None,
    ) -> None:
        self._candidate, self._evaluate = candidate, evaluate
        self._handicap = spec.bounds.hunting if candidate.can_hunt else 1.0
        self._is_free = np.array([spec.free_weight is not None, candidate.tunes_load])
        if slower is None or self[slower.tuning].error == math.inf:
            axes = (ax if free else [0.0] for ax, free in zip(_GRID, self._is_free, strict=True))
            for tuning in itertools.starmap(Tuning, itertools.product(*axes)):
                self.__missing__(tuning)

    def __missing__(self, tuning: Tuning) -> Performance:
        with np.errstate(all="ignore"):
            self[tuning] = self._evaluate(partial(self._candidate.linear_controller, tuning))
        return self[tuning]

    def attainable_bounds(self, aims: RobustnessBounds) -> RobustnessBounds | None:
        """Return `aims`, widened until a trial keeps them, or None if no trial is stable.

        The bound on the sensitivity peak is widened first, and then that on the noise.
        """
        if (fewest := min(found.unstable_fraction for found in self.values())) == 1:
            return None
        robust = [found for found in self.values() if found.unstable_fraction == fewest]
        peak = max(aims.peak, _BOUND_SLACK * min(found.peak for found in robust))
        noise = min(found.noise for found in robust if found.peak <= peak)
        return RobustnessBounds(peak, max(aims.noise, _BOUND_SLACK * noise))

    def best(self, bounds: RobustnessBounds) -> Choice:
        """Return the best tuning, after Nelder-Mead from the best low- and high-weight trials.

        A slow load estimate keeps the bounds, and so does a high move weight. Each way has a local
        optimum of its own, so there are two starts.
        """
        from scipy.optimize import minimize

        def choice(tuning: Tuning) -> Choice:
            found = self[tuning]
            return Choice(self._candidate, tuning, found, bounds, self._handicap * found.cost)

        def score(tuning: Tuning) -> float:
            return penalised_objective(*choice(tuning).rank())

        def objective(step: Array, start: Tuning) -> float:
            return score(Tuning(*(start + step @ axes).clip(*_RANGE)))

        stable = sorted((t for t in self if self[t].error < math.inf), key=score, reverse=True)
        starts, axes = {t.log_move_weight < 0: t for t in stable}, np.eye(2)[self._is_free]
        simplex = 0.5 * np.eye(len(axes) + 1, len(axes), k=-1)
        # The search ends within a factor of 1.25 in the tuning, and half a percent of the cost.
        options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.005, "maxfev": 30}
        for start in starts.values() if len(axes) else ():
            minimize(objective, simplex[0], (start,), "Nelder-Mead", options=options)
        return min(map(choice, self), key=Choice.rank)
