"""Numba's compiler, as this project uses it. Import it only where it is needed: it is heavy."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])
# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their rules.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compiled(function: F) -> F:
    """Compiled at its first call, and kept on disk if there is a place for that."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inlined(function: F) -> F:
    """For a part of compiled functions, which may then take another such part as an argument."""
    return numba.njit(inline="always", **_OPTIONS)(function)
