"""Phase unwrapping of logged outputs that wrap, as an angle does at pi or at 360 degrees.

A wrap looks like a huge step to a linear model, so `Log` and the review remove it first:

    y'[k] = y[k] + n[k] P,  with the integer n[k] such that |y'[k] - y'[k-1]| <= P / 2

Here y is the logged output, y' the unwrapped one and P the period. `likely_period` is a heuristic
that detects wrapping, so that `read_log` and `ddpc-gym inspect` can suggest a period.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from agents.loop.readings import MAX_TURNS
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array
from evaluation.commissioning.logs.table import MAJORITY

# Detection tries one turn in radians and in degrees, each keyed by its command-line spelling.
_USUAL_PERIODS = {"2pi": 2 * math.pi, "360": 360.0}
# After subtracting the period, a true wrap is at most this many times the largest ordinary step.
_MAX_STEP_RATIO = 3.0
# Noise that is added after the wrap may widen the signal's range by this fraction of a period.
_NOISE_MARGIN = 0.1


def unwrapped(runs: Sequence[Trajectory], periods: Sequence[float] | None) -> list[Trajectory]:
    """Unwrap the runs' outputs, and shift each run by whole periods to match the first's median.

    `periods` has one entry per output, with 0 for an output that does not wrap.
    """
    if not periods:
        return list(runs)
    outputs = [run.y.copy() for run in runs]
    for channel in np.flatnonzero(periods).tolist():
        period = periods[channel]
        for y in outputs:
            rows = _valid_rows(y[:, channel], period)
            y[rows, channel] = np.unwrap(y[rows, channel], period=period)
            offset = np.median(y[:, channel]) - np.median(outputs[0][:, channel])
            y[:, channel] -= period * np.round(offset / period)
    return [Trajectory(run.u, y, run.d) for run, y in zip(runs, outputs, strict=True)]


def _valid_rows(signal: Array, period: float) -> NDArray[np.bool_]:
    """The rows that hold an angle, and not a sensor's error code.

    If most values lie within one period of 0, the others are error codes; otherwise the signal
    counts several turns. Error codes are not unwrapped, so that fault detection can find them.
    """
    within = np.abs(signal) <= (1 + _NOISE_MARGIN) * period
    return within if within.mean() > MAJORITY else np.abs(signal) < MAX_TURNS * period


def likely_period(parts: Sequence[Array]) -> str | None:
    """The period at which a signal seems to wrap, "2pi" or "360", or None if it does not.

    `parts` are the signal's unbroken segments. A step of more than half a period counts as a wrap
    if subtracting the period typically leaves a step like the signal's others.
    """
    steps = np.abs(np.concatenate([np.diff(part.clip(-1e100, 1e100)) for part in parts]))
    # A counter may go from 6 to 0, but an angle in radians is never integer throughout.
    is_integer_valued = all((part == part.round()).all() for part in parts)
    for text, period in _USUAL_PERIODS.items():
        is_wrap = (steps > period / 2) & (steps < (1 + _NOISE_MARGIN) * period)
        if is_wrap.any() and not is_wrap.all() and (period.is_integer() or not is_integer_valued):
            large_step = np.quantile(steps[~is_wrap], 0.999)
            if (
                np.median(np.abs(steps[is_wrap] - period))
                <= _MAX_STEP_RATIO * large_step
                < period / 2
            ):
                return text
    return None
