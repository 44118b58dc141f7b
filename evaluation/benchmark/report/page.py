"""The HTML page of a benchmark study, report.html.

This module fills the Jinja template leaderboard.html with the tables and figures that `sections`
has prepared. The page embeds its images and the script that sorts its tables, so it needs no other
file and no network.
"""

from evaluation.benchmark.ranking.record import Record
from evaluation.benchmark.ranking.tables import claims_table
from evaluation.benchmark.report.sections import Section
from evaluation.report.html import asset, render_page
from evaluation.report.style import looks_of

_TITLES = {"compare": "Leaderboard", "sweep": "Sweep", "reproduce": "{}, reproduced"}
_PAPERS = {
    "iv-deepc": "DeePC with instrumental variables",
    "robust-deepc": "Robust DeePC",
    "cl-deepc": "Closed-loop DeePC",
}


def as_html(results: Record, sections: list[Section]) -> str:
    """Render the study's page, and return it as text."""
    return render_page(
        "leaderboard.html",
        title=_TITLES[results.kind].format(_PAPERS[results.paper]),
        results=results,
        seeds=describe_seeds(results.seeds),
        claims=claims_table(results) if results.kind == "reproduce" else None,
        sections=sections,
        looks=looks_of(entry.agent for entry in results.entries),
        script=asset("page.js"),
    )


def describe_seeds(seeds: list[int]) -> str:
    """Write consecutive seeds as a range such as "0 to 29", and any others as a list."""
    if len(seeds) > 2 and seeds == list(range(seeds[0], seeds[0] + len(seeds))):
        return f"{seeds[0]} to {seeds[-1]}"
    return ", ".join(map(str, seeds))
