"""Find the controller with the least closed-loop error on the review's uncertain models."""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from agents.control.controller import Controller
from agents.control.terminal import crossing_steps
from agents.linalg import root
from ddpc_gym import DDPCWarning, InputError
from evaluation.commissioning.linear_loop import LinearLoop, Plants
from evaluation.commissioning.recipes import Brief, Increments, LoadEstimation, Recipe


class Temper(NamedTuple):
    """What a `--response` allows.

    Attributes:
        peak: Of the sensitivity. 1.4 to 2 is the usual range for a PID.
        jitter: The noise on an input, as a share of how far that input moved in the log.
        effort: An input's travel counts like an error of that size for so many rise times.
        gain_error, delay_error: The loop must bear this factor on the plant's gain either way,
            and this share more dead time.
    """

    peak: float
    jitter: float
    effort: float
    gain_error: float
    delay_error: float


RESPONSES = {
    "calm": Temper(1.5, 0.025, 0.2, 2.0, 0.3),
    "normal": Temper(2.0, 0.05, 0.01, 1.5, 0.15),
    "fast": Temper(2.5, 0.08, 0.002, 1.3, 0.08),
}
# A set-point step and a load step are each taken to come once in so many rise times.
_BETWEEN_STEPS = 24
# Where a bound cannot be met, as on an unstable plant, it lies this far above the least found.
_SLACK = 1.15
# A faster rate or another recipe must lower the error by this factor.
_WORTHWHILE = 1.03
# Ten times the weight on changes is worth this factor on the error, so that ties go to the calmer.
_CALMER = 1.01
# A recipe that is this far behind at one rate is not tried at the next.
_BEATEN = 1.2
_SEARCH_MODELS = 9
_STEPS_PER_RISE = (6, 12, 25, 50, 100)
# The most steps that a dead time, or a rate-limited input's way across its range, may take.
_MOST_STEPS = 60
_CALMNESS, _DRIFTS = (-3.0, -1.5, 0.0, 1.5, 3.0), (-4.0, -3.0, -2.0, -1.0, 0.0)
_WIDEST = ((-6.0, -6.0), (6.0, 1.0))


class Measures(NamedTuple):
    """Of one loop. `error` is a mean absolute error, and `failing` a share of the test plants."""

    error: float
    peak: float
    jitter: float
    failing: float


@dataclass(frozen=True)
class Choice:
    recipe: Recipe
    calmness: float
    drift: float
    measures: Measures
    score: float
    bounds: Temper


class Judge:
    """Measures loops at one rate."""

    def __init__(self, brief: Brief, stride: int, temper: Temper) -> None:
        task, survey = brief.unlimited, brief.survey
        models, effects = survey.models.only(slice(_SEARCH_MODELS)), survey.effects
        self._stride, self.temper = stride, temper
        # Three steps at least: no loop is quicker, however fast the plant.
        self._rise = max(survey.time_scale / stride, 3.0)
        hold = stride // models.stride
        self._plants = Plants.of(
            models, task.inputs, hold, hold * max(_BETWEEN_STEPS * self._rise, 256)
        )
        dead = effects.dead[effects.major].max(initial=0.0)
        gains = [temper.gain_error, 1 / temper.gain_error, 1.0]
        self._variations = self._plants.varied(gains, [0.0, 0.0, temper.delay_error * dead])
        # Steps as large as the data's, or as large as an input of the data's size can hold.
        u, y = models.set_point_steps(task.inputs)
        self._set_points = y / np.abs(u).max(axis=1, keepdims=True).clip(min=1.0)
        # Whoever sets both weights has tuned for set-points, so these then count more.
        self._sizes = np.repeat(
            [1.0 if brief.free_weight else 4.0, 1.0], [task.outputs, task.inputs]
        )
        weight = root(task.error_weight) * models.coordinates.y_scale
        self._weight = weight / np.linalg.norm(weight, 2)

    def measure(self, controller: Controller) -> Measures:
        loop = LinearLoop(controller, self._plants)
        stable = loop.stable()
        if not stable[0]:
            return Measures(math.inf, math.inf, math.inf, 1.0)
        errors, moves = (signal[stable] for signal in loop.responses(self._set_points))
        distances = np.linalg.norm(self._weight @ errors, axis=2)
        area = (distances.sum(axis=1) * self._sizes).mean()
        # A new set-point waits for the end of the step in which it comes.
        area += (1 - 1 / self._stride) / 4
        area += self.temper.effort * self._rise * np.linalg.norm(moves, axis=2).sum(axis=1).mean()
        input_noise, output_noise = loop.noise(window=2 * self._rise)
        error = 2 * area / (_BETWEEN_STEPS * self._rise)
        error += math.sqrt(2 / math.pi) * np.linalg.norm(self._weight * output_noise)
        failing = 1 - np.concatenate([stable, loop.stable(self._variations)]).mean()
        return Measures(
            float(error), loop.sensitivity_peak(), float(input_noise.max()), float(failing)
        )


