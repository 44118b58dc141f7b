"""Formatting of a study's leaderboard as tables for the terminal, Markdown, CSV and the HTML page.

The summary rows of `Record.rows` become `Table` objects of formatted cells, without the columns
that do not apply to the scenario. The text, Markdown and HTML forms all render those tables; the
CSV holds every field of the rows, unrounded. Names come from users, so each form escapes them.
The oracle, to which ratios refer, is the baseline: an MPC with the true model.
"""

import csv
import io
import json
import math
import re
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
    """A titled table, with a name per column and at least one row."""

    title: str
    header: list[str]
    rows: list[list[Cell]]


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
_COLUMNS = {
    "return": _return_column("return"),
    "worst": _return_column("return_worst"),
    "error": _score_column("error"),
    "energy": _score_column("energy"),
    "discomfort": _score_column("discomfort"),
    "vs oracle": _score_column("vs_oracle"),
    "95% interval": _range_column("vs_oracle_low", "vs_oracle_high"),
    "10th to 90th": _range_column("vs_oracle_p10", "vs_oracle_p90"),
    "cost": _score_column("cost"),
    "paper error": _score_column("paper_error"),
    "effort": _score_column("effort"),
    "violation": _score_column("violation"),
    "samples": _count_column("samples"),
    "us/step": _score_column("step_seconds", 1e6),
    "failures": _count_column("failures"),
    "fallbacks": _count_column("fallbacks"),
}
# These columns are shown only if some agent has a positive, finite value in them.
_ONLY_IF_ANY = ("violation", "fallbacks")


def scenario_tables(rows: list[Row]) -> list[Table]:
    """Tabulate one scenario's rows. Agents that learn in closed loop get a separate table."""
    hidden = [name for name in OPTIONAL_SCORES if name not in rows[0]]
    hidden += [name for name in _ONLY_IF_ANY if not any(0 < row[name] < math.inf for row in rows)]
    if "energy" in rows[0]:
        hidden += ["error", "paper error", "violation", "cost"]
    hidden += ["paper error", "95% interval", "10th to 90th"] if "return" in rows[0] else ["worst"]
    if "return" in rows[0] and rows[0]["vs_oracle"] is None:
        hidden += ["vs oracle", "cost"]
    columns = {name: cell for name, cell in _COLUMNS.items() if name not in hidden}
    tables = []
    for online, group in group_by(rows, lambda row: row["learning"] == "closed loop").items():
        title = group[0]["scenario"] + (", learning in closed loop" if online else "")
        header = [*group[0].get("point", ()), "rank", "agent", *columns]
        ranks = group_by(group, _rank_key)
        cells = [
            [
                *map(_setting_cell, row.get("point", {}).values()),
                Cell(f"{row['rank']}{'=' * (len(ranks[_rank_key(row)]) > 1)}", row["rank"]),
                _agent_cell(row),
                *(cell(row) for cell in columns.values()),
            ]
            for row in group
        ]
        tables.append(Table(title, header, cells))
    return tables


def claims_table(results: Record) -> Table:
    """Tabulate the verdicts of `reproduce` on the claims of van Wingerden et al. (2022)."""
    verdicts = {True: "held", False: "did not hold", None: "too few seeds"}
    rows = [
        [Cell(claim.statement), Cell(claim.figure), Cell(verdicts[claim.held])]
        for claim in judge(results)
    ]
    return Table("The paper's claims", ["claim", "computed", "verdict"], rows)


def _rank_key(row: Row) -> tuple[str, int]:
    return json.dumps(row.get("point")), row["rank"]


def _agent_cell(row: Row) -> Cell:
    remark = " (linearised)" * (row["learning"] == "linearised model")
    return Cell(row["agent"] + remark, agent=row["agent"])


def _setting_cell(value: Any) -> Cell:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return Cell(f"{value:g}", value) if is_number else Cell(str(value))


def _tables(results: Record, sweeps: bool) -> list[Table]:
    rows = [row for row in results.rows if sweeps or "study" not in row]
    boards = group_by(rows, lambda row: (row.get("study"), row["scenario"]))
    tables = [table for board in boards.values() for table in scenario_tables(board)]
    return [*tables, claims_table(results)] if results.kind == "reproduce" else tables


def _align_columns(table: Table, escape: Callable[[str], str]) -> list[list[str]]:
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
    lines = ["  ".join(line).rstrip() for line in _align_columns(table, printable)]
    return "\n".join([printable(title), *lines])


def as_text(results: Record) -> str:
    """Render the tables and notes for the terminal. The sweeps of `reproduce` are left out."""
    blocks = []
    summary_only = results.kind == "reproduce"
    for table in _tables(results, sweeps=not summary_only):
        blocks.append(table_as_text(table, f"{table.title} ({len(results.seeds)} seeds)"))
    notes = [f"Note: {printable(note)}" for note in results.notes]
    if len(notes) > (shown := 0 if summary_only else MAX_LISTED):
        notes[shown:] = [f"The report lists {len(notes) - shown} further notes."]
    blocks.insert(len(blocks) - summary_only, "\n".join(notes))
    return "\n\n".join(block for block in blocks if block)


def as_markdown(results: Record) -> str:
    """Render all tables and notes as Markdown."""

    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", printable(text))

    blocks = []
    for table in _tables(results, sweeps=True):
        header, *rows = _align_columns(table, escape)
        rule = ["---" if cell.value is None else "--:" for cell in table.rows[0]]
        lines = [f"| {' | '.join(line)} |" for line in (header, rule, *rows)]
        blocks += [f"### {escape(table.title)}", "\n".join(lines)]
    blocks.append("\n".join(f"- {escape(note)}" for note in results.notes))
    return "\n\n".join(block for block in blocks if block) + "\n"


def as_csv(results: Record) -> str:
    """Render the rows as CSV, with a column for each field and each swept setting."""
    rows = []
    for row in results.rows:
        # A swept setting may share its name with a score, as `samples` does.
        point = {f"set_{k}" if k in row else k: v for k, v in row.get("point", {}).items()}
        flat = {name: value for name, value in row.items() if name != "point"} | point
        rows.append(flat | {"tied_with": "; ".join(row["tied_with"])})
    header = list(dict.fromkeys(name for row in rows for name in row))
    file = io.StringIO()
    writer = csv.writer(file)
    for line in [header, *([row.get(name, "") for name in header] for row in rows)]:
        writer.writerow(map(_spreadsheet_text, line))
    return file.getvalue()


def _spreadsheet_text(value: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula (CSV injection)."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
