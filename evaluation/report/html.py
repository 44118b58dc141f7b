"""Rendering of Jinja templates into self-contained HTML pages.

Both the benchmark's leaderboard and the page of a controller design are made here. The templates
lie beside this file and extend base.html. Styles, script and images are embedded, so a page needs
no other file and no network.
"""

import base64
import hashlib
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined


def render_page(template: str, script: str = "", **values: Any) -> str:
    """Render a template with `values`, which are HTML-escaped, and return the page.

    The page's content security policy holds the SHA-256 hash of `script`, so no other script can
    run.
    """
    jinja = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    shared = {"css": asset("page.css"), "script": script, "script_hash": digest}
    return jinja.get_template(template).render(shared | values)


def asset(name: str) -> str:
    """Read a text file that lies beside the templates, such as page.css."""
    return Path(__file__).with_name(name).read_text("utf-8")
