"""Formatting of a study's leaderboard as tables of cells, and as text for the terminal.

The summary rows of `Record.rows` become `Table` objects of formatted cells, without the columns
that do not apply to the scenario. The text, the HTML page and the files of `exports` all render
those tables. Names come from users, so each form escapes them.
The oracle, to which ratios refer, is the baseline: an MPC with the true model.
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from evaluation.benchmark.ranking.claims import judge
from evaluation.benchmark.ranking.entries import OPTIONAL_SCORES
from evaluation.benchmark.ranking.leaderboard import group_by
from evaluation.benchmark.ranking.record import Record
from evaluation.text import MAX_LISTED, printable

Row = dict[str, Any]


class Cell(NamedTuple):
    """A cell of a table.

    Attributes:
        text: The text that is shown.
        value: The number that the HTML table sorts by. None marks a left-aligned text cell.
        agent: The agent that the cell names, if any, whose colour the HTML page shows.
    """

    text: str
    value: float | None = None
    agent: str | None = None


@dataclass(frozen=True)
class Table:
    """A titled table, with a name per column and at least one row.

    `statistics` says how its scores summarise the seeds, if it has any.
    """

    title: str
    header: list[str]
    rows: list[list[Cell]]
    statistics: str = ""


def format_number(value: float) -> str:
    """Format a score with three significant digits, or more if it is large or near 1.

    Values from 0.9 to 2 get three decimals, since ratios to the oracle crowd there.
    """
    if value < 0:
        return f"-{format_number(-value)}"
    if not math.isfinite(value):
        return "inf"
    if 0.9 <= value < 2:
        return f"{value:.3f}"
    return f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:#.3g}" if value else "0"


def _score_column(name: str, scale: float = 1.0) -> Callable[[Row], Cell]:
    """Make the function that formats a row's score `name`, multiplied by `scale`."""
    return lambda row: (
        _missing_cell(row)
        if row[name] is None
        else Cell(format_number(row[name] * scale), row[name])
    )


def _range_column(low: str, high: str) -> Callable[[Row], Cell]:
    def cell(row: Row) -> Cell:
        if row[high] is None:
            return _missing_cell(row)
        return Cell(f"{format_number(row[low])} to {format_number(row[high])}", row[high])

    return cell


def _missing_cell(row: Row) -> Cell:
    """A cell that says why a ratio or an interval is missing, and sorts last."""
    return Cell("oracle failed" if row["vs_oracle"] is None else "too few seeds", math.inf)


def _count_column(name: str) -> Callable[[Row], Cell]:
    return lambda row: Cell(f"{row[name]:,}", row[name])


def _return_column(name: str) -> Callable[[Row], Cell]:
    """Make the formatter of a return, with an extra digit since good agents differ by about 1%."""
    return lambda row: Cell(
        f"{row[name]:,.1f}" if 10 <= abs(row[name]) < 1e4 else format_number(row[name]), row[name]
    )


# Each column heading maps to the function that makes its cell from a row.
COLUMNS = {
    "return": _return_column("return"),
    "worst": _return_column("return_worst"),
    "error": _score_column("error"),
    "energy": _score_column("energy"),
    "discomfort": _score_column("discomfort"),
    "vs oracle": _score_column("vs_oracle"),
    "95% interval": _range_column("vs_oracle_low", "vs_oracle_high"),
    "10th to 90th": _range_column("vs_oracle_p10", "vs_oracle_p90"),
    "cost": _score_column("cost"),
    "prediction": lambda row: (
        _score_column("prediction")(row) if "prediction" in row else Cell("-", math.inf)
    ),
    "paper error": _score_column("paper_error"),
    "effort": _score_column("effort"),
    "violation": _score_column("violation"),
    "samples": _count_column("samples"),
    "us/step": _score_column("step_seconds", 1e6),
    "failures": _count_column("failures"),
    "fallbacks": _count_column("fallbacks"),
    "why it failed": lambda row: Cell(row["why_failed"]),
}
# These columns are shown only if some agent has a positive, finite value in them.
_ONLY_IF_ANY = ("violation", "fallbacks")


