"""Finished episodes, kept in an SQLite file as they come, so that a study can resume."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from ddpc_gym import InputError
from ddpc_gym.storage import check_format
from evaluation.episodes import Episode

FORMAT = 1
STORE_FILE = "episodes.sqlite"
_LOCK_SECONDS = 600


class Store:
    """Episodes by the fingerprint of their scenario and agent, and their seed."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def get(self, key: str, seed: int) -> Episode | None:
        query = "SELECT scores FROM episodes WHERE key = ? AND seed = ?"
        rows = self._connection.execute(query, (key, seed)).fetchall()
        return Episode(**json.loads(rows[0][0])) if rows else None

    def put(self, key: str, seed: int, episode: Episode) -> None:
        query = "INSERT OR REPLACE INTO episodes VALUES (?, ?, ?)"
        self._connection.execute(query, (key, seed, json.dumps(vars(episode))))

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keep other runs into this folder waiting, so that its files are all from one run."""
        self._connection.execute("BEGIN IMMEDIATE")
        with self._connection:
            yield


@contextmanager
def open_store(folder: Path | None) -> Iterator[Store]:
    """The store in a folder, or one in memory."""
    path = folder / STORE_FILE if folder else ":memory:"
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    try:
        with closing(
            sqlite3.connect(path, timeout=_LOCK_SECONDS, isolation_level=None)
        ) as database:
            # Safe against a killed process. Waiting for the disk would take longer than an episode.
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
        raise InputError(
            f"Cannot use {path}: {error}. If it is damaged, delete it: its episodes are run again."
        ) from None
