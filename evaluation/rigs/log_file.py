"""Write a rig's log row by row, so that a kill loses none."""

import csv
import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from ddpc_gym import InputError
from ddpc_gym.checks import Array
from ddpc_gym.storage import FilePath
from evaluation.logs.formats import recorded
from evaluation.rigs.description import Description
from evaluation.rigs.worker import Worker


def free_path(given: FilePath | None, default: str) -> Path:
    """The given one, if nothing is there; or the default with the first number that is free."""
    if given is None:
        first = Path(default)
        later = (first.with_stem(f"{first.stem}-{n}") for n in itertools.count(2))
        return next(path for path in itertools.chain([first], later) if not os.path.lexists(path))
    if os.path.lexists(given):
        raise InputError(f"{given} exists, and no log is overwritten. Choose another name.")
    return Path(given)


class LogFile:
    """It is made on entering, and removed again if it got no row.

    `others` are the columns after the rig's own, each with its role.
    """

    def __init__(self, path: Path, rig: Description, others: Mapping[str, str]) -> None:
        self.path, self._step, self._rows = path, rig.step, 0
        self._header = recorded.header(rig.channels, rig.limits, others)

    def __enter__(self) -> Self:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self.path.open("x", encoding="utf-8", newline="")
        except OSError as error:
            raise InputError(
                f"Cannot write {self.path}: {error.strerror}. Choose another path."
            ) from None
        # A sync may take longer than a sample, and only a power cut needs it.
        self._syncer = Worker()
        self._sync = self._syncer.submit(int)
        self._write(self._header)
        return self

    def __exit__(self, *_: object) -> None:
        self._syncer.close()
        with self._file:
            self._sync.exception()
            os.fsync(self._file.fileno())
        if not self._rows:
            self.path.unlink()

    def add(self, values: Array) -> None:
        self._write([[f"{value:.12g}" for value in (self._rows * self._step, *values)]])
        self._rows += 1

    def _write(self, rows: list[list[str]]) -> None:
        csv.writer(self._file, lineterminator="\n").writerows(rows)
        self._file.flush()
        if self._sync.done():
            self._sync = self._syncer.submit(os.fsync, self._file.fileno())
