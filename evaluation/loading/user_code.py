"""Load a user's agent from a module or a file, apart from every other agent's modules."""

import functools
import hashlib
import importlib
import inspect
import os
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from ddpc_gym import InputError

OWN_PACKAGES = ("ddpc_gym", "agents", "evaluation")


@dataclass(frozen=True)
class UserAgent:
    """A user's class or function, which this calls, and where it came from.

    Attributes:
        source, name: What `import_agent` finds it by.
        folder: Where its own imports are looked for first.
        code: The contents of the user's files that were loaded with it.
    """

    make: Callable[..., Any]
    source: str
    name: str
    folder: str
    code: list[bytes]

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        return self.make(*arguments, **parameters)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.make)


def import_agent(source: str, name: str = "") -> UserAgent:
    """The class or function `name` of a module or .py file; without a name, its only agent."""
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise InputError(f"Cannot find the agent's file {source}.")
    folder = Path(source).resolve().parent if is_file else Path.cwd()
    try:
        with isolated_imports(str(folder)):
            module = _run_file(Path(source)) if is_file else importlib.import_module(source)
            code = users_code()
    except (Exception, SystemExit) as error:
        raise InputError(f"Cannot import {source}: {type(error).__name__}: {error}") from None
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # for what it imports later, if it runs in this process
    defined = [
        key
        for key, member in vars(module).items()
        if isinstance(member, type)
        and member.__module__ == module.__name__
        and all(hasattr(member, method) for method in ("fit", "act"))
    ]
    found = getattr(module, name or (defined[0] if len(defined) == 1 else ""), None)
    if not callable(found):
        raise InputError(
            f"Name a class with fit and act, as {source}:MyAgent. "
            f"It defines: {', '.join(defined) or 'none'}."
        )
    return UserAgent(
        found, str(Path(source).resolve()) if is_file else source, name, str(folder), code
    )


def import_file(path: Path) -> ModuleType:
    """A user's .py file, which may import its neighbours."""
    if not path.is_file():
        raise InputError(f"Cannot find the file {path}.")
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        return _run_file(path)
    except (Exception, SystemExit) as error:
        raise InputError(f"Cannot import {path}: {type(error).__name__}: {error}") from None


@contextmanager
def isolated_imports(folder: str | None) -> Iterator[None]:
    """Imports look in `folder` first, and the user's modules that they load are forgotten after.

    So two agents may each have a module of the same name, and an edit is always seen.
    """
    before, hidden = set(sys.modules), {}
    for name, module in users_modules().items():
        top = Path(folder or "", name.partition(".")[0])
        is_here = folder and (top.with_suffix(".py").is_file() or (top / "__init__.py").is_file())
        if is_here and not Path(str(module.__file__)).is_relative_to(str(folder)):
            hidden[name] = sys.modules.pop(name)
    path, caching = list(sys.path), sys.dont_write_bytecode
    # Python's bytecode cache misses an edit within the same second.
    sys.path[:0], sys.dont_write_bytecode = [folder] if folder else [], True
    importlib.invalidate_caches()
    try:
        yield
    finally:
        added = [entry for entry in sys.path if entry not in path and entry != folder]
        sys.path[:], sys.dont_write_bytecode = path + added, caching
        for name in sys.modules.keys() - before:
            if is_users(name) and _is_source(name):
                del sys.modules[name]
        sys.modules.update(hidden)


def is_users(module_name: str | None) -> bool:
    """Whether a module is the user's own work, rather than installed."""
    name = module_name or "__main__"
    if name.partition(".")[0] in OWN_PACKAGES:
        return False
    module = sys.modules.get(name)
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    if file is None:
        return name.partition(".")[0] not in sys.stdlib_module_names
    return _is_users_file(file)


def users_modules() -> dict[str, ModuleType]:
    """Those that are loaded from a source file, without the script that runs."""
    loaded = list(sys.modules.items())
    return {n: m for n, m in loaded if not n.startswith("__") and _is_source(n) and is_users(n)}


def users_code() -> list[bytes]:
    files = (Path(str(module.__file__)) for _, module in sorted(users_modules().items()))
    return [file.read_bytes() for file in files if file.is_file()]


@functools.cache
def _is_users_file(file: str) -> bool:
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not installed and not Path(file).is_relative_to(sysconfig.get_path("stdlib"))


def _is_source(name: str) -> bool:
    module = sys.modules.get(name)
    members = vars(module) if isinstance(module, ModuleType) else {}
    file = str(members.get("__file__"))
    # PyTorch has modules whose file is a bare name.
    return members.get("__name__") == name and file.endswith(".py") and os.sep in file


def _run_file(path: Path) -> ModuleType:
    """Under a name of its own: the file may well be called agents.py."""
    name = f"ddpc_agent_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:12]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path.resolve())
    exec(compile(path.read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))
    return module
