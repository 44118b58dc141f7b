"""Identify a plant from its log alone: all that `design`, `KalmanMPC` and the review model.

The log passes through three steps, once:

1. Quick ARX models find the plant's time scale T, at the log's rate or else from coarse rates to
   fine ones. The window is 3 T, at the finest rate at which the largest affordable one spans 2 T.
2. The static nonlinearities of a Hammerstein-Wiener model are fitted, and the signals linearised.
3. ARX and ARMAX candidates are averaged by their evidence. The result is a set of models: the
   posterior mean, and draws from the posterior.
"""

import contextlib
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from agents.identification.arx.candidates import TRIAL_KNOTS, candidate_models
from agents.identification.arx.evidence import Candidate
from agents.identification.arx.misfit import estimate_misfit
from agents.identification.arx.model_average import average_candidates
from agents.identification.arx.regression import MAX_ORDER, Regression, longest_window
from agents.identification.hammerstein_wiener.fitting import fit_nonlinearities
from agents.linalg import r_factor
from agents.models.hammerstein_wiener import HammersteinWiener
from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym import DDPCWarning, InputError, Trajectory
from ddpc_gym.checks import Array
from ddpc_gym.forks import run_in_parallel

# The number of models drawn from the posterior. It gives the review's risk in steps of 2.5%.
DRAWS = 40
# Limits on the window's lags times channels, whose cube the work grows with, and on the steps.
_MAX_WINDOW_VALUES, MOST_STEPS = 600, 40_000
# A quick model has this many lags, and is trusted if T takes at least so many of its steps.
_QUICK_LAGS, _MIN_STEPS_PER_SCALE = 40, 6
# The window, and the shortest that will do, in time scales.
_WINDOW_TIME_SCALES, _MIN_WINDOW_TIME_SCALES = 3, 2
# The long ARX candidates. They find the gain of a single step, and add uncertainty on short logs.
_KNOTS = (4, 6, 9, 13, 19)
# The ARMAX orders that are tried beyond the best one. They take most of the time.
_ARMAX_PATIENCE = 2
# A mode that decays by less than this fraction within the window counts as an integrator.
_MIN_DECAY = 0.1
# On the unit circle, |A| is 0 at a root and has a geometric mean of 1. This lies halfway.
_MIN_GAIN_WITHOUT_ROOT = 0.5


class IdentifiedPlant(NamedTuple):
    """A Hammerstein-Wiener model of a plant.

    Attributes:
        curves: The static nonlinearities at the inputs and outputs.
        experiments: The log in the linearised signals between them.
        models: The linear models of those signals.
    """

    curves: HammersteinWiener
    experiments: Sequence[Trajectory]
    models: ModelSet


def identify_plant(
    experiments: Sequence[Trajectory],
    divides: int | None = None,
    periods: list[float] | None = None,
    linear: bool = False,
) -> IdentifiedPlant:
    """Run the three steps on a log.

    Args:
        divides: A controller's stride, which the models' stride must then divide.
        periods: By output: an angle's period, or 0. An angle gets no nonlinearity, since each of
            its turns must be like the next.
        linear: The controller will undo no nonlinearity. Any that is found then counts as an
            uncertain gain of the linear models.
    """
    # Poor data needs no warning here, since it shows in the spread of the draws.
    with warnings.catch_warnings(action="ignore", category=DDPCWarning):
        window = _stride_and_lags(experiments, divides)
        curves = fit_nonlinearities(experiments, *window, np.flatnonzero(periods or ()).tolist())
        if not linear:
            experiments = [curves.trajectory(run) for run in experiments]
        models = _fit_models(Regression(experiments, *window, MOST_STEPS), armax=True)
    if linear:
        models, curves = (
            replace(models, misfit=models.misfit.with_curves(curves)),
            HammersteinWiener(),
        )
    return IdentifiedPlant(curves, experiments, models)


