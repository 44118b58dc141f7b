"""The model set of a plant whose dynamics follow a measured disturbance.

The posterior is one of linear models in the lifted signals of `agents.models.lifting`. Freezing the
scheduling variable d at a level turns each into an ordinary model. `VaryingModelSet` is the
`ModelSet` of those at one level, so all analysis applies to it. For tests of robustness its draws
take other levels in turn, and so span an interval of d: the whole logged range for a fixed
controller, or one region for a gain-scheduled one.

Between two knots, the lifted model is a mixture of two dead times, whose frequency response has a
notch that the plant lacks. So the draws shift each knot's model to the interpolated dead time
before they mix them, and a controller that relies on the notch fails on them.

The regions are of equal length along the path that the nominal step response takes as d rises,
with distance measured as the relative change of that response.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from agents.models.arx import RegressorLayout
from agents.models.lifting import Lifting, hat_functions
from agents.models.scaling import SignalScaling
from agents.models.schedule import MAX_REGIONS, Schedule
from agents.models.uncertainty.model_set import ModelSet
from agents.models.uncertainty.step_responses import is_significant_response
from agents.models.uncertainty.tones import Tones
from agents.significance import MINOR
from ddpc_gym.checks import Array

# The draws take these places in their interval, two at a time, since consecutive draws have
# opposite gain errors. The ends come first, because the tuner uses only the first few draws.
_PLACES = np.repeat([0.0, 1.0, 0.25, 0.75, 0.5], 2)
# Their dead times are also off by these factors, in turn. The stretches of the log in which d moves
# bias a local model's dead time by up to this much, and the posterior does not show that.
_DEAD_TIME_FACTORS = (0.75, 1.25, 1.25, 0.75)
# The path of the step response is measured at this many levels, many more than there are regions.
_PATH_LEVELS = 101


class Region(NamedTuple):
    """An interval of the scheduling variable, and the level whose model stands for it."""

    level: float
    low: float
    high: float


@dataclass(frozen=True)
class VaryingModelSet(ModelSet):
    """The models of an LPV plant at the level of `region`. Build one with `of`.

    Attributes:
        lifted: The models of the lifted signals.
        lifting: The map to those signals.
        region: The level at which the models are frozen, and the interval that the draws span once
            `with_gain_errors` is applied.
    """

    lifted: ModelSet
    lifting: Lifting
    region: Region

    @classmethod
    def of(
        cls, lifted: ModelSet, lifting: Lifting, scaling: SignalScaling, record: tuple[Array, Array]
    ) -> "VaryingModelSet":
        """Return the set that spans the logged range, with the middle region's models as nominal.

        `scaling` and `record` are those of the plant's own signals, at the lifted models' rate.
        """
        low, high = lifting.knots[[0, -1]].tolist()
        parts = lifted.coefficients, lifted.noise, scaling, lifted.misfit, record
        whole = cls(*parts, lifted, lifting, Region(low, low, high))
        return whole.within(Region(whole.regions[len(whole.regions) // 2].level, low, high))

    def within(self, region: Region) -> "VaryingModelSet":
        """Return the set of another region."""
        coefficients = self._frozen(self.lifted.coefficients[: len(self)], region)
        return replace(self, coefficients=coefficients, region=region)

    def with_gain_errors(self, inputs: int, gain_error: float = 1.0) -> ModelSet:
        """Spread the draws over the region, with errors in their dead times and their gains."""
        coefficients, (_, low, high) = self.coefficients.copy(), self.region
        levels = low + (high - low) * np.resize(_PLACES, len(self) - 1)
        for draw, (level, factor) in enumerate(zip(levels, itertools.cycle(_DEAD_TIME_FACTORS)), 1):
            lifted = self._aligned(self.lifted.coefficients[draw], level, factor)
            coefficients[draw] = self._frozen(lifted, Region(level, low, high))
        spread = replace(self, coefficients=coefficients)
        return ModelSet.with_gain_errors(spread, inputs, gain_error)

    def equilibria(self, w: Array, inputs: int) -> tuple[Array, Array]:
        """Return the steady states of a `ModelSet`, with the scheduling variable at its level."""
        w, at = w.copy(), inputs + self.lifting.channel
        w[at] = (self.region.level - self.scaling.u_centre[at]) / self.scaling.u_scale[at]
        return super().equilibria(w, inputs)

    @cached_property
    def tones(self) -> Tones:
        return self.lifted.tones

    def to_lifted(self, region: Region) -> Array:
        """Return the matrix from the scaled [u, d, 1] to the scaled lifted signals, in a region."""
        own, lifted = self.scaling, self.lifted.scaling
        matrix = self.lifting.frozen(*region, len(own.u_scale) - self._inputs)
        constant = matrix @ np.append(own.u_centre, 1.0) - lifted.u_centre
        return np.column_stack([matrix[:, :-1] * own.u_scale, constant]) / lifted.u_scale[:, None]

    @cached_property
    def regions(self) -> list[Region]:
        """The regions of a gain schedule, rising. The outer levels are the ends of the range.

        Neighbours differ by `MINOR` at most, if `MAX_REGIONS` allows.
        """
        levels, distances = self._path
        count = int(np.clip(math.ceil(distances[-1] / MINOR) + 1, 2, MAX_REGIONS))
        marks = np.interp(np.linspace(0, distances[-1], 2 * count - 1), distances, levels).tolist()
        edges = [marks[0], *marks[1::2], marks[-1]]
        return [*map(Region, marks[::2], edges, edges[1:])]

    @property
    def varies_notably(self) -> bool:
        """Whether some knot's step response differs from the first's, significantly and by `MINOR`.

        A smaller variation is within the gain error for which every loop is tuned.
        """
        steps = self._knot_responses
        change = steps[:, 1:] - steps[:, :1]
        is_real = is_significant_response(change)
        return bool(_relative_size(change[0] * is_real, steps[0, 1:], steps[0, :1]).max() > MINOR)

    @property
    def reversed_inputs(self) -> list[int]:
        """The inputs whose lasting effect on some output has opposite signs at two knots."""
        final = self._knot_responses[:, :, -1]
        is_major = np.abs(final[0]) > MINOR * np.abs(final[0]).max(axis=(0, 2), keepdims=True)
        signs = np.sign(final[0]) * is_significant_response(final) * is_major
        return np.flatnonzero((np.ptp(signs, axis=0) == 2).any(axis=0)).tolist()

    @property
    def _inputs(self) -> int:
        return self.lifting.input_levels.shape[1]

    @cached_property
    def _knot_responses(self) -> Array:
        """The scaled step responses at the knots, in shape (model, knot, step, output, input)."""
        y, (knots, inputs) = self.lifted.step_responses.y, self.lifting.input_levels.shape
        y = y[..., : knots * inputs] / self.lifted.scaling.u_scale[: knots * inputs]
        y = y.reshape(*y.shape[:-1], knots, inputs) * self.scaling.u_scale[:inputs]
        return np.moveaxis(y, -2, 1)

    @cached_property
    def _path(self) -> tuple[Array, Array]:
        """Levels across the logged range, and the distance of each from the lowest."""
        knots = self.lifting.knots
        levels = np.linspace(knots[0], knots[-1], _PATH_LEVELS)
        steps = np.tensordot(hat_functions(levels, knots), self._knot_responses[0], 1)
        changes = _relative_size(np.diff(steps, axis=0), steps[1:], steps[:-1])
        return levels, np.append(0.0, changes.clip(min=1e-9).cumsum())

    def _aligned(self, lifted: Array, level: float, factor: float) -> Array:
        """Shift each knot's input coefficients to `factor` times the dead time at `level`."""
        dead_times, lifted = self._dead_times, lifted.copy()
        wanted = factor * hat_functions(np.array([level]), self.lifting.knots) @ dead_times
        shifts = wanted - dead_times
        for taps, shift in zip(RegressorLayout(self.lifted.scaling).u.T, shifts.flat, strict=False):
            lags = np.arange(len(taps), dtype=float)
            # Taps that would leave the window stay at its ends, which keeps the steady-state gain.
            lifted[..., taps] = lifted[..., taps] @ hat_functions(lags + shift, lags)
        return lifted

    @cached_property
    def _dead_times(self) -> Array:
        """Each input's dead time to its most affected output in steps, in shape (knot, input)."""
        steps = np.abs(self._knot_responses[0, :, : self.scaling.past])
        strongest = steps.max(axis=(0, 1)).argmax(axis=0)
        steps = steps[:, :, strongest, np.arange(self._inputs)]
        # The line through 10% and 30% of the response's peak meets zero at the dead time.
        rise = np.maximum.accumulate(steps, axis=1) / (steps.max(axis=1, keepdims=True) + 1e-300)
        t_10, t_30 = (
            np.apply_along_axis(partial(_time_to, fraction), 1, rise) for fraction in (0.1, 0.3)
        )
        return t_10 - (t_30 - t_10) / 2

    def _frozen(self, lifted: Array, region: Region) -> Array:
        """Convert coefficients of the lifted signals to those of u and d in a region."""
        old, new = RegressorLayout(self.lifted.scaling), RegressorLayout(self.scaling)
        frozen = np.zeros((*lifted.shape[:-1], new.size))
        by_lag = lifted[..., old.u] @ self.to_lifted(region)
        frozen[..., new.u], frozen[..., new.y[1:]] = by_lag[..., :-1], lifted[..., old.y[1:]]
        frozen[..., new.one] = lifted[..., old.one] + by_lag[..., -1].sum(axis=-1, keepdims=True)
        return frozen


def _time_to(fraction: float, rise: Array) -> float:
    """Return the step, with its fraction, at which a rising response reaches a value."""
    return float(np.interp(fraction, rise, np.arange(len(rise))))


def visited_regions(schedule: Schedule[Any], levels: Array) -> dict[int, Region]:
    """Return the part of each region of a gain schedule that lies within the range of `levels`."""
    edges = np.clip([-math.inf, *schedule.edges, math.inf], levels.min(), levels.max()).tolist()
    return {
        index: Region((low + high) / 2, low, high)
        for index, (low, high) in enumerate(itertools.pairwise(edges))
        if low < high
    }


def _relative_size(change: Array, one: Array, other: Array) -> Array:
    """Return the RMS of a change between step responses, over the mean RMS of the two.

    All have the shape (case, step, output, input). The result is the larger of those over the whole
    response, which shows the gain, and over its first quarter, which shows the dead time and lags.
    """

    def over(steps: int) -> Array:
        sizes = [np.sqrt(np.square(y[:, :steps]).sum(axis=(1, 2, 3))) for y in (change, one, other)]
        return 2 * sizes[0] / (sizes[1] + sizes[2] + 1e-300)

    return np.maximum(over(change.shape[1]), over(change.shape[1] // 4))
