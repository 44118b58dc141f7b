"""The C source of the QP solver DAQP, fetched and amalgamated into one header for the export.

An exported controller solves its quadratic program with DAQP, a dual active-set solver. The source
comes from DAQP's source distribution, in one pinned version: pip downloads it once, it is verified
by SHA-256, and it is cached for the user. Offline, the user gives an unpacked copy. `amalgamate`
then joins the files into NAME_daqp.h, specialised to one controller by text substitution.
"""

import contextlib
import hashlib
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

from ddpc_gym import DDPCWarning, InputError
from ddpc_gym.storage import FilePath, write_text

# The templates use DAQP's internals, so the export pins the version that the tests run, whichever
# version is installed for Python.
VERSION = "0.11.0"
# SHA-256 digests pin that version's source archive, and the texts of `_FILES` from it.
_ARCHIVE_DIGEST = "2f27baf18d2acca14186498e651b34e0bed455627e777d3fd8ba655e7e40f920"
_FILES_DIGEST = "f866a5e65619ac6176de9634ae2b5da16f752d6cc02cf9ac81084dcc68fdf1a6"
# The files are listed in dependency order. None of them allocates memory.
_HEADERS = ("types.h", "constants.h", "factorization.h", "auxiliary.h", "daqp.h")
_SOURCES = ("factorization.c", "auxiliary.c", "daqp.c")
_FILES = ("LICENSE", *_HEADERS, *_SOURCES)
_PROTOTYPE = re.compile(r"^(?:void|int|c_float) (\w+)\(", re.M)
_NO_FALSE_WARNING = """\
#if defined(__GNUC__) && !defined(__clang__) /* it warns of loops that these sizes never enter */
#pragma GCC diagnostic ignored "-Waggressive-loop-optimizations"
#endif"""
# The download is abandoned after this many seconds, so that a dead network cannot hang an export.
_FETCH_SECONDS = 600


def read_daqp(folder: FilePath | None) -> dict[str, str]:
    """Return the texts of the DAQP files that the export needs, by file name.

    They are read from `folder`, an unpacked source distribution. If that is None, they come from
    the cache, or from the package index when the cache is missing or damaged.

    Raises:
        InputError: If the folder lacks a usable source, or the download fails.
    """
    if folder is not None:
        return _from_folder(Path(folder))
    caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    cache = Path(caches, "ddpc-gym", f"daqp-{VERSION}")
    with contextlib.suppress(OSError):
        files = {name: (cache / name).read_text("utf-8", errors="replace") for name in _FILES}
        if is_tested_version(files):
            return files
    files = _fetch_source()
    with contextlib.suppress(InputError):  # without a cache it is merely slower
        for name, text in files.items():
            write_text(cache / name, text)
    return files


def amalgamate(files: dict[str, str], name: str, float32: bool, unknowns: int) -> str:
    """Join DAQP's files into the text of one header for the controller `name`.

    All functions become static and get the name as a prefix, so that two controllers can be linked
    into one program. What never changes between steps is written in as a constant, which makes a
    step a fifth faster: the number of `unknowns`, and that no constraint is soft, binary, an
    equality or a simple bound.
    """
    functions = "|".join(_PROTOTYPE.findall("".join(files[header] for header in _HEADERS)))
    changes = {
        r'^#include ".*\n': "",
        rf"^(?:void|int|c_float) (?:{functions})\(": r"static inline \g<0>",
        rf"\b(?:{functions})\b": rf"{name}_\g<0>",
        r"^(#define DAQP_IS_(?:SOFT|IMMUTABLE|BINARY)\(x\)).*": r"\1 0",
        r"\b(?:id|add_ind) < work->ms\b|work->ms\b": "0",
        r"work->n\b": str(unknowns),
        r"daqp_dot_inline(?=\(work)": "dot_row",  # DAQP's other dot product, which vectorises
    }
    lines = [f"/* The solver DAQP, for {name}.c alone.\n\n{files['LICENSE'].replace('*/', '')}*/"]
    lines += ["#define DAQP_SINGLE_PRECISION"] if float32 else []
    lines += ["#define DAQP_NO_SOFT_WEIGHTS", _NO_FALSE_WARNING]
    for file in (*_HEADERS, *_SOURCES):
        text = files[file]
        for pattern, replacement in changes.items():
            text = re.sub(pattern, replacement, text, flags=re.M)
        lines += [f"\n/* ---- {file} ---- */", text]
    return "\n".join(lines) + "\n"