def ranked_choices(brief: Brief, temper: Temper, adaptive: bool, progress: bool) -> list[Choice]:
    """The best setting of each recipe and rate that was tried, the preferred one first."""
    choices: list[Choice] = []
    best: Choice | None = None
    strides = _strides(brief, adaptive)
    for stride in tqdm(
        strides, "Designing", unit="rate", delay=2, leave=False, disable=not progress
    ):
        judge, before = Judge(brief, stride, temper), best.score if best else math.inf
        last = {choice.recipe.name: choice for choice in choices if math.isfinite(choice.score)}
        beaten = {name for name, choice in last.items() if choice.score > _BEATEN * before}
        for recipe in _recipes(brief, stride, adaptive, beaten):
            # The first recipe that works at all sets the bounds for all.
            bounds = next(
                (choice.bounds for choice in choices if math.isfinite(choice.score)), None
            )
            choice = _tuned(recipe, judge, brief, bounds, last.get(recipe.name))
            choices.append(choice)
            if best is None or _WORTHWHILE * choice.score < best.score:
                best = choice
        # Each doubling of the rate gains about half as much as the one before.
        if best is not None and before < _WORTHWHILE**2 * best.score < math.inf:
            break
    return sorted(choices, key=lambda choice: (choice is not best, choice.score))


def _strides(brief: Brief, adaptive: bool) -> list[int]:
    """From slow to fast, each a whole number of the models' steps."""
    survey, base = brief.survey, brief.survey.models.stride
    if brief.windows and base == 1:
        return [1]
    dead = survey.effects.dead[survey.effects.major].max(initial=0.0) * base
    least = max(dead, crossing_steps(brief.task, survey.models.coordinates)) / _MOST_STEPS
    least = min(least, survey.time_scale / _STEPS_PER_RISE[0])
    wanted = (max(survey.time_scale / steps, least) for steps in _STEPS_PER_RISE)
    strides = list(dict.fromkeys(base * max(round(stride / base), 1) for stride in wanted))
    # Weights that the user has set are best served by the rate that they were set for.
    return strides[-1:] if brief.free_weight is None and not adaptive else strides


def _recipes(brief: Brief, stride: int, adaptive: bool, beaten: set[str]) -> Iterator[Recipe]:
    models = brief.survey.models
    if not adaptive:
        slowed = brief.model.slowed(stride // models.stride, models.coordinates.past)
        # On a plant that does not settle, a load at the output would leave a steady error.
        settles = (
            brief.model.radius ** (_BETWEEN_STEPS * brief.survey.time_scale / models.stride) < 0.01
        )
        both = (
            LoadEstimation(brief, stride, slowed, at)
            for at in ((True, False) if settles else (True,))
        )
        yield from (recipe for recipe in both if recipe.name not in beaten)
    # Increments see no further back than their window.
    in_reach = brief.survey.time_scale / stride <= 1.5 * _STEPS_PER_RISE[2 if adaptive else 1]
    # CausalSPC's caution is a cost of its own, which would alter weights that the user has set.
    is_wanted = in_reach and (adaptive or brief.free_weight is not None)
    if (is_wanted or (adaptive and brief.windows)) and Increments.name not in beaten:
        try:
            with warnings.catch_warnings(action="ignore", category=DDPCWarning):
                recipe = Increments(brief, stride, adaptive)
        except InputError:
            if adaptive:
                raise
        else:
            yield recipe


def _tuned(
    recipe: Recipe, judge: Judge, brief: Brief, known: Temper | None, slower: Choice | None
) -> Choice:
    """A coarse grid shows what can be attained, and Nelder and Mead's simplex refines its best.

    The choice at a slower rate stands in for the grid, if it works at this one.
    """
    from scipy.optimize import minimize

    measured: dict[tuple[float, float], Measures] = {}

    def measure(calmness: float, drift: float) -> Measures:
        if (calmness, drift) not in measured:
            with np.errstate(all="ignore"):
                measured[calmness, drift] = judge.measure(recipe.sketch(calmness, drift))
        return measured[calmness, drift]

    axes = (_CALMNESS if brief.free_weight else (0.0,), _DRIFTS if recipe.has_drift else (0.0,))
    if not (slower and math.isfinite(measure(slower.calmness, slower.drift).error)):
        for point in itertools.product(*axes):
            measure(*point)
    # The estimate of the load must not add to the noise that the user's own weights cause.
    slack = _SLACK if brief.free_weight else 1.0
    bounds = known or judge.temper._replace(
        peak=max(judge.temper.peak, _SLACK * min(m.peak for m in measured.values())),
        jitter=max(judge.temper.jitter, slack * min(m.jitter for m in measured.values())),
    )

    def score(calmness: float, drift: float) -> float:
        measures = measure(calmness, drift)
        if not math.isfinite(measures.error + measures.peak + measures.jitter):
            return math.inf
        excess = max(measures.peak / bounds.peak, 1) ** 2 * max(measures.jitter / bounds.jitter, 1)
        return measures.error * excess**4 * (1 + 20 * measures.failing) * _CALMER**-calmness

    start = np.array(min(measured, key=lambda point: score(*point)))
    free = np.array([len(axis) > 1 for axis in axes])
    if free.any() and math.isfinite(score(*start)):

        def objective(values: np.ndarray) -> float:
            point = start.copy()
            point[free] = values
            return min(math.log(score(*point.clip(*_WIDEST))), 1e3)

        simplex = start[free] + 0.5 * np.eye(free.sum() + 1, free.sum(), k=-1)
        options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.005, "maxfev": 40}
        minimize(objective, start[free], method="Nelder-Mead", options=options)
    point = min(measured, key=lambda point: score(*point))
    return Choice(recipe, *point, measured[point], score(*point), bounds)
