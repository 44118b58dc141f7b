"""Importing of users' Python code, with each agent's modules isolated from those of the others.

The benchmark loads a user's controller with `import_agent`, and the rig commands load a user's file
with `import_file`. Isolation works by saving and restoring `sys.path` and `sys.modules`; it
prevents clashes of names, and is no security sandbox.

The module also tells the user's own code from installed code, by a heuristic on file paths. The
benchmark needs that to decide what to copy to its workers, and when a stored result is out of date.
"""

import functools
import hashlib
import importlib
import inspect
import os
import sys
import sysconfig
import traceback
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
    """A user's agent class or factory function, together with its origin.

    Calling the instance calls `make`, whose signature it also reports.

    Attributes:
        make: The class or function.
        source: The module name or file path, with which `import_agent` can load it again.
        name: The name within that module.
        folder: The folder that is searched first for the agent's own imports.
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


def import_agent(
    source: str, name: str = "", methods: tuple[str, ...] = ("fit", "act")
) -> UserAgent:
    """Load the class or function `name` from `source`, which is a module name or a .py file.

    If `name` is empty, the module must define exactly one class with all of `methods`.

    Raises:
        InputError: The import fails, or the module has no such agent.
    """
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
        sys.path.append(str(folder))  # for the agent's later imports, if it runs in this process
    defined = [
        key
        for key, member in vars(module).items()
        if isinstance(member, type)
        and member.__module__ == module.__name__
        and all(hasattr(member, method) for method in methods)
    ]
    name = name or (defined[0] if len(defined) == 1 else "")
    found = getattr(module, name, None)
    if not callable(found):
        raise InputError(
            f"Name a class with {' and '.join(methods)}, as {source}:MyAgent. "
            f"It defines: {', '.join(defined) or 'none'}."
        )
    return UserAgent(
        found, str(Path(source).resolve()) if is_file else source, name, str(folder), code
    )


def import_file(path: Path) -> ModuleType:
    """Run a user's .py file as a module, which may import other files in its folder."""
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
    """Search `folder` first for imports, and unload the user's newly imported modules on exit.

    Two agents may thus each have a module of the same name, and an edited file is always read
    again.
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
    """Whether a module is the user's own: not ddpc-gym, the standard library or a site package."""
    name = module_name or "__main__"
    if name.partition(".")[0] in OWN_PACKAGES:
        return False
    module = sys.modules.get(name)
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    if file is None:
        return name.partition(".")[0] not in sys.stdlib_module_names
    return _is_users_file(file)


def raised_at(error: BaseException) -> str:
    """Return the file and line of an exception's last frame in a user's code, or "" without one."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        file, module = frame.f_code.co_filename, frame.f_globals
        if file == "<dynamic-code>":  # cloudpickle has copied the code, perhaps from a notebook
            file = module.get("__file__") or frame.f_code.co_qualname
        is_ours = str(module.get("__name__")).partition(".")[0] in OWN_PACKAGES
        if not (is_ours or file.startswith(("<string>", "<frozen"))) and _is_users_file(file):
            place = f"{Path(file).name}, line {line}"
    return place


def users_modules() -> dict[str, ModuleType]:
    """The user's modules that are loaded from source files, by name, without the main script."""
    loaded = list(sys.modules.items())
    return {n: m for n, m in loaded if not n.startswith("__") and _is_source(n) and is_users(n)}


def users_code() -> list[bytes]:
    """The contents of the source files of `users_modules`, in the order of the modules' names."""
    files = (Path(str(module.__file__)) for _, module in sorted(users_modules().items()))
    return [file.read_bytes() for file in files if file.is_file()]


@functools.cache
def _is_users_file(file: str) -> bool:
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not installed and not Path(file).is_relative_to(sysconfig.get_path("stdlib"))


def _is_source(name: str) -> bool:
    """Whether `name` is a module that was loaded from a .py file under that very name."""
    module = sys.modules.get(name)
    members = vars(module) if isinstance(module, ModuleType) else {}
    file = str(members.get("__file__"))
    # PyTorch has modules whose file is a bare name.
    return members.get("__name__") == name and file.endswith(".py") and os.sep in file


def _run_file(path: Path) -> ModuleType:
    """Execute a file as a module with a unique name, since it may be called agents.py."""
    name = f"ddpc_agent_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:12]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path.resolve())
    exec(compile(path.read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))
    return module
