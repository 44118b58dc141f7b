"""How many past samples a kernel model needs, and whether the data asks for one at all."""

from dataclasses import dataclass

import numpy as np

from agents.identification.dataset import scale_of
from agents.identification.kernel.outliers import at_a_stop, without_spikes
from agents.identification.kernel.regression import (
    CENTRES,
    DRAWS,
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
_MOST_CURVED = 24
_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# A further lag, or a kernel, must bring the error below this share.
_WORTH = 0.9
# Of an output's change. An error below it counts as none.
_EXACT = 1e-3
# Enough steps for a false mode to show, and enough runs for a mean.
_FREE_STEPS, _FREE_RUNS = 10, 100


@dataclass(frozen=True)
class Found:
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
        rows = [_rows(np.hstack([y, w]), order) for w, y in runs if len(w) > order]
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
        self.is_affordable = len(x) > 2 * (len(mix) + 1)
        if not self.is_affordable:
            return
        z, change = x @ mix.T, steps[:, 0]
        self.features = np.column_stack([mix, -z.mean(axis=0)]) / scale_of(z)[:, None]
        self.z = (z - z.mean(axis=0)) / scale_of(z)
        self.shift, self.scale = change.mean(axis=0), scale_of(change)
        self.targets = ((change - self.shift) / self.scale).T
        self.curved = min(len(mix), max(_MOST_CURVED, width))
        self.floor = NOISE_FLOOR * np.abs(both[:, :outputs]).max(axis=0) + np.finfo(float).tiny

    def fits(self) -> list[KernelFit]:
        return [kernel_fit(self.z, t, self.curved) for t in self.targets]

    def linear_fits(self, like: list[KernelFit] | None = None) -> list[KernelFit]:
        """On the samples that other fits took for usual, if those are given."""
        masks = [fit.usual for fit in like] if like else [None] * len(self.targets)
        pairs = zip(self.targets, masks, strict=True)
        return [linear_fit(self.z, t, self.curved, usual) for t, usual in pairs]

    def error(self, fits: list[KernelFit]) -> Array:
        sizes = [np.sqrt(np.square(fit.errors[fit.usual]).mean()) for fit in fits]
        return np.maximum(self.scale * sizes, self.floor)

    def model(self, fits: list[KernelFit]) -> KernelModel:
        outputs, columns = len(fits), self.features.shape[1]
        with_one = np.vstack([self.features, np.eye(columns)[-1]])
        linear = self.scale[:, None, None] * np.array([fit.linear @ with_one for fit in fits])
        linear[:, 0] += np.eye(outputs, columns) * ~np.isin(range(outputs), self.circles)[:, None]
        linear[:, 0, -1] += self.shift
        centres = np.zeros((outputs, self.curved, CENTRES))
        weights = np.zeros((outputs, 1 + DRAWS, CENTRES))
        for j, fit in enumerate(fits):
            if size := len(fit.centres):  # spare places repeat a centre, with no weight
                centres[j] = fit.centres.T[:, np.arange(CENTRES) % size]
                weights[j, :, :size] = self.scale[j] * fit.weights
        sharpness = np.array([fit.sharpness for fit in fits])
        amplitude = self.scale * [fit.amplitude for fit in fits]
        kernel = self.features[: self.curved].copy(), sharpness, centres, weights, amplitude
        return KernelModel(self.order, self.inputs, linear, *kernel, self.circles)


def _rows(signals: Array, order: int) -> Array:
    """Each sample, followed by the `order` before it."""
    return np.hstack([signals[order - lag : len(signals) - lag] for lag in range(order + 1)])


def find_model(runs: Runs, task: Task, longest: int, order: int | None = None) -> Found:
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
    tried = [r for n in orders if (r := _Regression(runs, task.inputs, n, circles)).is_affordable]
    if not tried:
        raise InputError(
            f"The data is too short: a model of order {orders[0]} needs more than "
            f"{2 * orders[0] * channels + 2} samples that follow {orders[0]} others. Record more."
        )
    linear = {r.order: r.error(r.linear_fits()) for r in tried}
    best, fits = tried[0], tried[0].fits()
    last, has_paid, exact = best.order, True, np.maximum(_EXACT * best.scale, best.floor)
    for longer in tried[1:]:
        error = best.error(fits)
        if (error <= exact).all():
            break
        # After a lag that did not pay, only the linear fit can show a dead time that is longer.
        if has_paid or _is_better(linear[longer.order], linear[last], _WORTH**2):
            last, others = longer.order, longer.fits()
            has_paid = _is_better(*np.maximum([longer.error(others), error], exact))
            if has_paid and _runs_better(longer.model(others), best.model(fits), runs):
                best, fits = longer, others
    model, error, straight = best.model(fits), best.error(fits), best.linear_fits(fits)
    gains = error < _WORTH * np.min([*linear.values(), best.error(straight)], axis=0)
    is_curved = gains[model.amplitude > 0].any() and _runs_better(model, best.model(straight), runs)
    is_exact = error <= exact
    for pair in circles:
        error[pair] = error[pair[1]] * np.hypot(*y[:, pair].T).mean()
        is_exact[pair] = is_exact[pair[1]]
    return Found(model, not (circles.size or is_curved), error, is_exact)


def _runs_better(model: KernelModel, than: KernelModel, runs: Runs) -> bool:
    """Over several steps. What helps for one step alone only filters noise, and may be unstable."""
    order, scale = model.order, np.nanstd(np.vstack([y for _, y in runs]), axis=0)
    starts = [(w, y, k) for w, y in runs for k in range(order, len(y), _FREE_STEPS)]
    scale, totals = np.where(scale > 0, scale, 1.0), np.zeros(2)
    for w, y, k in starts[:: -(-len(starts) // _FREE_RUNS)]:
        ahead = slice(k, k + _FREE_STEPS)
        if np.isnan(y[k - order : ahead.stop]).any():
            continue
        past = np.hstack([y[k - order : k], w[k - order : k]])[None, ::-1]
        errors = [m.predicted(past, w[None, ahead])[0] - y[ahead] for m in (model, than)]
        totals += np.abs(errors / scale).sum(axis=(1, 2))
    return bool(totals[0] <= _WORTH * totals[1])


def _is_better(errors: Array, than: Array, share: float = _WORTH) -> bool:
    return bool(np.log(errors / than).mean() < np.log(share))
