"""Content hashes of everything that determines a result: settings, arrays, code and versions.

A study stores each episode under such a fingerprint (content-addressed caching), and training uses
one to recognise its checkpoint. A fingerprint is the SHA-256 digest of a canonical serialisation,
made by walking the object graph much as pickle does. The user's code counts by its bytecode, a
library's by its version and source file, and ddpc-gym's by name alone. `installation` hashes
ddpc-gym's source files separately.

Checkpoints of earlier releases must keep their digests. The serialisation therefore must not
change, and it writes renamed classes and moved modules under their original names.
"""

import functools
import hashlib
import platform
import sys
import uuid
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

import agents
import ddpc_gym
from ddpc_gym.aliases import FORMER_NAMES, FORMER_PATHS
from evaluation.benchmark.running.packing import is_lock
from evaluation.loading.user_code import OWN_PACKAGES, is_users

# Scores depend on the versions of these libraries.
_LIBRARIES = ("numpy", "scipy", "gymnasium", "daqp", "osqp")
# Values of these types are serialised by their `repr`.
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, type(Ellipsis))


def versions(*extra: str) -> dict[str, str]:
    """The versions of Python, ddpc-gym, the libraries that scores depend on, and any `extra`."""
    libraries = {name: metadata.version(name) for name in (*_LIBRARIES, *extra)}
    return {"python": platform.python_version(), "ddpc-gym": ddpc_gym.__version__} | libraries


def fingerprint(*values: Any) -> str:
    """A hexadecimal digest that is the same in every process for values that are built alike.

    A dict's order counts. Users' classes and functions count with their code and the globals that
    they read. A value that cannot be inspected gets a random digest, so that it never matches a
    stored result.
    """
    return fingerprint_with_origin(*values)[0]


def fingerprint_with_origin(*values: Any) -> tuple[str, bool]:
    """The fingerprint, and whether the values hold code from outside ddpc-gym and its libraries."""
    digest, seen = hashlib.sha256(), dict[int, Any]()
    try:
        for part in _serialise(values, seen):
            digest.update(b"%d:%b" % (len(part), part))
    except Exception:  # any object's __reduce_ex__ may raise anything
        return uuid.uuid4().hex, True
    modules = (getattr(code, "__module__", None) or code.__name__ for code in seen.values())
    trusted = {*OWN_PACKAGES, *_LIBRARIES, *sys.stdlib_module_names}
    return digest.hexdigest(), any(name.partition(".")[0] not in trusted for name in modules)


@functools.cache
def installation() -> str:
    """The digest of the library versions and source files that run and score an episode."""
    return fingerprint(versions(), [file.read_bytes() for file in scoring_files()])


def scoring_files() -> list[Path]:
    """All of ddpc-gym's source files but those of the command line.

    A narrower list could easily miss a file that some agent uses.
    """
    here = Path(__file__).parents[2]
    folders = (*ddpc_gym.__path__, *agents.__path__, str(here))
    files = (file for folder in folders for file in sorted(Path(folder).rglob("*.py")))
    return [file for file in files if not file.is_relative_to(here / "cli")]


def _serialise(value: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    """Yield a value's canonical bytes, depth first. `seen` holds objects by id, to cut cycles."""
    if isinstance(value, _PLAIN):
        yield repr(FORMER_NAMES.get(value, value) if type(value) is str else value).encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    elif id(value) in seen:
        yield f"again {getattr(value, '__qualname__', '')}".encode()
    else:
        seen[id(value)] = value
        contents = _contents(value)
        kind = type(value).__name__
        yield f"{FORMER_NAMES.get(kind, kind)} {len(contents)}".encode()
        for item in contents:
            yield from _serialise(item, seen)
        # Code is serialised once. Data is serialised at every reference, so that a shared object
        # and an equal copy give the same digest.
        if not isinstance(value, type | FunctionType | ModuleType):
            del seen[id(value)]


def _contents(value: Any) -> list[Any]:
    """The components of a value, which for a general object come from the pickle protocol."""
    if type(value) in (list, tuple):
        return list(value)
    if type(value) is dict:
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if is_lock(value):
        return []
    if hasattr(value, "cache_parameters") and not isinstance(value, type | ModuleType):
        return [value.__wrapped__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, ModuleType):
        return (
            _members(vars(value)) if is_users(value.__name__) else _module_identity(value.__name__)
        )
    if isinstance(value, type | FunctionType):
        return _code_contents(value)
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _code_contents(code: Any) -> list[Any]:
    """The components of a class or function. Only the user's own count with their bytecode."""
    contents = [code.__qualname__]
    if isinstance(code, FunctionType):
        contents += [cell.cell_contents for cell in code.__closure__ or ()]
    if not is_users(code.__module__):
        return contents + _module_identity(code.__module__)
    if isinstance(code, type):
        return [*contents, code.__bases__, _members(vars(code))]
    read = {
        name: code.__globals__[name]
        for name in _referenced_names(code.__code__)
        if name in code.__globals__
    }
    return [*contents, code.__code__, code.__defaults__, code.__kwdefaults__, _members(read)]


def _members(namespace: Mapping[str, Any]) -> list[Any]:
    """The sorted items of a namespace, without the interpreter's own bookkeeping."""
    return [
        (name, member)
        for name, member in sorted(namespace.items())
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    ]


def _referenced_names(code: CodeType) -> set[str]:
    """The global and attribute names that a code object, or any code nested in it, refers to."""
    inner = [
        _referenced_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)
    ]
    return set(code.co_names).union(*inner)


def _module_identity(module_name: str) -> list[Any]:
    """An installed module's name, with its version and source if it is a third party's."""
    package = module_name.partition(".")[0]
    if package in OWN_PACKAGES or package in sys.stdlib_module_names:
        return [FORMER_PATHS.get(module_name, [module_name])[0]]
    file = getattr(sys.modules.get(module_name), "__file__", None) or ""
    source = Path(file).read_bytes() if file.endswith(".py") else b""
    return [module_name, str(vars(sys.modules[package]).get("__version__")), source]
