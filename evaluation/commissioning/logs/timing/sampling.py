"""What a time column says about the sampling."""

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

# A step this many times the usual one has lost a sample.
_GAP_RATIO = 1.5
# One for each of the common rules for when the clocks change.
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
    """What the time column shows.

    Attributes:
        column: Its name.
        sample_time: The median step, in its unit; in seconds for dates and clock times.
        jitter: The steps' RMS deviation from that as a share of it, gaps aside.
        largest_deviation: The largest such deviation.
        gaps: Steps that lose a sample or go back.
        repeats: Steps of zero.
        unit: That of the sample time, where the file states it.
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
        """One that is stated, not measured."""
        if not checks.number("sample_time", sample_time, most=1e100):
            raise InputError("sample_time must be above 0.")
        return cls(column, float(sample_time), 0.0, 0.0, 0, 0, unit)


def is_named_like_time(column: Column) -> bool:
    return column.stamped or any(map(_TIME_NAME.fullmatch, column.names))


def may_be_time(column: Column) -> bool:
    """Whether a column is named like a time, or by a time's unit, as "minutes" is."""
    headings = column.names[:1]
    return is_named_like_time(column) or any(
        units.of_time(heading) or units.is_plain_time(heading) for heading in headings
    )


def estimate_sampling(name: str, unit: str, times: Array) -> tuple[Sampling, NDArray[np.bool_]]:
    """The sampling, and for each row whether a gap comes before it."""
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
        # The stamps are coarser than the sampling, so only their trend says anything.
        elapsed = np.cumsum(np.append(0.0, steps[~is_gap]))
        trend = float(np.polyfit(np.arange(len(elapsed)), elapsed, 1)[0])
        return Sampling(name, float(f"{trend:.4g}"), 0.0, 0.0, gaps, repeats, unit), gap_before
    deviation = np.abs(steps[~is_gap] / median_step - 1)
    jitter, largest = float(np.sqrt(np.square(deviation).mean())), float(deviation.max())
    # Differences of large stamps have lost their last digits.
    precision = 4 * np.spacing(np.abs(times[rows]).max())
    median_step = next(
        v
        for n in range(1, 18)
        if abs((v := float(f"{median_step:.{n}g}")) - median_step) <= precision
    )
    return Sampling(name, median_step, jitter, largest, gaps, repeats, unit), gap_before


def rounded_up_step(steps: Array) -> float | None:
    """The longer of two steps, if rounding the stamps of an even sampling explains both.

    They then differ by one decimal digit or one minute, and the rarer one comes like clockwork,
    which lost rows don't.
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
    """The rows that a simulator writes at an event besides its samples.

    At an event it repeats the stamp, with its states unchanged; the last row then counts, or none
    if the event lies between two samples. Stamps that are merely coarse repeat as well.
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
    """Local stamps with the hours put back that the clocks skipped or repeated; and those rows."""
    steps = np.diff(times)
    excess = steps - (median_step := float(np.nanmedian(steps)))
    candidates = np.flatnonzero(np.abs(np.abs(excess) - HOUR) <= min(abs(median_step), HOUR) / 2)
    changes = [k for k in candidates[:1000] if _clocks_changed(times[k], times[k + 1], excess[k])]
    shifts = np.zeros(len(times))
    shifts[1:][changes] = HOUR * np.sign(excess[changes])
    return times - shifts.cumsum(), np.array(changes, dtype=np.intp) + 1


def _clocks_changed(before: float, after: float, excess: float) -> bool:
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
