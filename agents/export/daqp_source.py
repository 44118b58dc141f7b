"""DAQP's C source, from its source distribution, as one header for one controller."""

import contextlib
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from importlib import metadata
from pathlib import Path

from ddpc_gym import InputError
from ddpc_gym.storage import FilePath, write_text

# In the order in which they need each other. None of them allocates.
_HEADERS = ("types.h", "constants.h", "factorization.h", "auxiliary.h", "daqp.h")
_SOURCES = ("factorization.c", "auxiliary.c", "daqp.c")
_FILES = ("LICENSE", *_HEADERS, *_SOURCES)
_PROTOTYPE = re.compile(r"^(?:void|int|c_float) (\w+)\(", re.M)
_FETCH_SECONDS = 600


def read_daqp(folder: FilePath | None) -> dict[str, str]:
    """The needed files by name: from a folder, or else those of the installed version."""
    version = metadata.version("daqp")
    if folder is not None:
        return _from_folder(Path(folder), version)
    caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    cache = Path(caches, "ddpc-gym", f"daqp-{version}")
    if all((cache / name).is_file() for name in _FILES):
        return _from_folder(cache, version)
    files = _fetched(version)
    with contextlib.suppress(InputError):  # without a cache it is merely slower
        for name, text in files.items():
            write_text(cache / name, text)
    return files


def amalgamated(files: dict[str, str], name: str, float32: bool) -> str:
    """The files end to end, with their functions renamed so that two controllers can be linked."""
    functions = _PROTOTYPE.findall("".join(files[header] for header in _HEADERS))
    lines = [f"/* DAQP, for {name}.c alone.\n\n{files['LICENSE'].replace('*/', '')}*/"]
    lines += ["#define DAQP_SINGLE_PRECISION"] if float32 else []
    lines += ["#define DAQP_NO_SOFT_WEIGHTS", *(f"#define {f} {name}_{f}" for f in functions)]
    for file in (*_HEADERS, *_SOURCES):
        lines.append(f"\n/* ---- {file} ---- */")
        lines.append(re.sub(r'^#include ".*\n', "", files[file], flags=re.M))
    return "\n".join(lines) + "\n"


def _from_folder(folder: Path, version: str) -> dict[str, str]:
    files = {}
    for name in _FILES:
        found = [path for depth in range(4) for path in folder.glob("*/" * depth + name)]
        if not found:
            raise InputError(
                f"{folder} holds no {name}. Give the unpacked source of daqp {version}."
            )
        files[name] = found[0].read_text("utf-8", errors="replace")
    if "daqp_ldp" not in files["daqp.h"] or "*Mu;" not in files["types.h"]:
        raise InputError(f"{folder} holds another version of DAQP. Give that of daqp {version}.")
    return files


def _fetched(version: str) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        download = ["download", "--no-deps", "--no-binary", "daqp", f"daqp=={version}"]
        try:
            command = [sys.executable, "-m", "pip", *download, "--dest", folder]
            subprocess.run(command, check=True, capture_output=True, timeout=_FETCH_SECONDS)
            with tarfile.open(next(Path(folder).glob("*.tar.gz"))) as archive:
                members = {Path(m.name).name: archive.extractfile(m) for m in archive if m.isfile()}
                return {name: file.read().decode() for name in _FILES if (file := members[name])}
        except (subprocess.SubprocessError, OSError, tarfile.TarError, StopIteration, KeyError):
            raise InputError(
                "Cannot fetch DAQP's source. Where there is a network, run "
                f"`pip {' '.join(download)}`, unpack the file, and give its folder with --daqp."
            ) from None
