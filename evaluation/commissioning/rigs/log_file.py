"""The CSV log that `record`, `run` and `record_log` write while they drive a live plant (a rig).

Each sample becomes one row: the time, the inputs, the outputs, the disturbances and any extra
columns. Rows are written unbuffered, so a killed process loses none. A row that fails, as on a full
disk, is truncated away, so the file holds only whole rows. A background thread calls `fsync`, which
guards against a power cut without delaying the samples.

A step test's log is marked as aborted from its first row on, so that a killed process leaves no log
that looks complete. At the end, the file is replaced atomically by one that tells the true outcome.
"""

import contextlib
import csv
import io
import itertools
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from ddpc_gym import DDPCError, DDPCWarning, InputError
from ddpc_gym.checks import Array
from ddpc_gym.storage import FilePath, atomic_writer
from evaluation.commissioning.logs.formats.text import recorded
from evaluation.commissioning.rigs.description import Description
from evaluation.commissioning.rigs.runtime.worker import Worker


def free_path(given: FilePath | None, default: str) -> Path:
    """Return a path for a new log, so that no file is overwritten.

    That is `given`, or else the first unused name among `default` and its numbered variants, as in
    log.csv, log-2.csv, log-3.csv.

    Raises:
        InputError: `given` exists already.
    """
    if given is None:
        first = Path(default)
        later = (first.with_stem(f"{first.stem}-{n}") for n in itertools.count(2))
        return next(path for path in itertools.chain([first], later) if not os.path.lexists(path))
    if os.path.lexists(given):
        raise InputError(f"{given} exists, and no log is overwritten. Choose another name.")
    return Path(given)


def _as_csv(rows: list[list[str]]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="replace")


class LogFile:
    """A new CSV log. Entering the context creates it, and leaving removes it if it has no row.

    Args:
        path: The file, which must not exist yet.
        rig: The channels and the input limits, for the header.
        extra_columns: The role of each column that follows the rig's own, by its heading.
        aborted: The first value of that attribute.

    Attributes:
        aborted: Why the step test is not complete, or None. The header takes its last value when
            the context is left.
    """

    def __init__(
        self,
        path: Path,
        rig: Description,
        extra_columns: Mapping[str, str],
        aborted: str | None = None,
    ) -> None:
        self.path, self._rig, self._extra_columns, self._rows = path, rig, extra_columns, 0
        self.aborted = aborted

    def __enter__(self) -> Self:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self.path.open("xb", buffering=0)
        except OSError as error:
            raise InputError(
                f"Cannot write {self.path}: {error.strerror}. Choose another path."
            ) from None
        # An fsync may take longer than a sample and matters only in a power cut, so it gets a
        # thread.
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
        with contextlib.suppress(OSError), self._file:  # the OS has the rows already
            self._sync.exception()
            os.fsync(self._file.fileno())
        if not self._rows:
            self.path.unlink(missing_ok=True)
        elif self._header() != self._written_header:
            self._replace_header()

    def describe(self, rig: Description) -> None:
        """Write the header. Until the first row is added, a further call replaces it."""
        self._rig, self._step = rig, rig.step
        self._written_header = self._header()
        self._file.truncate(self._file.seek(0))
        self._write(self._written_header)

    def add(self, values: Array) -> None:
        """Append a row: the time (the row number times the sample time), and then `values`."""
        self._write(_as_csv([[f"{value:.12g}" for value in (self._rows * self._step, *values)]]))
        self._rows += 1

    def _header(self) -> bytes:
        rig = self._rig
        return _as_csv(recorded.header(rig.channels, rig.limits, self._extra_columns, self.aborted))

    def _replace_header(self) -> None:
        """Renew the closed file's header. If that fails, the file stays marked as aborted."""
        try:
            with atomic_writer(self.path) as file:
                old = self.path.read_bytes()
                if not old.startswith(self._written_header):
                    raise InputError("Another program has changed it.")
                file.write(self._header() + old[len(self._written_header) :])
        except InputError:
            if not self.aborted:
                warnings.warn(
                    f"The test is complete, but {self.path} could not be marked so. Delete its "
                    "line that starts with '# aborted'.",
                    DDPCWarning,
                    stacklevel=1,
                )

    def _write(self, rows: bytes) -> None:
        """Write the rows whole or not at all, and start an `fsync` unless one is still running."""
        unwritten, start = rows, self._file.tell()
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
