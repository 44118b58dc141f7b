"""How many past samples a kernel model needs, and whether the data asks for one at all."""

from dataclasses import dataclass

import numpy as np

from agents.identification.dataset import scale_of
from agents.identification.kernel.outliers import at_a_stop, without_spikes
from agents.identification.kernel.regression import (
    DRAWS,
    MAX_CENTRES,
    NOISE_FLOOR,
    KernelFit,
    Mask,
    kernel_fit,
    linear_fit,
)
from agents.models.circles import Circles, changes, find_circles
from agents.models.gaussian_process import KernelModel
from ddpc_gym import InputError, Task
from ddpc_gym.checks import Array

Runs = list[tuple[Array, Array]]

MAX_CHANNELS, MAX_ROWS = 64, 20_000
# Beyond this many, a few hundred samples cannot tell a regressor's length. The newest always count.
_MAX_KERNEL_COLUMNS = 24
_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# A further lag, or a kernel, must bring the error below this share.
_REQUIRED_RATIO = 0.9
# Of an output's change. An error below it counts as none.
_NEGLIGIBLE_ERROR = 1e-3
# Enough steps for a false mode to show, and enough runs for a mean.
_SIMULATION_STEPS, _MAX_SIMULATIONS = 10, 100


@dataclass(frozen=True)
class SelectedModel:
    """`error` is each output's RMS one-step error. `is_exact` tells where that shows no noise."""

    model: KernelModel
    is_linear: bool
    error: Array
    is_exact: Mask