def scenario_tables(rows: list[Row]) -> list[Table]:
    """Tabulate one scenario's rows. Agents that learn in closed loop get a separate table."""
    hidden = [name for name in OPTIONAL_SCORES if not any(name in row for row in rows)]
    hidden += [name for name in _ONLY_IF_ANY if not any(0 < row[name] < math.inf for row in rows)]
    if "energy" in rows[0]:
        hidden += ["error", "paper error", "violation", "cost"]
    hidden += ["paper error", "95% interval", "10th to 90th"] if "return" in rows[0] else ["worst"]
    if "return" in rows[0] and rows[0]["vs_oracle"] is None:
        hidden += ["vs oracle", "cost"]
    columns = {name: cell for name, cell in COLUMNS.items() if name not in hidden}
    statistics = "mean return, other scores as medians" if "return" in rows[0] else "medians"
    statistics += f" over {rows[0]['episodes']} seeds"
    tables = []
    for online, group in group_by(rows, lambda row: row["learning"] == "closed loop").items():
        title = group[0]["scenario"] + (", learning in closed loop" if online else "")
        has_causes = any(row["why_failed"] for row in group)
        shown = {
            name: cell for name, cell in columns.items() if has_causes or name != "why it failed"
        }
        header = [*group[0].get("point", ()), "rank", "agent", *shown]
        ranks = group_by(group, _rank_key)
        cells = [
            [
                *map(_setting_cell, row.get("point", {}).values()),
                Cell(f"{row['rank']}{'=' * (len(ranks[_rank_key(row)]) > 1)}", row["rank"]),
                _agent_cell(row),
                *(cell(row) for cell in shown.values()),
            ]
            for row in group
        ]
        tables.append(Table(title, header, cells, statistics))
    return tables


def claims_table(results: Record) -> Table:
    """Tabulate the verdicts of `reproduce` on a paper's claims, with any published figures."""
    verdicts = {True: "held", False: "did not hold", None: "too few seeds"}
    claims = judge(results)
    header = ["claim", "published", "computed", "verdict"]
    lines = [header, *([c.statement, c.published, c.figure, verdicts[c.held]] for c in claims)]
    if not any(claim.published for claim in claims):
        lines = [[line[0], *line[2:]] for line in lines]
    rows = [[Cell(text) for text in line] for line in lines[1:]]
    return Table("The paper's claims", lines[0], rows, f"{len(results.seeds)} seeds")


def _rank_key(row: Row) -> tuple[str, int]:
    return json.dumps(row.get("point")), row["rank"]


def _agent_cell(row: Row) -> Cell:
    remark = " (linearised)" * (row["learning"] == "linearised model")
    return Cell(row["agent"] + remark, agent=row["agent"])


def _setting_cell(value: Any) -> Cell:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return Cell(f"{value:g}", value) if is_number else Cell(str(value))


def tables_of(results: Record, sweeps: bool) -> list[Table]:
    """Return a study's tables, with or without those of its sweeps."""
    rows = [row for row in results.rows if sweeps or "study" not in row]
    boards = group_by(rows, lambda row: (row.get("study"), row["scenario"]))
    tables = [table for board in boards.values() for table in scenario_tables(board)]
    return [*tables, claims_table(results)] if results.kind == "reproduce" else tables


def align_columns(table: Table, escape: Callable[[str], str]) -> list[list[str]]:
    """Pad the header and rows to even columns, with numbers to the right and text to the left."""
    lines = [table.header, *([cell.text for cell in row] for row in table.rows)]
    columns = []
    for texts, first in zip(zip(*lines, strict=True), table.rows[0], strict=True):
        shown = [escape(text) for text in texts]
        pad = str.ljust if first.value is None else str.rjust
        columns.append([pad(text, max(map(len, shown))) for text in shown])
    return [list(line) for line in zip(*columns, strict=True)]


def table_as_text(table: Table, title: str) -> str:
    """Render a table as aligned plain text under `title`. `ddpc-gym list` uses this too."""
    lines = ["  ".join(line).rstrip() for line in align_columns(table, printable)]
    return "\n".join([printable(title), *lines])


def as_text(results: Record) -> str:
    """Render the tables and notes for the terminal. The sweeps of `reproduce` are left out."""
    blocks = []
    summary_only = results.kind == "reproduce"
    for table in tables_of(results, sweeps=not summary_only):
        blocks.append(table_as_text(table, f"{table.title} ({table.statistics})"))
    notes = [f"Note: {printable(note)}" for note in results.notes]
    if len(notes) > (shown := 0 if summary_only else MAX_LISTED):
        notes[shown:] = [f"The report lists {len(notes) - shown} further notes."]
    blocks.insert(len(blocks) - summary_only, "\n".join(notes))
    return "\n\n".join(block for block in blocks if block)
