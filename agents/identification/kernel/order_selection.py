"""Identification of `KernelSPC`'s nonlinear ARX model, with the selection of its order.

Each output's change over one step is regressed on the last `order` samples and the present input,
by a linear term plus a Gaussian process; see `regression`. Spikes and saturated samples are left
out. Two outputs that are the cosine and sine of an angle, a circle, are modelled by that angle's
increment.

The order is chosen by a heuristic forward search. A higher order is accepted if it lowers both the
leave-one-out error and the error of multi-step simulations by a tenth. The same two tests against
linear fits decide whether the plant needs a nonlinear model at all.
"""

from dataclasses import dataclass

import numpy as np

from agents.identification.dataset import MAX_FIT_STEPS, scale_of
from agents.identification.kernel.outliers import is_saturated, without_spikes
from agents.identification.kernel.regression import (
    DRAWS,
    MAX_CENTRES,
    NOISE_FLOOR,
    KernelFit,
    Mask,
    kernel_fit,
    linear_fit,
)
from agents.models.circles import Circles, find_circles, output_increments
from agents.models.gaussian_process import KernelModel
from agents.models.model import simulate
from agents.significance import ERROR_FLOOR, NOTABLE
from ddpc_gym import InputError, Task
from ddpc_gym.checks import Array

Runs = list[tuple[Array, Array]]

# A model has at most this many inputs, disturbances and outputs together, which bounds its memory.
MAX_CHANNELS = 64
# The kernel acts on at most this many regressors, because a few hundred samples cannot determine
# more length scales. The newest sample of every channel is always included.
_MAX_KERNEL_COLUMNS = 24
# These model orders, in past samples, are tried, as far as the past window allows.
_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# Models are compared on up to `_MAX_SIMULATIONS` simulations, enough for a mean. Each lasts
# `_SIMULATION_STEPS` steps, enough for a spurious mode to show.
_SIMULATION_STEPS, _MAX_SIMULATIONS = 10, 100


@dataclass(frozen=True)
class SelectedModel:
    """The result of `find_model`.

    Attributes:
        model: The model of the selected order, in the plant's units.
        is_linear: Whether a linear model would do as well.
        error: Each output's RMS one-step error, by leave-one-out, in the plant's units.
        is_exact: A mask of the outputs that show no noise: their error is round-off, or below
            `ERROR_FLOOR` times the standard deviation of their change per step.
    """

    model: KernelModel
    is_linear: bool
    error: Array
    is_exact: Mask


