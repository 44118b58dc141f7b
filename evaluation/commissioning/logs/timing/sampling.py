"""Estimation of the sample time, the jitter and the gaps from a log's time stamps.

With h[k] = t[k+1] - t[k] the steps between the stamps t, the estimates are

    T = median of the positive h,  jitter = RMS of (h / T - 1) over the steps that are not gaps

where T is the sample time, and a gap is a step that is negative or longer than 1.5 T. If rounding
has made the steps uneven, the stamps' least-squares slope gives T instead. `time_base` also uses
the heuristics here that find a simulator's event rows and daylight-saving changes.
"""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from ddpc_gym import InputError, checks
from ddpc_gym.checks import Array
from evaluation.commissioning.logs import units
from evaluation.commissioning.logs.table import Column
from evaluation.commissioning.logs.units import HOUR

# A step longer than this multiple of the median is nearer to two samples than one, so it is a gap.
_GAP_RATIO = 1.5
# Each of these time zones stands for one of the common rules of daylight saving.
_ZONES = (
    "Europe/London",
    "Europe/Berlin",
    "Europe/Helsinki",
    "America/New_York",
    "America/Santiago",
    "Australia/Sydney",
    "Pacific/Auckland",
    "Asia/Jerusalem",
)
_TIME_NAME = re.compile(r"(t|.*time.*|date|zeit|temps|tijd|seconds?|secs?)(\W.*|_.*)?", re.I)


@dataclass(frozen=True)
class Sampling:
    """The sample time of a log, and how regular its sampling is.

    Attributes:
        column: The name of the time column, or a phrase for where the sample time was stated.
        sample_time: The median step, in `unit`. Dates and clock times give seconds.
        jitter: The RMS deviation of the steps from the sample time, as a fraction of it. Gaps are
            left out.
        largest_deviation: The largest such deviation, also as a fraction.
        gaps: The number of steps that skip a sample or go backwards.
        repeats: The number of steps of zero length.
        unit: The unit of time, or "" if the file states none.
    """

    column: str
    sample_time: float
    jitter: float
    largest_deviation: float
    gaps: int
    repeats: int
    unit: str = ""

    @classmethod
    def even(cls, column: str, sample_time: float, unit: str = "") -> "Sampling":
        """Create a sampling without jitter or gaps from a stated, not measured, sample time.

        Raises:
            InputError: The sample time is not a positive number.
        """
        if not checks.number("sample_time", sample_time, most=1e100):
            raise InputError("sample_time must be above 0.")
        return cls(column, float(sample_time), 0.0, 0.0, 0, 0, unit)


def is_named_like_time(column: Column) -> bool:
    """Whether a column has a name such as "t", "time" or "date", or holds dates or clock times."""
    return column.stamped or any(map(_TIME_NAME.fullmatch, column.names))


def may_be_time(column: Column) -> bool:
    """Whether a column is named like a time, or by a time's unit, as "minutes" is."""
    headings = column.names[:1]
    return is_named_like_time(column) or any(
        units.of_time(heading) or units.is_plain_time(heading) for heading in headings
    )


def estimate_sampling(name: str, unit: str, times: Array) -> tuple[Sampling, NDArray[np.bool_]]:
    """Estimate the sampling from the stamps `times` of the column `name`, in which NaN is allowed.

    Returns:
        The sampling, and a mask of the rows that follow a gap, shape (rows,).
    """
    rows = np.flatnonzero(np.isfinite(times))
    spans = np.diff(times[rows])
    steps = spans / np.diff(rows)
    median_step = float(np.median(steps[steps > 0]))
    longer = rounded_up_step(steps)
    longest = (
        _GAP_RATIO * median_step
        if longer is None
        else max(_GAP_RATIO * median_step, 1.001 * longer)
    )
    is_gap = (spans - median_step * (np.diff(rows) - 1) > longest) | (steps < 0)
    gap_before = np.zeros(len(times), dtype=bool)
    gap_before[rows[1:][is_gap]] = True
    repeats, gaps = int(np.count_nonzero(steps == 0)), int(is_gap.sum())
    if longer is not None or repeats > len(steps) / 4:
        # The stamps are coarser than the sampling, so only their slope gives the sample time.
        elapsed = np.cumsum(np.append(0.0, steps[~is_gap]))
        trend = float(np.polyfit(np.arange(len(elapsed)), elapsed, 1)[0])
        return Sampling(name, float(f"{trend:.4g}"), 0.0, 0.0, gaps, repeats, unit), gap_before
    deviation = np.abs(steps[~is_gap] / median_step - 1)
    jitter, largest = float(np.sqrt(np.square(deviation).mean())), float(deviation.max())
    # Differences of large stamps carry round-off, so take the shortest decimal that fits within it.
    precision = 4 * np.spacing(np.abs(times[rows]).max())
    median_step = next(
        v
        for n in range(1, 18)
        if abs((v := float(f"{median_step:.{n}g}")) - median_step) <= precision
    )
    return Sampling(name, median_step, jitter, largest, gaps, repeats, unit), gap_before


