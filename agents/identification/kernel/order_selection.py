"""Identification of `KernelSPC`'s nonlinear ARX model, with the selection of its structure.

Each order gives a few candidates: the one-step regression of `narx`, which is best for clean data,
and the multi-step fits of `prediction_error`, without and with a kernel.

The search is a heuristic forward one. A candidate replaces the best so far if its multi-step error
on held-out data is notably lower; see `cross_validation`. The same error decides whether an output
saturates, and whether the plant needs a nonlinear model at all. A multi-step fit that wins is then
repeated on all the data, with the term for its free-run simulation.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agents.identification.dataset import MAX_FIT_STEPS, MAX_SEARCH_STEPS, Dataset
from agents.identification.diagnostics.redundancy import is_noise, output_relations
from agents.identification.diagnostics.spikes import Mask, find_spikes
from agents.identification.kernel.cross_validation import (
    HARMLESS_ERROR,
    CrossValidation,
    HeldOutError,
)
from agents.identification.kernel.narx import NarxRegression
from agents.identification.kernel.prediction_error import FEW_STEPS, PredictionErrorFit
from agents.identification.kernel.regression import MEAN, KernelFit, moderated_basis
from agents.identification.kernel.saturation import levels_of, piles_up, with_levels
from agents.identification.noise_levels import MAX_FILTERED_STATES, noise_in
from agents.identification.residuals import Baseline
from agents.identification.segments import Runs, Segment, cut, thinned
from agents.models.circles import find_circles
from agents.models.gaussian_process import KernelModel, no_bounds
from agents.models.model import NoiseLevels
from agents.significance import ERROR_FLOOR, NOTABLE
from ddpc_gym import InputError
from ddpc_gym.checks import Array

# A model has at most this many inputs, disturbances and outputs together, which bounds its memory.
MAX_CHANNELS = 64
# These model orders, in past samples, are tried, as far as the past window allows.
_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# The search ends after this many fits of an output in vain: two orders with one output, or one
# with several. That keeps their times alike.
_PATIENCE = 2
# A segment has at most this many samples, so that a sample of segments covers long data.
_SEGMENT_LENGTH = 375
# A multi-step fit has at most this many coefficients, since its time grows with their square.
_MAX_COEFFICIENTS = 600
# A fit that leaves less than this fraction of another's one-step error is better beyond doubt. A
# kernel that does so is far enough above the noise for its length scales to be trusted.
_CLEAR_GAIN = 0.5


@dataclass(frozen=True)
class SelectedModel:
    """The result of `find_model`. Its arrays have an entry per output.

    Attributes:
        model: The best model, in the plant's units.
        is_linear: Whether a linear model would do as well.
        baseline: Its one-step errors on the readings as they are, for a `Loop` to compare with.
        held_out, linear_held_out: The multi-step errors of the model, and of the linear one if the
            experiments are long enough for that.
    """

    model: KernelModel
    is_linear: bool
    baseline: Baseline
    held_out: HeldOutError
    linear_held_out: HeldOutError | None


class _Candidate(NamedTuple):
    """A fitted model. Only a multi-step fit has `noise`; `sensor` is its measurement noise.

    That is relative to each output's standard deviation, and NaN for a one-step fit.
    """

    regression: NarxRegression
    fits: list[KernelFit]
    noise: NoiseLevels | None
    error: HeldOutError
    sensor: Array

    @property
    def has_kernel(self) -> bool:
        return any(fit.amplitude for fit in self.fits)

    def beats(self, other: "_Candidate") -> bool:
        """Whether it is notably better than an earlier candidate, or as good without a kernel."""
        if self.error.one_step_ratio(other.error) < _CLEAR_GAIN:
            return True
        is_simpler = other.has_kernel and not self.has_kernel
        sensor = np.nan_to_num(np.fmin(self.sensor, other.sensor))
        ours, theirs = (each.error.beyond(sensor).score for each in (self, other))
        is_better = ours < (1 if is_simpler else 1 - NOTABLE) * theirs
        return is_better and not self.error.may_imitate_feedback(other.error, 1 + NOTABLE / 2)


def find_model(dataset: Dataset, order: int | None = None) -> SelectedModel:
    """Fit a kernel model, select its order unless that is given, and compare it to a linear one.

    Redundant outputs are left out of the fit, and follow from the others in the result. One that
    is only noise is taken to be constant.

    Raises:
        InputError: There are too many channels, too few samples for the lowest order, or only
            constant outputs.
    """
    task, scaling = dataset.control_task, dataset.scaling
    if (channels := task.inputs + task.disturbances + task.outputs) > MAX_CHANNELS:
        raise InputError(
            f"A kernel model takes at most {MAX_CHANNELS} inputs and outputs together; there are "
            f"{channels}. Choose fewer outputs."
        )
    w, readings = (np.vstack(signals) for signals in zip(*dataset.runs, strict=True))
    only_noise = is_noise(w, readings, range(scaling.past + 1))
    only_noise &= (~only_noise & (np.ptp(readings, axis=0) > 0)).any()  # a model needs some output
    relations = output_relations(np.where(only_noise, readings.mean(axis=0), readings))
    if not (kept := np.flatnonzero(relations.diagonal())).size:
        raise InputError(
            "No output varies, so the data shows nothing of the plant. Check the sensors, and "
            "record with larger inputs."
        )
    runs = _without_spikes([(w, y[:, kept]) for w, y in dataset.runs])
    y = np.vstack([y[~np.isnan(y).any(axis=1)] for _, y in runs])
    circles = find_circles(y[:: -(-len(y) // MAX_FIT_STEPS)])
    orders = [order] if order else [n for n in _ORDERS if n < scaling.past] + [scaling.past]
    segments = thinned(cut(runs, orders[-1], _SEGMENT_LENGTH), MAX_FIT_STEPS)
    problems = (NarxRegression(segments, task.inputs, n, circles) for n in orders)
    if not (tried := [problem for problem in problems if problem.has_enough_data]):
        raise InputError(
            f"The data is too short: a model of order {orders[0]} needs more than "
            f"{2 * orders[0] * channels + 2} samples that follow {orders[0]} others. Record more."
        )
    lags = tried[-1].order
    long_enough = thinned([s for s in segments if len(s.y) > lags], MAX_SEARCH_STEPS)
    validation = CrossValidation(long_enough, lags, task.future)
    with np.errstate(all="ignore"):
        best = _search(tried, thinned(segments, MAX_SEARCH_STEPS), validation)
        best = _without_needless_levels(best, validation)
        linear = validation.of_linear(scaling.constant or scaling.offset_free)
        is_linear = not (circles.size or _beats_linear(best, linear))
        fits = best.fits if is_linear else _refitted(best, runs)
    rest = only_noise * scaling.y_scale  # the error of an output that is taken to be constant
    mix, span = np.abs(relations[:, kept]), np.array([readings.min(0), readings.max(0)])
    model = best.regression.model(fits)
    error, is_exact = _one_step_error(best, model, runs)
    repeats = np.vstack([np.diff(y, axis=0) == 0 for _, y in dataset.runs]).mean(axis=0)
    # A noise-free reading is constant at rest, which `Loop` must not take for a frozen sensor.
    baseline = Baseline(mix @ error + rest, np.maximum(repeats, mix @ ~is_exact + rest == 0))
    errors = best.error.mixed(mix, rest), linear and linear.mixed(mix, rest)
    return SelectedModel(model.for_all_outputs(relations, span), is_linear, baseline, *errors)


def _one_step_error(best: _Candidate, model: KernelModel, runs: Runs) -> tuple[Array, Mask]:
    """Return each output's RMS error from unfiltered readings, and whether it shows no noise.

    For a one-step fit that is its leave-one-out error. Spikes do not count.
    """
    error, is_exact = best.regression.error(best.fits), best.regression.is_exact(best.fits)
    if best.noise:
        errors = np.vstack([model.errors(w, y) for w, y in runs if len(y) > model.order])
        error = np.sqrt(np.nanmean(errors**2, axis=0))
    y = np.vstack([y for _, y in runs])
    for pair in model.circles:
        error[pair] = error[pair[1]] * np.nanmean(np.hypot(*y[:, pair].T))
        is_exact[pair] = is_exact[pair[1]]
    return error, is_exact


def _without_spikes(runs: Runs) -> Runs:
    """Replace the outputs' spikes by NaN, or a smooth kernel would learn the fall after each.

    The experiments are filtered end to end, since a short one does not show the noise level.
    """
    y = np.vstack([y for _, y in runs])
    y[np.transpose([find_spikes(signal) for signal in y.T])] = np.nan
    parts = np.split(y, np.cumsum([len(w) for w, _ in runs[:-1]], dtype=int))
    return [(w, part) for (w, _), part in zip(runs, parts, strict=True)]


def _search(
    problems: list[NarxRegression], segments: list[Segment], validation: CrossValidation
) -> _Candidate:
    """Return the best candidate of the regression problems, which are in increasing order."""
    best: _Candidate | None = None
    last_error, in_vain = np.inf, 0
    for problem in problems:
        linear = problem.linear_fits()
        error = np.log(problem.error(linear)).mean()
        # Once the patience is spent, go on only if the linear fits suggest a longer dead time.
        if in_vain >= _PATIENCE and error > last_error + 2 * np.log(1 - NOTABLE):
            continue
        last_error, before = error, best
        for fits, noise in _fits_of_order(problem, linear, segments):
            held_out = validation.of(problem.held_out_models(fits), noise)
            sensor = np.sqrt(noise.measurement if noise else np.nan) / validation.scale
            candidate = _Candidate(problem, fits, noise, held_out, sensor)
            best = candidate if best is None or candidate.beats(best) else best
        assert best is not None
        is_unbeatable = (1 - NOTABLE) * best.error.score < HARMLESS_ERROR
        if is_unbeatable or best.regression.is_exact(best.fits).all():
            break
        in_vain = in_vain + len(linear) - len(problem.circles) if best is before else 0
    assert best is not None
    return best


def _fits_of_order(
    problem: NarxRegression, linear: list[KernelFit], segments: list[Segment]
) -> Iterator[tuple[list[KernelFit], NoiseLevels | None]]:
    """Yield the fits of one order, with the noise levels of the multi-step ones.

    The likeliest to suit the data comes first, and so wins a tie. A multi-step fit whose filter
    diverges is passed over.
    """
    one_step = problem.fits()
    centres = _MAX_COEFFICIENTS // (len(linear) - len(problem.circles)) - len(problem.features) - 1
    if problem.is_exact(one_step).all() or centres < 0 or problem.states > MAX_FILTERED_STATES:
        yield one_step, None
    elif (problem.error(one_step) < _CLEAR_GAIN * problem.error(linear)).any():
        yield one_step, None
        if noise := noise_in(problem.model(one_step, MEAN), segments, problem.order):
            with suppress(np.linalg.LinAlgError):
                start = [each.on_basis(each.basis.first(centres)) for each in one_step]
                fit = PredictionErrorFit(problem, segments, start, noise).fit_likelihood(FEW_STEPS)
                # The search for levels is slow beside a kernel, so it waits for a sign of one.
                y = np.delete(np.vstack([s.bridged() for s in segments]), problem.circles, axis=1)
                piles = piles_up(y, np.delete(np.sqrt(noise.measurement), problem.circles))
                yield ((piles and fit.with_saturation()) or fit).result()
    else:
        with suppress(np.linalg.LinAlgError):
            plain = PredictionErrorFit(problem, segments, linear).fit_likelihood()
            saturating = plain.with_saturation()
            yield (saturating or plain).result()
            bases = [moderated_basis(problem.z, each).first(centres) for each in one_step]
            # A level may stand in for a smooth bend, so the kernel is tried without it too.
            for fit in filter(None, (saturating, plain)):
                if fit.add_kernels(bases):
                    yield fit.fit_likelihood().result()
        yield one_step, None


def _without_needless_levels(best: _Candidate, validation: CrossValidation) -> _Candidate:
    """Drop each saturation level without which no output's held-out error is clearly higher."""
    unbounded = no_bounds(len(best.fits))
    for place in map(tuple, np.argwhere(levels_of(best.fits) != unbounded)):
        levels = levels_of(best.fits)
        levels[place] = unbounded[place]
        fits = with_levels(best.fits, levels)
        error = validation.of(best.regression.held_out_models(fits), best.noise)
        without, given = (e.beyond(np.nan_to_num(best.sensor)).horizon for e in (error, best.error))
        if ((1 - NOTABLE / 2) * without < given.clip(min=ERROR_FLOOR)).all():
            best = best._replace(fits=fits, error=error)
    return best


