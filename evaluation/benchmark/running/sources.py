"""Tracking of the source code that a benchmark episode loaded while it ran.

A stored episode may be reused only if the code behind it is unchanged. Its key is computed before
the run, and so cannot cover what a user's agent imports later, for example inside `fit`. A worker
therefore lists those files and packages after the episode, and the store keeps their SHA-256
digests to compare on reuse.
"""

import hashlib
import sys
from collections.abc import Collection
from pathlib import Path

from evaluation.loading.user_code import OWN_PACKAGES, users_modules


def loaded_sources(known: Collection[str]) -> list[str]:
    """List the paths of the user's loaded files, and of third-party packages not in `known`."""
    users = users_modules()
    paths = {str(module.__file__) for module in users.values()}
    for name in packages() - {*known, *OWN_PACKAGES, *sys.stdlib_module_names, *users}:
        members = getattr(sys.modules[name], "__dict__", {})
        places = members.get("__path__") or [members.get("__file__")]
        paths |= {place for place in places if isinstance(place, str) and not name.startswith("__")}
    return sorted(paths)


def packages() -> set[str]:
    """The names of the top-level modules and packages that are loaded in this process."""
    return {name for name in list(sys.modules) if "." not in name}


def digest(path: str) -> str:
    """A short hash of a file, or of all Python source in a folder; "" if it cannot be read."""
    files = sorted(Path(path).rglob("*.py")) if Path(path).is_dir() else [Path(path)]
    try:
        return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()[:20]
    except OSError:
        return ""