def _stride_and_lags(experiments: Sequence[Trajectory], divides: int | None) -> tuple[int, int]:
    max_lags = max(_MAX_WINDOW_VALUES // sum(s.shape[1] for s in vars(experiments[0]).values()), 4)
    scale = _rough_time_scale(experiments, min(_QUICK_LAGS, max_lags))
    stride = math.ceil(_MIN_WINDOW_TIME_SCALES * scale / max_lags)
    if divides:
        stride = max(s for s in range(1, min(stride, divides) + 1) if divides % s == 0)
    return stride, min(max(math.ceil(_WINDOW_TIME_SCALES * scale / stride), MAX_ORDER), max_lags)


def _rough_time_scale(experiments: Sequence[Trajectory], lags: int) -> float:
    """T in samples, from ARX models of a tenth of the steps."""

    def quick_models(stride: int) -> ModelSet:
        return _fit_models(Regression(experiments, stride, lags, MOST_STEPS // 10), armax=False)

    finest = quick_models(1).step_responses
    # Means over many samples mix a plant up with any controller, so they are the second choice.
    stride = 1 if finest.explains_outputs else longest_window(experiments, 1) // lags
    while stride > 1:
        with contextlib.suppress(InputError):  # the means over a square wave's period never vary
            scale = quick_models(stride).step_responses.time_scale
            if scale >= _MIN_STEPS_PER_SCALE * stride:
                return scale
        stride //= 4
    return finest.time_scale


def _fit_models(regression: Regression, armax: bool) -> ModelSet:
    search, dataset = regression.search, regression.dataset
    jobs = [partial(_candidates, regression, y, armax) for y in range(dataset.task.outputs)]
    candidates = run_in_parallel(jobs) if armax else [job() for job in jobs]
    # Outputs that share an integrator must share it in the model too, or no input could hold both.
    posterior = average_candidates(search, candidates, radius=1 - _MIN_DECAY / search.past)
    noise = r_factor(posterior.residuals()).T / np.sqrt(search.samples)
    coefficients = np.vstack([[posterior.coefficients], posterior.draws(DRAWS)])
    misfit = estimate_misfit(regression, posterior.coefficients)
    record = max(dataset.experiments, key=lambda signals: len(signals[0]))
    return ModelSet(coefficients, noise, dataset.scaling, misfit, record)


def _candidates(regression: Regression, output: int, armax: bool) -> list[Candidate]:
    search, delays = regression.search, regression.delays[output]
    # With very many channels, models that span the window have hundreds of poorly known states.
    is_long = regression.max_order >= TRIAL_KNOTS
    knots = [k for k in _KNOTS if is_long and k <= regression.max_order and k < search.past]
    origin, patience = _origin(regression, output), _ARMAX_PATIENCE if armax and is_long else 0
    found = candidate_models(
        search, output, delays=delays, origin=origin, knots=knots, armax_patience=patience
    )
    own = search.layout.y[:, output]
    best_arx = min((c for c in found if not c.noise_order), key=lambda c: c.deviance)
    return [
        c
        for c in found
        if not (c.noise_order and _has_stray_pole(c.error[own], best_arx.error[own]))
    ]


def _has_stray_pole(A: Array, reference: Array) -> bool:
    """Whether A has a root that hardly decays within the window, and that the `witness` lacks.

    That is a common factor of A, B and C in an ARMAX model of too high an order. It is
    uncontrollable, so every loop would fail on the draws in which it is unstable.
    """
    roots = np.roots(A)
    slow_roots = roots[np.abs(roots) > 0.5 ** (1 / len(A))]
    return bool(
        (np.abs(np.polyval(reference[::-1], 1 / slow_roots)) > _MIN_GAIN_WITHOUT_ROOT).any()
    )


def _origin(regression: Regression, output: int) -> Array | None:
    """The plant's zero in a Hankel column, if the evidence prefers a model without a constant.

    A needless constant would hide the slowest part of what the inputs do.
    """
    search, scaling = regression.search, regression.dataset.scaling
    if (np.abs(scaling.u_centre) > scaling.u_scale).any():
        return None
    origin = scaling.sample_map()[:, -1].copy()
    origin[search.layout.one] = 0.0
    family = search.families(output, regression.delays[output])[0]
    both = (family, replace(family, origin=origin))
    free, through = (search.arx(f.with_knots(TRIAL_KNOTS, search.past)) for f in both)
    return origin if through.deviance < free.deviance else None
