"""Tests of whether a log's inputs vary independently of its outputs.

A log cannot show the effect of an input that merely follows an output, as under feedback without
excitation, or when the input and output columns are swapped. `design` and a controller's review use
these tests to warn of that. They are heuristics around a Granger causality F-test.

An input is dependent if it neither jumps nor is dithered, and the outputs' past predicts it clearly
better than the inputs' past predicts any output. It is also dependent if it and an output obey a PI
law in velocity form, with the gains p and i:

    a_k - a_{k-1} = p (b_k - b_{k-1}) + i b_k + constant

If the input is a, it is a controller's output. If it is b, the supposed plant is that controller.
Two further tests detect feedback within one sample, and an input that is a single sine.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from agents.identification.dataset import MAX_SEARCH_STEPS, ROWS_PER_TERM, Dataset, scale_of
from agents.identification.diagnostics.excitation import granger_test, most_excited
from agents.significance import FALSE_ALARM_RATE, NOTABLE
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# The Granger test uses at most this many lags of each channel.
_MAX_LAGS = 10
# One regression clearly beats another if it explains this many times the fraction of the variance,
# or if its error is smaller by this factor.
_DOMINANCE_RATIO = 2.0
# An input is dithered if its unpredictable part exceeds this fraction of its standard deviation. So
# much is deliberate excitation, and not sensor noise that was fed back.
_DITHER_THRESHOLD = 0.3
# A signal jumps by itself if its prediction errors exceed this kurtosis, twice that of a Gaussian.
JUMP_KURTOSIS = 6.0
# The test for feedback within one sample uses this many lags, as many as a PID law has.
_CONTROLLER_LAGS = 3


class Dependence(NamedTuple):
    """An input that follows an output.

    Attributes:
        input: The index of the input.
        output: The index of the output.
        swapped: Whether the output looks like the true input, because it jumps by itself or is a
            controller's output.
    """

    input: int
    output: int
    swapped: bool


def dependent_inputs(experiments: Sequence[Trajectory]) -> list[Dependence]:
    """Find the inputs that have no independent variation. Too short a log gives none."""
    if (windows := _windows(most_excited(experiments, MAX_SEARCH_STEPS))) is None:
        return []
    (rows, channels, depth), inputs = windows.shape, experiments[0].u.shape[1]
    us, ys = [*range(inputs)], [*range(inputs, inputs + experiments[0].y.shape[1])]

    def errors(without: list[int]) -> Array:
        """Return the residuals of a vector autoregression that omits the past of some channels."""
        past = np.delete(windows[..., :-1], without, axis=1)
        return _residuals(windows[..., -1], past.reshape(rows, -1))

    def squares(signals: Array) -> Array:
        # Where a signal's own past predicts it exactly, nothing may explain the round-off.
        return np.square(signals).sum(axis=0) + 1e-12 * rows

    def predicted_by(causes: list[int]) -> list[tuple[float, float]]:
        """Return Granger's explained fraction and p-value for `causes` on each channel."""
        pairs = zip(squares(errors(causes)), squares(full), strict=True)
        freedom = rows - (depth - 1) * channels - 1
        return [granger_test(*pair, (depth - 1) * len(causes), freedom) for pair in pairs]

    full = errors([])
    kurtosis, follows = rows * (full**4).sum(axis=0) / squares(full) ** 2, predicted_by(ys)
    threshold = max(
        NOTABLE,
        *(_DOMINANCE_RATIO * fraction for fraction, _ in predicted_by(us)[inputs : ys[-1] + 1]),
    )
    found = []
    for u in us:
        (fraction, p_value), jumps = follows[u], kurtosis[u] > max(JUMP_KURTOSIS, *kurtosis[ys])
        is_dithered = full[:, u].std() > _DITHER_THRESHOLD
        if fraction > threshold and p_value < FALSE_ALARM_RATE and not (jumps or is_dithered):
            y = max(ys, key=lambda y: predicted_by([y])[u])
            found.append(Dependence(u, y - inputs, swapped=bool(kurtosis[y] > JUMP_KURTOSIS)))
        else:
            laws = itertools.product(ys, [False, True])
            pairs = ((y, s, windows[:, [y, u] if s else [u, y]]) for y, s in laws)
            found += [Dependence(u, y - inputs, s) for y, s, pair in pairs if _is_pi(pair)][:1]
    return found


