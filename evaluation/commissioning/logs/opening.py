"""Detection of a log file's format, and dispatch to the reader for that format.

The format is identified by the file's signature (its magic bytes), not by its extension. A gzip or
zip archive is extracted to a temporary folder, and its content is identified in turn. A file with
no known signature is read as text. Logs and set-point schedules both enter through `read_table`.
"""

import os
import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ddpc_gym import InputError
from ddpc_gym.errors import lookup
from evaluation.commissioning.logs.formats import (
    archives,
    arrays,
    frames,
    matlab,
    recorders,
    workbook,
)
from evaluation.commissioning.logs.formats.text import delimited
from evaluation.commissioning.logs.table import Table, check_bytes

# Archives may be nested this many levels deep. The limit stops one that contains itself.
_MAX_ARCHIVE_DEPTH = 2


def read_table(
    source: Any,
    names: Sequence[str],
    sheet: str | None,
    decimal: str | None,
    is_strict: bool = False,
) -> Table:
    """Read a file, a DataFrame or a mapping of arrays into a `Table`.

    Args:
        source: The file's path, the DataFrame or the mapping.
        names: The names of the wanted columns. They tell one legacy code page from another, and
            select the channels of a very wide MDF file.
        sheet: The sheet of a workbook, or the file in a zip, where several hold data.
        decimal: The decimal mark, "." or ",", or None to infer it.
        is_strict: Read text and spreadsheets as a table that a person wrote: the header is the row
            that holds the `names`, and a word among the numbers is an error.

    Raises:
        InputError: The source is unreadable, too large or of no known format.
    """
    if decimal is not None:
        lookup("decimal mark", decimal, dict.fromkeys(".,"))
    if frames.is_frame(source):
        return frames.read_frame(source)
    if isinstance(source, Mapping):
        return arrays.read_mapping(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError("Give a file's path, a DataFrame, or a mapping from names to arrays.")
    return _read_file(Path(source), names, sheet, decimal, is_strict, archive_depth=0)


def _read_file(
    path: Path,
    names: Sequence[str],
    sheet: str | None,
    decimal: str | None,
    is_strict: bool,
    archive_depth: int,
) -> Table:
    """Choose a reader by the file's signature. `archive_depth` counts the enclosing archives."""
    start = _read_first_bytes(path)
    members = archives.zip_members(path) if start.startswith(b"PK\x03\x04") else None
    if members and all(member.endswith(".npy") for member in members):
        return arrays.read_npz(path)
    sheets = (
        partial(workbook.read_strict_sheet, names)
        if is_strict
        else partial(workbook.read_log_sheet, sheet, decimal)
    )
    # The signature is that of xls, and the two member names mark xlsb and ods.
    if start.startswith(b"\xd0\xcf\x11\xe0") or {"xl/workbook.bin", "content.xml"} & set(
        members or ()
    ):
        return workbook.read_other_workbook(path, sheets)
    if "[Content_Types].xml" in (members or ()):
        return workbook.read_xlsx(path, sheets)
    if members is not None or start.startswith(b"\x1f\x8b"):
        if archive_depth == _MAX_ARCHIVE_DEPTH:
            raise InputError("It is packed many times over. Unpack it first.")
        if is_strict and members and len(members) > 1:
            raise InputError("It holds several files. Unpack it, and give one of them.")
        with tempfile.TemporaryDirectory() as folder:
            if members is None:
                inner = archives.extract_gzip(path, Path(folder))
            else:
                inner = archives.extract_zip_member(path, members, sheet, Path(folder))
            return _read_file(
                inner,
                names,
                None if sheet in (members or ()) else sheet,
                decimal,
                is_strict,
                archive_depth + 1,
            )
    # A text file may start with a signature's letters, so some formats must show a NUL byte too.
    for magic, read in (
        (b"\x93NUMPY", arrays.read_npy),
        (b"PAR1", frames.read_parquet),
        (b"ARROW1", frames.read_feather),
    ):
        if start.startswith(magic) and (magic != b"PAR1" or b"\0" in start):
            return read(path)
    if start.startswith(b"TDSm") and b"\0" in start[:12]:
        return recorders.read_tdms(path)
    if start.startswith((b"MDF     ", b"UnFinMF ")) and b"\0" in start[:64]:
        return recorders.read_mdf(path, start, names)
    if matlab.version(start) or (path.suffix.lower() == ".mat" and b"\0" in start[:4]):
        return matlab.read_matlab(path, start)
    return delimited.read_text(path, start, names, decimal, is_strict)


def _read_first_bytes(path: Path) -> bytes:
    """The first 256 KiB of a file, after checking that it is a regular file of allowed size."""
    try:
        if not path.is_file() and path.exists():
            raise InputError("It is not a regular file. Give the file's own path.")
        check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            return file.read(2**18)
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
