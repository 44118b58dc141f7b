"""Identification of a plant from its log alone, with no orders or windows given by the user.

This is the pipeline behind `design`, `KalmanMPC` and the review of a controller. It gives a
Hammerstein-Wiener model: static nonlinearities at the inputs and outputs, around linear dynamics

    A(q) y_k = B(q) w_k + constant + C(q) e_k

Here y holds the linearised outputs, w the linearised inputs and the measured disturbances, e is
white noise, and A, B and C are polynomials in the shift operator q. There are three steps:

1. Quick ARX models estimate the plant's time scale T, roughly the time in which a step response
   gets half-way. The past window aims at 3 T. The stride (samples per model step) is the smallest
   at which the largest affordable window spans 2 T. These rules are heuristics.
2. The static nonlinearities are fitted, and the signals are linearised.
3. ARX and ARMAX candidates are combined by Bayesian model averaging. The result is a set of models:
   the posterior mean, and draws from the posterior. If a measured disturbance changes the dynamics,
   they are linear parameter-varying models; see `scheduling`.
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
from agents.identification.dataset import Dataset
from agents.identification.hammerstein_wiener.fitting import fit_nonlinearities
from agents.identification.reversals import extrapolated_reversals, find_peaks, main_flanks
from agents.identification.scheduling import find_lifting
from agents.identification.validation import simulate_log
from agents.linalg import r_factor
from agents.models.arx import MIN_DECAY
from agents.models.hammerstein_wiener import HammersteinWiener
from agents.models.lifting import Lifting
from agents.models.uncertainty.model_set import ModelSet
from agents.models.uncertainty.step_responses import MIN_STEPS_PER_SCALE, RESPONSE_TIME_SCALES
from agents.models.uncertainty.varying_set import VaryingModelSet
from agents.significance import MINOR
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory
from ddpc_gym.checks import Array
from ddpc_gym.forks import run_in_parallel

# This many models are drawn from the posterior, which resolves a loop's risk of failure to 2.5%.
DRAWS = 40
# The window's lags times the channels is at most this, since the work grows with its cube.
_MAX_WINDOW_VALUES = 600
# A fit uses at most about this many steps of the log, which bounds its time.
MAX_IDENTIFICATION_STEPS = 40_000
# The quick models that estimate the time scale have at most this many lags. With only `MAX_ORDER`,
# they can misjudge a slow mode beside fast ones.
_QUICK_LAGS = 40
# The log is downsampled until the largest affordable window spans this many time scales.
_MIN_WINDOW_TIME_SCALES = 2
# The long ARX candidates, whose coefficients are piecewise linear in the lag, have these numbers of
# knots. They can find the gain from a single input step, and widen the posterior on short logs.
_KNOTS = (4, 6, 9, 13, 19)
# Only this many ARMAX orders are tried beyond the best one, since they take most of the time.
_ARMAX_PATIENCE = 2


class IdentifiedPlant(NamedTuple):
    """A Hammerstein-Wiener model of a plant, with the data of its linear part.

    Attributes:
        curves: The static nonlinearities at the inputs and outputs.
        experiments: The log in the linearised signals between those nonlinearities.
        models: The linear models of the linearised signals.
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
    """Choose the rate and window, fit the nonlinearities, and then fit the linear models.

    Args:
        experiments: The unbroken parts of the log, in the plant's units.
        divides: A controller's stride, which the models' stride must then divide.
        periods: The period of each output that is an angle, and 0 for the others. An angle gets no
            nonlinearity, since each of its turns must be like the next.
        linear: Whether the controller will invert no nonlinearity. Any that is found then counts as
            an uncertain gain of the linear models, and the signals are not linearised.
    """
    angles = np.flatnonzero(periods or ()).tolist()
    # Poor data needs no warning here, since it shows in the spread of the draws.
    with warnings.catch_warnings(action="ignore", category=DDPCWarning):
        curves, modelled, models = _identify(experiments, divides, angles, linear)
        peaks = find_peaks(experiments, curves, models)
        # A rising curve fits only one flank of a peak, so that is identified alone if it can be.
        if peaks and (parts := main_flanks(experiments, peaks)):
            with contextlib.suppress(InputError):
                curves, modelled, models = _identify(parts, divides, angles, linear)
    reversals = [peak.reversal for peak in peaks]
    reversals = reversals or [*extrapolated_reversals(curves, models, experiments[0].u.shape[1])]
    misfit = models.misfit._replace(reversals=tuple(reversals))
    if linear:
        misfit, curves = misfit.with_curves(curves), HammersteinWiener()
    return IdentifiedPlant(curves, modelled, replace(models, misfit=misfit))


def _identify(
    experiments: Sequence[Trajectory], divides: int | None, angles: list[int], linear: bool
) -> IdentifiedPlant:
    """Take the three steps. If `linear`, the models are of the signals as they are."""
    window = _stride_and_lags(experiments, divides)
    lifting = find_lifting(experiments, *window)
    curves = fit_nonlinearities(experiments, *window, angles, lifting)
    varying = lifting and _varying_models(experiments, lifting, divides)
    if not curves or (linear and not varying):
        models = varying or _posterior_models(experiments, window)
        return IdentifiedPlant(curves, experiments, models)
    # A curve and a varying gain can each pass for the other, so the variation is tested again
    # between the curves. Beside a variation, the curves must clearly improve the simulation.
    linearised = [curves.trajectory(run) for run in experiments]
    lifting = find_lifting(linearised, *window)
    between = lifting and _varying_models(linearised, lifting, divides)
    found = IdentifiedPlant(curves, linearised, between or _posterior_models(linearised, window))
    if not varying:
        return found
    straight = IdentifiedPlant(HammersteinWiener(), experiments, varying)
    if _simulation_error(found) > (1 - MINOR) * _simulation_error(straight):
        return straight
    return IdentifiedPlant(curves, experiments, varying) if linear else found


