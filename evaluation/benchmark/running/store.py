"""The cache of finished episodes, episodes.sqlite, from which an interrupted study resumes.

The runner commits each episode as it finishes, as a row of JSON under the fingerprint of its
scenario and agent, and its seed. A row that is damaged or out of date counts as missing, so its
episode runs again. SQLite's locking lets several runs share one folder. Learning curves keep their
training runs in a file of the same layout, through `read` and `write`.
"""

import functools
import json
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from ddpc_gym import InputError, checks
from ddpc_gym.storage import check_format
from evaluation.benchmark.episodes import Episode
from evaluation.benchmark.running.sources import digest

# This is the version of the store's format, which is kept as SQLite's `user_version`.
FORMAT = 3
STORE_FILE = "episodes.sqlite"
# A run waits this many seconds for the lock, which another run holds while it writes its report.
_LOCK_SECONDS = 600
# A row leaves these fields of an `Episode` out while they have their defaults.
_OPTIONAL_FIELDS = ("own_return", "prediction_error", "cause")

T = TypeVar("T")


class Store:
    """Stored episodes, indexed by the fingerprint of their scenario and agent, and by seed."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection, self._digest = connection, functools.cache(digest)

    def get(self, key: str, seed: int) -> Episode | None:
        """Return an episode, or None if it is absent, damaged, or loaded code that has changed."""
        return self.read(key, seed, _validate_episode)

    def read(self, key: str, seed: int, build: Callable[[dict[str, Any]], T]) -> T | None:
        """Return what `build` makes of a row's fields, or None as `get` does."""
        query = "SELECT CAST(scores AS BLOB) FROM episodes WHERE key = ? AND seed = ?"
        rows = self._connection.execute(query, (key, seed)).fetchall()
        try:
            fields = json.loads(rows[0][0])
            loaded = fields.pop("sources").items()
            if not all(self._digest(path) == digest for path, digest in loaded):
                return None
            return build(fields)
        except (LookupError, TypeError, ValueError, AttributeError):
            return None

    def put(self, key: str, seed: int, episode: Episode, sources: dict[str, str]) -> None:
        """Store an episode, with the digests by path of the code that it loaded."""
        fields = dict(vars(episode))
        for name in _OPTIONAL_FIELDS:  # SQLite's own JSON has no infinity
            if fields[name] == getattr(Episode, name):
                del fields[name]
        self.write(key, seed, fields, sources)

    def write(self, key: str, seed: int, fields: dict[str, Any], sources: dict[str, str]) -> None:
        """Store a row of JSON fields, with the digests by path of the code behind it."""
        query = "INSERT OR REPLACE INTO episodes VALUES (?, ?, ?)"
        self._connection.execute(query, (key, seed, json.dumps(fields | {"sources": sources})))

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Hold the write lock, so that the report's files in this folder all come from one run."""
        self._connection.execute("BEGIN IMMEDIATE")
        with self._connection:
            yield


def _validate_episode(fields: dict[str, Any]) -> Episode:
    """Build an episode from stored fields. Raise if one is missing, NaN or of the wrong type."""
    fields = {name: getattr(Episode, name) for name in _OPTIONAL_FIELDS} | fields
    for name, default in vars(Episode()).items():
        value = fields[name]
        if name == "trace":
            for signal in {"u", "y", "r", *value} if value is not None else ():
                checks.signal(signal, value[signal])
        elif type(value) is not type(default) or value != value:
            raise ValueError(name)
    return Episode(**fields)


@contextmanager
def open_store(folder: Path | None, name: str = STORE_FILE) -> Iterator[Store]:
    """Open or create the store `name` in `folder`, or an in-memory store for None.

    Raises:
        InputError: The folder cannot be made, or the file is damaged, locked, unwritable or from a
            later release.
    """
    path = folder / name if folder else ":memory:"
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    try:
        with closing(
            sqlite3.connect(path, timeout=_LOCK_SECONDS, isolation_level=None)
        ) as database:
            # Commits survive a killed process without waiting for the disk, which would take longer
            # than an episode.
            database.execute("PRAGMA synchronous = OFF")
            store = Store(database)
            with store.exclusive():
                found = database.execute("PRAGMA user_version").fetchone()[0]
                check_format(path, found or FORMAT, FORMAT)
                database.execute(f"PRAGMA user_version = {FORMAT}")
                database.execute(
                    "CREATE TABLE IF NOT EXISTS episodes "
                    "(key TEXT, seed INTEGER, scores TEXT, PRIMARY KEY (key, seed))"
                )
            yield store
    except sqlite3.Error as error:
        kind = getattr(error, "sqlite_errorname", "")
        if kind.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
            advice = "If it is damaged, delete it: its episodes are run again."
        elif kind.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            advice = "Another run holds it; wait for that, or choose another folder."
        else:
            advice = "The folder may be read-only or full; choose one that you can write to."
        raise InputError(f"Cannot use {path}: {error}. {advice}") from None
