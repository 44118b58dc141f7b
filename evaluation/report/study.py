"""A study's files: the leaderboard as JSON, CSV and Markdown, the figures, and the page."""

from pathlib import Path

from ddpc_gym.storage import write_json, write_text
from evaluation.ranking.record import Record
from evaluation.ranking.tables import as_csv, as_markdown
from evaluation.report.page import as_html
from evaluation.report.sections import sections_of

# A row may gain fields without a new format.
LEADERBOARD_FORMAT = 1


def write_report(results: Record, folder: Path) -> None:
    origin = {name: getattr(results, name) for name in ("command", "seeds", "versions", "notes")}
    leaderboard = {"format": LEADERBOARD_FORMAT, "rows": results.rows} | origin
    write_json(folder / "leaderboard.json", leaderboard, indent=1)
    # The byte-order mark makes spreadsheets read names in other scripts as UTF-8.
    text = as_csv(results)
    write_text(folder / "leaderboard.csv", text if text.isascii() else "\ufeff" + text)
    write_text(folder / "leaderboard.md", as_markdown(results))
    write_text(folder / "report.html", as_html(results, sections_of(results, folder / "figures")))
