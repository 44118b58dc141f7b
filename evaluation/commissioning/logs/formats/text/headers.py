"""Assignment of names and units to a text log's columns, from the header rows above its data.

`rows.read_rows` finds the header rows, and the heuristics here decide what each holds. A row may
declare that with a key in its first cell, such as "Name", "Unit" or "desc". Otherwise the rows are
scored by how much they look like names. In exports such as TwinCAT Scope's, each signal has its own
time column, with the keys above the time column and their values above the signal.
"""

import re

import numpy as np

from agents.channels import seconds_in
from ddpc_gym import InputError
from evaluation.commissioning.logs import units
from evaluation.commissioning.logs.formats import metadata
from evaluation.commissioning.logs.formats.cells import kind_of
from evaluation.commissioning.logs.table import Column, share_equal_clocks

_TIME = re.compile(r"t|.*time.*|date|x_value", re.I)
_KEYS = {
    "name": re.compile(r"name|tag ?(name)?", re.I),
    "unit": re.compile(r"(eng\w*\.? ?)?units?|eu|einheit", re.I),
    "description": re.compile(r"desc(r\w*)?|(symbol)?comment|beschreibung", re.I),
}
_CONVERSION = re.compile(r"(?:unit )?(?:(scale ?factor)|offset)", re.I)
# A text of up to this many characters counts as a unit even if unknown, since few names are so
# short.
_MAX_SHORT_UNIT_LENGTH = 3


def per_signal_time_columns(headers: list[list[str]]) -> list[int]:
    """The indices of the time columns if the header gives each signal its own, and else []."""
    for row in headers:
        places = [i for i, cell in enumerate(row) if _role(cell) == "name"]
        keyed = _rows_keyed_at(places, headers) if len(places) > 1 else []
        if len(keyed) > 1 or (keyed and places == [*range(0, 2 * len(places), 2)]):
            return places
    return []


def _rows_keyed_at(places: list[int], headers: list[list[str]]) -> list[list[str]]:
    """The header rows that have one and the same key in all the columns `places`."""
    padded = (row + [""] * (places[-1] + 2) for row in headers)
    return [
        row
        for row in padded
        if {row[i].strip() for i in places} == {row[places[0]].strip() or None}
    ]


def name_columns(
    columns: list[Column], headers: list[list[str]], comments: list[list[str]]
) -> None:
    """Set the columns' names and units from the header rows, in place.

    A complete row with a key such as "Name" gives the main names. Otherwise the upper of the last
    two rows does, unless the lower looks more like names. The texts of all other rows, and of the
    `comments` that span the columns, become alternative names that a user may give.
    """
    if clocks := per_signal_time_columns(headers):
        if clocks[-1] + 1 >= len(columns) or min(np.diff(clocks)) < 2:
            raise InputError(
                "Its header gives each signal a time column, but not one before each. Export it "
                "again, with the columns in their own order."
            )
        rows = _rows_keyed_at(clocks, headers)
        for at in clocks:
            _apply_signal_header(
                columns[at + 1], columns[at], [(row[at], row[at + 1]) for row in rows]
            )
        return share_equal_clocks(columns)
    keyed = {_role(row[0]): row for row in headers[1:]}
    plain = [row for row in headers if _role(row[0]) in (None, "name")] or headers
    last = sorted(plain[-2:], key=lambda row: _name_row_score(row, len(columns)), reverse=True)
    # The topmost row may be a title, as in "Name, Test 3".
    named = [row for row in plain if _role(row[0]) and all(map(str.strip, row[: len(columns)]))]
    ranked = named[-1:] + last
    for header in ranked + headers + comments:
        for column, name in zip(columns, map(str.strip, header), strict=False):
            column.names += [name] if name and name not in column.names else []
    if "unit" in keyed:
        stated = ["", *keyed["unit"][1:]]
    else:
        stated = (
            plain[-1] if plain and plain[-1] is not ranked[0] and _holds_units(plain[-1]) else []
        )
    for column, unit in zip(columns, stated, strict=False):
        column.unit = unit_in(unit)
    return None


def _role(key: str) -> str | None:
    """What a row's key declares it to hold: "name", "unit", "description" or None."""
    return next((role for role, keys in _KEYS.items() if keys.fullmatch(key.strip(" :"))), None)


def _name_row_score(row: list[str], width: int) -> tuple[int, bool]:
    """Score a row as the row of names: distinct texts minus values, then whether one names time."""
    texts = {cell.strip() for cell in row[:width] if kind_of(cell) == "text"}
    values = sum(kind_of(cell) in ("number", "time") for cell in row[:width])
    return len(texts) - values, any(map(_TIME.fullmatch, texts))


def _holds_units(row: list[str]) -> bool:
    """Whether at least half of a row's texts are short, bracketed or known units."""
    texts = [cell.strip() for cell in row if kind_of(cell) == "text"]
    like = [len(t) <= _MAX_SHORT_UNIT_LENGTH or t[0] in "([" or units.is_unit(t) for t in texts]
    return 2 * sum(like) >= len(like)


def unit_in(cell: str) -> str:
    """The unit in a cell of a row of units, without its brackets."""
    text = cell.strip(" ()[]")
    return text if kind_of(text) == "text" else ""


def _apply_signal_header(signal: Column, clock: Column, facts: list[tuple[str, str]]) -> None:
    """Apply a signal's (key, value) header entries to it, and attach its own time column.

    A scale factor other than 1, or an offset other than 0, is noted but not applied.
    """
    for key, value in ((key.strip(), value.strip()) for key, value in facts if value.strip()):
        if _role(key) == "name":
            signal.names.insert(0, value)
        elif _role(key) == "unit":
            signal.unit = unit_in(value)
        elif stated := metadata.parse_sample_time(key, value):
            signal.sample_time = stated
        elif key.lower().endswith("name"):
            signal.names.append(value)
        elif (conversion := _CONVERSION.fullmatch(key)) and not re.fullmatch(
            rf"{int(bool(conversion[1]))}([.,]0*)?", value
        ):
            signal.note = f"has the {key} {value}. Its values are taken as they stand."
    clock.names, signal.times = [f"time of {next(iter(signal.names), 'a signal')}"], clock
    steps = np.diff(clock.values[np.isfinite(clock.values)])
    if clock.stamped or not (signal.sample_time and steps.any()):
        return
    # The stamps take the stated sample time's unit if their step matches it up to a power of ten.
    (step, unit), median_step = signal.sample_time, np.median(np.abs(steps[steps != 0]))
    ticks = 10.0 ** np.round(np.log10(median_step / step))
    if seconds_in(unit) and abs(median_step / ticks / step - 1) < 0.05:
        clock.values, clock.unit = clock.values / ticks, unit
    else:
        clock.note = (
            f"has steps of {median_step:g}, not the {step:g} {unit} that the header states."
        )
