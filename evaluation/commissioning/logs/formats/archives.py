"""Extraction of a log from a gzip or zip archive.

`opening` extracts the log to a temporary folder, and then reads it like any other file. The
unpacked size is checked against the limit before anything is written, so that a decompression bomb
cannot fill the disk.
"""

import gzip
import shutil
import zipfile
from pathlib import Path, PurePosixPath

from ddpc_gym import InputError
from evaluation.commissioning.logs.table import check_bytes, translate_errors


def extract_gzip(path: Path, folder: Path) -> Path:
    """Decompress a gzip file into `folder`, and return the new file's path.

    The format states no reliable size, so a first pass only counts the bytes.
    """
    target = folder / f"log{Path(path.stem).suffix}"
    with translate_errors("gzip"), gzip.open(path) as source:
        size = 0
        while chunk := source.read1():
            check_bytes(size := size + len(chunk))
        source.seek(0)
        with target.open("wb") as file:
            shutil.copyfileobj(source, file)
    return target


def zip_members(path: Path) -> list[str]:
    """The files in a zip archive, apart from README files and hidden ones such as macOS adds.

    Checking the stated sizes is enough, because `zipfile` reads no more than those.
    """
    with translate_errors("zip"), zipfile.ZipFile(path) as archive:
        check_bytes(sum(item.file_size for item in archive.infolist()))
        names = [item.filename for item in archive.infolist() if not item.is_dir()]
    return [
        name for name in names if not PurePosixPath(name).name.startswith((".", "README", "readme"))
    ]


def extract_zip_member(path: Path, members: list[str], chosen: str | None, folder: Path) -> Path:
    """Extract the member `chosen`, or else the only member, into `folder`, and return its path."""
    if chosen not in members and len(members) != 1:
        listed = ", ".join(map(repr, members[:20])) or "it has none"
        raise InputError(f"Choose one of its files with --sheet, or unpack it: {listed}.")
    member = chosen if chosen in members else members[0]
    target = folder / f"log{PurePosixPath(member).suffix}"
    with translate_errors("zip"), zipfile.ZipFile(path) as archive, target.open("wb") as file:
        shutil.copyfileobj(archive.open(member), file)
    return target
