"""Selection of the inputs, outputs and disturbances from a parsed log.

This is the middle stage of `read_log`. It resolves the user's column names in a `Table`, pivots a
long (tag, time, value) table if the names are its tags, and separates the recordings (runs) of a
file that holds several. Each becomes a `Selection` on a uniform time base. Signals with different
time stamps are resampled by zero-order hold.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from agents.channels import seconds_in
from ddpc_gym import InputError
from evaluation.commissioning.logs.formats.text.recorded import ROLES, stated_limits
from evaluation.commissioning.logs.selection import Selection
from evaluation.commissioning.logs.table import Column, Table
from evaluation.commissioning.logs.time_base import regrid, set_time_base, usable_values
from evaluation.commissioning.logs.timing import own_stamps, short_stamps
from evaluation.commissioning.logs.timing.clocks import find_clock

Wanted = Sequence[Sequence[str | int] | None]


def select_runs(
    table: Table, wanted: Wanted, time: str | int | None, sample_time: float | None
) -> Iterator[Selection]:
    """Yield a `Selection` for each run in the table.

    Args:
        table: The parsed log.
        wanted: The columns of the inputs, of the outputs and of the disturbances, by name or by
            number from 1. None for a group takes the columns to which the file gives that role.
        time: The time column, "none", or None to look for one.
        sample_time: The sample time that the user gives, or None.
    """
    groups = [_given_or_stated(table, *pair) for pair in zip(wanted, ROLES, strict=True)]
    names = list(itertools.chain(*groups))
    short_stamps.resolve_ambiguous_stamps(table, sample_time)
    notes = table.notes
    if not all(map(table.has, names)):
        table = own_stamps.pivot_long_table(table, names) or table
    try:
        runs = _split_runs(table, names)
    except InputError as error:  # the notes on unreadable content may explain the error
        raise InputError(" ".join([str(error), *notes])) from None
    for run in runs:
        chosen = _select(run, [run.find(group) for group in groups], time, sample_time)
        chosen.notes, notes = notes + chosen.notes, []
        yield chosen


def _given_or_stated(
    table: Table, given: Sequence[str | int] | None, role: str
) -> Sequence[str | int]:
    """The columns that the user gave, or else those to which the file's header gives `role`."""
    if given is not None:
        return given
    stated = [number for number, c in enumerate(table.columns, start=1) if c.role == role]
    if not stated and role != "disturbance":
        raise InputError(
            "Say which columns are the inputs and outputs, with --inputs and --outputs; "
            "`ddpc-gym inspect` lists them. Only a log from `record` or `run` states them itself."
        )
    return stated


def _split_runs(table: Table, names: list[str | int]) -> list[Table]:
    """Split a table into runs, if the names occur in several structs or cells of a MATLAB file."""
    groups = [
        list(dict.fromkeys(table.columns[i].group for i in table.find([name]))) for name in names
    ]
    if all(len(found) == 1 for found in groups):
        return [table]
    if len({len(found) for found in groups}) > 1:
        name, _ = max(zip(names, groups, strict=True), key=lambda pair: len(pair[1]))
        examples = [_unique_name(table, index) for index in table.find([name])]
        raise InputError(
            f"{name!r} occurs in several structs; give one in full: {', '.join(examples[:6])}."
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


def _unique_name(table: Table, index: int) -> str:
    """A name of the column that no other column has, or else its number."""
    names = table.columns[index].names
    return next((n for n in names if table.has(n) and table.find([n]) == [index]), str(index + 1))


def _select(
    table: Table, groups: list[list[int]], time: str | int | None, sample_time: float | None
) -> Selection:
    """Build one run's selection from the column indices of its inputs, outputs and disturbances."""
    used = list(itertools.chain(*groups))
    if not groups[0] or not groups[1] or len(set(used)) < len(used):
        raise InputError("Give at least one input and one output, and no column twice.")
    labels = [table.label(i) for i in used]
    outputs = slice(len(groups[0]), len(groups[0]) + len(groups[1]))
    columns, notes = [table.columns[i] for i in used], list[str]()
    # A signal with a stated rate is sampled, not logged on change, so it ends at its last sample.
    end = min(
        (np.nanmax(c.times.values) for c in columns if c.times and c.sample_time), default=np.inf
    )
    if time is None:
        columns = own_stamps.pair_with_time_columns(table, used, notes)
    signals = [
        usable_values(column, label, True) for column, label in zip(columns, labels, strict=True)
    ]
    units = {
        label: c.stated_unit for c, label in zip(columns, labels, strict=True) if c.stated_unit
    }
    rows = len(signals[0])
    chosen = Selection.blank(table, [[*map(table.label, group)] for group in groups], units, rows)
    chosen.notes = notes + [f"{n} {c.note}" for c, n in zip(columns, labels, strict=True) if c.note]
    if len({id(column.times) for column in columns if column.times}) > 1:
        clocks = _clocks_in_common_unit(columns, labels)
        times = (usable_values(c, c.names[0] if c.names else "The time", False) for c in clocks)
        series = [(np.where(t > end, np.nan, t), s) for t, s in zip(times, signals, strict=True)]
        regrid(chosen, clocks, series, outputs, sample_time)
        return chosen
    for label, signal in zip(labels, signals, strict=True):
        if len(signal) != rows:
            raise InputError(f"{label} has {len(signal)} samples where the first input has {rows}.")
    chosen.values = np.column_stack(signals)
    # Only a log from `record` or `run` states roles.
    if all(column.role for column in columns):
        chosen.interpolate_dropouts()
        chosen.limits = stated_limits(columns[: outputs.start])
    clock = find_clock(table, used, rows, time, chosen.notes)
    set_time_base(chosen, table, clock, columns[0], outputs, sample_time)
    return chosen


def _clocks_in_common_unit(columns: list[Column], labels: list[str]) -> list[Column]:
    """Each signal's time column, converted to the first one's unit where both units are known."""
    clocks: list[Column] = []
    for column, label in zip(columns, labels, strict=True):
        if (clock := column.times) is None:
            raise InputError(
                f"{label} has no times, and the others differ in theirs. Leave it out."
            )
        own, first = (seconds_in(c.time_unit) for c in (clock, [*clocks, clock][0]))
        clocks.append(
            replace(clock, values=clock.values * own / first)
            if own and first and own != first
            else clock
        )
    return clocks
