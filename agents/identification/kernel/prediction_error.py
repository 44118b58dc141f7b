"""The multi-step fit of the kernel model, by the prediction-error method.

A one-step regression takes noisy readings for the true past outputs, which biases it: the
errors-in-variables problem. Here the model runs along the data on its own states instead. Only an
extended Kalman filter corrects them, by as much as the noise levels warrant. Gauss-Newton steps
minimise

    sum (e_k^2 / s_k + log s_k) / v  +  sum (d_k / sigma)^2 / 4  +  |c / prior|^2

over the coefficients c. The first term is -2 log likelihood: e is the filter's innovation, s its
variance, and v > 1 allows for correlated innovations. The noise levels and the prior on the kernel
are estimated along with c. In the second term, d is the error of a free-run simulation, and sigma
its RMS value before that term is added. No model of a real plant is exact, and this term spends
its freedom on the slow behaviour too. It is left out if the simulation loses track of the plant.

One more step without a block of the data gives the coefficients for its cross-validation, at almost
no cost; see `gauss_newton`.
"""

import copy
from dataclasses import replace
from statistics import fmean
from typing import Self

import numpy as np

from agents.identification.kernel.gauss_newton import Quadratic
from agents.identification.kernel.narx import NarxRegression
from agents.identification.kernel.regression import DRAWS, MEAN, Basis, KernelFit
from agents.identification.kernel.saturation import levels_of, with_levels
from agents.identification.noise_levels import reestimated
from agents.identification.segments import FOLDS, Segment
from agents.models import kalman_loops
from agents.models.extended_kalman import FilterRecord
from agents.models.gaussian_process import KernelModel, no_bounds
from agents.models.model import NoiseLevels
from agents.significance import DECISIVE_DEVIANCE, NOTABLE, variance_inflation
from ddpc_gym.checks import Array
from ddpc_gym.numerics import NO_LIMIT

# A simulation whose RMS error exceeds this fraction of an output's standard deviation has lost
# track of the plant, as it must for an unstable or chaotic one.
LOST_TRACK = 0.5
# Each term gets at most this many Gauss-Newton steps, which end once one lowers the objective by
# less than this. A step is shortened by these factors until it helps.
_MAX_STEPS, _TOLERANCE, _STEP_SIZES = 12, 2.0, (1.0, 0.3, 0.1, 0.03)
# This many suffice to judge a fit that starts near its optimum.
FEW_STEPS = 4
# The squared simulation errors are divided by this. On measured data, 1 overfits and 100 does
# little; 3 to 10 do alike.
_SIMULATION_DISCOUNT = 4.0
# The prior standard deviation of a linear coefficient, in standardised signals.
_LINEAR_PRIOR = 10.0
# A kernel is tried if it lowers -2 log evidence by this, a Bayes factor of 20. The process noise
# has absorbed much of the nonlinearity by then, and cross-validation has the last word.
_KERNEL_EVIDENCE = 6.0
# The search for a saturation level starts at the first or last of these quantiles.
_INITIAL_QUANTILES = (0.03, 0.5, 0.97)
# Innovations may be correlated over this many samples.
_CORRELATION_LAGS = 50

_Filtered = tuple[Segment, FilterRecord]