def is_tested_version(files: dict[str, str]) -> bool:
    """Whether the files are, by their digest, exactly those of the pinned version."""
    text = "\0".join(files[name] for name in _FILES)
    return hashlib.sha256(text.encode()).hexdigest() == _FILES_DIGEST


def _from_folder(folder: Path) -> dict[str, str]:
    """Read the files from up to three levels below `folder`, and warn if they are not as pinned."""
    files = {}
    for name in _FILES:
        found = [path for depth in range(4) for path in folder.glob("*/" * depth + name)]
        if not found:
            raise InputError(
                f"{folder} holds no {name}. Give the unpacked source of daqp {VERSION}."
            )
        files[name] = found[0].read_text("utf-8", errors="replace")
    if "daqp_ldp" not in files["daqp.h"] or "*Mu;" not in files["types.h"]:
        raise InputError(f"{folder} holds another version of DAQP. Give that of daqp {VERSION}.")
    if not is_tested_version(files):
        warnings.warn(
            f"By its digest, {folder} is not the source of daqp {VERSION}, the only one that the "
            "export is tested with. Give that, or rely on the self-test.",
            DDPCWarning,
            stacklevel=4,
        )
    return files


def _fetch_source() -> dict[str, str]:
    """Download the pinned source distribution with pip, and return the needed files by name."""
    by_hand = (
        f"Where there is a network, run `pip download --no-deps --no-binary daqp daqp=={VERSION}`, "
        "unpack the file, and give its folder with --daqp."
    )
    with tempfile.TemporaryDirectory() as scratch:
        if (pip := next(_pip_commands(Path(scratch)), None)) is None:
            raise InputError(
                f"Cannot fetch DAQP's source without pip or uv. Install one. {by_hand}"
            )
        # pip runs code of the archive, but only after it has checked this digest.
        wanted = Path(scratch, "requirements.txt")
        wanted.write_text(f"daqp=={VERSION} --hash=sha256:{_ARCHIVE_DIGEST}\n")
        options = ["--no-deps", "--no-binary", "daqp", "--requirement", wanted, "--dest", scratch]
        mirror = os.environ.get("UV_DEFAULT_INDEX") or os.environ.get("UV_INDEX_URL")
        try:
            done = subprocess.run(
                [*pip, "download", *map(str, options)],
                capture_output=True,
                timeout=_FETCH_SECONDS,
                env=({"PIP_INDEX_URL": mirror} if mirror else {}) | dict(os.environ),
            )
        except (subprocess.SubprocessError, OSError) as error:
            raise InputError(f"Cannot fetch DAQP's source: {error}. {by_hand}") from None
        if b"DO NOT MATCH THE HASHES" in done.stderr:
            raise InputError(
                f"The package index gave a daqp {VERSION} with another digest, which was not used. "
                f"Check your index or proxy. {by_hand}"
            )
        if done.returncode:
            message = re.findall(r"ERROR: (.*)", done.stderr.decode(errors="replace"))
            reason = f"pip says: {message[-1].strip().rstrip('.')}" if message else "pip failed"
            raise InputError(f"Cannot fetch DAQP's source; {reason}. {by_hand}")
        with tarfile.open(next(Path(scratch).glob("*.tar.gz"))) as archive:
            members = {Path(m.name).name: archive.extractfile(m) for m in archive if m.isfile()}
            return {name: file.read().decode() for name in _FILES if (file := members[name])}


def _pip_commands(scratch: Path) -> Iterator[list[str]]:
    """Yield commands that run pip, which knows the user's index, proxy and certificates."""
    if importlib.util.find_spec("pip"):
        yield [sys.executable, "-m", "pip"]
    # Most Pythons bundle pip for new virtual environments, even if this one has none.
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        subprocess.run(
            [sys.executable, "-m", "venv", scratch / "v"], check=True, capture_output=True
        )
        yield [
            str(scratch / "v" / ("Scripts" if os.name == "nt" else "bin") / "python"),
            "-m",
            "pip",
        ]
    for program, *arguments in (["pip3"], ["pip"], ["uv", "tool", "run", "pip"]):
        if found := shutil.which(program):
            yield [found, *arguments]
