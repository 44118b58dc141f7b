"""Outputs that wrap, as angles do at pi or at 360."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from agents.loop.readings import MOST_TURNS
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

_USUAL_PERIODS = {"2pi": 2 * math.pi, "360": 360.0}
# A wrap leaves a move like the others: no more than this many times the largest of them.
_MAX_STEP_RATIO = 3.0
# Noise may be added after the wrap, and widen the range by this share.
_NOISE_MARGIN = 0.1
# With less than this share of its values within a period of 0, a signal counts several turns.
_SINGLE_TURN_FRACTION = 0.9


def unwrapped(runs: Sequence[Trajectory], periods: Sequence[float] | None) -> list[Trajectory]:
    """Without jumps of a whole period, and with all runs in about the turn of the first."""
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
    """A sensor's error codes are left as they are, and so can be found as faults."""
    within = np.abs(signal) <= (1 + _NOISE_MARGIN) * period
    return within if within.mean() > _SINGLE_TURN_FRACTION else np.abs(signal) < MOST_TURNS * period


def likely_period(parts: Sequence[Array]) -> str | None:
    """A usual period as the command line takes it, if a signal's unbroken parts jump by that."""
    steps = np.abs(np.concatenate([np.diff(part.clip(-1e100, 1e100)) for part in parts]))
    # A counter goes from 6 to 0, but no angle in radians is always a whole number.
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
