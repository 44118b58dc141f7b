"""Writing of a benchmark study's report into its output folder.

`Results.write` and `ddpc-gym report` call `write_report`, which derives all these files from the
scores: leaderboard.json, leaderboard.csv, leaderboard.md, report.html, and the figures as PNG and
PDF in figures/.
"""

import base64
from pathlib import Path

from ddpc_gym.storage import write_json, write_text
from evaluation.benchmark.ranking.exports import as_csv, as_markdown
from evaluation.benchmark.ranking.record import Record
from evaluation.benchmark.report.page import as_html
from evaluation.benchmark.report.sections import sections_of

# This is the version of the format of leaderboard.json. A row may gain fields without a new one.
LEADERBOARD_FORMAT = 1


def write_report(results: Record, folder: Path) -> None:
    """Write the leaderboard files, the figures and the page, replacing any earlier report."""
    _remove_earlier_figures(folder)
    origin = {name: getattr(results, name) for name in ("command", "seeds", "versions", "notes")}
    leaderboard = {"format": LEADERBOARD_FORMAT, "rows": results.rows} | origin
    write_json(folder / "leaderboard.json", leaderboard, indent=1)
    # The byte-order mark makes spreadsheets read non-ASCII names as UTF-8.
    text = as_csv(results)
    write_text(folder / "leaderboard.csv", text if text.isascii() else "\ufeff" + text)
    write_text(folder / "leaderboard.md", as_markdown(results))
    write_text(folder / "report.html", as_html(results, sections_of(results, folder / "figures")))


def _remove_earlier_figures(folder: Path) -> None:
    """Delete the figures that the earlier report.html embeds, and leave the user's own files."""
    report = folder / "report.html"
    shown = report.read_bytes() if report.is_file() else b""
    for png in folder.glob("figures/*.png"):
        if png.is_file() and b"base64," + base64.b64encode(png.read_bytes()) + b'"' in shown:
            png.with_suffix(".pdf").unlink(missing_ok=True)
            png.unlink()
