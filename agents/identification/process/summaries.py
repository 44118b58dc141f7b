"""The gain, time constant and dead time of each path from an input to an output.

They are fitted to the log itself. They stand only if their step response is that of the full model.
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
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# Enough for three numbers a path. Each experiment brings an offset and transients of its own.
_MAX_STEPS, _MAX_RUNS = 8000, 8
# Of a step response's size: how far a summary may lie outside the band of the full models.
_MAX_DEVIATION = 0.1
NO_EFFECT, _TOO_FAINT = "no detectable effect", "too faint or too brief an effect to sum up"


@dataclass(frozen=True)
class ChannelSummary:
    """One of the forms of `low_order`.

    Attributes:
        values: "gain", "time_constant", "dead_time", and any "second_lag" or "damping".
        uncertainty: For each, the half width of a 95% interval.
        gain_range: The least and the largest gain over the log's levels, where curves vary it.
    """

    form: str
    values: dict[str, float]
    uncertainty: dict[str, float]
    gain_range: list[float] | None

    def figures(self) -> dict[str, Any]:
        rest = {"uncertainty": self.uncertainty, "gain_range": self.gain_range}
        return {"form": self.form} | self.values | rest


def summarised_paths(
    experiments: Sequence[Trajectory],
    models: ModelSet,
    curves: HammersteinWiener,
    sample_time: float,
) -> list[list[ChannelSummary | str]]:
    """By output, and by input or disturbance: a summary in the log's units, or why there is none.

    The experiments and the models are of the signals that the curves straighten.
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
    """(w, y) at the models' rate and scales, of the experiments whose inputs move most."""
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
    """From the estimate and its draws, for the (output, input) at `place`."""
    (output, channel), scales, step = place, models.scaling, models.stride * sample_time
    steps = models.step_responses.y[:, :, output, channel]
    summary_step = gains[0] * ProcessModel(draws.form, draws.parameters[:, 0]).step(
        np.arange(1.0 * steps.shape[1])
    )
    if not summary_step[-1]:
        return _TOO_FAINT
    if why := _mismatch(summary_step, steps, scales.past):
        return why
    figures = draws.merge_equal_lags().figures()
    # A step's mean output lies nearly half a step into it.
    figures["dead_time"] = np.maximum(figures["dead_time"] + (1 - 1 / models.stride) / 2, 0.0)
    unit = scales.y_scale[output] / scales.u_scale[channel]
    drawn = {"gain": gains * unit / (step if draws.form == "integrator" else 1.0)}
    drawn |= {name: v if name == "damping" else v * step for name, v in figures.items()}
    values = {name: float(each[0]) for name, each in drawn.items()}
    half_widths = {
        name: float(np.quantile(np.abs(v[1:] - v[0]), 0.95)) for name, v in drawn.items()
    }
    # A form that only nearly fits has its gain off by more than the noise would put it.
    misfit = np.clip(1, *np.quantile(steps[:, -1] / summary_step[-1], [0.05, 0.95])) - 1
    half_widths["gain"] += float(abs(misfit * values["gain"]))
    if half_widths["gain"] >= abs(values["gain"]):
        return _TOO_FAINT
    factors = _gain_factors(curves, channel, output)
    ends = None if factors is None else sorted((values["gain"] * factors).tolist())
    return ChannelSummary(draws.form, values, half_widths, ends)


def _gain_factors(curves: HammersteinWiener, channel: int, output: int) -> Array | None:
    """The least and the largest that the curves can put on the gain."""
    f, g = curves.inputs.get(channel), curves.outputs.get(output)
    if not (f or g):
        return None
    at_input, at_output = (
        c.slope_quantiles(10, True)[[0, -1]] if c else np.ones(2) for c in (f, g)
    )
    return at_input / at_output[::-1]


def _mismatch(summary_step: Array, steps: Array, window: int) -> str:
    """What the full models' steps show that the summary's does not; or nothing."""
    summary_step, steps = summary_step[:window], steps[:, :window]
    low, high = np.quantile(steps[1:], [0.05, 0.95], axis=0)
    nominal, peak = steps[0], max(np.abs(steps[0]).max(), np.abs(summary_step).max())
    rise, band_width = nominal * math.copysign(1 / peak, summary_step[-1]), (high - low) / peak
    if (rise + band_width)[: rise.argmax() + 1].min() < -_MAX_DEVIATION / 2:
        return "no simple form fits: it first goes the wrong way"
    if (np.abs(summary_step - nominal) / peak - band_width).max() <= _MAX_DEVIATION:
        return ""
    if rise.max() > (1 + _MAX_DEVIATION) * rise[-1]:
        return "no simple form fits: it overshoots, or swings"
    return "no simple form fits its step response"
