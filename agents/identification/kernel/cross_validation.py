"""Blocked cross-validation of multi-step predictions, for the kernel model and the linear one.

A model that has not been fitted to a block of the data simulates the plant there in open loop, from
many starting points up to the end of their segment. Two errors result:

    over the horizon    the first `future` steps, as the controller plans them
    over the long run   all steps, which shows a wrong static gain or a spurious slow mode

Models are compared by the geometric mean of the two. Each simulation's mean absolute error counts
in standard deviations of the output, and the square roots of these are averaged. An impact or an
unstable plant ruins some simulations under any model, and those must not decide.

The error one step ahead serves as a check. In data from an unstable plant under feedback, the true
model's simulations diverge, and a wrong one that imitates the closed loop would look better.
"""

import warnings
from typing import NamedTuple

import numpy as np

from agents.identification.arx.model_average import averaged_model
from agents.identification.dataset import Dataset, scale_of
from agents.identification.kernel.prediction_error import LOST_TRACK
from agents.identification.segments import FOLDS, Segment
from agents.models.arx import Indices, RegressorLayout
from agents.models.gaussian_process import KernelModel, no_bounds
from agents.models.model import NoiseLevels
from agents.models.scaling import SignalScaling
from agents.significance import ERROR_FLOOR
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory
from ddpc_gym.checks import Array

# There are at most this many simulations, enough for a mean.
_SIMULATIONS = 160
# The long run has up to this many steps, unless the horizon is longer.
_LONG_RUN = 150
# This error, in standard deviations of an output, is added to each that is compared. Feedback
# removes so small a one, and a larger model that halves it may extrapolate far worse.
HARMLESS_ERROR = 0.02
# The mean absolute value of Gaussian noise, in standard deviations.
_OF_NOISE = 0.8
# Only this share of the noise is taken out of an error, since both are estimates.
_NOISE_SHARE = 0.9


class HeldOutError(NamedTuple):
    """A model's errors on data that it was not fitted to, for each output.

    Attributes:
        rms: The RMS error over the horizon, in the plant's units.
        early, horizon, long_run: The robust mean error in standard deviations of the output: over
            the first quarter of the horizon, over all of it, and over the long run.
        one_step: The mean absolute error one step ahead, in the same unit.
    """

    rms: Array
    early: Array
    horizon: Array
    long_run: Array
    one_step: Array

    @property
    def long_run_score(self) -> float:
        """The long run's error over all outputs. One that has lost track counts alike for all."""
        return _over_outputs(self.long_run.clip(max=LOST_TRACK))

    @property
    def score(self) -> float:
        """The figure by which models are compared."""
        return (_over_outputs(self.horizon) * self.long_run_score) ** 0.5

    def one_step_ratio(self, other: "HeldOutError") -> float:
        """Return the geometric mean over the outputs of this one-step error over the `other`."""
        ratios = (self.one_step + ERROR_FLOOR) / (other.one_step + ERROR_FLOOR)
        return float(np.exp(np.log(ratios).mean()))

    def may_imitate_feedback(self, other: "HeldOutError", margin: float) -> bool:
        """Whether the `other` model loses track, yet is better one step ahead by that factor."""
        return bool((other.long_run > LOST_TRACK).any()) and self.one_step_ratio(other) > margin

    def beyond(self, noise: Array) -> "HeldOutError":
        """Return the compared errors without the measurement `noise`, in standard deviations.

        No model predicts that part, and it would hide the difference between two.
        """
        floor = np.square(_NOISE_SHARE * _OF_NOISE * noise)
        horizon, long_run = np.sqrt((np.square([self.horizon, self.long_run]) - floor).clip(min=0))
        return self._replace(horizon=horizon, long_run=long_run)

    def mixed(self, mix: Array, noise: Array) -> "HeldOutError":
        """Return the errors of sums of the outputs, given their factors' magnitudes.

        A sum that is all `noise`, of that standard deviation, has the errors of its mean.
        """
        parts = (((mix > 0) * part).max(axis=1) + _OF_NOISE * (noise > 0) for part in self[1:])
        return HeldOutError(mix @ self.rms + noise, *parts)


def _over_outputs(errors: Array) -> float:
    """Return the geometric mean, in which an output that no model predicts hides no other."""
    return float(np.exp(np.log(errors + HARMLESS_ERROR).mean()))


