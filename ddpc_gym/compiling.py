"""Decorators for just-in-time compilation with Numba, with a fault-tolerant disk cache.

The inner loops of the nonlinear plants, models and controllers use them. The cache differs from
Numba's `cache=True` in that a missing folder, a full disk or a corrupt file only causes a
recompilation. Cached machine code is verified by a CRC-32 checksum before it is loaded.

Numba is slow to import, so import this module only where it is needed.
"""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core import caching, serialize
from numba.extending import is_jitted, register_jitable

F = TypeVar("F", bound=Callable[..., Any])
# Sums may be reordered and fused with products, which lets them use vector instructions. NaN and
# infinity keep their IEEE rules, and a division by zero gives them instead of raising, as in NumPy.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compiled(function: F, cache: bool = True) -> F:
    """Compile a function at its first call, and cache the code on disk where that is possible."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no folder can hold a cache
        if cache:
            dispatcher._cache = _OptionalCache(function)  # where `cache=True` puts Numba's own
    return dispatcher


def inlined(function: F) -> F:
    """Mark a helper that Numba inlines into each `compiled` function that calls it.

    An inlined helper may take another as an argument, as an integrator takes a plant's derivatives.
    """
    return numba.njit(inline="always", **_OPTIONS)(function)


def jitable(function: F) -> F:
    """Let `compiled` code call a plain function. One that Numba has wrapped passes as it is.

    The function stays what it is, so a closure around it has the same cache key in every process.
    """
    return function if is_jitted(function) else register_jitable(**_OPTIONS)(function)


class _OptionalCache(caching.FunctionCache):
    """Numba's disk cache, with any failure to read or write a file treated as a cache miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        locator, name = self._impl.locator, self._impl.filename_base
        # The files get a name of their own, since Numba's standard cache cannot read their format.
        self._cache_file = _CheckedFiles(self.cache_path, f"{name}.crc", locator.get_source_stamp())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle may raise anything
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # Saving reads the index first, so replace a damaged index by an empty one and retry.
            with suppress(Exception):
                self.flush()
                super().save_overload(sig, data)


class _CheckedFiles(caching.IndexDataCacheFile):
    """Cache files with a checksum on the machine code, since corrupt code would crash the process.

    An entry also holds its key and the time stamp of its source. Numba writes the index before the
    entry, so after a failed write the index may point at the code of another signature or source.
    """

    def save(self, key: Any, data: Any) -> None:
        entry = serialize.dumps((self._source_stamp, key, data))
        super().save(key, (zlib.crc32(entry), entry))

    def load(self, key: Any) -> Any:
        checksum, entry = super().load(key) or (None, b"")
        if checksum != zlib.crc32(entry):
            return None
        stamp, saved_key, data = pickle.loads(entry)
        return data if (stamp, saved_key) == (self._source_stamp, key) else None
