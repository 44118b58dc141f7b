"""A log's chosen columns, as unbroken experiments."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ddpc_gym import DDPCWarning, InputError, Trajectory
from ddpc_gym.checks import Array
from ddpc_gym.errors import lookup
from ddpc_gym.storage import FilePath
from evaluation.logs.columns import Sheet
from evaluation.logs.files import read_sheet
from evaluation.logs.timing import Sampling, examine, time_column

Columns = str | int | Sequence[str | int]
MAX_EXPERIMENTS = 100_000


@dataclass(frozen=True)
class Log:
    """A log, split wherever a value or a sample is missing.

    Attributes:
        experiments: The unbroken parts, in order; pass them to an agent's `fit`.
        inputs, outputs: The columns' names.
        sampling: What the time column shows, if there is one.
    """

    experiments: list[Trajectory]
    inputs: list[str]
    outputs: list[str]
    sampling: Sampling | None


def read_log(
    path: FilePath,
    inputs: Columns,
    outputs: Columns,
    *,
    time: str | int | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Log:
    """Read delimited text, or an xlsx, MATLAB or npz file. Every split earns a warning.

    Args:
        inputs, outputs: Columns, by name or by number from 1.
        time: The time column, or "none". By default it is looked for among the other columns.
        sheet: The sheet of a workbook that has several with data.
        decimal: "." or ",", for a file that leaves its decimal mark in doubt.
    """
    if decimal is not None:
        lookup("decimal mark", decimal, dict.fromkeys(".,"))
    wanted = [[c] if isinstance(c, str | int) else list(c) for c in (inputs, outputs)]
    try:
        table = read_sheet(Path(path), [str(c) for c in wanted[0] + wanted[1]], sheet, decimal)
        return _select(table, table.find(wanted[0]), table.find(wanted[1]), time)
    except InputError as error:
        raise InputError(f"Cannot use {path}: {error}") from None


def _select(sheet: Sheet, inputs: list[int], outputs: list[int], time: str | int | None) -> Log:
    used = inputs + outputs
    if not inputs or not outputs or len(set(used)) < len(used):
        raise InputError("Give at least one input and one output, and no column twice.")
    rows = len(sheet.columns[used[0]].values)
    if time is None:
        clock = time_column(sheet, used, rows)
    else:
        clock = None if time == "none" else sheet.find([time])[0]
    values = np.column_stack([_values(sheet, index, rows, is_signal=True) for index in used])
    kept, gap_before, sampling = np.arange(rows), np.zeros(rows, dtype=bool), None
    if clock is not None:
        times = _values(sheet, clock, rows, is_signal=False)
        # The times tell whether an empty row stands for a lost sample.
        kept = np.delete(kept, sheet.empty)
        steps = np.diff(times[np.isfinite(times)])
        if not steps.any():
            raise InputError(f"The time in {sheet.label(clock)} stands still. Use --time none.")
        if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
            _warn(f"The time in {sheet.label(clock)} runs backwards, so the rows are reversed.")
            kept = kept[::-1]
        sampling, gap_before = examine(sheet.label(clock), times[kept])
        if gap_before.any():
            _warn(f"The time jumps at {_places(sheet, kept[gap_before])}; the log is split there.")
    else:
        kept = kept[: max(set(range(rows)) - set(sheet.empty)) + 1] if sheet.empty else kept
        gap_before = gap_before[: len(kept)]
        blank = sorted({row for row in sheet.blank_before if 0 < row < len(kept)})
        if 0 < len(blank) < len(kept) - 1:
            _warn(
                f"Blank lines above {_places(sheet, np.array(blank))} are read as layout, not as "
                "gaps. To split the log there, write NaN on them."
            )
    values = values[kept]
    whole = np.asarray(np.isfinite(values).all(axis=1))
    if not whole.all():
        _warn(f"Values are missing at {_places(sheet, kept[~whole])}; the log is split there.")
    experiments = _split(values, whole, gap_before, len(inputs))
    return Log(experiments, [*map(sheet.label, inputs)], [*map(sheet.label, outputs)], sampling)


def _values(sheet: Sheet, index: int, rows: int, is_signal: bool) -> Array:
    column, label = sheet.columns[index], sheet.label(index)
    if column.fault:
        raise InputError(f"In {label}, {column.fault}")
    if len(column.values) != rows:
        raise InputError(
            f"{label} has {len(column.values)} samples where the first input has {rows}."
        )
    if np.count_nonzero(np.isfinite(column.values)) < 2 or (is_signal and column.stamped):
        held = "times" if column.stamped else "next to no numbers"
        raise InputError(f"{label} holds {held}. Choose another column; they count from 1.")
    return np.where(np.isfinite(column.values), column.values, np.nan)


def _split(
    values: Array, whole: NDArray[np.bool_], gap_before: NDArray[np.bool_], inputs: int
) -> list[Trajectory]:
    continues = np.append(False, whole[:-1]) & whole & ~gap_before
    starts = np.flatnonzero(whole & ~continues)
    ends = np.flatnonzero(whole & ~np.append(continues[1:], False)) + 1
    if not 0 < len(starts) <= MAX_EXPERIMENTS:
        raise InputError(
            f"Its gaps leave {len(starts):,} unbroken parts; from 1 to {MAX_EXPERIMENTS:,} would "
            "do. Put all channels on one even time grid."
        )
    parts = (values[start:end] for start, end in zip(starts, ends, strict=True))
    return [Trajectory(part[:, :inputs], part[:, inputs:]) for part in parts]


def _places(sheet: Sheet, rows: NDArray[np.intp]) -> str:
    more = f" and {len(rows) - 3:,} more" if len(rows) > 3 else ""
    return ", ".join(sheet.place(row) for row in rows[:3]) + more


def _warn(message: str) -> None:
    warnings.warn(message, DDPCWarning, stacklevel=4)