def rounded_up_step(steps: Array) -> float | None:
    """The longer of the two commonest steps, if they come from rounding uniform stamps; else None.

    The test is a heuristic. Rounding makes the two differ by a power of ten or by one minute, and
    makes the rarer one recur at regular intervals throughout the log, which lost rows do not.
    """
    scale = np.abs(steps).max(initial=0.0) and np.median(np.abs(steps[steps != 0]))
    if not scale:
        return None
    levels = (steps / scale).round(3)
    values, counts = np.unique(levels, return_counts=True)
    if len(values) < 2:
        return None
    rare, common = values[np.argsort(counts, kind="stable")[-2:]]
    resolution = abs(rare - common) * scale
    is_digit = (
        abs(np.log10(resolution) - np.log10(resolution).round()) < 0.01 or round(resolution) == 60
    )
    intervals = np.diff(np.flatnonzero(levels == rare))
    if min(rare, common) < 0 or not is_digit or len(intervals) < 3:
        return None
    typical = np.median(intervals)
    is_regular = np.mean(np.abs(intervals - typical) <= 1 + 0.15 * typical) > 0.8
    throughout = (len(intervals) + 1) * (intervals.mean() + 1) > 0.7 * len(steps)
    return float(max(rare, common) * scale) if is_regular and throughout else None


def event_rows(times: Array, outputs: Array) -> NDArray[np.bool_]:
    """A mask of the extra rows that a simulator writes at events, besides its regular samples.

    A simulator repeats the stamp at an event, with its states unchanged. Only the last such row is
    a sample, or none if the event lies between two samples. Coarsely rounded stamps repeat as well,
    but the outputs move between their rows, and those rows are not marked.
    """
    steps, dropped = np.diff(times), np.zeros(len(times), dtype=bool)
    repeated = steps == 0
    if not repeated.any() or not (steps > 0).any():
        return dropped
    unchanged, median_step = np.diff(outputs, axis=0) == 0, np.median(steps[steps > 0])
    is_continuous = (unchanged[repeated].mean(axis=0) > 0.8) & (
        unchanged[~repeated].mean(axis=0) < 0.7
    )
    has_compensating_steps = np.count_nonzero(steps > _GAP_RATIO * median_step) > repeated.sum() / 2
    is_coarse = (
        repeated.mean() > 1 / 4 or has_compensating_steps or rounded_up_step(steps) is not None
    )
    if is_coarse and not is_continuous.any():
        return dropped
    dropped[:-1] = repeated
    kept = np.flatnonzero(~dropped)
    plain = kept[~np.append(False, repeated)[kept] & np.isfinite(times[kept])]
    if len(plain) > len(kept) / 2:
        median_step = np.median(np.diff(times[plain]))
        next_sample = plain[np.searchsorted(plain, kept).clip(max=len(plain) - 1)]
        phase = (times[kept] - times[next_sample]) / median_step
        dropped[kept[np.abs(phase - phase.round()) > 0.01]] = is_continuous.any()
    return dropped


def undo_daylight_saving(times: Array) -> tuple[Array, NDArray[np.intp]]:
    """Remove the one-hour jumps of daylight saving from local time stamps, given in seconds.

    Returns:
        The corrected stamps, and the index of the first row after each change.
    """
    steps = np.diff(times)
    excess = steps - (median_step := float(np.nanmedian(steps)))
    candidates = np.flatnonzero(np.abs(np.abs(excess) - HOUR) <= min(abs(median_step), HOUR) / 2)
    changes = [k for k in candidates[:1000] if _clocks_changed(times[k], times[k + 1], excess[k])]
    shifts = np.zeros(len(times))
    shifts[1:][changes] = HOUR * np.sign(excess[changes])
    return times - shifts.cumsum(), np.array(changes, dtype=np.intp) + 1


def _clocks_changed(before: float, after: float, excess: float) -> bool:
    """Whether one of `_ZONES` shifts by an hour, with the sign of `excess`, between two stamps."""
    from dateutil.tz import gettz

    if not 0 < min(before, after) <= max(before, after) < 1e10:
        return False
    first, second = (datetime.fromtimestamp(time, UTC) for time in (before, after))
    for zone in map(gettz, _ZONES):
        old = first.replace(tzinfo=zone).utcoffset()
        new = second.replace(tzinfo=zone, fold=1).utcoffset()
        if (
            old is not None
            and new is not None
            and (new - old).total_seconds() * np.sign(excess) == HOUR
        ):
            return True
    return False
