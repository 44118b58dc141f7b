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
_LIKE_OTHERS = 3.0
# Noise may be added after the wrap, and widen the range by this share.
_NOISE = 0.1
# With less than this share of its values within a period of 0, a signal counts several turns.
_MOSTLY = 0.9


def unwrapped(runs: Sequence[Trajectory], periods: Sequence[float] | None) -> list[Trajectory]:
    """Without jumps of a whole period, and with all runs in about the turn of the first."""
    if not periods:
        return list(runs)
    outputs = [run.y.copy() for run in runs]
    for channel in np.flatnonzero(periods).tolist():
        period = periods[channel]
        for y in outputs:
            rows = _readings(y[:, channel], period)
            y[rows, channel] = np.unwrap(y[rows, channel], period=period)
            apart = np.median(y[:, channel]) - np.median(outputs[0][:, channel])
            y[:, channel] -= period * np.round(apart / period)
    return [Trajectory(run.u, y, run.d) for run, y in zip(runs, outputs, strict=True)]


def _readings(signal: Array, period: float) -> NDArray[np.bool_]:
    """A sensor's error codes are left as they are, and so can be found as faults."""
    within = np.abs(signal) <= (1 + _NOISE) * period
    return within if within.mean() > _MOSTLY else np.abs(signal) < MOST_TURNS * period


def likely_period(parts: Sequence[Array]) -> str | None:
    """A usual period as the command line takes it, if a signal's unbroken parts jump by that."""
    moves = np.abs(np.concatenate([np.diff(part.clip(-1e100, 1e100)) for part in parts]))
    # A counter goes from 6 to 0, but no angle in radians is always a whole number.
    is_whole = all((part == part.round()).all() for part in parts)
    for text, period in _USUAL_PERIODS.items():
        is_wrap = (moves > period / 2) & (moves < (1 + _NOISE) * period)
        if is_wrap.any() and not is_wrap.all() and (period.is_integer() or not is_whole):
            others = np.quantile(moves[~is_wrap], 0.999)
            if np.median(np.abs(moves[is_wrap] - period)) <= _LIKE_OTHERS * others < period / 2:
                return text
    return None
