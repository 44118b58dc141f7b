"""Detection of outputs that carry no information: constants, copies, sums, and white noise.

Such an output is an affine function of the others, plus perhaps noise. A model that used it as a
regressor would have coefficients that the data cannot determine, and a filter would count one
reading twice.
"""

import numpy as np

from agents.identification.dataset import MAX_SEARCH_STEPS, scale_of
from agents.identification.diagnostics.spikes import Mask
from agents.significance import is_significant
from ddpc_gym.checks import Array

# A relation is exact if it holds to this fraction of an output's magnitude. That is a few times
# the round-off of the float32 in which most environments observe.
_TOLERANCE = 1e-6
# A relation may also be off by the rounding of its signals, as in a log, unless that is coarser
# than this fraction of the output's standard deviation.
_COARSE = 0.05
# Fewer samples than this cannot tell a weak dependence from none.
_MIN_SAMPLES = 100
# An output with this autocorrelation from one sample to the next is no noise, with no more tests.
_CLEAR_CORRELATION = 0.5


def is_noise(w: Array, y: Array, lags: range) -> Mask:
    """Whether each output varies, and is uncorrelated with all signals and squares at those `lags`.

    w holds the inputs and disturbances. Both signals have the shape (time, channel).
    """
    w, y = (signal[:MAX_SEARCH_STEPS] - signal[:MAX_SEARCH_STEPS].mean(axis=0) for signal in (w, y))
    is_open = (y[1:] * y[:-1]).sum(axis=0) < _CLEAR_CORRELATION * np.square(y).sum(axis=0)
    is_open &= (np.ptp(y, axis=0) > 0) & (len(y) >= _MIN_SAMPLES + lags.stop)
    if not is_open.any():
        return is_open
    signals = _standardised(np.hstack([y, w]))
    y, signals = signals[:, : y.shape[1]], np.hstack([signals, _standardised(signals**2)])
    sums = np.array([y[lag:].T @ signals[: len(y) - lag] for lag in lags])
    if 0 in lags:  # an output is correlated with itself
        own = np.arange(y.shape[1])
        sums[0, own, own] = sums[0, own, own + signals.shape[1] // 2] = 0.0
    largest = np.square(sums).max(axis=(0, 2)) / len(y)
    return is_open & ~is_significant(largest, trials=sums[:, 0].size)


def _standardised(signals: Array) -> Array:
    return (signals - signals.mean(axis=0)) / scale_of(signals)


def output_relations(y: Array) -> Array:
    """Return the matrix M with y = M [y, 1] that uses as few outputs as possible.

    Args:
        y: The outputs, in shape (time, outputs).

    Returns:
        M in shape (outputs, outputs + 1). An independent output has a 1 on the diagonal. Any other
        has a 0 there, and its row gives it from earlier independent outputs and the constant.
    """
    outputs, mean = y.shape[1], y.mean(axis=0)
    relations, centred = np.eye(outputs, outputs + 1), y - mean
    kept: list[int] = []
    scale, gaps = centred.std(axis=0), np.diff(np.sort(y, axis=0), axis=0)
    steps = np.nan_to_num(gaps.min(axis=0, where=gaps > 0, initial=np.inf), posinf=0.0)
    for j in range(outputs):
        factors = np.linalg.lstsq(centred[:, kept] / scale[kept], centred[:, j])[0] / scale[kept]
        residual = centred[:, j] - centred[:, kept] @ factors
        # The second term keeps a small signal on a large offset from passing for round-off.
        bound = min(_TOLERANCE * np.abs(y[:, j]).max(), _TOLERANCE**0.5 * scale[j])
        bound = max(bound, min((steps[j] + steps[kept] @ np.abs(factors)) / 2, _COARSE * scale[j]))
        if np.ptp(y[:, j]) and (residual.std() > bound or len(y) <= 2 * (len(kept) + 1)):
            kept.append(j)
        else:
            relations[j, j], relations[j, kept] = 0.0, factors
            relations[j, -1] = mean[j] - mean[kept] @ factors
    return relations
