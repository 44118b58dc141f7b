"""The header of the CSV logs that `ddpc-gym record` and `ddpc-gym run` write.

The header states each column's role and the inputs' limits, so that a user need not give them again
to design a controller from the log. This module both builds and parses it:

    # ddpc-gym log format 1
    # role,input,output
    # input_min,0,
    # input_max,100,
    time [s],power [%],temp [C]

Each entry stands above its own column, so that the header survives editing in a spreadsheet. The
log of a step test that did not come to its own end has one more row, `# aborted,<the reason>`.
"""

import math
import re
from collections.abc import Mapping

from agents.channels import Channels
from ddpc_gym import InputError
from ddpc_gym.storage import check_format
from evaluation.commissioning.logs.formats.cells import kind_of
from evaluation.commissioning.logs.table import Column, Table

# This version number is written in the title line, so that a reader can refuse a later format.
# Only an aborted test needs format 2: a reader of format 1 would take it for a complete one.
FORMAT, _USUAL_FORMAT = 2, 1
ROLES = ("input", "output", "disturbance")
# These are the limits that a header may state, each with the value that means "no limit".
LIMITS = {"input_min": -math.inf, "input_max": math.inf, "rate_max": math.inf}
_TITLE = re.compile(r"# ddpc-gym log format (\d{1,9})")
_ABORTED = "# aborted"
# The reason may share the key's cell, if the row has kept another separator than the rest.
_ABORTED_ROW = re.compile(rf"{_ABORTED}\b[\s,;:]*(.*)", re.I | re.S)


def header(
    channels: Channels,
    limits: Mapping[str, list[float]],
    others: Mapping[str, str],
    aborted: str | None = None,
) -> list[list[str]]:
    """Build the header, as rows of cells.

    Args:
        channels: The signals' names, and whether there is a sample time.
        limits: A value per input, for each key of `LIMITS`. Infinite values are left blank.
        others: The role of each further column, by name.
        aborted: The reason why the step test was aborted, on one line; or None.
    """
    groups = zip(ROLES, (channels.inputs, channels.outputs, channels.disturbances), strict=True)
    roles = {name: role for role, names in groups for name in names} | dict(others)
    rows = [[f"# ddpc-gym log format {FORMAT if aborted else _USUAL_FORMAT}"]]
    if aborted:
        rows.append([_ABORTED, aborted])
    rows.append(["# role", *roles.values()])
    for name, values in limits.items():
        if any(map(math.isfinite, values)):
            cells = [f"{value:.12g}" if math.isfinite(value) else "" for value in values]
            rows.append([f"# {name}", *cells, *[""] * (len(roles) - len(cells))])
    return [*rows, ["time [s]" if channels.sample_time else "sample", *roles]]


def is_as_written(opening: str) -> bool:
    """Whether a text starts exactly as `record` and `run` write it.

    A log that a spreadsheet has saved does not, because its title line is padded with separators.
    """
    return bool(_TITLE.fullmatch(opening.partition("\n")[0].removesuffix("\r")))


def describe(table: Table, above: list[list[str]]) -> bool:
    """Set the columns' roles and limits, and `aborted`, from the rows `above` the data, in place.

    Returns:
        Whether the log has this header. If not, the table is unchanged.
    """
    keyed = {" ".join(row[0].split()): row[1:] for row in above if row}
    if not (title := next(filter(None, map(_TITLE.fullmatch, keyed)), None)):
        return False
    check_format("The log", int(title[1]), FORMAT)
    if mark := next(filter(None, map(_ABORTED_ROW.fullmatch, keyed)), None):
        # An editor that drops the quotes splits the reason at its commas.
        parts = (part.strip(' "') for part in [mark[1], *keyed.pop(mark[0])])
        table.aborted = ", ".join(filter(None, parts)) or "The test was aborted."
    signals = table.columns[1:]
    for column, role in zip(signals, keyed.get("# role", []), strict=False):
        column.role = role.strip()
    for name in LIMITS:
        for column, cell in zip(signals, keyed.get(f"# {name}", []), strict=False):
            if cell.strip() and column.role == "input":
                column.limits[name] = _number(name, cell)
    # A misspelt key would otherwise drop a limit in silence.
    table.notes += [
        f"The header row {key!r} is ignored. A limit's name is one of {', '.join(LIMITS)}."
        for key, cells in keyed.items()
        if key.removeprefix("# ") not in LIMITS and "number" in map(kind_of, cells)
    ]
    return True


def stated_limits(inputs: list[Column]) -> dict[str, list[float]]:
    """The limits that any input states, each with a value per input, infinite where it has none."""
    return {
        name: [column.limits.get(name, none) for column in inputs]
        for name, none in LIMITS.items()
        if any(name in column.limits for column in inputs)
    }


def _number(name: str, cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        raise InputError(f"Its header gives {name} as {cell!r}. Write a plain number.") from None
