"""Numba's compiler, as this project uses it. Import it only where it is needed: it is heavy."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core import caching, serialize

F = TypeVar("F", bound=Callable[..., Any])
# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their rules.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compiled(function: F) -> F:
    """The function, compiled at its first call, and cached on disk where that is possible."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no folder can hold a cache
        dispatcher._cache = _OptionalCache(function)  # where `cache=True` puts Numba's own
    return dispatcher


def inlined(function: F) -> F:
    """For a part of compiled functions, which may then take another such part as an argument."""
    return numba.njit(inline="always", **_OPTIONS)(function)


class _OptionalCache(caching.FunctionCache):
    """Numba's cache on disk, for which a file that cannot be read or written is only a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        locator, name = self._impl.locator, self._impl.filename_base
        # Under a name of their own, since Numba's own cache cannot read these files.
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
            # Saving reads the index first, so a damaged one has to make way for an empty one.
            with suppress(Exception):
                self.flush()
                super().save_overload(sig, data)


class _CheckedFiles(caching.IndexDataCacheFile):
    """A cache's files, with a checksum on the machine code: garbled code kills the process.

    Each entry also holds its key and its source's stamp. Numba writes the index before the entry,
    so after a failed write the index may point at the code of another signature or source.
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
