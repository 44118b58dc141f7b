"""What a file holds, for a user who has yet to choose its inputs and outputs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ddpc_gym import InputError
from ddpc_gym.checks import Array
from evaluation.logs import own_stamps
from evaluation.logs.angles import likely_period
from evaluation.logs.opening import read_table
from evaluation.logs.table import Column
from evaluation.logs.time_base import time_base
from evaluation.logs.timing import Sampling


class Listed(NamedTuple):
    """A column. A tag of a long table has no number."""

    number: int | None
    name: str
    unit: str
    values: Array
    times: Array | None
    remark: str
    is_stamped: bool


@dataclass(frozen=True)
class Inspection:
    columns: list[Listed]
    sampling: Sampling | None
    notes: list[str]


def inspect_log(
    source: Any, time: str | None, sheet: str | None, decimal: str | None
) -> Inspection:
    try:
        table = read_table(source, [], sheet, decimal)
        if (tags := own_stamps.pivoted(table)) is not None:
            listed = [_listed(None, column, column.times) for column in tags.columns]
            return Inspection(
                listed,
                None,
                ["It is a long table. Give its tags by name; each has stamps of its own."],
            )
        clock, sampling, notes = time_base(table, time)
    except InputError as error:
        raise InputError(f"Cannot use {source}: {error}") from None
    listed = []
    for number, column in enumerate(table.columns, start=1):
        if column.names or column.labels or np.isfinite(column.values).any():
            entry = _listed(
                number, column, clock if clock and len(clock.values) == len(column.values) else None
            )
            listed.append(
                entry._replace(remark="the time")
                if clock and clock.values is column.values
                else entry
            )
    return Inspection(listed, sampling, notes)


def _listed(number: int | None, column: Column, clock: Column | None) -> Listed:
    known = np.count_nonzero(np.isfinite(column.values))
    if column.labels and not known:
        remark = "text"
    elif column.fault or column.stamped:
        remark = column.fault or "dates or times"
    elif period := likely_period([column.values[np.isfinite(column.values)]]):
        remark = f"wraps: try --output-period {period}"
    elif number is None and clock is not None:
        remark = f"every {np.nanmedian(np.diff(clock.values)):.4g} {clock.stated_unit}".strip()
    else:
        remark = f"{len(column.values) - known:,} missing" if known < len(column.values) else ""
    name = column.names[0] if column.names else ""
    return Listed(
        number,
        name,
        column.stated_unit,
        column.values,
        clock.values if clock else None,
        remark,
        column.stamped,
    )