class CrossValidation:
    """The held-out simulations of some segments. Each starts after at least `lags` samples.

    Attributes:
        scale: Each output's standard deviation.
    """

    def __init__(self, segments: list[Segment], lags: int, future: int) -> None:
        self._segments, self._future = segments, future
        self._w, self._y = (np.vstack([segment[i] for segment in segments]) for i in (0, 1))
        lengths = np.array([len(segment.y) for segment in segments])
        owners, ends = np.arange(len(lengths)).repeat(lengths), lengths.cumsum()
        is_missing, rows = np.isnan(self._y).any(axis=1), np.arange(len(owners))
        self._bridged = np.vstack([segment.bridged() for segment in segments])
        rows = self._rows = rows[~is_missing & (rows >= (ends - lengths)[owners] + lags)]
        # All these rows are predicted one step ahead, and some of them start a simulation.
        self._is_start = np.zeros(len(rows), dtype=bool)
        self._is_start[np.linspace(0, len(rows) - 1, _SIMULATIONS).astype(int)] = True
        owners = owners[rows]
        self._firsts, self._ends = (ends - lengths)[owners], ends[owners]
        self._folds = np.array([segment.fold for segment in segments])[owners]
        known = self._y[~is_missing]
        self.scale, self._span, self._lags = scale_of(known), np.ptp(known, axis=0), lags

    def of_linear(self, constant: bool) -> HeldOutError | None:
        """Validate `CausalSPC`'s model, or return None if the segments are too short for it."""
        task, models = Task(self._w.shape[1], self._y.shape[1], self._lags, 1), []
        for pair in range(FOLDS // 2):  # each is a whole search, so two blocks share one
            rest = [s for s in self._segments if s.fold // 2 != pair]
            runs = [Trajectory(s.w, s.bridged()) for s in rest]
            try:
                with warnings.catch_warnings(action="ignore", category=DDPCWarning):
                    dataset = Dataset(runs, task, constant)
                    models += [_as_model(averaged_model(dataset).coefficients, dataset.scaling)] * 2
            except InputError:
                return None
        return self.of(models)

    def of(self, models: list[KernelModel], noise: NoiseLevels | None = None) -> HeldOutError:
        """Validate the model of each block, from states that are filtered if there is `noise`."""
        steps, outputs = max(_LONG_RUN, self._future), len(self.scale)
        errors = np.full((self._is_start.sum(), steps, outputs), np.nan)
        one_step = np.empty((len(self._rows), outputs))
        for fold in np.unique(self._folds):
            cases, model = np.flatnonzero(self._folds == fold), models[fold]
            x, rows = self._states(model, noise, cases), self._rows[cases]
            one_step[cases] = model.step(x, self._w[rows])[:, :outputs] - self._y[rows]
            if not (is_start := self._is_start[cases]).any():
                continue
            starts, ends = rows[is_start], self._ends[cases][is_start]
            rows = starts[:, None] + np.arange(min(steps, (ends - starts).max()))
            is_inside, rows = rows < ends[:, None], np.minimum(rows, ends[:, None] - 1)
            y = model.simulated(x[is_start], self._w[rows], ends - starts)
            # A simulation that has diverged is no worse than one at the far end of the range.
            error = np.fmin(np.abs(y - self._y[rows]), self._span)
            is_known = is_inside[..., None] & ~np.isnan(self._y[rows])
            own = self._folds[self._is_start] == fold
            errors[own, : rows.shape[1]] = np.where(is_known, error, np.nan)
        parts = errors[:, : -(-self._future // 4)], errors[:, : self._future], errors
        early, horizon, long_run = (
            np.sqrt(np.nanmean(part, axis=1) / self.scale).mean(axis=0) ** 2 for part in parts
        )
        first = np.fmin(np.abs(one_step), self._span).mean(axis=0) / self.scale
        return HeldOutError(
            np.sqrt(np.nanmean(parts[1] ** 2, axis=(0, 1))), early, horizon, long_run, first
        )

    def _states(self, model: KernelModel, noise: NoiseLevels | None, cases: Indices) -> Array:
        """Return the states at some of the rows, from the samples before each."""
        starts, firsts = self._rows[cases], self._firsts[cases]
        window = starts[:, None] + np.arange(-model.order, 0)
        states = model.state(self._w[window], self._bridged[window])
        if noise is None:
            return states
        for first in np.unique(firsts):
            rows = slice(first, starts[firsts == first].max())
            filtered = model.filtered(self._w[rows], self._bridged[rows], noise).states
            states[firsts == first] = filtered[starts[firsts == first] - first - model.order]
        return states


def _as_model(coefficients: Array, scaling: SignalScaling) -> KernelModel:
    """Return an ARX predictor of scaled signals as a model without a kernel, in plant units."""
    layout, p = RegressorLayout(scaling), len(coefficients)
    places = np.append(np.hstack([layout.y[1:], layout.u[1:]]), layout.u[0])
    scale, centre = (
        np.append(np.tile(np.append(y, u), scaling.past), u)
        for y, u in ((scaling.y_scale, scaling.u_scale), (scaling.y_centre, scaling.u_centre))
    )
    slopes = scaling.y_scale[:, None] * coefficients[:, places] / scale
    constant = scaling.y_centre + scaling.y_scale * coefficients[:, layout.one].sum(axis=1)
    linear = np.column_stack([slopes, constant - slopes @ centre])[:, None].copy()
    kernel = np.zeros((0, linear.shape[2])), np.zeros((p, 0)), np.zeros((p, 0, 1))
    weights, circles = (np.zeros((p, 1, 1)), np.zeros(p)), np.zeros((0, 2), dtype=np.int64)
    parts = linear, *kernel, *weights, circles, no_bounds(p), np.eye(p, p + 1), no_bounds(p)
    return KernelModel(scaling.past, scaling.task.inputs, *parts)
