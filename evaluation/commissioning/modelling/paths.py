"""The gain, time constant and dead time of each path from an input to an output.

They are fitted to the log itself. They stand only if their step response is that of the full model.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.curves import Curves
from agents.identification.dataset import block_means
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array
from evaluation.commissioning.modelling.excitation import most_excited
from evaluation.commissioning.modelling.low_order import FORMS, Shape, nearest_shape
from evaluation.commissioning.modelling.model_set import ModelSet
from evaluation.commissioning.modelling.output_error import OutputError

# Enough for three numbers a path. Each experiment brings an offset and transients of its own.
_MOST_STEPS, _MOST_RUNS = 8000, 8
# Of a step response's size: how far a summary may lie outside the band of the full models.
_STRAYS = 0.1
NO_EFFECT = "no detectable effect"


@dataclass(frozen=True)
class Path:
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
    experiments: Sequence[Trajectory], models: ModelSet, curves: Curves, sample_time: float
) -> list[list[Path | str]]:
    """By output, and by input or disturbance: a summary in the log's units, or why there is none.

    The experiments and the models are of the signals that the curves straighten.
    """
    plant, scales, stride = models.step_responses, models.coordinates, models.stride
    runs = sorted(most_excited(experiments, _MOST_STEPS * stride), key=len)[-_MOST_RUNS:]
    signals = [
        scales.signals(*(block_means(s, stride) for s in (np.hstack([run.u, run.d]), run.y)))
        for run in runs
        if len(run) >= 4 * stride
    ]
    # A step's mean output lies this far into it.
    middle = (stride - 1) / (2 * stride)
    times = np.arange(plant.y.shape[1], dtype=float)
    few = np.unique(np.geomspace(1, len(times), 150).astype(int)) - 1
    paths: list[list[Path | str]] = []
    for output, detected in enumerate(plant.detected):
        paths.append(["the plant is unstable by itself" if d else NO_EFFECT for d in detected])
        if models.is_unstable or not detected.any():
            continue
        steps, waits = plant.y[:, :, output], plant.dead_times[output] / stride
        starts = {
            c: [nearest_shape(form, times[few], steps[0, few, c], waits[c]) for form in FORMS]
            for c in np.flatnonzero(detected).tolist()
        }
        fitting = OutputError([(w, y[:, output]) for w, y in signals], plant.time_scale / stride)
        for c, (gains, shapes) in fitting.draws(fitting.best(starts)).items():
            own = gains[0] * Shape(shapes.form, shapes.numbers[:, 0]).step(times)
            figures = shapes.plainest().figures()
            figures["dead_time"] = np.maximum(figures["dead_time"] + middle, 0.0)
            step = stride * sample_time
            figures = {n: v if n == "damping" else v * step for n, v in figures.items()}
            unit = scales.y_scale[output] / scales.u_scale[c]
            gain = gains * unit / (step if shapes.form == "integrator" else 1.0)
            # A form that only nearly fits has its gain off by more than the noise would put it.
            off = abs(np.clip(1, *np.quantile(steps[:, -1, c] / own[-1], [0.05, 0.95])) - 1)
            paths[output][c] = _mismatch(own, steps[..., c], scales.past) or _path(
                shapes.form, {"gain": gain} | figures, off, _gain_factors(curves, c, output)
            )
    return paths


def _path(form: str, drawn: dict[str, Array], gain_off: float, factors: Array | None) -> Path | str:
    values = {name: float(each[0]) for name, each in drawn.items()}
    doubts = {name: float(np.quantile(np.abs(v[1:] - v[0]), 0.95)) for name, v in drawn.items()}
    doubts["gain"] += gain_off * abs(values["gain"])
    if doubts["gain"] >= abs(values["gain"]):
        return "too faint or too brief an effect to sum up"
    ends = None if factors is None else sorted((values["gain"] * factors).tolist())
    return Path(form, values, doubts, ends)


def _gain_factors(curves: Curves, channel: int, output: int) -> Array | None:
    """The least and the largest that the curves can put on the gain."""
    f, g = curves.inputs.get(channel), curves.outputs.get(output)
    if not (f or g):
        return None
    at_input, at_output = (c.slopes_across(10, True)[[0, -1]] if c else np.ones(2) for c in (f, g))
    return at_input / at_output[::-1]


def _mismatch(own: Array, steps: Array, window: int) -> str:
    """What the full models' steps show that the summary's does not; or nothing."""
    own, steps = own[:window], steps[:, :window]
    low, high = np.quantile(steps[1:], [0.05, 0.95], axis=0)
    nominal, size = steps[0], max(np.abs(steps[0]).max(), np.abs(own).max())
    rise, doubt = nominal * math.copysign(1 / size, own[-1]), (high - low) / size
    if (rise + doubt)[: rise.argmax() + 1].min() < -_STRAYS / 2:
        return "no simple form fits: it first goes the wrong way"
    if (np.abs(own - nominal) / size - doubt).max() <= _STRAYS:
        return ""
    if rise.max() > (1 + _STRAYS) * rise[-1]:
        return "no simple form fits: it overshoots, or swings"
    return "no simple form fits its step response"
