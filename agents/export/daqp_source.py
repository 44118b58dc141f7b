"""DAQP's C source, from its source distribution, as one header for one controller."""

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

# The templates use DAQP's internals, so they take the version that the tests run, whichever one
# Python has. The digests are SHA-256: of its archive, and of the files that are used.
VERSION = "0.11.0"
_ARCHIVE_DIGEST = "2f27baf18d2acca14186498e651b34e0bed455627e777d3fd8ba655e7e40f920"
_FILES_DIGEST = "f866a5e65619ac6176de9634ae2b5da16f752d6cc02cf9ac81084dcc68fdf1a6"
# In the order in which they need each other. None of them allocates.
_HEADERS = ("types.h", "constants.h", "factorization.h", "auxiliary.h", "daqp.h")
_SOURCES = ("factorization.c", "auxiliary.c", "daqp.c")
_FILES = ("LICENSE", *_HEADERS, *_SOURCES)
_PROTOTYPE = re.compile(r"^(?:void|int|c_float) (\w+)\(", re.M)
_NO_FALSE_WARNING = """\
#if defined(__GNUC__) && !defined(__clang__) /* it warns of loops that these sizes never enter */
#pragma GCC diagnostic ignored "-Waggressive-loop-optimizations"
#endif"""
_FETCH_SECONDS = 600


def read_daqp(folder: FilePath | None) -> dict[str, str]:
    """The needed files by name: from a folder, or else from the cache or the package index."""
    if folder is not None:
        return _from_folder(Path(folder))
    caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    cache = Path(caches, "ddpc-gym", f"daqp-{VERSION}")
    with contextlib.suppress(OSError):
        files = {name: (cache / name).read_text("utf-8", errors="replace") for name in _FILES}
        if is_tested_version(files):
            return files
    files = _fetched()
    with contextlib.suppress(InputError):  # without a cache it is merely slower
        for name, text in files.items():
            write_text(cache / name, text)
    return files


def amalgamate(files: dict[str, str], name: str, float32: bool, unknowns: int) -> str:
    """The files end to end, with their functions private, so that two controllers can be linked.

    What is the same at every step is written in, which makes a step a fifth faster: the number of
    unknowns, and that no limit is soft, binary, an equality or a plain bound.
    """
    functions = "|".join(_PROTOTYPE.findall("".join(files[header] for header in _HEADERS)))
    changes = {
        r'^#include ".*\n': "",
        rf"^(?:void|int|c_float) (?:{functions})\(": r"static inline \g<0>",
        rf"\b(?:{functions})\b": rf"{name}_\g<0>",
        r"^(#define DAQP_IS_(?:SOFT|IMMUTABLE|BINARY)\(x\)).*": r"\1 0",
        r"\b(?:id|add_ind) < work->ms\b|work->ms\b": "0",
        r"work->n\b": str(unknowns),
        r"daqp_dot_inline(?=\(work)": "dot_row",  # its own other product, which vectorises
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
    text = "\0".join(files[name] for name in _FILES)
    return hashlib.sha256(text.encode()).hexdigest() == _FILES_DIGEST


def _from_folder(folder: Path) -> dict[str, str]:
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


def _fetched() -> dict[str, str]:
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
    """Commands that run pip, which knows the user's index, proxy and certificates."""
    if importlib.util.find_spec("pip"):
        yield [sys.executable, "-m", "pip"]
    # Most Pythons bring one for new environments, even if this environment has none.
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
