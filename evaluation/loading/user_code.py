"""Load a user's agent from a module or a file, and pack it for worker processes."""

import hashlib
import importlib
import sys
import sysconfig
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from ddpc_gym import InputError

OWN_PACKAGES = ("ddpc_gym", "agents", "evaluation")
# The folders that users' agents came from, which their own imports may need in a worker.
_folders: list[str] = []


def import_agent(source: str, name: str = "") -> Callable[..., Any]:
    """The class or function `name` of a module or .py file; without a name, its only agent."""
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise InputError(f"Cannot find the agent's file {source}.")
    _search(str(Path(source).resolve().parent if is_file else Path.cwd()))
    try:
        module = _run_file(Path(source)) if is_file else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise InputError(f"Cannot import {source}: {type(error).__name__}: {error}") from None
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
    return found


def is_users(module_name: str | None) -> bool:
    """Whether a module is the user's own work, rather than installed."""
    name = module_name or "__main__"
    if name.partition(".")[0] in (*OWN_PACKAGES, *sys.stdlib_module_names):
        return False
    file = getattr(sys.modules.get(name), "__file__", None)
    if file is None:
        return True
    path = Path(file)
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not installed and not path.is_relative_to(sysconfig.get_path("stdlib"))


def pack(value: Any) -> tuple[list[str], bytes]:
    """`value` with the code of the user's modules, so that no worker runs a stale copy of it."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, ModuleType)
        and vars(module).get("__name__") == name
        and str(vars(module).get("__file__")).endswith(".py")
        and name not in registered
        and is_users(name)
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return list(_folders), cloudpickle.dumps(value)
    except Exception:
        pass  # a module holds a lock or an open file, say; then workers import it themselves
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return list(_folders), cloudpickle.dumps(value)


def unpack(package: tuple[list[str], bytes]) -> Any:
    """A fresh copy of what this run's own `pack` was given."""
    for folder in package[0]:
        _search(folder)
    return cloudpickle.loads(package[1])


def _search(folder: str) -> None:
    if folder not in _folders:
        _folders.append(folder)
    if folder not in sys.path:
        sys.path.append(folder)


def _run_file(path: Path) -> ModuleType:
    """Under a name of its own: the file may well be called agents.py."""
    name = f"ddpc_agent_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:12]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path.resolve())
    # Compiled here, since Python's bytecode cache misses an edit within the same second.
    exec(compile(path.read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))
    return module
