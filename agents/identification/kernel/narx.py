"""The regression problem of a nonlinear ARX (NARX) model of one order, for `KernelSPC`.

This module turns signals into standardised regressors and targets, fits them one step ahead by
`regression`, and turns fits back into a `KernelModel` in the plant's units. Spikes and saturated
samples are left out. Two outputs that are the cosine and sine of an angle, a circle, are modelled
by that angle's increment.
"""

from typing import Any

import numpy as np

from agents.identification.dataset import MAX_FIT_STEPS, scale_of
from agents.identification.kernel.regression import (
    MAX_CENTRES,
    NOISE_FLOOR,
    OUTLIER_THRESHOLD,
    POSTERIOR,
    KernelFit,
    Mask,
    kernel_fit,
    linear_fit,
)
from agents.identification.kernel.saturation import find_saturation, levels_of, with_levels
from agents.identification.segments import FOLDS, Segment
from agents.models.circles import Circles, output_increments
from agents.models.gaussian_process import KernelModel, no_bounds
from agents.significance import ERROR_FLOOR
from ddpc_gym.checks import Array

# The kernel acts on at most this many regressors, because a few hundred samples cannot determine
# more length scales. The newest sample of every channel is always included.
_MAX_KERNEL_COLUMNS = 24


class NarxRegression:
    """The standardised regression problem for one model order.

    With w the inputs and disturbances, `KernelModel` takes the raw vector x = [y, w at k - 1, ...,
    y, w at k - order, w_k]. The regressors z are y_{k-1} and w_k, and then y_{k-j} - y_{k-j-1} and
    w_{k-j} for 0 < j < order. Older outputs enter as differences because these stand for
    velocities. The targets are y_k - y_{k-1}.

    Attributes:
        has_enough_data: Whether there are over two samples per coefficient. If not, the regression
            is not set up.
        states: The size of the model's state.
        features: The matrix from [x, 1] to z.
        shift, scale: The mean and the standard deviation of each output's change.
        floor: The round-off of each output, below which no error is reported.
        levels: The saturation that noise-free readings show, as from `find_saturation`. That of a
            circle's sine is of the angle's increment. A caller that gives them has left the
            saturated samples out.
    """

    def __init__(
        self,
        segments: list[Segment],
        inputs: int,
        order: int,
        circles: Circles,
        levels: Array | None = None,
    ) -> None:
        outputs, driven = segments[0].y.shape[1], segments[0].w.shape[1]
        width = outputs + driven
        rows = [_lagged_rows(segment.with_lags(order), order) for segment in segments]
        both, folds = np.vstack(rows), np.repeat([s.fold for s in segments], [*map(len, rows)])
        used = np.flatnonzero(~np.isnan(both).any(axis=1))
        newest, before = both[used, :outputs], both[used, width : width + outputs]
        newest[:, circles.ravel()] = output_increments(newest, before, circles)[:, circles.ravel()]
        if levels is None:
            levels, is_saturated = find_saturation(newest)
            used = used[~is_saturated]
        self.levels = levels
        used = used[:: -(-len(used) // MAX_FIT_STEPS) or 1]
        both, self._folds = both[used], folds[used]
        x = np.hstack([both[:, width:], both[:, outputs:width]])
        y = both.reshape(len(both), order + 1, width)[..., :outputs]
        steps, unit = output_increments(y[:, :-1], y[:, 1:], circles), np.eye(x.shape[1])
        lags = unit[:-driven].reshape(order, width, -1)
        older = np.hstack([lags[:-1, :outputs] - lags[1:, :outputs], lags[:-1, outputs:]])
        for turn in circles[:, 1]:
            x[:, width + turn : -driven : width] = steps[:, 1:, turn]
            older[:, turn] = lags[1:, turn]
        mix = np.vstack([lags[0, :outputs], unit[-driven:], *np.delete(older, circles[:, 0], 1)])
        self.inputs, self.order, self.circles, self.states = inputs, order, circles, order * width
        self.has_enough_data = len(x) > 2 * (len(mix) + 1)
        if not self.has_enough_data:
            return
        z, change = x @ mix.T, steps[:, 0]
        self.features = np.column_stack([mix, -z.mean(axis=0)]) / scale_of(z)[:, None]
        self.z = (z - z.mean(axis=0)) / scale_of(z)
        self.shift, self.scale = change.mean(axis=0), scale_of(change)
        self.targets = ((change - self.shift) / self.scale).T
        self.kernel_columns = min(len(mix), max(_MAX_KERNEL_COLUMNS, width))
        self.floor = NOISE_FLOOR * np.abs(both[:, :outputs]).max(axis=0) + np.finfo(float).tiny

    def fits(
        self, earlier: KernelModel | None = None, outlier_threshold: float = OUTLIER_THRESHOLD
    ) -> list[KernelFit]:
        """Fit each output one step ahead, with a kernel where the evidence favours one.

        The length scales of an `earlier` model of the same order compete with newly tuned ones.
        """
        lengths: Any = [None] * len(self.targets)
        if earlier:  # its regressors were standardised by other data
            old, new = (np.abs(f[:, :-1]).max(axis=1) for f in (earlier.features, self.features))
            lengths = earlier.sharpness * old / new[: self.kernel_columns]
        fits = [
            kernel_fit(self.z, t, self.kernel_columns, self._folds, own, outlier_threshold)
            for t, own in zip(self.targets, lengths, strict=True)
        ]
        return with_levels(fits, self.levels)

    def linear_fits(self) -> list[KernelFit]:
        """Fit each output one step ahead, by the linear term alone."""
        fits = [linear_fit(self.z, t, self.kernel_columns, self._folds) for t in self.targets]
        return with_levels(fits, self.levels)

    def error(self, fits: list[KernelFit]) -> Array:
        """Return each output's RMS leave-one-out error over its inliers, in the plant's units."""
        rms = [np.sqrt(np.square(fit.errors[fit.inliers]).mean()) for fit in fits]
        return np.maximum(self.scale * rms, self.floor)

    def is_exact(self, fits: list[KernelFit]) -> Mask:
        """Whether each output's error is round-off, or negligible beside its change per step."""
        return self.error(fits) <= np.maximum(ERROR_FLOOR * self.scale, self.floor)

    def held_out_models(self, fits: list[KernelFit]) -> list[KernelModel]:
        """Return the model that has not seen each block of the data."""
        rows = range(POSTERIOR.stop, POSTERIOR.stop + FOLDS)
        return [self.model(fits, slice(row, row + 1)) for row in rows]

    def model(self, fits: list[KernelFit], rows: slice = POSTERIOR) -> KernelModel:
        """Combine those `rows` of the outputs' coefficients into a model in the plant's units."""
        outputs, columns = len(fits), self.features.shape[1]
        with_one = np.vstack([self.features, np.eye(columns)[-1]])
        linear = self.scale[:, None, None] * np.array([fit.linear[rows] @ with_one for fit in fits])
        linear[:, 0] += np.eye(outputs, columns) * ~np.isin(range(outputs), self.circles)[:, None]
        linear[:, 0, -1] += self.shift
        centres = np.zeros((outputs, self.kernel_columns, MAX_CENTRES))
        weights = np.zeros((*linear.shape[:2], MAX_CENTRES))
        for j, fit in enumerate(fits):
            if size := len(fit.basis.centres):  # pad with repeated centres of zero weight
                centres[j] = fit.basis.centres.T[:, np.arange(MAX_CENTRES) % size]
                weights[j, :, :size] = self.scale[j] * fit.weights[rows]
        inverse_lengths = np.array([fit.basis.inverse_lengths for fit in fits])
        amplitude = self.scale * [fit.amplitude for fit in fits]
        features = self.features[: self.kernel_columns].copy()
        kernel = features, inverse_lengths, centres, weights, amplitude
        structure = self.circles, levels_of(fits), np.eye(outputs, outputs + 1), no_bounds(outputs)
        return KernelModel(self.order, self.inputs, linear, *kernel, *structure)


def _lagged_rows(segment: Segment, order: int) -> Array:
    """Return a row [y, w] for each sample, followed by the `order` samples before it."""
    signals, count = np.hstack([segment.y, segment.w]), max(len(segment.y) - order, 0)
    return np.hstack([signals[order - lag :][:count] for lag in range(order + 1)])