class _Regression:
    """The samples of one order, standardised.

    x = [y, w at k - 1, ..., y, w at k - order, w_k]. The regressors z are the newest y and w, then
    older y as steps and older w as they are: neighbouring outputs differ by a speed.
    """

    def __init__(self, runs: Runs, inputs: int, order: int, circles: Circles) -> None:
        outputs, driven = runs[0][1].shape[1], runs[0][0].shape[1]
        width = outputs + driven
        rows = [_lagged_rows(np.hstack([y, w]), order) for w, y in runs if len(w) > order]
        both = np.vstack(rows or [np.zeros((0, (order + 1) * width))])
        both = both[~np.isnan(both).any(axis=1)]
        both = both[~at_a_stop(both[:, :outputs])]
        both = both[:: -(-len(both) // MAX_ROWS) or 1]
        x = np.hstack([both[:, width:], both[:, outputs:width]])
        y = both.reshape(len(both), order + 1, width)[..., :outputs]
        steps, unit = changes(y[:, :-1], y[:, 1:], circles), np.eye(x.shape[1])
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
        return [kernel_fit(self.z, t, self.kernel_columns) for t in self.targets]

    def linear_fits(self, like: list[KernelFit] | None = None) -> list[KernelFit]:
        """On the samples that other fits took for usual, if those are given."""
        masks = [fit.inliers for fit in like] if like else [None] * len(self.targets)
        pairs = zip(self.targets, masks, strict=True)
        return [linear_fit(self.z, t, self.kernel_columns, inliers) for t, inliers in pairs]

    def error(self, fits: list[KernelFit]) -> Array:
        rms = [np.sqrt(np.square(fit.errors[fit.inliers]).mean()) for fit in fits]
        return np.maximum(self.scale * rms, self.floor)

    def model(self, fits: list[KernelFit]) -> KernelModel:
        outputs, columns = len(fits), self.features.shape[1]
        with_one = np.vstack([self.features, np.eye(columns)[-1]])
        linear = self.scale[:, None, None] * np.array([fit.linear @ with_one for fit in fits])
        linear[:, 0] += np.eye(outputs, columns) * ~np.isin(range(outputs), self.circles)[:, None]
        linear[:, 0, -1] += self.shift
        centres = np.zeros((outputs, self.kernel_columns, MAX_CENTRES))
        weights = np.zeros((outputs, 1 + DRAWS, MAX_CENTRES))
        for j, fit in enumerate(fits):
            if size := len(fit.centres):  # spare places repeat a centre, with no weight
                centres[j] = fit.centres.T[:, np.arange(MAX_CENTRES) % size]
                weights[j, :, :size] = self.scale[j] * fit.weights
        inverse_lengths = np.array([fit.inverse_lengths for fit in fits])
        amplitude = self.scale * [fit.amplitude for fit in fits]
        features = self.features[: self.kernel_columns].copy()
        kernel = features, inverse_lengths, centres, weights, amplitude
        return KernelModel(self.order, self.inputs, linear, *kernel, self.circles)


def _lagged_rows(signals: Array, order: int) -> Array:
    """Each sample, followed by the `order` before it."""
    return np.hstack([signals[order - lag : len(signals) - lag] for lag in range(order + 1)])


def find_model(runs: Runs, task: Task, longest: int, order: int | None = None) -> SelectedModel:
    """From (w, y) of each experiment, in the plant's units, with w the inputs and disturbances."""
    if (channels := task.inputs + task.disturbances + task.outputs) > MAX_CHANNELS:
        raise InputError(
            f"A kernel model takes at most {MAX_CHANNELS} inputs and outputs together; there are "
            f"{channels}. Choose fewer outputs."
        )
    orders = [order] if order else sorted({n for n in (*_ORDERS, longest) if n <= longest})
    runs = list(zip([w for w, _ in runs], without_spikes([y for _, y in runs]), strict=True))
    y = np.vstack([y[~np.isnan(y).any(axis=1)] for _, y in runs])
    circles = find_circles(y[:: -(-len(y) // MAX_ROWS)])
    tried = [r for n in orders if (r := _Regression(runs, task.inputs, n, circles)).has_enough_data]
    if not tried:
        raise InputError(
            f"The data is too short: a model of order {orders[0]} needs more than "
            f"{2 * orders[0] * channels + 2} samples that follow {orders[0]} others. Record more."
        )
    linear = {r.order: r.error(r.linear_fits()) for r in tried}
    best, fits = tried[0], tried[0].fits()
    last, has_improved = best.order, True
    exact = np.maximum(_NEGLIGIBLE_ERROR * best.scale, best.floor)
    for longer in tried[1:]:
        error = best.error(fits)
        if (error <= exact).all():
            break
        # After a lag that did not pay, only the linear fit can show a dead time that is longer.
        if has_improved or _is_better(linear[longer.order], linear[last], _REQUIRED_RATIO**2):
            last, others = longer.order, longer.fits()
            has_improved = _is_better(*np.maximum([longer.error(others), error], exact))
            if has_improved and _simulates_better(longer.model(others), best.model(fits), runs):
                best, fits = longer, others
    model, error, linear_only = best.model(fits), best.error(fits), best.linear_fits(fits)
    linear_error = np.min([*linear.values(), best.error(linear_only)], axis=0)
    kernel_helps = (error < _REQUIRED_RATIO * linear_error)[model.amplitude > 0].any()
    is_nonlinear = kernel_helps and _simulates_better(model, best.model(linear_only), runs)
    is_exact = error <= exact
    for pair in circles:
        error[pair] = error[pair[1]] * np.hypot(*y[:, pair].T).mean()
        is_exact[pair] = is_exact[pair[1]]
    return SelectedModel(model, not (circles.size or is_nonlinear), error, is_exact)


def _simulates_better(model: KernelModel, than: KernelModel, runs: Runs) -> bool:
    """Over several steps. What helps for one step alone only filters noise, and may be unstable."""
    order, scale = model.order, np.nanstd(np.vstack([y for _, y in runs]), axis=0)
    starts = [(w, y, k) for w, y in runs for k in range(order, len(y), _SIMULATION_STEPS)]
    scale, totals = np.where(scale > 0, scale, 1.0), np.zeros(2)
    for w, y, k in starts[:: -(-len(starts) // _MAX_SIMULATIONS)]:
        ahead = slice(k, k + _SIMULATION_STEPS)
        if np.isnan(y[k - order : ahead.stop]).any():
            continue
        past = np.hstack([y[k - order : k], w[k - order : k]])[None, ::-1]
        errors = [m.predicted(past, w[None, ahead])[0] - y[ahead] for m in (model, than)]
        totals += np.abs(errors / scale).sum(axis=(1, 2))
    return bool(totals[0] <= _REQUIRED_RATIO * totals[1])


def _is_better(errors: Array, than: Array, ratio: float = _REQUIRED_RATIO) -> bool:
    return bool(np.log(errors / than).mean() < np.log(ratio))
