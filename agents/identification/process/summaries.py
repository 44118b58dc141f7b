"""The gain, time constant and dead time of each path of a plant, for the design report.

A path is the response of one output to one input or measured disturbance. `ddpc-gym design` builds
its controller on high-order models, and shows these familiar figures so that an engineer can check
the plant's behaviour. They are fitted to the log itself: `FormSelection` chooses a low-order
process model by output-error identification and the Bayesian information criterion, and its random
draws give 95% confidence intervals.

A summary is reported only if its step response agrees with those of the high-order models, and its
gain is clearly not zero. Otherwise the path gets a short text that says why.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.identification.dataset import block_means
from agents.identification.diagnostics.excitation import most_excited
from agents.identification.process.form_selection import FormSelection
from agents.models.hammerstein_wiener import HammersteinWiener
from agents.models.process_model import FORMS, ProcessModel, closest_on_grid
from agents.models.uncertainty.model_set import ModelSet
from agents.models.uncertainty.varying_set import VaryingModelSet
from agents.significance import NOTABLE
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# The fit uses at most `_MAX_STEPS` steps, which is enough for three parameters per path, and
# `_MAX_RUNS` experiments, because each adds an offset and transients of its own.
_MAX_STEPS, _MAX_RUNS = 8000, 8
NO_EFFECT, TOO_FAINT = "no detectable effect", "too faint or too brief an effect to sum up"
_VARIES = "no one form fits, since the dynamics follow a measured disturbance"


@dataclass(frozen=True)
class ChannelSummary:
    """The low-order model of one path, in the log's units.

    Attributes:
        form: "lag", "two lags", "resonance" or "integrator", as in `ProcessModel`.
        values: The figures "gain", "time_constant" and "dead_time", and "second_lag" or "damping"
            if the form has one. An integrator's gain is per unit of time.
        uncertainty: The half-width of a 95% confidence interval for each figure.
        gain_range: The minimum and maximum gain over the log's levels if static nonlinearities vary
            it, and otherwise None.
    """

    form: str
    values: dict[str, float]
    uncertainty: dict[str, float]
    gain_range: list[float] | None

    def figures(self) -> dict[str, Any]:
        """Return the summary as one dictionary, for JSON."""
        rest = {"uncertainty": self.uncertainty, "gain_range": self.gain_range}
        return {"form": self.form} | self.values | rest


def summarised_paths(
    experiments: Sequence[Trajectory],
    models: ModelSet,
    curves: HammersteinWiener,
    sample_time: float,
) -> list[list[ChannelSummary | str]]:
    """Summarise every path of a plant by a low-order model.

    Args:
        experiments: The log's experiments, in the signals that `curves` has linearised.
        models: The high-order models of those signals: the nominal one and its alternatives.
        curves: The static nonlinearities at the inputs and outputs.
        sample_time: The log's sample time, in the unit that the results' times should have.

    Returns:
        A list by output, of lists by input and then disturbance. Each entry is a summary, or a text
        that says why there is none.
    """
    plant, signals = models.step_responses, _scaled_experiments(experiments, models)
    times = np.arange(plant.y.shape[1], dtype=float)
    grid = np.unique(np.geomspace(1, len(times), 150).astype(int)) - 1
    paths: list[list[ChannelSummary | str]] = []
    for output, detected in enumerate(plant.detected):
        paths.append(["the plant is unstable by itself" if d else NO_EFFECT for d in detected])
        if models.is_unstable or not detected.any():
            continue
        steps, dead_times = plant.y[:, :, output], plant.dead_times[output] / models.stride
        starts = {
            c: [
                closest_on_grid(form, times[grid], steps[0, grid, c], dead_times[c])
                for form in FORMS
            ]
            for c in np.flatnonzero(detected).tolist()
        }
        runs = [(w, y[:, output]) for w, y in signals]
        selection = FormSelection(runs, plant.time_scale / models.stride)
        for c, (gains, draws) in selection.draws(selection.best(starts)).items():
            paths[output][c] = _summarise_path(
                gains, draws, (output, c), models, curves, sample_time
            )
    return paths


def _scaled_experiments(
    experiments: Sequence[Trajectory], models: ModelSet
) -> list[tuple[Array, Array]]:
    """Return (w, y) of the best-excited experiments, at the models' sample time and scaling.

    The columns of w are the inputs and then the disturbances.
    """
    stride = models.stride
    signals = [
        models.scaling.signals(*(block_means(s, stride) for s in (np.c_[run.u, run.d], run.y)))
        for run in most_excited(experiments, _MAX_STEPS * stride)
        if len(run) >= 2 * stride
    ]
    return sorted(signals, key=lambda run: len(run[0]) * run[0].var(axis=0).sum())[-_MAX_RUNS:]


def _summarise_path(
    gains: Array,
    draws: ProcessModel,
    place: tuple[int, int],
    models: ModelSet,
    curves: HammersteinWiener,
    sample_time: float,
) -> ChannelSummary | str:
    """Convert an estimate and its random draws to a summary in the log's units, or reject it.

    `place` is the path's (output, input). The first of `gains` and of `draws` is the estimate.
    """
    (output, channel), scales, step = place, models.scaling, models.stride * sample_time
    steps = models.step_responses.y[:, :, output, channel]
    summary_step = gains[0] * ProcessModel(draws.form, draws.parameters[:, 0]).step(
        np.arange(1.0 * steps.shape[1])
    )
    if not summary_step[-1]:
        return TOO_FAINT
    if why := _mismatch(summary_step, steps, scales.past):
        return _VARIES if isinstance(models, VaryingModelSet) else why
    figures = draws.figures()
    # A block mean of the output lies nearly half a step into its block, which hides dead time.
    figures["dead_time"] = np.maximum(figures["dead_time"] + (1 - 1 / models.stride) / 2, 0.0)
    unit = scales.y_scale[output] / scales.u_scale[channel]
    drawn = {"gain": gains * unit / (step if draws.form == "integrator" else 1.0)}
    drawn |= {name: v if name == "damping" else v * step for name, v in figures.items()}
    values = {name: float(each[0]) for name, each in drawn.items()}
    half_widths = {
        name: float(np.quantile(np.abs(v[1:] - v[0]), 0.95)) for name, v in drawn.items()
    }
    # An approximate form biases the gain, so widen the interval by the error in the final value.
    misfit = np.clip(1, *np.quantile(steps[:, -1] / summary_step[-1], [0.05, 0.95])) - 1
    half_widths["gain"] += float(abs(misfit * values["gain"]))
    if half_widths["gain"] >= abs(values["gain"]):
        return TOO_FAINT
    factors = _gain_factors(curves, channel, output)
    ends = None if factors is None else sorted((values["gain"] * factors).tolist())
    return ChannelSummary(draws.form, values, half_widths, ends)


def _gain_factors(curves: HammersteinWiener, channel: int, output: int) -> Array | None:
    """Return the minimum and maximum factor f' / g' that the nonlinearities put on the gain.

    f is the input's nonlinearity and g the output's. The result is None if there is neither.
    """
    f, g = curves.inputs.get(channel), curves.outputs.get(output)
    if not (f or g):
        return None
    at_input, at_output = (
        c.slope_quantiles(10, True)[[0, -1]] if c else np.ones(2) for c in (f, g)
    )
    return at_input / at_output[::-1]


def _mismatch(summary_step: Array, steps: Array, window: int) -> str:
    """Say how the summary's step response differs from the high-order models', or return "".

    `steps` has a row per model, with the nominal one first. Only the first `window` steps count.
    As a heuristic, the summary may be off by 10% of the peak plus the draws' 5% to 95% range. An
    inverse response of half that fraction is a mismatch too.
    """
    summary_step, steps = summary_step[:window], steps[:, :window]
    low, high = np.quantile(steps[1:], [0.05, 0.95], axis=0)
    nominal, peak = steps[0], max(np.abs(steps[0]).max(), np.abs(summary_step).max())
    rise, band_width = nominal * math.copysign(1 / peak, summary_step[-1]), (high - low) / peak
    if (rise + band_width)[: rise.argmax() + 1].min() < -NOTABLE / 2:
        return "no simple form fits: it first goes the wrong way"
    if (np.abs(summary_step - nominal) / peak - band_width).max() <= NOTABLE:
        return ""
    if rise.max() > (1 + NOTABLE) * rise[-1]:
        return "no simple form fits: it overshoots, or swings"
    return "no simple form fits its step response"