def has_same_sample_feedback(dataset: Dataset, inputs: int) -> bool:
    """Whether one of the first `inputs` inputs is feedback from the same sample's measurement.

    The present outputs then predict the input much better than the past alone does, in most rows. A
    plant's feedthrough would look the same, except at steps of the set-point, where the input jumps
    and the outputs do not. So the input's largest jump must remain unexplained.
    """
    runs = [np.hstack(run) for run in dataset.experiments if len(run[0]) > _CONTROLLER_LAGS]
    width = _CONTROLLER_LAGS * (dataset.task.inputs + dataset.task.outputs)
    if sum(len(run) - _CONTROLLER_LAGS for run in runs) < ROWS_PER_TERM * width:
        return False
    windows = np.vstack([sliding_window_view(run, _CONTROLLER_LAGS + 1, axis=0) for run in runs])
    past, now = (
        windows[:MAX_SEARCH_STEPS, :, :-1].reshape(-1, width),
        windows[:MAX_SEARCH_STEPS, :, -1],
    )
    with_reading = np.hstack([past, now[:, dataset.task.inputs :]])
    for u, before in zip(now[:, :inputs].T, windows[:MAX_SEARCH_STEPS, :inputs, -2].T, strict=True):
        from_past, from_reading = _robust_errors(u, past), _robust_errors(u, with_reading)
        usual, jump = np.median(from_past), np.abs(u - before).argmax()
        is_feedback = _DOMINANCE_RATIO * np.median(from_reading) + 1e-9 < usual
        if is_feedback and from_reading[jump] > max(from_past[jump] / 2, _DOMINANCE_RATIO * usual):
            return True
    return False


def is_one_sine(signal: Array) -> bool:
    """Whether a one-dimensional signal is a single sine, by a fit near the peak of its FFT.

    One frequency shows one gain and one phase, which many plants share. The fitted sine must leave
    less than 10% (`NOTABLE`) of the signal's standard deviation.
    """
    signal, times = signal - signal.mean(), np.arange(len(signal)) / len(signal)
    power = np.abs(np.fft.rfft(signal)) ** 2
    peak = int(power.argmax())
    if power[max(peak - 2, 0) : peak + 3].sum() < power.sum() / 2:  # a sine has nine tenths there
        return False
    from scipy.optimize import minimize_scalar

    def residual_energy(cycles: float) -> float:
        phase = 2 * np.pi * cycles * times
        errors = _residuals(signal, np.column_stack([np.sin(phase), np.cos(phase)]))
        return float(errors @ errors)

    minimum = minimize_scalar(residual_energy, bounds=(peak - 0.6, peak + 0.6)).fun
    return bool(peak and minimum < NOTABLE**2 * (signal @ signal))


def _windows(runs: Sequence[Trajectory]) -> Array | None:
    """Return windows of the scaled [u, y, d] in shape (row, channel, time), with the present last.

    The result is None if there are too few rows for two lags.
    """
    signals = [np.hstack([run.u, run.y, run.d]) for run in runs]
    whole = np.vstack(signals)
    lags = min(len(whole) // (ROWS_PER_TERM * whole.shape[1]), max(map(len, runs)) // 2)
    if (lags := min(lags, _MAX_LAGS)) < 2:
        return None
    scaled = ((s - whole.mean(axis=0)) / scale_of(whole) for s in signals if len(s) > lags)
    return np.vstack([sliding_window_view(s, lags + 1, axis=0) for s in scaled])


def _is_pi(windows: Array) -> bool:
    """Whether the windows of two signals [a, b] obey a PI law from b to a, with a delay of 0 or 1.

    A plant may come close to such a law. So the P term must cut the residual variance tenfold and
    the I term must halve it, while the level of a must not halve it, as in a lead element. Also, b
    must look like a measurement: smooth, and changing in most samples.
    """
    a, b = windows.swapaxes(0, 1)
    change = a[:, -1] - a[:, -2]
    for now in (-1, -2):
        terms = np.column_stack([b[:, now] - b[:, now - 1], b[:, now], a[:, -2]])
        law, no_i, no_p, lead = (
            _residuals(change, terms[:, used]).var() + 1e-12
            for used in ([0, 1], [0], [1], [0, 1, 2])
        )
        if law < min(NOTABLE * no_p, no_i / 2, 2 * lead):
            return bool(np.mean(terms[:, 0] != 0) > 0.5 and terms[:, 0].var() < terms[:, 1].var())
    return False


def _robust_errors(target: Array, regressors: Array) -> Array:
    """Return the absolute residuals of a trimmed least-squares fit that omits the worst tenth."""
    regressors, kept = np.column_stack([regressors, np.ones(len(target))]), np.isfinite(target)
    for _ in range(4):
        errors = np.abs(target - regressors @ np.linalg.lstsq(regressors[kept], target[kept])[0])
        kept = errors <= np.quantile(errors, 0.9)
    return errors


def _residuals(targets: Array, regressors: Array) -> Array:
    """Return the residuals of a least-squares fit with a constant term."""
    regressors = np.column_stack([regressors, np.ones(len(regressors))])
    return targets - regressors @ np.linalg.lstsq(regressors, targets)[0]
