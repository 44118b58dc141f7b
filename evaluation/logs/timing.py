"""Find a log's time column, and what it says about the sampling."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ddpc_gym.checks import Array
from evaluation.logs.columns import Sheet

# A step this many times the usual one has lost a sample.
_GAP = 1.5
_TIME_NAME = re.compile(r"(t|.*time.*|date|zeit|temps|tijd|seconds?|secs?)(\W.*|_.*)?", re.I)


@dataclass(frozen=True)
class Sampling:
    """What the time column shows.

    Attributes:
        column: Its name.
        sample_time: The median step, in its unit; in seconds for dates and clock times.
        jitter: The steps' RMS deviation from that as a share of it, gaps aside.
        largest_deviation: The largest such deviation.
        gaps: Steps that lose a sample or go back.
        repeats: Steps of zero.
    """

    column: str
    sample_time: float
    jitter: float
    largest_deviation: float
    gaps: int
    repeats: int


def time_column(sheet: Sheet, used: Collection[int], rows: int) -> int | None:
    """Of the unused columns, the one that is stamped, named or evenly spaced like a time."""
    scores = {}
    for index, column in enumerate(sheet.columns):
        steps = np.diff(column.values[np.isfinite(column.values)])
        if index in used or column.fault or len(column.values) != rows or len(steps) < rows / 2:
            continue
        forward, backward = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        one_way = min(forward, backward) < 0.1 * max(forward, backward)
        declared = column.stamped or any(map(_TIME_NAME.fullmatch, column.names))
        usual = np.median(steps)
        even = usual != 0 and np.mean(np.abs(steps - usual) < 0.3 * abs(usual)) > 0.8
        if one_way and (declared or even):
            # A row counter is even too, but blind to gaps.
            scores[index] = (declared, bool(even), bool((steps != 1).any()), -index)
    return max(scores, key=scores.__getitem__, default=None)


def examine(name: str, times: Array) -> tuple[Sampling, NDArray[np.bool_]]:
    """The sampling, and for each row whether a gap comes before it."""
    rows = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[rows]) / np.diff(rows)
    usual = float(np.median(steps[steps > 0]))
    lost = np.diff(times[rows]) - usual * (np.diff(rows) - 1) > _GAP * usual
    broken = lost | (steps < 0)
    gap_before = np.zeros(len(times), dtype=bool)
    gap_before[rows[1:][broken]] = True
    repeats = int(np.count_nonzero(steps == 0))
    if repeats > len(steps) / 4:
        # The stamps are coarser than the sampling, so only their average says anything.
        return Sampling(
            name, float(steps[~broken].mean()), 0.0, 0.0, int(broken.sum()), repeats
        ), gap_before
    deviation = np.abs(steps[~broken] / usual - 1)
    jitter, largest = float(np.sqrt(np.square(deviation).mean())), float(deviation.max())
    return Sampling(name, usual, jitter, largest, int(broken.sum()), repeats), gap_before
