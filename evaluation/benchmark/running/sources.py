"""The code that an episode loaded as it ran, which no key made beforehand can know."""

import hashlib
import sys
from collections.abc import Collection
from pathlib import Path

from evaluation.loading.user_code import OWN_PACKAGES, users_modules


def loaded_sources(known: Collection[str]) -> list[str]:
    """The user's files, and the folders of the installed packages besides the `known` ones."""
    users = users_modules()
    paths = {str(module.__file__) for module in users.values()}
    for name in packages() - {*known, *OWN_PACKAGES, *sys.stdlib_module_names, *users}:
        members = getattr(sys.modules[name], "__dict__", {})
        places = members.get("__path__") or [members.get("__file__")]
        paths |= {place for place in places if isinstance(place, str) and not name.startswith("__")}
    return sorted(paths)


def packages() -> set[str]:
    return {name for name in list(sys.modules) if "." not in name}


def digest(path: str) -> str:
    """Of a file, or of all Python source in a folder; empty if there is none."""
    files = sorted(Path(path).rglob("*.py")) if Path(path).is_dir() else [Path(path)]
    try:
        return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()[:20]
    except OSError:
        return ""
