"""The report as one HTML page that needs no other file and no network."""

import base64
import hashlib
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from evaluation.ranking.record import Record
from evaluation.ranking.tables import claims_table
from evaluation.report.sections import Section
from evaluation.report.style import looks_of

_TITLES = {
    "compare": "Leaderboard",
    "sweep": "Sweep",
    "reproduce": "DeePC with instrumental variables, reproduced",
}


def as_html(results: Record, sections: list[Section]) -> str:
    return filled(
        "page.html",
        title=_TITLES[results.kind],
        results=results,
        seeds=_runs(results.seeds),
        claims=claims_table(results) if results.kind == "reproduce" else None,
        sections=sections,
        looks=looks_of(entry.agent for entry in results.entries),
        script=_asset("page.js"),
    )


def filled(template: str, script: str = "", **values: Any) -> str:
    """A page on base.html, which runs no script but the given one. Every value is escaped."""
    jinja = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    shared = {"css": _asset("page.css"), "script": script, "script_hash": digest}
    return jinja.get_template(template).render(shared | values)


def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")


def _runs(seeds: list[int]) -> str:
    if len(seeds) > 2 and seeds == list(range(seeds[0], seeds[0] + len(seeds))):
        return f"{seeds[0]} to {seeds[-1]}"
    return ", ".join(map(str, seeds))