class _Regression:
    """The standardised regression problem for one model order.

    With w the inputs and disturbances, `KernelModel` takes the raw vector x = [y, w at k - 1, ...,
    y, w at k - order, w_k]. The regressors z are y_{k-1} and w_k, and then y_{k-j} - y_{k-j-1} and
    w_{k-j} for 0 < j < order. Older outputs enter as differences because these stand for
    velocities. The targets are y_k - y_{k-1}.

    Attributes:
        has_enough_data: Whether there are over two samples per coefficient. If not, the regression
            is not set up.
        features: The matrix from [x, 1] to z.
        shift, scale: The mean and the standard deviation of each output's change.
        floor: The round-off of each output, below which no error is reported.
    """

    def __init__(self, runs: Runs, inputs: int, order: int, circles: Circles) -> None:
        outputs, driven = runs[0][1].shape[1], runs[0][0].shape[1]
        width = outputs + driven
        rows = [_lagged_rows(np.hstack([y, w]), order) for w, y in runs if len(w) > order]
        both = np.vstack(rows or [np.zeros((0, (order + 1) * width))])
        both = both[~np.isnan(both).any(axis=1)]
        both = both[~is_saturated(both[:, :outputs])]
        both = both[:: -(-len(both) // MAX_FIT_STEPS) or 1]
        x = np.hstack([both[:, width:], both[:, outputs:width]])
        y = both.reshape(len(both), order + 1, width)[..., :outputs]
        steps, unit = output_increments(y[:, :-1], y[:, 1:], circles), np.eye(x.shape[1])
        lags = unit[:-driven].reshape(order, width, -1)
        older = np.hstack([lags[:-1, :outputs] - lags[1:, :outputs], lags[:-1, outputs:]])
        for turn in circles[:, 1]:
            x[:, width + turn : -driven : width] = steps[:, 1:, turn]
            older[:, turn] = lags[1:, turn]
        mix = np.vstack([lags[0, :outputs], unit[-driven:], *np.delete(older, circles[:, 0], 1)])
        self.inputs, self.order, self.circles = inputs, order, circles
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

    def fits(self) -> list[KernelFit]:
        """Fit each output, with a kernel where the evidence favours one."""
        return [kernel_fit(self.z, t, self.kernel_columns) for t in self.targets]

    def linear_fits(self, like: list[KernelFit] | None = None) -> list[KernelFit]:
        """Fit each output linearly, to the inliers of the fits `like` if those are given."""
        masks = [fit.inliers for fit in like] if like else [None] * len(self.targets)
        pairs = zip(self.targets, masks, strict=True)
        return [linear_fit(self.z, t, self.kernel_columns, inliers) for t, inliers in pairs]

    def error(self, fits: list[KernelFit]) -> Array:
        """Return each output's RMS leave-one-out error over its inliers, in the plant's units."""
        rms = [np.sqrt(np.square(fit.errors[fit.inliers]).mean()) for fit in fits]
        return np.maximum(self.scale * rms, self.floor)

    def model(self, fits: list[KernelFit]) -> KernelModel:
        """Combine the outputs' standardised fits into one model in the plant's units."""
        outputs, columns = len(fits), self.features.shape[1]
        with_one = np.vstack([self.features, np.eye(columns)[-1]])
        linear = self.scale[:, None, None] * np.array([fit.linear @ with_one for fit in fits])
        linear[:, 0] += np.eye(outputs, columns) * ~np.isin(range(outputs), self.circles)[:, None]
        linear[:, 0, -1] += self.shift
        centres = np.zeros((outputs, self.kernel_columns, MAX_CENTRES))
        weights = np.zeros((outputs, 1 + DRAWS, MAX_CENTRES))
        for j, fit in enumerate(fits):
            if size := len(fit.centres):  # pad with repeated centres of zero weight
                centres[j] = fit.centres.T[:, np.arange(MAX_CENTRES) % size]
                weights[j, :, :size] = self.scale[j] * fit.weights
        inverse_lengths = np.array([fit.inverse_lengths for fit in fits])
        amplitude = self.scale * [fit.amplitude for fit in fits]
        features = self.features[: self.kernel_columns].copy()
        kernel = features, inverse_lengths, centres, weights, amplitude
        return KernelModel(self.order, self.inputs, linear, *kernel, self.circles)


def _lagged_rows(signals: Array, order: int) -> Array:
    """Return a row for each sample, followed by the `order` samples before it."""
    return np.hstack([signals[order - lag : len(signals) - lag] for lag in range(order + 1)])


def find_model(runs: Runs, task: Task, longest: int, order: int | None = None) -> SelectedModel:
    """Fit a kernel model, select its order, and decide whether the plant is linear.

    Args:
        runs: A pair (w, y) for each experiment, in shape (time, channel) and the plant's units. w
            holds the inputs and measured disturbances.
        task: Gives the numbers of channels.
        longest: The highest order to try.
        order: A fixed order, in place of the search.

    Raises:
        InputError: There are too many channels, or too few samples for the lowest order.
    """
    if (channels := task.inputs + task.disturbances + task.outputs) > MAX_CHANNELS:
        raise InputError(
            f"A kernel model takes at most {MAX_CHANNELS} inputs and outputs together; there are "
            f"{channels}. Choose fewer outputs."
        )
    orders = [order] if order else sorted({n for n in (*_ORDERS, longest) if n <= longest})
    runs = list(zip([w for w, _ in runs], without_spikes([y for _, y in runs]), strict=True))
    y = np.vstack([y[~np.isnan(y).any(axis=1)] for _, y in runs])
    circles = find_circles(y[:: -(-len(y) // MAX_FIT_STEPS)])
    tried = [r for n in orders if (r := _Regression(runs, task.inputs, n, circles)).has_enough_data]
    if not tried:
        raise InputError(
            f"The data is too short: a model of order {orders[0]} needs more than "
            f"{2 * orders[0] * channels + 2} samples that follow {orders[0]} others. Record more."
        )
    linear = {r.order: r.error(r.linear_fits()) for r in tried}
    best, fits = tried[0], tried[0].fits()
    last, has_improved = best.order, True
    exact = np.maximum(ERROR_FLOOR * best.scale, best.floor)
    for longer in tried[1:]:
        error = best.error(fits)
        if (error <= exact).all():
            break
        # Once an order has not helped, go on only if the linear fits suggest a longer dead time.
        if has_improved or _is_better(linear[longer.order], linear[last], (1 - NOTABLE) ** 2):
            last, others = longer.order, longer.fits()
            has_improved = _is_better(*np.maximum([longer.error(others), error], exact))
            if has_improved and _simulates_better(longer.model(others), best.model(fits), runs):
                best, fits = longer, others
    model, error, linear_only = best.model(fits), best.error(fits), best.linear_fits(fits)
    linear_error = np.min([*linear.values(), best.error(linear_only)], axis=0)
    kernel_helps = (error < (1 - NOTABLE) * linear_error)[model.amplitude > 0].any()
    is_nonlinear = kernel_helps and _simulates_better(model, best.model(linear_only), runs)
    is_exact = error <= exact
    for pair in circles:
        error[pair] = error[pair[1]] * np.hypot(*y[:, pair].T).mean()
        is_exact[pair] = is_exact[pair[1]]
    return SelectedModel(model, not (circles.size or is_nonlinear), error, is_exact)


def _simulates_better(model: KernelModel, than: KernelModel, runs: Runs) -> bool:
    """Whether `model` has at least 10% less absolute error than `than` in multi-step simulations.

    A term that helps for one step alone only filters noise, and may make the model unstable.
    """
    order, scale = model.order, np.nanstd(np.vstack([y for _, y in runs]), axis=0)
    starts = [(w, y, k) for w, y in runs for k in range(order, len(y), _SIMULATION_STEPS)]
    scale, totals = np.where(scale > 0, scale, 1.0), np.zeros(2)
    for w, y, k in starts[:: -(-len(starts) // _MAX_SIMULATIONS)]:
        ahead = slice(k, k + _SIMULATION_STEPS)
        if np.isnan(y[k - order : ahead.stop]).any():
            continue
        past = w[None, k - order : k], y[None, k - order : k]
        errors = [simulate(m, *past, w[None, ahead])[0] - y[ahead] for m in (model, than)]
        totals += np.abs(errors / scale).sum(axis=(1, 2))
    return bool(totals[0] <= (1 - NOTABLE) * totals[1])


def _is_better(errors: Array, than: Array, ratio: float = (1 - NOTABLE)) -> bool:
    """Whether the geometric mean of errors / than, over the outputs, is below `ratio`."""
    return bool(np.log(errors / than).mean() < np.log(ratio))
