"""A study's results for other programs: Markdown and LaTeX tables, CSV, and a row per episode.

The first two render the tables of `tables`. The CSV holds every field of the leaderboard's rows,
unrounded. Names come from users, so each form escapes them.
"""

import csv
import io
import math
import re
from collections.abc import Container, Iterable, Sequence
from typing import Any

from ddpc_gym.errors import lookup
from evaluation.benchmark.ranking.record import Record
from evaluation.benchmark.ranking.tables import COLUMNS, Cell, Row, Table, align_columns, tables_of
from evaluation.text import printable

# A LaTeX table shows these scores unless it is asked for others.
_RANKING_COLUMNS = (
    "return",
    "worst",
    "energy",
    "discomfort",
    "vs oracle",
    "cost",
    "prediction",
    "failures",
)
# A table with more fields than this spans both columns of a page.
_MAX_COLUMN_FIELDS = 7
_LATEX_ESCAPES = {letter: "\\" + letter for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the end of a row, LaTeX would read these two as options of its line break.
    "[": "{[}",
    "*": "{*}",
}
# A caption says that these scores are ratios, and of what.
_MEANINGS = {
    "vs oracle": "the tracking error (vs oracle)",
    "cost": "the cost",
    "prediction": "the prediction error on held-out data",
}


def episode_rows(results: Record) -> list[Row]:
    """Return a dictionary for each episode, with its agent, seed, settings and scores."""
    rows = []
    for entry in results.entries:
        failed, lacking = entry.failed, set(entry.without_oracle)
        for place, seed in enumerate(results.seeds):
            row: Row = {name: values[place] for name, values in entry.scores.items()}
            if place in lacking:
                row |= {name: math.nan for name in ("vs_oracle", "cost") if name in row}
            row |= {"samples": entry.samples, "learning": entry.learning, "failed": failed[place]}
            row["cause"] = entry.causes[place] if entry.causes else ""
            names: Row = {"scenario": entry.scenario, "agent": entry.agent, "seed": seed}
            names |= {"study": entry.study} if entry.study else {}
            rows.append(names | _settings(entry.point, names | row) | row)
    return rows


def as_latex(results: Record, columns: Sequence[str] | None) -> str:
    """Render each table as a LaTeX float with the scores `columns`, or the usual ones for None."""
    columns = [columns] if isinstance(columns, str) else columns
    for name in columns or ():
        lookup("column", name, COLUMNS)
    blocks = []
    for table in tables_of(results, sweeps=True):
        if "agent" in table.header:
            usual = (
                _RANKING_COLUMNS if "vs oracle" in table.header else ("error", *_RANKING_COLUMNS)
            )
            table = _with_scores(table, usual if columns is None else columns)
        blocks.append(_latex_table(table))
    return "\n".join(blocks)


def _with_scores(table: Table, names: Sequence[str]) -> Table:
    """Return the table with its settings, ranks and agents, and with only these scores."""
    first = len(table.header) - table.header[::-1].index("agent")
    scores = table.header[first:]
    kept = [*range(first), *(first + scores.index(name) for name in names if name in scores)]
    rows = [[row[i] for i in kept] for row in table.rows]
    return Table(table.title, [table.header[i] for i in kept], rows, table.statistics)


def _latex_table(table: Table) -> str:
    def escape(text: str) -> str:
        return "".join(_LATEX_ESCAPES.get(letter, letter) for letter in printable(text))

    def typeset(cell: Cell) -> str:
        if cell.value is None:
            return escape(cell.text)
        return re.sub(r"(?<!e)-(?=\d|inf)", "$-$", cell.text).replace("inf", r"$\infty$")

    caption = f"{escape(table.title)}: {table.statistics}."
    if ratios := ", ".join(_MEANINGS[name] for name in table.header if name in _MEANINGS):
        caption += f" Divided by those of MPC with the true model: {ratios}."
    is_wide = "agent" not in table.header or len(table.header) > _MAX_COLUMN_FIELDS
    kind = "table*" if is_wide else "table"
    alignment = "".join("l" if cell.value is None else "r" for cell in table.rows[0])
    header, *rows = (
        " & ".join(line) + r" \\"
        for line in (map(escape, table.header), *(map(typeset, row) for row in table.rows))
    )
    lines = [
        rf"\begin{{{kind}}}",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{caption}}}",
    ]
    lines.append(r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%")
    lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *rows]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}}", rf"\end{{{kind}}}", ""])


def _settings(point: dict[str, Any], taken: Container[str]) -> Row:
    """Return the swept settings, with a prefix on any that is named like a score."""
    return {f"set_{name}" if name in taken else name: value for name, value in point.items()}


def as_markdown(results: Record) -> str:
    """Render all tables and notes as Markdown."""

    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", printable(text))

    blocks = []
    for table in tables_of(results, sweeps=True):
        header, *rows = align_columns(table, escape)
        rule = ["---" if cell.value is None else "--:" for cell in table.rows[0]]
        lines = [f"| {' | '.join(line)} |" for line in (header, rule, *rows)]
        blocks += [
            f"### {escape(table.title)}",
            f"{table.statistics.capitalize()}.",
            "\n".join(lines),
        ]
    blocks.append("\n".join(f"- {escape(note)}" for note in results.notes))
    return "\n\n".join(block for block in blocks if block) + "\n"


def as_csv(results: Record) -> str:
    """Render the rows as CSV, with a column for each field and each swept setting."""
    rows = []
    for row in results.rows:
        point = _settings(row.get("point", {}), row)
        flat = {name: value for name, value in row.items() if name != "point"} | point
        rows.append(flat | {"tied_with": "; ".join(row["tied_with"])})
    header = list(dict.fromkeys(name for row in rows for name in row))
    return csv_text([header, *([row.get(name, "") for name in header] for row in rows)])


def csv_text(lines: Iterable[Iterable[Any]]) -> str:
    """Render lines of values as CSV, in which users' text stays text."""
    file = io.StringIO()
    writer = csv.writer(file)
    for line in lines:
        writer.writerow(map(_spreadsheet_text, line))
    return file.getvalue()


def _spreadsheet_text(value: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula (CSV injection)."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