class PredictionErrorFit:
    """The fit of all outputs of one NARX model, which starts from other fits and any `noise`.

    Its coefficients c are those of each modelled output, and then a shift of each saturation level
    that it estimates. Methods raise `LinAlgError` if the filter diverges.

    Attributes:
        noise: The variances of each output's measurement and process noise, in shape (2, outputs).
    """

    # `_linearise_likelihood` sets these: the objective without its prior, and the factor v.
    _terms: Quadratic
    _inflation: float

    def __init__(
        self,
        regression: NarxRegression,
        segments: list[Segment],
        fits: list[KernelFit],
        noise: NoiseLevels | None = None,
    ) -> None:
        self._regression, order = regression, regression.order
        self._segments = [s for part in segments if len((s := part.for_filter(order)).y) > order]
        self._modelled = np.setdiff1d(range(len(fits)), regression.circles[:, 0])
        self._set_fits(fits)
        error = regression.error(fits)
        error[regression.circles[:, 0]] = error[regression.circles[:, 1]]
        self.noise = np.array([error**2 / 4] * 2)
        if noise:
            self.noise = np.array([noise.measurement, noise.process[: len(fits)]])

    def fit_likelihood(self, steps: int = _MAX_STEPS) -> Self:
        """Minimise the first term and the prior, over the coefficients and the noise levels."""
        records = self._filter(self._c, self.noise)
        for _ in range(steps):
            self._linearise_likelihood(records)
            self._choose_amplitudes()
            target = reestimated(self.noise.ravel(), records).reshape(2, -1)
            target = target.clip(min=self._regression.floor**2)
            records, self.noise, gain = self._step(records, self.noise, target, self._inflation)
            if gain < _TOLERANCE:
                break
        self._linearise_likelihood(records)
        return self

    def with_saturation(self) -> Self | None:
        """Return a fit with the saturation levels that the data demands, or None if it has none."""
        fits, records = self._present_fits(), self._filter(self._c, self.noise)
        x = np.vstack([record.states[:-1] for record in records])
        w = np.vstack([segment.w[self._regression.order :] for segment in self._segments])
        values = self._unclipped(self._model(self._c), x, w)[0]
        low, median, high = np.quantile(values, _INITIAL_QUANTILES, axis=0)
        is_open, other = (np.abs(levels_of(fits)) == NO_LIMIT) & (low < high), copy.copy(self)
        other._set_fits(with_levels(fits, np.where(is_open, [low, high], levels_of(fits))))
        levels = levels_of(fits := other.fit_likelihood(FEW_STEPS)._present_fits())
        # A level that has moved beyond the median holds the output, and is no saturation.
        is_inside = is_open & np.array([levels[0] >= median, levels[1] <= median])
        levels = np.where(is_inside, no_bounds(len(fits)), levels)
        gain = _deviance(records) - other._drop_needless_levels(with_levels(fits, levels))
        is_needed = other._free and gain > self._inflation * DECISIVE_DEVIANCE
        return other.fit_likelihood() if is_needed else None

    def confirm_saturation(self) -> Self:
        """Return a fit without each estimated level for which a kernel can stand in.

        `with_saturation` has only the linear term, beside which any bend looks like a level.
        """
        best = self
        for side, j in self._free:
            if best._fits[j].amplitude:
                other, levels = copy.copy(best), levels_of(fits := best._present_fits())
                levels[side, j] = no_bounds(len(fits))[side, j]
                other._set_fits(with_levels(fits, levels))
                excess = other.fit_likelihood(FEW_STEPS)._objective(best) - best._objective(best)
                best = other if excess < DECISIVE_DEVIANCE else best
        return best

    def add_kernels(self, bases: list[Basis]) -> bool:
        """Give each output its kernel basis if the evidence favours it; return whether any does.

        The fit must be linear so far, and `fit_likelihood` must follow.
        """
        fits = self._present_fits()
        self._set_fits([fit.on_basis(basis) for fit, basis in zip(fits, bases, strict=True)])
        self._linearise_likelihood(self._filter(self._c, self.noise))
        is_kept = self._choose_amplitudes() > _KERNEL_EVIDENCE
        self._set_fits([self._fits[j] if keep else fits[j] for j, keep in enumerate(is_kept)])
        return bool(is_kept.any())

    def fit_simulation(self) -> Self:
        """Add the second term, with the first one held at its quadratic approximation."""
        spread = np.nanstd(np.vstack([segment.y for segment in self._segments]), axis=0)
        noise, likelihood = np.array([NO_LIMIT * spread**2, 0 * spread]), self._terms
        # With that much measurement noise the filter ignores the readings, and so simulates.
        errors = np.vstack([record.innovations for record in self._filter(self._c, noise)])
        noise[0] = np.square(errors).mean(axis=0)
        is_at_noise = ((1 - NOTABLE) ** 2 * noise[0] < self.noise.sum(axis=0)).all()
        if is_at_noise or not (noise[0] < (LOST_TRACK * spread) ** 2).all():
            return self
        records = self._filter(self._c, noise)
        for _ in range(_MAX_STEPS // 2):
            self._terms = likelihood.plus(self._linearised(records, _SIMULATION_DISCOUNT))
            records, _, gain = self._step(records, noise, noise, _SIMULATION_DISCOUNT, likelihood)
            if gain < _TOLERANCE:
                break
        return self

    def result(self) -> tuple[list[KernelFit], NoiseLevels]:
        """Return the fits, with their draws and held-out coefficients, and the filter's noise."""
        c, terms, precision = self._c, self._terms, self._precision
        rows = np.vstack([c, terms.draws(precision, DRAWS), terms.without_each_block(precision, c)])
        return self._with_rows(rows), self._noise_levels(self.noise)

    def _objective(self, like: "PredictionErrorFit") -> float:
        """Return the first term and the prior, with the factor v of the fit `like`."""
        deviance = _deviance(self._filter(self._c, self.noise))
        return deviance / like._inflation + float(self._precision @ self._c**2)

    def _drop_needless_levels(self, fits: list[KernelFit]) -> float:
        """Drop each estimated level that does not lower the deviance decisively; return that."""
        self._set_fits(fits)
        unbounded = no_bounds(len(fits))
        least = _deviance(self._filter(self._c, self.noise))
        for side, j in self._free:
            levels = levels_of(fits)
            levels[side, j] = unbounded[side, j]
            self._set_fits(with_levels(fits, levels))
            deviance = _deviance(self._filter(self._c, self.noise))
            if deviance < least + self._inflation * DECISIVE_DEVIANCE:
                fits, least = self._fits, deviance
        self._set_fits(fits)
        return least

    def _set_fits(self, fits: list[KernelFit]) -> None:
        self._fits, means = list(fits), [fits[j].coefficients[0] for j in self._modelled]
        ends = np.cumsum([0, *map(len, means)])
        self._places = list(map(slice, ends[:-1], ends[1:]))
        self._levels = levels_of(fits)
        is_free = (np.abs(self._levels) < NO_LIMIT) & (self._levels != self._regression.levels)
        self._free = np.argwhere(is_free).tolist()
        self._c = np.concatenate([*means, np.zeros(len(self._free))])

    def _with_rows(self, rows: Array) -> list[KernelFit]:
        levels = self._levels.copy()
        for (side, j), shift in zip(self._free, rows[0, self._places[-1].stop :], strict=True):
            levels[side, j] += self._regression.scale[j] * shift
        fits = with_levels(self._fits, levels)
        for j, place in zip(self._modelled, self._places, strict=True):
            fits[j] = replace(fits[j], coefficients=rows[:, place])
        return fits

    def _present_fits(self) -> list[KernelFit]:
        return self._with_rows(self._c[None])

    def _model(self, c: Array) -> KernelModel:
        return self._regression.model(self._with_rows(c[None]), MEAN)

    @property
    def _precision(self) -> Array:
        """The inverse prior variance of each coefficient."""
        precision = np.full(len(self._c), _LINEAR_PRIOR**-2)
        for j, place in zip(self._modelled, self._places, strict=True):
            if size := len(self._fits[j].basis.centres):
                precision[place][:size] = self._fits[j].amplitude ** -2
        return precision

    def _noise_levels(self, noise: Array) -> NoiseLevels:
        """Return the filter's levels for these variances. The first state is as noisy as it is."""
        inputs = np.zeros(self._segments[0].w.shape[1])
        initial = np.tile(np.append(self.noise[0], inputs), self._regression.order)
        return NoiseLevels(noise[0], np.pad(noise[1], (0, len(initial) - len(noise[1]))), initial)

    def _filter(self, c: Array, noise: Array) -> list[FilterRecord]:
        model, levels = self._model(c), self._noise_levels(noise)
        return [model.filtered(segment.w, segment.y, levels) for segment in self._segments]

    def _linearise_likelihood(self, records: list[FilterRecord]) -> None:
        if not np.isfinite(_deviance(records)):
            raise np.linalg.LinAlgError("The filter diverged.")
        innovations = np.vstack([record.whitened for record in records]).T
        self._inflation = fmean(variance_inflation(e, _CORRELATION_LAGS) for e in innovations)
        self._terms = self._linearised(records, self._inflation)

    def _linearised(self, records: list[FilterRecord], discount: float) -> Quadratic:
        """Return the Gauss-Newton approximation of the records' deviance over `discount`."""
        model, size = self._model(self._c), len(self._c)
        terms = Quadratic(np.zeros((FOLDS, size, size)), np.zeros((FOLDS, size)))
        for fold in range(FOLDS):
            pairs = [p for p in zip(self._segments, records, strict=True) if p[0].fold == fold]
            for batch in _batches(pairs):
                w = np.vstack([segment.w[model.order :] for segment, _ in batch])
                slopes = self._direct_slopes(model, np.vstack([r.states[:-1] for _, r in batch]), w)
                ends = np.cumsum([len(record.A) for _, record in batch])
                for (_, record), part in zip(batch, np.split(slopes, ends[:-1]), strict=True):
                    kalman_loops.sensitivities(record.A, record.gains, record.variances, part)
                errors = np.vstack([record.whitened for _, record in batch])
                rows = slopes.reshape(-1, size)
                terms.hessians[fold] += rows.T @ rows / discount
                terms.gradients[fold] += (errors.ravel() + rows @ self._c) @ rows / discount
        return terms

    def _unclipped(self, model: KernelModel, x: Array, w: Array) -> tuple[Array, list[Array]]:
        """Return the predictions before saturation and rotation, and each modelled one's terms."""
        regression, regressors = self._regression, model.regressors(x, w)
        z, values = regressors @ regression.features.T, np.zeros((len(x), len(self._fits)))
        terms = [self._fits[j].basis.terms(z) for j in self._modelled]
        for j, place, columns in zip(self._modelled, self._places, terms, strict=True):
            values[:, j] = regression.shift[j] + regression.scale[j] * (columns @ self._c[place])
            values[:, j] += 0.0 if j in model.circles else x[:, j]
        return values, terms

    def _direct_slopes(self, model: KernelModel, x: Array, w: Array) -> Array:
        """Return the derivatives of the next outputs by the coefficients, at fixed states."""
        (values, terms), scale = self._unclipped(model, x, w), self._regression.scale
        is_beyond = np.array([values < model.bounds[0], values > model.bounds[1]])
        slopes, gains = np.zeros((*values.shape, len(self._c))), scale * ~is_beyond.any(axis=0)
        for j, place, columns in zip(self._modelled, self._places, terms, strict=True):
            slopes[:, j, place] = gains[:, j, None] * columns
        for at, (side, j) in enumerate(self._free, self._places[-1].stop):
            slopes[:, j, at] = scale[j] * is_beyond[side, :, j]
        for cosine, sine in model.circles:  # a change of the increment rotates the pair
            turn = values[:, sine].clip(*model.bounds[:, sine])
            pair = (x[:, cosine] + 1j * x[:, sine]) * np.exp(1j * turn)
            slopes[:, cosine] = -pair.imag[:, None] * slopes[:, sine]
            slopes[:, sine] *= pair.real[:, None]
        return slopes

    def _choose_amplitudes(self) -> Array:
        """Maximise the evidence over each kernel's amplitude, and return the gains in deviance."""
        gains, linear = np.zeros(len(self._fits)), _LINEAR_PRIOR**-2
        for j, place in zip(self._modelled, self._places, strict=True):
            if size := len(self._fits[j].basis.centres):
                amplitude, gains[j] = self._terms.best_amplitude(self._c, place, size, linear)
                self._fits[j] = replace(self._fits[j], amplitude=amplitude)
        return gains

    def _step(
        self,
        records: list[FilterRecord],
        noise: Array,
        target: Array,
        discount: float,
        held: Quadratic | None = None,
    ) -> tuple[list[FilterRecord], Array, float]:
        """Step to the minimum of the approximation, and from the `noise` towards its `target`.

        Return the new records and noise, and the decrease of the objective.
        """
        precision = self._precision

        def objective(c: Array, records: list[FilterRecord]) -> float:
            prior = float(precision @ c**2) + (held.value(c) if held else 0.0)
            return _deviance(records) / discount + prior

        direction = self._terms.minimum(precision) - self._c
        before = objective(self._c, records)
        for size in _STEP_SIZES:
            c, moved = self._c + size * direction, noise ** (1 - size) * target**size
            if (after := objective(c, trial := self._filter(c, moved))) < before:
                self._c = c
                return trial, moved, before - after
        return records, noise, 0.0


def _batches(pairs: list[_Filtered]) -> list[list[_Filtered]]:
    """Group segments and their records by about 500 samples, which bounds the slopes' memory."""
    groups = np.cumsum([len(record.A) for _, record in pairs]) // 500
    return [[p for p, at in zip(pairs, groups, strict=True) if at == g] for g in np.unique(groups)]


def _deviance(records: list[FilterRecord]) -> float:
    return sum(record.deviance for record in records)
