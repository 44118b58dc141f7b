"""Model a plant from its log alone, at a rate and with a window that the log itself suggests.

Quick models find the time scale T: at the log's rate, or else from coarse rates to fine ones. The
model set then has a window of 3 T, at the finest rate at which the largest affordable spans 2 T.
"""

import contextlib
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from agents.identification.arx.candidates import candidates_for
from agents.identification.arx.misfit import misfit_of
from agents.identification.arx.regression import MOST_ORDER, Regression, longest_window
from agents.identification.hammerstein_wiener.fitting import learnt_curves
from agents.linalg import r_factor
from agents.models.arx import poles
from agents.models.hammerstein_wiener import HammersteinWiener
from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym import DDPCWarning, InputError, Trajectory
from ddpc_gym.forks import side_by_side

# A risk in steps of 2.5%.
DRAWS = 40
# The work grows with the cube of lags times channels, and in proportion to the steps fitted.
_MOST_VALUES, MOST_STEPS = 600, 40_000
# A quick model has this many lags, and is trusted if T takes at least so many of its steps.
_QUICK_LAGS, _RESOLVED = 40, 6
# A mode that loses less than this share within the window is as good as an integrator.
_FADES = 0.1
# In time scales.
_WINDOW, _SHORTEST_WINDOW = 3, 2


def estimated_models(experiments: Sequence[Trajectory], divides: int | None = None) -> ModelSet:
    """At a stride that divides `divides`, if that is given. Any curves count as misfit."""
    with warnings.catch_warnings(action="ignore", category=DDPCWarning):  # doubt shows in the draws
        window = _rate_and_window(experiments, divides)
        models = _fitted(experiments, *window, thorough=True)
        curves, suggested = learnt_curves(experiments, *window)
    return replace(models, misfit=models.misfit.with_curves(curves or suggested))


def curves_and_models(
    experiments: Sequence[Trajectory],
    divides: int | None = None,
    periods: list[float] | None = None,
) -> tuple[HammersteinWiener, ModelSet]:
    """The curves that the log supports, and the models of the signals that they straighten.

    An output with a period gets none: each of its turns must be like the next.
    """
    with warnings.catch_warnings(action="ignore", category=DDPCWarning):
        window = _rate_and_window(experiments, divides)
        curves, suggested = learnt_curves(
            experiments, *window, np.flatnonzero(periods or ()).tolist()
        )
        if curves:
            experiments = [curves.trajectory(run) for run in experiments]
            window = _rate_and_window(experiments, divides)
        models = _fitted(experiments, *window, thorough=True)
    return curves, replace(models, misfit=models.misfit.with_curves(suggested))


def _rate_and_window(experiments: Sequence[Trajectory], divides: int | None) -> tuple[int, int]:
    most = max(_MOST_VALUES // sum(s.shape[1] for s in vars(experiments[0]).values()), 4)
    scale = _rough_time_scale(experiments, min(_QUICK_LAGS, most))
    stride = math.ceil(_SHORTEST_WINDOW * scale / most)
    if divides:
        stride = max(s for s in range(1, min(stride, divides) + 1) if divides % s == 0)
    return stride, min(max(math.ceil(_WINDOW * scale / stride), MOST_ORDER), most)


def _rough_time_scale(experiments: Sequence[Trajectory], lags: int) -> float:
    finest = _fitted(experiments, 1, lags, thorough=False).step_responses
    # Means over many samples mix a plant up with any controller, so they are the second choice.
    stride = 1 if finest.explains_outputs else longest_window(experiments, 1) // lags
    while stride > 1:
        with contextlib.suppress(InputError):  # the means over a square wave's period never vary
            scale = _fitted(experiments, stride, lags, thorough=False).step_responses.time_scale
            if scale >= _RESOLVED * stride:
                return scale
        stride //= 4
    return finest.time_scale


def _fitted(experiments: Sequence[Trajectory], stride: int, lags: int, thorough: bool) -> ModelSet:
    """One that is not `thorough` takes a tenth of the steps, and no noise model or powers."""
    steps = MOST_STEPS if thorough else MOST_STEPS // 10
    regression = Regression(experiments, stride, lags, steps, powers=thorough)
    search, scales = regression.search, regression.dataset.scaling
    each = enumerate(regression.delays)
    jobs = [partial(candidates_for, search, scales, *output, thorough) for output in each]
    candidates = side_by_side(jobs) if thorough else [job() for job in jobs]
    posterior = search.average(candidates)
    # Outputs that share an integrator must share it in the model too, or no input could hold both.
    lasting = poles(posterior.coefficients, search.layout) > 1 - _FADES / search.past
    if np.count_nonzero(lasting) > 1 and all(coupled := search.coupled(candidates)):
        posterior = search.average(coupled)
    noise = r_factor(posterior.residuals()).T / np.sqrt(search.samples)
    coefficients = np.vstack([[posterior.coefficients], posterior.draws(DRAWS)])
    misfit = misfit_of(regression, posterior.coefficients)
    record = max(regression.dataset.experiments, key=lambda signals: len(signals[0]))
    return ModelSet(coefficients, noise, scales, misfit, record)
