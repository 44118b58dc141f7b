"""Write a rig's log row by row, so that a kill loses none and a full disk cuts none short."""

import contextlib
import csv
import io
import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from ddpc_gym import DDPCError, InputError
from ddpc_gym.checks import Array
from ddpc_gym.storage import FilePath
from evaluation.commissioning.logs.formats.text import recorded
from evaluation.commissioning.rigs.description import Description
from evaluation.commissioning.rigs.runtime.worker import Worker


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
    """A new CSV file, which is made on entering, and removed again if it got no row.

    `others` are the columns after the rig's own, each with its role.
    """

    def __init__(self, path: Path, rig: Description, extra_columns: Mapping[str, str]) -> None:
        self.path, self._rig, self._extra_columns, self._rows = path, rig, extra_columns, 0

    def __enter__(self) -> Self:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self.path.open("xb", buffering=0)
        except OSError as error:
            raise InputError(
                f"Cannot write {self.path}: {error.strerror}. Choose another path."
            ) from None
        # A sync may take longer than a sample, and only a power cut needs it.
        self._syncer = Worker()
        self._sync = self._syncer.submit(int)
        try:
            self.describe(self._rig)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._syncer.close()
        with contextlib.suppress(OSError), self._file:  # the rows have reached the system
            self._sync.exception()
            os.fsync(self._file.fileno())
        if not self._rows:
            self.path.unlink(missing_ok=True)

    def describe(self, rig: Description) -> None:
        """Write the header. Before the first row, another may replace it."""
        self._step = rig.step
        self._file.truncate(self._file.seek(0))
        self._write(recorded.header(rig.channels, rig.limits, self._extra_columns))

    def add(self, values: Array) -> None:
        self._write([[f"{value:.12g}" for value in (self._rows * self._step, *values)]])
        self._rows += 1

    def _write(self, rows: list[list[str]]) -> None:
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        unwritten, start = text.getvalue().encode(), self._file.tell()
        try:
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(start)
            raise DDPCError(
                f"Cannot write {self.path}: {error.strerror}. Make room, or choose another path."
            ) from None
        if self._sync.done():
            self._sync = self._syncer.submit(os.fsync, self._file.fileno())
