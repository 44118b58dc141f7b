"""File storage for all three packages: atomic writes, strict JSON, and versioned npz archives.

Saved agents, results and reports are written through here. A file is first written under a
temporary name and then moved into place by an atomic rename, so that a crash never leaves half a
file. An archive holds plain arrays, a format number and a JSON header. Nothing is unpickled, so
reading a file cannot run code. A failure becomes an `InputError` that names the file.
"""

import json
import math
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np

from ddpc_gym.errors import InputError

FilePath = str | PathLike[str]
# A file that is read whole may have at most this many bytes (2 GiB), counted unpacked, so that a
# huge or damaged one cannot exhaust the memory.
MAX_FILE_BYTES = 2**31


@contextmanager
def atomic_writer(path: FilePath) -> Iterator[IO[bytes]]:
    """Open a temporary binary file that replaces `path` once the block has ended without error.

    Missing folders are created. An `OSError`, also from within the block, becomes an `InputError`.
    """
    target = Path(path)
    temporary = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another path.") from None


def write_text(path: FilePath, text: str) -> None:
    """Write `text` atomically as UTF-8. A character that cannot be encoded becomes "?"."""
    with atomic_writer(path) as file:
        file.write(text.encode("utf-8", errors="replace"))


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    """Write `content` atomically as strict JSON, after conversion by `to_json_types`."""
    write_text(path, json.dumps(to_json_types(content), indent=indent, allow_nan=False) + "\n")


def to_json_types(value: Any) -> Any:
    """Convert `value` recursively to the types of JSON.

    Arrays and tuples become lists, and unknown objects strings. JSON has neither infinity nor NaN,
    so those become None.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_types(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def check_format(path: FilePath, found: Any, known: int) -> None:
    """Refuse a file whose format number `found` is missing, or newer than the `known` one."""
    if type(found) is not int or found < 1:
        raise InputError(f"{path} has no format number: it is damaged or not from ddpc-gym.")
    if found > known:
        raise InputError(
            f"{path} has format {found}, but this release reads up to format {known}. "
            "Upgrade ddpc-gym to open it."
        )


def read_json(path: Path, known_format: int, advice: str) -> Any:
    """Read a JSON object without its "format", unless that is too new.

    `advice` ends the message about a file that cannot be opened.
    """
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than the limit of 2 GiB.")
        text = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {advice}") from None
    with reporting_damage(path):
        stored = json.loads(text)
        found = stored.pop("format", None)
    check_format(path, found, known_format)
    return stored


def write_archive(
    path: FilePath, format: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write an npz file atomically: the `arrays`, the number `format`, and `header` as JSON."""
    text = json.dumps(header, default=lambda value: np.asarray(value, dtype=float).tolist())
    with atomic_writer(path) as file:
        np.savez(file, format=format, header=text, **arrays)


def read_arrays(path: FilePath) -> dict[str, Any]:
    """Read all arrays of an npz file, by name. Nothing is unpickled."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_FILE_BYTES:
                raise ValueError("it unpacks to more than the limit of 2 GiB")
        with np.load(path, allow_pickle=False) as archive:
            return {name: np.asarray(archive[name]) for name in archive.files}
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except Exception as error:  # zipfile, zlib and NumPy's parser each fail in many ways
        raise InputError(
            f"{path} is damaged or not an npz file of plain arrays ({error}). Save it again."
        ) from None


def read_archive(path: FilePath, known_format: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read the header and the arrays that `write_archive` stored, unless the format is too new."""
    arrays = read_arrays(path)
    found = arrays.pop("format", np.array(None))
    check_format(path, found.item() if found.size == 1 else None, known_format)
    with reporting_damage(path):
        return dict(json.loads(str(arrays.pop("header")))), arrays


@contextmanager
def reporting_damage(path: FilePath) -> Iterator[None]:
    """Report a missing key or a bad value within the block as an `InputError`: `path` is damaged.

    Wrap the code that rebuilds objects from a file's contents in this block.
    """
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged: {reason}. Make the file again.") from None