def _beats_linear(best: _Candidate, linear: HeldOutError | None) -> bool:
    """Whether a nonlinear model is notably better than `linear`, and no worse in the long run."""
    if not best.has_kernel and (levels_of(best.fits) == no_bounds(len(best.fits))).all():
        return False
    if linear is None:
        return True
    ours, theirs = (error.beyond(np.nan_to_num(best.sensor)) for error in (best.error, linear))
    is_better = ours.score < (1 - NOTABLE) * theirs.score
    is_worse = ours.long_run_score > theirs.long_run_score or ours.may_imitate_feedback(theirs, 1)
    return is_better and not is_worse


def _refitted(best: _Candidate, runs: Runs) -> list[KernelFit]:
    """Repeat a multi-step fit on the experiments in long pieces, with its simulation term."""
    if best.noise:
        # A large state gets fewer samples, which bounds the size of its filter's record.
        samples = MAX_SEARCH_STEPS * (MAX_FILTERED_STATES / best.regression.states) ** 2
        segments = cut(runs, best.regression.order, MAX_SEARCH_STEPS, folds=1)
        segments = thinned(segments, min(int(samples), MAX_FIT_STEPS))
        with suppress(np.linalg.LinAlgError):
            fit = PredictionErrorFit(best.regression, segments, best.fits, best.noise)
            return fit.fit_likelihood().confirm_saturation().fit_simulation().result()[0]
    return best.fits
