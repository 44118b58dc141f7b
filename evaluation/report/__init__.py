"""A study's files: the leaderboard as JSON, CSV and Markdown, the figures, and the page."""

from pathlib import Path

from ddpc_gym.storage import write_text
from evaluation.report.page import as_html
from evaluation.report.sections import sections_of
from evaluation.results import FORMAT, Results, write_json
from evaluation.tables import as_csv, as_markdown


def write_report(results: Results, folder: Path) -> None:
    origin = {name: getattr(results, name) for name in ("command", "seeds", "versions", "notes")}
    leaderboard = {"format": FORMAT, "rows": results.rows} | origin
    write_json(folder / "leaderboard.json", leaderboard, indent=1)
    # The byte-order mark makes spreadsheets read names in other scripts as UTF-8.
    text = as_csv(results)
    write_text(folder / "leaderboard.csv", text if text.isascii() else "\ufeff" + text)
    write_text(folder / "leaderboard.md", as_markdown(results))
    write_text(folder / "report.html", as_html(results, sections_of(results, folder / "figures")))
