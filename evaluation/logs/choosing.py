"""Find the wanted signals in a table, run by run."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ddpc_gym import InputError
from evaluation.logs import own_stamps
from evaluation.logs.selection import Selection
from evaluation.logs.table import Table
from evaluation.logs.time_base import find_clock, regrid, set_time_base, usable_values

Wanted = Sequence[Sequence[str | int]]


def selections(
    table: Table, wanted: Wanted, time: str | int | None, sample_time: float | None
) -> Iterator[Selection]:
    """One for each run in the table. `wanted` holds the inputs, outputs and disturbances."""
    names = list(itertools.chain(*wanted))
    if not all(map(table.has, names)):
        table = own_stamps.pivoted(table, names) or table
    for run in _runs(table, names):
        yield _select(run, [run.find(group) for group in wanted], time, sample_time)


def _runs(table: Table, names: list[str | int]) -> list[Table]:
    """Where the names occur in several structs or cells, each of those is a run."""
    groups = [
        list(dict.fromkeys(table.columns[i].group for i in table.find([name]))) for name in names
    ]
    if all(len(found) == 1 for found in groups):
        return [table]
    if len({len(found) for found in groups}) > 1:
        name, found = max(zip(names, groups, strict=True), key=lambda pair: len(pair[1]))
        examples = [c.names[0] for c in table.columns if c.group in found and str(name) in c.names]
        raise InputError(
            f"{name!r} occurs in several structs; give one in full: {', '.join(examples[:5])}."
        )
    runs = []
    for own in zip(*groups, strict=True):
        columns = [c for c in table.columns if any(group.startswith(c.group) for group in own)]
        # The runs share the short names; the full ones differ.
        short = [
            replace(c, names=[n for n in c.names if not c.group or c.group not in n] or c.names)
            for c in columns
        ]
        runs.append(Table(sorted(short, key=lambda column: column.group not in own)))
    return runs


def _select(
    table: Table, groups: list[list[int]], time: str | int | None, sample_time: float | None
) -> Selection:
    used = list(itertools.chain(*groups))
    if not groups[0] or not groups[1] or len(set(used)) < len(used):
        raise InputError("Give at least one input and one output, and no column twice.")
    labels = [table.label(i) for i in used]
    outputs = slice(len(groups[0]), len(groups[0]) + len(groups[1]))
    columns = (
        own_stamps.with_own_clocks(table, used)
        if time is None
        else [table.columns[i] for i in used]
    )
    signals = [
        usable_values(column, label, True) for column, label in zip(columns, labels, strict=True)
    ]
    units = {
        label: c.stated_unit for c, label in zip(columns, labels, strict=True) if c.stated_unit
    }
    rows = len(signals[0])
    chosen = Selection.blank(table, [[*map(table.label, group)] for group in groups], units, rows)
    if clocks := [column.times for column in columns if column.times]:
        series = [
            (usable_values(c, c.names[0] if c.names else "The time", False), s)
            for c, s in zip(clocks, signals, strict=True)
        ]
        regrid(chosen, clocks[0], series, outputs, sample_time)
        return chosen
    for label, signal in zip(labels, signals, strict=True):
        if len(signal) != rows:
            raise InputError(f"{label} has {len(signal)} samples where the first input has {rows}.")
    chosen.values = np.column_stack(signals)
    set_time_base(
        chosen, table, find_clock(table, used, rows, time), columns[0], outputs, sample_time
    )
    return chosen
