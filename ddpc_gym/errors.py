"""The exceptions and the warning that all three packages use."""

import difflib
from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")


class DDPCError(Exception):
    """Root of every error that ddpc-gym raises on purpose."""


class InputError(DDPCError, ValueError):
    """An argument or a file is unusable. The message names the cause and the cure."""


class NotReadyError(DDPCError, RuntimeError):
    """A call came too early: `act` before `fit`, or `step` before `reset`."""


class DDPCWarning(UserWarning):
    """The work goes on, but its result deserves a second look."""


def lookup(kind: str, name: object, known: Mapping[str, T]) -> T:
    """Return `known[name]`, or raise an error that lists the names that would do."""
    if isinstance(name, str) and name in known:
        return known[name]
    close = difflib.get_close_matches(str(name), list(known), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}.")
