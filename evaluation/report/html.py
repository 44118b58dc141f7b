"""Render a Jinja template as one HTML page that needs no other file and no network."""

import base64
import hashlib
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined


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
    shared = {"css": asset("page.css"), "script": script, "script_hash": digest}
    return jinja.get_template(template).render(shared | values)


def asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")
