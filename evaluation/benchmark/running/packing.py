"""Serialisation of a scenario or an agent's factory, so that each episode gets a fresh copy.

The benchmark's runner packs both once, and a worker unpacks them for every episode. The method is
cloudpickle, with the user's modules pickled by value, so that a worker runs the same code even if a
file is edited during the study. These pickles only travel between the processes of one study, and
are never stored.
"""

import functools
import io
import pickle
import threading
from types import FunctionType
from typing import Any

import cloudpickle

from evaluation.loading.user_code import UserAgent, import_agent, is_users, users_modules

_CACHED = type(functools.cache(len))
_LOCKS = {type(threading.Lock()): "Lock", type(threading.RLock()): "RLock"}


def pack(value: Any) -> bytes:
    """Pickle a value together with the user's code, as this process has loaded it.

    If that fails, the user's modules are pickled by name, and each episode imports them.
    """
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for name, module in users_modules().items() if name not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return _dumps(value, by_name=False)
    except Exception:
        pass  # a module may hold something unpicklable, such as an open file
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return _dumps(value, by_name=True)


def unpack(packed: bytes) -> Any:
    """Make a fresh copy of a packed value. Pass only bytes from this study's own `pack`."""
    return pickle.loads(packed)


def is_lock(value: Any) -> bool:
    """Whether the value is a threading lock, which has no state worth copying or hashing."""
    return type(value) in _LOCKS


def _dumps(value: Any, by_name: bool) -> bytes:
    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            """Recreate caches empty and locks released, since plain pickling fails on both."""
            if by_name and isinstance(obj, UserAgent):
                return import_agent, (obj.source, obj.name)
            if not by_name and _uses_dynamic_globals(obj):
                raise pickle.PicklingError("A copy has only the globals that its code names.")
            if isinstance(obj, _CACHED) and is_users(obj.__module__):
                return _cached, (obj.__wrapped__, obj.cache_parameters())
            if isinstance(obj, functools.cached_property):
                return functools.cached_property, (obj.func,), {"attrname": obj.attrname}
            if is_lock(obj):
                return _new_lock, (_LOCKS[type(obj)],)
            return super().reducer_override(obj)

    file = io.BytesIO()
    Pickler(file).dump(value)
    return file.getvalue()


def _uses_dynamic_globals(obj: Any) -> bool:
    """Whether a user's function may reach globals that its bytecode does not name."""
    is_own = isinstance(obj, FunctionType) and is_users(obj.__module__)
    return is_own and not {"globals", "eval", "exec"}.isdisjoint(obj.__code__.co_names)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _new_lock(kind: str) -> Any:
    return getattr(threading, kind)()
