"""Find the controller with the least closed-loop error on the model set."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from agents.control.terminal import crossing_steps
from evaluation.commissioning.design.candidates import Candidate, Tuning, candidates
from evaluation.commissioning.design.load_model import InnovationModel
from evaluation.commissioning.design.performance import Performance, Scoring
from evaluation.commissioning.design.specification import Bounds, Specification

_SLACK = 1.15
_WORTHWHILE = 1.03
_CALMER = 1.01
_BEATEN = 1.2
_STEPS_PER_SCALE = (6, 12, 25, 50, 100)
_MOST_STEPS = 60
_MOVE_WEIGHTS, _DRIFTS = (-3.0, -1.5, 0.0, 1.5, 3.0), (-4.0, -3.0, -2.0, -1.0, 0.0)
_WIDEST = ((-6.0, -6.0), (6.0, 1.0))


@dataclass(frozen=True)
class Choice:
    candidate: Candidate
    tuning: Tuning
    performance: Performance
    score: float
    bounds: Bounds


def ranked_choices(spec: Specification, progress: bool) -> list[Choice]:
    choices: list[Choice] = []
    best: Choice | None = None
    model = InnovationModel.of(spec.models)
    for stride in tqdm(
        _strides(spec), "Designing", unit="rate", delay=2, leave=False, disable=not progress
    ):
        scoring, before = Scoring(spec, stride), best.score if best else math.inf
        last = {choice.candidate.name: choice for choice in choices if math.isfinite(choice.score)}
        beaten = {name for name, choice in last.items() if choice.score > _BEATEN * before}
        for candidate in candidates(spec, stride, model, beaten):
            bounds = next(
                (choice.bounds for choice in choices if math.isfinite(choice.score)), None
            )
            choice = _tuned(candidate, scoring, spec, bounds, last.get(candidate.name))
            choices.append(choice)
            if best is None or _WORTHWHILE * choice.score < best.score:
                best = choice
        if best is not None and before < _WORTHWHILE**2 * best.score < math.inf:
            break
    return sorted(choices, key=lambda choice: (choice is not best, choice.score))


def _strides(spec: Specification) -> list[int]:
    base, dead = spec.models.stride, spec.models.step_responses.dead_time
    if spec.windows and base == 1:
        return [1]
    least = max(dead, crossing_steps(spec.task, spec.models.coordinates)) / _MOST_STEPS
    least = min(least, spec.time_scale / _STEPS_PER_SCALE[0])
    wanted = (max(spec.time_scale / steps, least) for steps in _STEPS_PER_SCALE)
    strides = list(dict.fromkeys(base * max(round(stride / base), 1) for stride in wanted))
    return strides[-1:] if spec.free_weight is None and not spec.adaptive else strides


def _tuned(
    candidate: Candidate,
    scoring: Scoring,
    spec: Specification,
    known: Bounds | None,
    slower: Choice | None,
) -> Choice:
    from scipy.optimize import minimize

    measured: dict[Tuning, Performance] = {}

    def measure(tuning: Tuning) -> Performance:
        if tuning not in measured:
            with np.errstate(all="ignore"):
                measured[tuning] = scoring(candidate.linear_controller(tuning))
        return measured[tuning]

    axes = (
        _MOVE_WEIGHTS if spec.free_weight else (0.0,),
        _DRIFTS if candidate.has_drift else (0.0,),
    )
    if not (slower and math.isfinite(measure(slower.tuning).error)):
        for point in itertools.product(*axes):
            measure(Tuning(*point))
    slack = _SLACK if spec.free_weight else 1.0
    bounds = known or spec.bounds._replace(
        peak=max(spec.bounds.peak, _SLACK * min(m.peak for m in measured.values())),
        jitter=max(spec.bounds.jitter, slack * min(m.jitter for m in measured.values())),
    )

    def score(tuning: Tuning) -> float:
        measures = measure(tuning)
        if not math.isfinite(measures.error + measures.peak + measures.jitter):
            return math.inf
        excess = max(measures.peak / bounds.peak, 1) ** 2 * max(measures.jitter / bounds.jitter, 1)
        return (
            measures.error * excess**4 * (1 + 20 * measures.failing) * _CALMER**-tuning.move_weight
        )

    start = np.array(min(measured, key=score))
    free = np.array([len(axis) > 1 for axis in axes])
    if free.any() and math.isfinite(score(Tuning(*start))):

        def objective(values: np.ndarray) -> float:
            point = start.copy()
            point[free] = values
            return min(math.log(score(Tuning(*point.clip(*_WIDEST)))), 1e3)

        simplex = start[free] + 0.5 * np.eye(free.sum() + 1, free.sum(), k=-1)
        options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.005, "maxfev": 40}
        minimize(objective, start[free], method="Nelder-Mead", options=options)
    tuning = min(measured, key=score)
    return Choice(candidate, tuning, measured[tuning], score(tuning), bounds)