def _simulation_error(plant: IdentifiedPlant) -> float:
    """Return the geometric mean of the outputs' RMS simulation errors, in the plant's units."""
    run = simulate_log(plant.models, plant.experiments)
    errors = np.subtract(*map(plant.curves.outputs.inverse, (run.measured, run.simulated)))
    return float(np.exp(np.log(np.nanstd(errors, axis=0) + 1e-300).mean()))


def _posterior_models(experiments: Sequence[Trajectory], window: tuple[int, int]) -> ModelSet:
    """Fit the models with all candidates, at the stride and the lags of `window`."""
    regression = Regression(experiments, *window, MAX_IDENTIFICATION_STEPS, harmonics=True)
    return _fit_models(regression, armax=True)


def _varying_models(
    experiments: Sequence[Trajectory], lifting: Lifting, divides: int | None
) -> ModelSet | None:
    """Fit the parameter-varying models, or return None if they vary too little to matter."""
    runs = [*map(lifting.trajectory, experiments)]
    try:
        lifted = _posterior_models(runs, _stride_and_lags(runs, divides))
    except InputError:  # at some knot, an input never varies
        return None
    first, past = experiments[0], lifted.scaling.past
    task = Task(first.u.shape[1], first.y.shape[1], past, 1, disturbances=first.d.shape[1])
    own = Dataset(experiments, task, True, False, lifted.stride, shortest=2)
    scaling = replace(own.scaling, y_scale=lifted.scaling.y_scale, y_centre=lifted.scaling.y_centre)
    record = scaling.signals(*max(own.runs, key=lambda signals: len(signals[0])))
    models = VaryingModelSet.of(lifted, lifting, scaling, record)
    return models if models.varies_notably else None


def _stride_and_lags(experiments: Sequence[Trajectory], divides: int | None) -> tuple[int, int]:
    """Choose the samples per model step, and the length of the past window in steps."""
    max_lags = max(_MAX_WINDOW_VALUES // sum(s.shape[1] for s in vars(experiments[0]).values()), 4)
    scale = _rough_time_scale(experiments, min(_QUICK_LAGS, max_lags))
    stride = math.ceil(_MIN_WINDOW_TIME_SCALES * scale / max_lags)
    if divides:
        stride = max(s for s in range(1, min(stride, divides) + 1) if divides % s == 0)
    return stride, min(max(math.ceil(RESPONSE_TIME_SCALES * scale / stride), MAX_ORDER), max_lags)


def _rough_time_scale(experiments: Sequence[Trajectory], lags: int) -> float:
    """Estimate the time scale T in samples, from ARX models of `lags` lags on limited data.

    If the model at the log's rate does not explain the outputs, slower rates are tried, coarsest
    first, until one resolves T.
    """

    def quick_models(stride: int) -> ModelSet:
        return _fit_models(
            Regression(experiments, stride, lags, MAX_IDENTIFICATION_STEPS // 10), armax=False
        )

    finest = quick_models(1).step_responses
    # Block means mix up the plant with any controller, so downsampling is the second choice.
    # A short log too gets one slower rate, since its dead time may lie beyond the `lags`.
    stride = 1 if finest.explains_outputs else max(longest_window(experiments, 1) // lags, 2)
    while stride > 1:
        with contextlib.suppress(InputError):  # the means over a square wave's period never vary
            scale = quick_models(stride).step_responses.time_scale
            if scale >= MIN_STEPS_PER_SCALE * stride:
                return scale
        stride //= 4
    return finest.time_scale


def _fit_models(regression: Regression, armax: bool) -> ModelSet:
    """Average the candidates of every output, and draw a set of models from the posterior."""
    search, dataset = regression.search, regression.dataset
    jobs = [partial(_candidates, regression, y, armax) for y in range(dataset.task.outputs)]
    candidates = run_in_parallel(jobs) if armax else [job() for job in jobs]
    # Outputs that share an integrator must share it in the model too, or no input could hold both.
    posterior = average_candidates(search, candidates, radius=1 - MIN_DECAY / search.past)
    noise = r_factor(posterior.residuals()).T / np.sqrt(search.samples)
    coefficients = np.vstack([[posterior.coefficients], posterior.draws(DRAWS)])
    misfit = estimate_misfit(regression, posterior.coefficients)
    record = max(dataset.experiments, key=lambda signals: len(signals[0]))
    return ModelSet(coefficients, noise, dataset.scaling, misfit, record)


def _candidates(regression: Regression, output: int, armax: bool) -> list[Candidate]:
    """Fit one output's candidates, and drop the ARMAX models that have a spurious slow pole."""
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
    """Whether the polynomial A has a slow root that the `reference` polynomial lacks.

    A slow root is one whose mode does not halve within the window. If the best ARX model lacks it,
    it is a common factor of A, B and C in an ARMAX model of too high an order. Such a mode is
    uncontrollable, so every loop would fail on the draws in which it is unstable. A window of n
    steps tells two roots apart if they differ by more than 1 / n.
    """
    roots = np.roots(A)
    slow_roots = roots[np.abs(roots) > 0.5 ** (1 / len(A))]
    if not len(slow_roots):
        return False
    distances = np.abs(slow_roots[:, None] - np.roots(reference)).min(axis=1)
    return bool(distances.max() > 1 / len(A))


def _origin(regression: Regression, output: int) -> Array | None:
    """Return the `origin` of a `Family` if the evidence prefers no constant term, and else None.

    The origin is the scaled Hankel column of a plant whose signals are all zero in its own units. A
    needless constant would hide the slowest part of the response to the inputs. Data whose inputs
    lie around an operating point always keeps the constant.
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
